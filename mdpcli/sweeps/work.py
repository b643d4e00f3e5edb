"""One point's work."""

import hashlib
import json
from dataclasses import dataclass

from mdpcli.equilibria.result import REPORT
from mdpcli.parallel.task import Outcome, Task
from mdpcli.results.writers import as_bytes, json_file, npz_file
from mdpcli.sweeps.key_figures import KeyFigures
from mdpcli.sweeps.presentation import curves_of
from mdpcli.version import __version__

CURVES = "curves.npz"
_FROM_SUMMARY = ("error_bound", "iterations", "states")


@dataclass(frozen=True)
class PointTask(Task):
    wants: frozenset[str]  # of `arrays`, `curves` and `csv`

    def run(self) -> Outcome:
        return _solve(self)

    @property
    def key(self) -> str:
        """Equal for points with the same table row."""
        model, parts = self.config.model, [__version__, vars(self.config.simulate)]
        if model.horizon and (size := model.dimensions()) and size.draws > 1:
            parts.append("the first draw is drawn")  # rows stored without this began at one draw
        if self.config.equilibrium:
            parts.append(self.config.equilibrium.model_dump())
        settings = json.dumps(parts).encode()
        return f"{self.config.key}-{hashlib.sha256(settings).hexdigest()[:16]}"


def _solve(task: PointTask) -> Outcome:
    figures = KeyFigures(task.config)
    solution, simulation, found = figures.solution, figures.simulation, figures.equilibrium
    summary = solution.summary
    row = {
        "status": "converged" if figures.converged else "not_converged",
        **figures.prices,
        "converged": figures.converged,
        **{name: summary[name] for name in _FROM_SUMMARY},
        **figures.results,
        "warnings": "; ".join(figures.warnings),
    }
    has_arrays, has_csv = "arrays" in task.wants, "csv" in task.wants
    files = solution.files(has_arrays, has_csv)
    if has_arrays:
        files |= {**simulation.files(has_csv), "simulation.json": json_file(simulation.summary)}
    if found:
        files |= {REPORT: json_file(found.summary), **(found.files() if has_arrays else {})}
    if "curves" in task.wants:
        files[CURVES] = npz_file(curves_of(simulation))
    files["summary.json"] = json_file({**summary, "files": [*files, "summary.json"]}, indent=None)
    return Outcome(row, {name: as_bytes(content) for name, content in files.items()}, solution.key)

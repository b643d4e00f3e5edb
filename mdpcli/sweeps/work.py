"""The work for one point of a sweep, as a task that can run in another process or on a cluster.

The task writes nothing. It returns the point's row of the table, and its files as bytes.
"""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Literal

from mdpcli.equilibria.result import REPORT as EQUILIBRIUM_REPORT
from mdpcli.parallel.task import Outcome, Task
from mdpcli.results.writers import as_bytes, json_file, npz_file
from mdpcli.sweeps.key_results import KeyResults
from mdpcli.sweeps.presentation import curves_of
from mdpcli.version import __version__

CURVES_FILE = "curves.npz"

# A point's optional files: its solution and simulation, the curves that the sweep's figures
# overlay, and the long-format CSV files.
Output = Literal["arrays", "curves", "csv"]

_HASH_DIGITS = 16


@dataclass(frozen=True)
class PointTask(Task):
    """Solves one config, and makes the files that `outputs` asks for."""

    outputs: frozenset[Output]

    @property
    def key(self) -> str:
        """The fingerprint of the point's row: of its solution, and all else that the row uses."""
        # The release is among them, because another may have other columns.
        parts = [__version__, vars(self.config.simulate)]
        if self.config.equilibrium:
            parts.append(self.config.equilibrium.model_dump())
        digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()
        return f"{self.config.key}-{digest[:_HASH_DIGITS]}"

    def run(self) -> Outcome:
        """Solve the point, and return its row and its files."""
        figures = KeyResults(self.config)
        return Outcome(_row(figures), self._files(figures), figures.solution.key)

    def _files(self, figures: KeyResults) -> dict[str, bytes]:
        """Return the content of each file of the point's result folder."""
        wants_arrays = "arrays" in self.outputs
        wants_csv = "csv" in self.outputs
        files = figures.solution.files(arrays=wants_arrays, csv=wants_csv)
        if wants_arrays:
            files |= figures.simulation.files(wants_csv)
            files["simulation.json"] = json_file(figures.simulation.summary)
        if figures.equilibrium:
            files[EQUILIBRIUM_REPORT] = json_file(figures.equilibrium.summary)
            if wants_arrays:
                files |= figures.equilibrium.files()
        if "curves" in self.outputs:
            files[CURVES_FILE] = npz_file(curves_of(figures.simulation))
        summary = {**figures.solution.summary, "files": [*files, "summary.json"]}
        files["summary.json"] = json_file(summary, indent=None)
        return {name: as_bytes(content) for name, content in files.items()}


def _row(figures: KeyResults) -> dict[str, Any]:
    """Return a point's row of `sweep.csv`, without the varied keys."""
    summary = figures.solution.summary
    return {
        "status": "converged" if figures.converged else "not_converged",
        # An equilibrium's own columns are known by their place, between `status` and `converged`.
        **figures.prices,
        "converged": figures.converged,
        "error_bound": summary["error_bound"],
        "iterations": summary["iterations"],
        "states": summary["states"],
        **figures.results,
        "warnings": "; ".join(figures.warnings),
    }

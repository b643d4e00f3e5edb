"""The result of `mdp check`, and its files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mdpcli.checking import presentation
from mdpcli.checking.euler_errors import euler_errors
from mdpcli.checking.study import Study
from mdpcli.config.config import Config
from mdpcli.errors import InputError
from mdpcli.reading.numbers import to_finite
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.page import cell_html
from mdpcli.reporting.summaries import about
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import key_for, model_of
from mdpcli.results.saving import save
from mdpcli.results.solution import figure_format
from mdpcli.results.writers import json_file
from mdpcli.version import FORMAT_VERSION

REPORT = "check.json"
DEFAULT_TOL, DEFAULT_BUDGET = 0.01, 60.0


def _positive(given: object, key: str) -> float:
    try:
        if (number := to_finite(given)) <= 0:
            raise ValueError("must be above 0")
    except ValueError as error:
        raise InputError(str(error), key) from None
    return number


class Check(dict[str, Any]):
    """What `check` returns: the content of `check.json`."""

    def __init__(
        self, config: Config, tol: object, budget: object, progress: Callable[[str], None]
    ) -> None:
        seconds = _positive(budget, "budget")
        self._study = study = Study(config, _positive(tol, "tol"), seconds, progress)
        written, base, finest = study.written, study.levels[0].results, study.levels[-1].results
        if study.has_grids and len(study.levels) == 1:  # nothing is known of finer ones
            finest = dict.fromkeys(base)
        self._euler = euler_errors(written.solution, written.simulation.distribution)
        blamed, euler = presentation.causes(study), self._euler and self._euler.summary
        results = {
            name: {"value": value, "refined": finest.get(name, 0.0 if "_share_" in name else None)}
            | {"blame": sorted({s for c in blamed if name in c["results"] for s in c["settings"]})}
            for name, value in base.items()
        }
        super().__init__(
            model=config.model.name,
            about=about(written.solution.summary),
            converged=written.converged,
            settled=study.is_settled,
            tol=study.tol,
            budget=seconds,
            seconds=study.spent,
            results=results,
            causes=blamed,
            write=presentation.together(study, blamed),
            euler_errors=euler,
            answer=presentation.sentences(study, blamed)
            + ([presentation.euler_sentence(euler)] if euler else []),
            tables=presentation.tables(study, blamed),
            notes=[
                presentation.ESTIMATE,
                f"It took {study.spent:.1f} s, of a budget of {seconds:g} s.",
            ],
            warnings=[*written.warnings, *(f"left out: {text}" for text in study.left_out)],
            config=config.written[0],
            format_version=FORMAT_VERSION,
        )

    @property
    def results(self) -> dict[str, dict[str, Any]]:
        return dict(self["results"])

    def save(self, folder: str | os.PathLike[str], *, plots: str | None = None) -> Path:
        """Write `check.json` in a result folder, beside whatever it holds."""
        target = Folder(folder)
        self.store(target, figure_format(plots))
        return target.path

    def _repr_html_(self) -> str:
        return cell_html(self, self._charts(), self._study.config.output.labels)

    # The rest serves mdpcli itself, and is not public.

    def _charts(self) -> list[Chart]:
        asset = self._study.written.solution.problem.space.axes[0]
        euler = [presentation.euler_chart(self._euler, asset)] if self._euler else []
        return presentation.convergence_charts(self._study) + euler

    def store(self, folder: Folder, plots: str) -> dict[str, Any]:
        config = self._study.config
        key = key_for(model_of(self._study.written.solution.key), json_file(self["results"]))
        labels, report = config.output.labels, (REPORT, dict(self))
        return save(
            folder, "check", key, report, {}, self._charts, plots, labels, keep=config.files
        )

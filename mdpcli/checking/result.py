"""The result of `mdp check`, and the files that it is saved in.

A *study* solves the model again under better approximations, within a *budget* of seconds. Its
*levels* are the model as written, and then the model on ever finer grids. A *cause* is a change to
the config that moves some results by more than the share `tol`.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mdpcli.checking import presentation
from mdpcli.checking.causes import Cause, combined_settings, find_causes
from mdpcli.checking.euler_errors import euler_errors
from mdpcli.checking.moves import result_or_default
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
# A rule of thumb: a result that moves by 1% is worth knowing of.
DEFAULT_TOL = 0.01
# A rule of thumb, in seconds: a check is worth waiting a minute for.
DEFAULT_BUDGET = 60.0


class Check(dict[str, Any]):
    """What `check` returns, which is the content of `check.json`. Making one runs the check.

    `tol` and `budget` may be numbers or text as typed. `progress` is told of each solve.
    """

    def __init__(
        self, config: Config, tol: object, budget: object, progress: Callable[[str], None]
    ) -> None:
        seconds = _to_positive(budget, "budget")
        study = Study(config, _to_positive(tol, "tol"), seconds, progress)
        written = study.written  # the solution and results of the model as written
        self._study = study
        self._euler = euler_errors(written.solution, written.simulation.distribution)

        causes = find_causes(study)
        answer = presentation.sentences(study, causes)
        euler_figures = None
        if self._euler:
            euler_summary = self._euler.summarise()
            euler_figures = euler_summary._asdict()
            answer.append(presentation.euler_sentence(euler_summary))
        timing = f"It took {study.spent:.1f} s, of a budget of {seconds:g} s."
        left_out = [f"left out: {reason}" for reason in study.left_out]

        super().__init__(
            model=config.model.name,
            about=about(written.solution.summary),
            converged=written.converged,
            settled=study.is_settled,
            tol=study.tol,
            budget=seconds,
            seconds=study.spent,
            results=_results_with_blame(study, causes),
            causes=[cause.to_json() for cause in causes],
            write=combined_settings(study, causes),
            euler_errors=euler_figures,
            answer=answer,
            tables=presentation.tables(study, causes),
            notes=[presentation.CAVEAT, timing],
            warnings=[*written.warnings, *left_out],
            config=config.written.text,
            format_version=FORMAT_VERSION,
        )

    @property
    def results(self) -> dict[str, dict[str, Any]]:
        """For each result: its `value`, its `refined` value, and the settings to `blame`."""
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
        charts = presentation.convergence_charts(self._study)
        if self._euler:
            asset = self._study.problem.space.axes[0]  # a consumer's asset is its first axis
            charts.append(presentation.euler_chart(self._euler, asset))
        return charts

    def store(self, folder: Folder, plots: str) -> dict[str, Any]:
        """Write the report and the figures, and return the report as written."""
        config = self._study.config
        # A key is a fingerprint. This one depends on the model and on the check's results.
        model_key = model_of(self._study.written.solution.key)
        key = key_for(model_key, json_file(self["results"]))
        return save(
            folder,
            command="check",
            key=key,
            report=(REPORT, dict(self)),
            files={},
            charts=self._charts,
            plots=plots,
            labels=config.output.labels,
            keep=config.files,
        )


def _to_positive(value: object, key: str) -> float:
    try:
        number = to_finite(value)
    except ValueError as error:
        raise InputError(str(error), key) from None
    if number <= 0:
        raise InputError("must be above 0", key)
    return number


def _results_with_blame(study: Study, causes: Sequence[Cause]) -> dict[str, dict[str, Any]]:
    """Return each result as written and on the finest grids, with the settings that move it."""
    no_finer_grid_was_solved = study.has_grids and len(study.levels) == 1
    finest = study.levels[-1].results
    results = {}
    for name, value in study.base.results.items():
        refined = None if no_finer_grid_was_solved else result_or_default(name, finest)
        blame = {key for cause in causes if name in cause.results for key in cause.subjects}
        results[name] = {"value": value, "refined": refined, "blame": sorted(blame)}
    return results

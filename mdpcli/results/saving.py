"""Putting results in a folder: always the numbers first, then the figures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, MDPError
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import view_of
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.labels import Labels, relabelled
from mdpcli.results.folder import Folder
from mdpcli.results.writers import Content, csv_long, json_file


def save(
    folder: Folder,
    command: str,
    key: str,
    report: tuple[str, dict[str, Any]],
    files: Mapping[str, Content],
    charts: Callable[[], Sequence[Chart]],
    plots: str,
    labels: Labels | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Returns the report as it was last written, with the list of files."""
    name, summary = report
    summary = {**summary, "folder": str(folder.path), "files": [*files, name]}
    folder.check(summary["files"])
    with folder.locked():
        folder.write(command, key, {**files, name: json_file(summary)}, **options)
        if plots == "none":
            return summary
        from mdpcli.reporting.drawing import font_warnings, render

        wanted = {f"{chart.name}.{plots}": relabelled(chart, labels or {}) for chart in charts()}
        figures = {}
        for file, is_free in folder.is_free(wanted).items():
            if is_free:
                figures[file] = render(wanted[file], plots)
            else:
                summary["warnings"] = [
                    *summary["warnings"],
                    f"{file} is not mdp's, so that figure was not saved",
                ]
        summary["warnings"] = [*summary["warnings"], *font_warnings(wanted[f] for f in figures)]
        summary["files"] += figures
        options["add"] = True
        try:
            folder.write(command, key, {**figures, name: json_file(summary)}, **options)
        except InputError:
            raise
        except MDPError as error:
            raise MDPError(f"the numbers are saved, but not the figures: {error}") from None
    return summary


def dated_columns(problem: Problem, dates: int | None) -> dict[str, Array]:
    """The columns that name a state, and the date if there is one."""
    mesh = problem.stored_space.mesh()
    return {"date": np.arange(dates).reshape(-1, *[1] * len(mesh)), **mesh} if dates else mesh


def solution_columns(problem: Problem, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The value and all that is chosen, at each state and each date before the horizon."""
    horizon, parts = problem.config.model.horizon, problem.primitives.components
    columns = {"value": arrays["value"][slice(horizon) if horizon else ...]}
    if problem.is_averaged:
        return columns
    columns |= {name: arrays[name] for name in ("policy", "action")}
    dated = [view_of(problem, arrays, date).series for date in range(horizon or 1)]
    for name in dated[0]:
        values = np.stack([series[name] for series in dated]) if horizon else dated[0][name]
        columns[f"action_{name}" if name in parts else name] = values
    if "choice_probabilities" in arrays:
        columns["choice_probability"] = arrays["choice_probabilities"].max(axis=-1)
    return columns


def solution_csv(problem: Problem, arrays: Mapping[str, Array]) -> Content:
    states = dated_columns(problem, problem.config.model.horizon)
    return csv_long(states | solution_columns(problem, arrays))

"""Puts a command's result in a folder, and lays a solution out as the columns of a CSV file.

The numbers are always written before the figures, so that a failure to draw loses no result.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, MDPError
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import view_of
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.labels import Labels, label_chart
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
    """Write a command's files and then its figures, and return its summary as last written.

    `key` is the result's fingerprint. `report` holds the name and the content of the summary's
    JSON file, to which this adds the folder, the list of files and any warnings about figures.
    `plots` is the figures' format, or "none", in which case `charts` is never called. `options`
    go to `Folder.write`.
    """
    summary_file, summary = report
    summary = {**summary, "folder": str(folder.path), "files": [*files, summary_file]}
    folder.check(summary["files"])
    with folder.locked():
        folder.write(command, key, {**files, summary_file: json_file(summary)}, **options)
        if plots == "none":
            return summary

        figures, warnings = _draw_figures(folder, charts(), plots, labels or {})
        summary["files"] += list(figures)
        summary["warnings"] = [*summary["warnings"], *warnings]
        # The figures join the files just written, and must not displace them.
        options |= {"add": True, "supersedes": False}
        try:
            folder.write(command, key, {**figures, summary_file: json_file(summary)}, **options)
        except InputError:  # a kind of `MDPError`, whose message must stay as it is
            raise
        except MDPError as error:
            raise MDPError(f"the numbers are saved, but not the figures: {error}") from None
    return summary


def _draw_figures(
    folder: Folder, charts: Sequence[Chart], plots: str, labels: Labels
) -> tuple[dict[str, bytes], list[str]]:
    """Return each figure's content by file name, and warnings. A user's file is never replaced."""
    from mdpcli.reporting.drawing import font_warnings, render

    chart_of_file = {f"{chart.name}.{plots}": label_chart(chart, labels) for chart in charts}
    figures = {}
    warnings = []
    for file, is_free in folder.is_free(chart_of_file).items():
        if is_free:
            figures[file] = render(chart_of_file[file], plots)
        else:
            warnings.append(f"{file} is not mdp's, so that figure was not saved")
    warnings += font_warnings(chart_of_file[file] for file in figures)
    return figures, warnings


def dated_columns(problem: Problem, date_count: int | None) -> dict[str, Array]:
    """Return a column for each axis of the states, after a column `date` if there are dates.

    Each is shaped to broadcast against a stored array, which is shaped (dates, *axes) or (*axes).
    """
    state_columns = problem.stored_space.mesh()
    if not date_count:
        return state_columns
    shape = (date_count,) + (1,) * len(state_columns)
    return {"date": np.arange(date_count).reshape(shape), **state_columns}


def solution_columns(problem: Problem, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the value and all that is chosen, at each state and each date before the horizon."""
    horizon = problem.config.model.horizon
    columns = {"value": arrays["value"][:horizon] if horizon else arrays["value"]}
    if problem.is_averaged:  # only values are stored, averaged over the IID shocks
        return columns
    columns["policy"] = arrays["policy"]
    columns["action"] = arrays["action"]
    for name, values in _all_series(problem, arrays).items():
        is_part_of_action = name in problem.primitives.action_components
        heading = f"action_{name}" if is_part_of_action else name
        columns[heading] = values
    if "choice_probabilities" in arrays:
        # The probability of the likeliest action, or of the likeliest value of the one with shocks.
        columns["choice_probability"] = arrays["choice_probabilities"].max(axis=-1)
    return columns


def _all_series(problem: Problem, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return each part of the action, and each quantity that the model reports, at every state.

    An example of such a quantity, or *series*, is consumption. Any dates are the first axis.
    """
    horizon = problem.config.model.horizon
    if not horizon:
        return view_of(problem, arrays).series
    by_date = [view_of(problem, arrays, date).series for date in range(horizon)]
    return {name: np.stack([series[name] for series in by_date]) for name in by_date[0]}


def solution_csv(problem: Problem, arrays: Mapping[str, Array]) -> Content:
    """Return the content of `solution.csv`, which has a row for each date and state."""
    state_columns = dated_columns(problem, problem.config.model.horizon)
    return csv_long(state_columns | solution_columns(problem, arrays))

"""Putting results in a folder: always the numbers first, then the figures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.figures.charts import Chart
from mdpcli.results.folder import Folder
from mdpcli.results.jsontext import strict_json
from mdpcli.results.manifest import SOLUTION
from mdpcli.results.overview import solution_charts
from mdpcli.results.record import Record
from mdpcli.results.writers import Content, csv_long, json_file, npz_file
from mdpcli.version import FORMAT_VERSION


def save(
    folder: Folder,
    command: str,
    key: str,
    report: tuple[str, dict[str, Any]],
    files: Mapping[str, Content],
    charts: Callable[[], Sequence[Chart]],
    plots: str,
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
        from mdpcli.figures.drawing import render

        wanted = {f"{chart.name}.{plots}": chart for chart in charts()}
        figures = {}
        for file, is_free in folder.is_free(wanted).items():
            if is_free:
                figures[file] = render(wanted[file], plots)
            else:
                summary["warnings"] = [
                    *summary["warnings"],
                    f"{file} is not mdp's, so that figure was not saved",
                ]
        summary["files"] += figures
        options["add"] = True
        folder.write(command, key, {**figures, name: json_file(summary)}, **options)
    return summary


def dated_columns(record: Record, dates: int | None) -> dict[str, Array]:
    """The columns that name a state, and the date if there is one."""
    mesh = record.problem.space.mesh()
    return {"date": np.arange(dates).reshape(-1, *[1] * len(mesh)), **mesh} if dates else mesh


def _solution_csv(record: Record) -> Content:
    horizon, parts = record.problem.config.model.horizon, record.problem.blueprint.components
    answers = [record.answer(date) for date in range(horizon or 1)]
    columns = dated_columns(record, horizon)
    columns |= {
        name: np.stack([getattr(a, name) for a in answers])
        for name in ("value", "policy", "action")
    }
    for name in answers[0].series:
        columns[f"action_{name}" if name in parts else name] = np.stack(
            [a.series[name] for a in answers]
        )
    if answers[0].probabilities is not None:
        columns["choice_probability"] = record.arrays["choice_probabilities"].max(axis=-1)
    return csv_long(columns)


def solution_files(record: Record, arrays: bool = True, csv: bool = False) -> dict[str, Content]:
    """All but the summary and the figures."""
    text, inputs = record.written_config
    files: dict[str, Content] = {"config.yaml": text.encode(), **inputs}
    if arrays:
        own = {
            "format_version": FORMAT_VERSION,
            "config": text,
            "key": record.key,
            "converged": record.converged,
        }
        files = {
            SOLUTION: npz_file({**record.arrays, **own, "summary": strict_json(record.summary)}),
            **files,
        }
    if csv and record.is_complete:
        files["solution.csv"] = _solution_csv(record)
    return files


def save_solution(
    record: Record, folder: Folder, plots: str = "none", csv: bool = False, add: bool = False
) -> dict[str, Any]:
    # A stored result can be copied even if its model's files are gone.
    inputs = record.problem.config.files if "problem" in vars(record) else ()
    return save(
        folder,
        "solve",
        record.key,
        ("summary.json", record.summary),
        solution_files(record, csv=csv),
        lambda: solution_charts(record),
        plots if record.is_complete else "none",
        converged=record.converged,
        add=add,
        keep=inputs,
    )

"""Builds the report's section on a sweep, from the `sweep.csv` in its folder.

A sweep solves a model at several *points*, each with other values of the varied keys. The file has
a row for each point.
"""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from mdpcli.reading.files import read_bytes
from mdpcli.reporting.summaries import (
    ReportSection,
    Summary,
    Table,
    format_bound,
    format_count,
    format_value,
)
from mdpcli.sweeps.presentation import varying_columns

# A rule of thumb for how many rows are worth showing on a page. More are thinned evenly.
_MAX_ROWS = 200
# A rule of thumb for how many columns of results are worth showing on a page.
_MAX_RESULTS = 7

_TextRow = Mapping[str, str]


def sweep_section(summary: Summary, folder: Path) -> ReportSection:
    """Return what to say of a sweep, given the content of `sweep.json` and its folder."""
    text = read_bytes(folder / "sweep.csv").decode("utf-8-sig")  # drops any byte order mark
    rows = list(csv.DictReader(io.StringIO(text, newline="")))
    keys = summary["varied"]
    # The names of the numeric results that differ between points, with the most telling first.
    results = varying_columns([_parse_row(row) for row in rows], keys)
    shown_results = results[:_MAX_RESULTS]
    stride = math.ceil(len(rows) / _MAX_ROWS)
    shown_rows = rows[::stride]

    # As in ["2 failed", "1 not converged"]. The summary has a count for each status.
    failures = [
        f"{summary[status]:,} {status.replace('_', ' ')}"
        for status in ("failed", "not_converged")
        if summary[status]
    ]
    points = format_count(len(rows), "point")
    section = ReportSection(
        about=f"{summary['model']}: {points}, over {', '.join(keys)}",
        verdict=f"Of the points: {', '.join(failures)}." if failures else "Every point converged.",
        converged=not failures,
        warnings=summary["warnings"],
        tables=[_table(shown_rows, keys, shown_results)],
        notes=[
            f"This shows {len(shown_rows):,} of {points} and "
            f"{len(shown_results)} of the {len(results)} results that vary; sweep.csv has them all."
        ],
    )
    config = _first_config(rows, folder)
    if config:
        section["config"] = config
    return section


def _parse_row(row: _TextRow) -> dict[str, float | str | None]:
    return {name: _parse_cell(cell) for name, cell in row.items()}


def _parse_cell(cell: str) -> float | str | None:
    """Return a cell's number, or else its text, or None if it is empty."""
    try:
        return float(cell)
    except ValueError:
        return cell or None


def _table(rows: Sequence[_TextRow], keys: Sequence[str], results: Sequence[str]) -> Table:
    """Return a table with the varied keys as they were written, and the results rounded."""
    cells = []
    for row in rows:
        bound = row.get("error_bound")
        cells.append(
            [
                *(row[key] for key in keys),
                row["status"].replace("_", " "),
                format_bound(float(bound)) if bound else "",
                *(format_value(_parse_cell(row[name])) for name in results),
            ]
        )
    headings = [*keys, "status", "bound", *(name.replace("_", " ") for name in results)]
    return Table(headings=headings, rows=cells)


def _first_config(rows: Sequence[_TextRow], folder: Path) -> str | None:
    """Return the config of the first point that was solved, if its file is there."""
    solved_points = [Path(row["folder"]).name for row in rows if row["folder"]]
    if not solved_points:
        return None
    point = solved_points[0]
    path = folder / "points" / point / "config.yaml"
    if not path.is_file():
        return None
    return f"# Of the point {point}.\n{read_bytes(path).decode(errors='replace')}"

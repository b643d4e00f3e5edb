"""Writing a finished sweep's table, summary and figures.

A *point* is one combination of the varied keys' values, and is stored already. A point's *curves*
are the arrays that the figures show of it: its policy, its distribution and a simulated path.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mdpcli.reading.arrays import read_npz
from mdpcli.reporting.charts import Chart
from mdpcli.results.manifest import key_for
from mdpcli.results.saving import save
from mdpcli.results.writers import as_bytes, csv_records
from mdpcli.sweeps import presentation
from mdpcli.sweeps.planning import Plan
from mdpcli.sweeps.points import Point
from mdpcli.sweeps.store import POINTS_FOLDER, Storage, folder_of
from mdpcli.sweeps.work import CURVES_FILE

FILES = ("sweep.csv", "sweep.json")

_Rows = Sequence[Mapping[str, Any]]  # one for each point of the plan, in order


def save_sweep(plan: Plan, rows: _Rows, solved_count: int, storage: Storage) -> dict[str, Any]:
    """Write the sweep's own files, and return the content of `sweep.json`.

    `solved_count` is the number of points that were not reused from the folder.
    """
    config = plan.points[0].config
    table = _csv_table(plan.points, rows)
    return save(
        storage.folder,
        command="sweep",
        key=key_for(plan.model_key, table),  # a fingerprint of the model and the table
        report=("sweep.json", _summarise(plan, rows, solved_count)),
        files={"sweep.csv": table},
        charts=lambda: _charts(plan, rows, storage.folder.path),
        plots=storage.plots,
        labels=config.output.labels,
        keep=config.files,  # the config's input files, which must not be deleted
    )


def _csv_table(points: Sequence[Point], rows: _Rows) -> bytes:
    """Return `sweep.csv`: the rows, each with its point's folder unless the point failed."""
    records = []
    for point, row in zip(points, rows, strict=True):
        folder = None if row.get("error") else f"{POINTS_FOLDER}/{point.name}"
        records.append({**row, "folder": folder})
    return as_bytes(csv_records(records))


def _summarise(plan: Plan, rows: _Rows, solved_count: int) -> dict[str, Any]:
    statuses = [row["status"] for row in rows]
    return {
        "model": plan.points[0].config.model.name,
        "varied": plan.varied_keys,
        "points": len(rows),
        "solved": solved_count,
        "reused": len(rows) - solved_count,
        "failed": statuses.count("failed"),
        "not_converged": statuses.count("not_converged"),
        "warnings": _distinct_warnings(plan.points, rows),
    }


def _distinct_warnings(points: Sequence[Point], rows: _Rows) -> list[str]:
    """Return each distinct error or warning once, naming the first point that had it."""
    points_by_message: dict[str, list[Point]] = {}
    for point, row in zip(points, rows, strict=True):
        message = f"failed: {row['error']}" if row.get("error") else row.get("warnings")
        if message:
            points_by_message.setdefault(message, []).append(point)

    warnings = []
    for message, (first_point, *other_points) in points_by_message.items():
        place = first_point.label
        if other_points:
            place += f" and {len(other_points):,} more"
        warnings.append(f"at {place}: {message}")
    return warnings


def _charts(plan: Plan, rows: _Rows, root: Path) -> list[Chart]:
    """Return the charts that overlay a few converged points, and those of results by varied key."""
    converged = [point for point, row in zip(plan.points, rows, strict=True) if row["converged"]]
    if not converged:
        return []
    curves_by_label: dict[str, presentation.Curves] = {}
    for point in presentation.spaced(converged):
        label = presentation.point_label(point.values)
        curves_by_label[label] = read_npz(folder_of(root, point) / CURVES_FILE)
    overlays = presentation.overlay_charts(curves_by_label)
    return overlays + presentation.moment_charts(rows, plan.varied_keys)

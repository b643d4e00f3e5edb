"""A sweep's folder: an ordinary result folder for each point, stored as soon as it is done."""

import json
from pathlib import Path
from typing import Any

from mdpcli.parallel.task import Outcome
from mdpcli.results.folder import Folder
from mdpcli.results.writers import json_file
from mdpcli.sweeps.points import Point
from mdpcli.sweeps.work import PointTask

POINTS = "points"
_RECEIPT = "point.json"


def folder_of(root: Path, point: Point) -> Path:
    return root.joinpath(POINTS, point.name)


def stored_row(root: Path, point: Point, task: PointTask) -> dict[str, Any] | None:
    """The point's row, if it was solved from the same config and data and has all its files."""
    folder = folder_of(root, point)
    try:
        receipt = json.loads((folder / _RECEIPT).read_bytes())
        is_current = receipt["key"] == task.key and task.wants <= set(receipt["has"])
        is_whole = is_current and all((folder / name).stat().st_size for name in receipt["files"])
        return dict(receipt["row"]) if is_whole else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def store(root: Path, point: Point, task: PointTask, done: Outcome) -> None:
    receipt = {
        "key": task.key,
        "has": sorted(task.wants),
        "files": list(done.files),
        "row": done.row,
    }
    files = {**done.files, _RECEIPT: json_file(receipt, indent=None)}
    Folder(folder_of(root, point)).create(done.key, files, done.row["converged"])

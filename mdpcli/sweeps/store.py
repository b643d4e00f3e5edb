"""Storing each point of a sweep as soon as it is solved, and finding those that can be reused.

A *point* is one combination of the varied keys' values. Under the sweep's folder, called `root`,
each point has an ordinary result folder. That folder also holds a *receipt*, `point.json`, with the
point's row of the table and the facts that tell whether the row can be reused.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mdpcli.parallel.task import Outcome
from mdpcli.results.folder import Folder
from mdpcli.results.summary import solver_revision_in
from mdpcli.results.writers import json_file
from mdpcli.sweeps.points import Point
from mdpcli.sweeps.work import Output, PointTask
from mdpcli.version import SOLVER_REVISION

POINTS_FOLDER = "points"
_RECEIPT_FILE = "point.json"


@dataclass(frozen=True)
class Storage:
    """Where a sweep's results go, and which of them are wanted."""

    folder: Folder
    arrays: bool  # whether to keep each point's solution and simulation
    plots: str  # the format of the figures, or "none"
    csv: bool  # whether to write each point's CSV files

    @property
    def outputs(self) -> frozenset[Output]:
        """The optional files that each point must have."""
        outputs: set[Output] = set()
        if self.arrays:
            outputs.add("arrays")
        if self.plots != "none":
            outputs.add("curves")
        if self.csv:
            outputs.add("csv")
        return frozenset(outputs)


class _Receipt(NamedTuple):
    key: str  # the fingerprint of the point's task
    solver_revision: int
    outputs: set[str]  # the kinds of optional file that were written; stored as "has"
    files: list[str]  # the names of the files that were written
    row: dict[str, Any]


def folder_of(root: Path, point: Point) -> Path:
    """Return the result folder of one point."""
    return root / POINTS_FOLDER / point.name


@contextmanager
def locked_points_folder(root: Path) -> Iterator[None]:
    """Create the folder of the points, and keep other sweeps out of it while the block runs."""
    folder = Folder(root / POINTS_FOLDER)
    folder.check(names=())  # creates the folder, or raises if it cannot be written
    with folder.locked():
        yield


def store_point(root: Path, point: Point, task: PointTask, outcome: Outcome) -> None:
    """Write a solved point's files and its receipt. The folder of the points must be locked."""
    receipt = {
        "key": task.key,
        "solver_revision": SOLVER_REVISION,
        "has": sorted(task.outputs),
        "files": list(outcome.files),
        "row": outcome.row,
    }
    files = {**outcome.files, _RECEIPT_FILE: json_file(receipt, indent=None)}
    folder = folder_of(root, point)
    earlier = _read_receipt(folder)
    # A result from another revision of the solver goes to `previous/`, even if its key matches.
    supersedes = earlier is not None and earlier.solver_revision != SOLVER_REVISION
    Folder(folder).create(outcome.key, files, outcome.row["converged"], supersedes)


def stored_rows(
    root: Path, points: Sequence[Point], tasks: Sequence[PointTask], notify: Callable[[str], None]
) -> dict[int, dict[str, Any]]:
    """Return the rows of the points that need not be solved again, by their index in `points`.

    The statistics in a row cannot be checked without computing them again. So a row is reused
    only if the current revision of the solver made it. `notify` is told how many were outdated.
    """
    stored_names = {path.name for path in (root / POINTS_FOLDER).iterdir()}
    rows = {}
    outdated_count = 0
    for index, (point, task) in enumerate(zip(points, tasks, strict=True)):
        if point.name not in stored_names:
            continue
        folder = folder_of(root, point)
        receipt = _read_receipt(folder)
        if receipt is None:
            continue
        if receipt.solver_revision != SOLVER_REVISION:
            outdated_count += 1
        elif _fulfils(receipt, task) and _has_files(folder, receipt.files):
            rows[index] = receipt.row
    if outdated_count:
        notify(
            f"another release, whose results may differ, stored {outdated_count:,} of the points, "
            "so solving those again"
        )
    return rows


def _read_receipt(folder: Path) -> _Receipt | None:
    """Return a point's receipt, or None if it is missing or damaged."""
    try:
        content = dict(json.loads((folder / _RECEIPT_FILE).read_bytes()))
        return _Receipt(
            key=content["key"],
            solver_revision=solver_revision_in(content),
            outputs=set(content["has"]),
            files=[str(name) for name in content["files"]],
            row=dict(content["row"]),
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _fulfils(receipt: _Receipt, task: PointTask) -> bool:
    """Return whether a receipt is of the same config and data as a task, with all its outputs."""
    return receipt.key == task.key and task.outputs <= receipt.outputs


def _has_files(folder: Path, names: Sequence[str]) -> bool:
    """Return whether the files all exist and are not empty, as one may be after a power cut."""
    try:
        return all((folder / name).stat().st_size > 0 for name in names)
    except (OSError, ValueError):
        return False

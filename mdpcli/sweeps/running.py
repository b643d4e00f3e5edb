"""Solving the points of a sweep that are not stored already, and gathering the table.

A *point* is one combination of the varied keys' values. It gives one row of the table.
"""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from mdpcli.engine.runtime.threads import using_threads
from mdpcli.sweeps.planning import Plan
from mdpcli.sweeps.saving import FILES
from mdpcli.sweeps.store import Storage, locked_points_folder, store_point, stored_rows
from mdpcli.sweeps.work import PointTask

Row = dict[str, Any]  # of `sweep.csv`


def solve_points(
    plan: Plan,
    storage: Storage | None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    notify: Callable[[str], None] = lambda message: None,
) -> tuple[list[Row], int]:
    """Return a row for each point, and the number of points that had to be solved.

    With a `storage`, each point is stored as it finishes, and stored points are reused.
    `progress` is told how many points are done, of how many to solve. `notify` shows a note.
    """
    points = plan.points
    outputs = storage.outputs if storage else frozenset()
    tasks = [PointTask(point.config, outputs, threads=plan.pool.threads) for point in points]
    results: dict[int, Row] = {}  # by the point's index

    with ExitStack() as stack:
        if storage:
            storage.folder.check(FILES)  # raises now if the results could not be written later
            stack.enter_context(locked_points_folder(storage.folder.path))
            results = stored_rows(storage.folder.path, points, tasks, notify)
        unsolved_indices = [index for index in range(len(points)) if index not in results]
        progress(0, len(unsolved_indices))

        stack.enter_context(using_threads(plan.pool.threads))
        outcomes = plan.pool.run([tasks[index] for index in unsolved_indices], notify)
        stack.enter_context(closing(outcomes))  # which stops the workers, should this loop fail
        # The pool yields (position in its list of tasks, outcome) pairs.
        for done_count, (position, outcome) in enumerate(outcomes, start=1):
            index = unsolved_indices[position]
            if storage and outcome.files:  # a point that failed has no files
                store_point(storage.folder.path, points[index], tasks[index], outcome)
            results[index] = outcome.row
            progress(done_count, len(unsolved_indices))

    rows = [point.values | results[index] for index, point in enumerate(points)]
    return rows, len(unsolved_indices)

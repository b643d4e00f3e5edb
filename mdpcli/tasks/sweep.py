"""The public function `sweep`."""

import os
from collections.abc import Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.parallel.pool import Crew
from mdpcli.results.folder import Folder
from mdpcli.results.solution import figure_format
from mdpcli.sweeps.running import Row, Storage, plan_sweep, save_sweep, solve_points


def sweep(
    target: Target,
    vary: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    arrays: bool = True,
    plots: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> list[Row]:
    """The rows of `sweep.csv`, for `vary` like `{"model.beta": [0.9, 0.95]}`. Check each `status`.

    Writes nothing unless `out` names a folder; points already there are not solved again.
    """
    plan = plan_sweep(
        target,
        dict(overrides_from(vary)),
        overrides_from(overrides),
        Crew(jobs, scheduler, threads),
    )
    storage = None if out is None else Storage(Folder(out), arrays, figure_format(plots), False)
    rows, solved_now = solve_points(plan, storage)
    if storage:
        save_sweep(plan, rows, solved_now, storage)
    return rows

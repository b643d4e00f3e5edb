"""The public function `sweep`."""

import os
from collections.abc import Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.parallel.pool import Pool
from mdpcli.results.folder import Folder
from mdpcli.results.solution import figure_format
from mdpcli.sweeps.planning import plan_sweep
from mdpcli.sweeps.running import Row, solve_points
from mdpcli.sweeps.saving import save_sweep
from mdpcli.sweeps.store import Storage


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
    """Solve a model at every combination of some keys' values, and tabulate the results.

    Args:
        target: A config's path, a result folder, a model's name, or a dict like the YAML.
        vary: The values of each key, such as `{"model.beta": [0.9, 0.95]}`. They are added to the
            config's own `sweep` section, or replace its keys.
        out: A folder for the results. Points that are stored there already are not solved again.
            Without it, nothing is written.
        arrays: Whether to store each point's solution and simulation in `out`.
        plots: "png", "pdf" or "svg", to draw figures in `out`.
        jobs: The most processes to use on this machine.
        scheduler: The address of a Dask scheduler, to solve the points on its cluster.
        overrides: Keys to set at every point, as `--set` does.
        threads: The most threads to use.

    Returns:
        The rows of `sweep.csv`, as dicts, without the column `folder`. A point that fails or does
        not converge raises no error, so check each row's `status`.
    """
    values_by_key = dict(overrides_from(vary))  # this checks that `vary` is a dict or None
    pool = Pool(jobs, scheduler, threads)
    plan = plan_sweep(target, values_by_key, overrides_from(overrides), pool)
    storage = None
    if out is not None:
        storage = Storage(Folder(out), arrays, figure_format(plots), csv=False)
    rows, newly_solved_count = solve_points(plan, storage)
    if storage:
        save_sweep(plan, rows, newly_solved_count, storage)
    return rows

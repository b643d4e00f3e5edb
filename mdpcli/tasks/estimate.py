"""The public function `estimate`."""

import os
from collections.abc import Mapping
from typing import Any

from mdpcli.config.loading import load_config
from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.estimation.result import Estimates
from mdpcli.estimation.runs import Runner
from mdpcli.parallel.pool import Pool
from mdpcli.problems.problem import Problem
from mdpcli.reading.typed_paths import from_home
from mdpcli.statistics.simulation import Simulation


def estimate(
    target: Target,
    data: Any = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Estimates:
    """Fit a config's `estimate` section. Writes nothing. Check `converged` on the result.

    `data` is a path, a DataFrame, a dict of arrays or a `Simulation`, in place of the config's.
    Several starts, and bootstrap draws, run on `jobs` processes or on a Dask `scheduler`.
    """
    changes = list(overrides_from(overrides))
    if data is not None:
        changes.append(("estimate.data", _as_setting(data)))
    runner = Runner(Pool(jobs, scheduler, threads))
    with using_threads(threads):
        problem = Problem.build(load_config(target, changes))
        return Estimates(problem, runner)  # this runs the fit


def _as_setting(data: Any) -> Any:
    """Return the argument `data` as a value for the key `estimate.data`."""
    if isinstance(data, str | os.PathLike):
        # In a config, a relative path would start from the config's folder and not the caller's.
        return from_home(data).absolute()
    if isinstance(data, Simulation):
        return data.paths
    return data

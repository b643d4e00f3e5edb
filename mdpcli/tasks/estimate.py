"""The public function `estimate`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mdpcli.config.loading import load_config
from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.estimation.result import Estimates
from mdpcli.estimation.runs import Runner
from mdpcli.parallel.pool import Crew
from mdpcli.problems.problem import Problem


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

    `data` is a path, a DataFrame or a dict of arrays, in place of the config's.
    """
    given = (
        Path(data).absolute()
        if isinstance(data, str | os.PathLike)
        else getattr(data, "paths", data)
    )
    changes = overrides_from(overrides) + [("estimate.data", given)] * (data is not None)
    runner = Runner(Crew(jobs, scheduler, threads))
    with using_threads(threads):
        return Estimates(Problem.build(load_config(target, changes)), runner)

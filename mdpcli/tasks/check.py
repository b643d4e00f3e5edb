"""The public function `check`."""

from collections.abc import Mapping
from typing import Any

from mdpcli.checking.result import DEFAULT_BUDGET, DEFAULT_TOL, Check
from mdpcli.config.loading import load_config
from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads


def check(
    target: Target,
    *,
    tol: float = DEFAULT_TOL,
    budget: float = DEFAULT_BUDGET,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Check:
    """Solve a model again on finer and wider grids, and report how much its results change.

    This covers the grids, their limits, and the Markov chains that approximate the shocks.
    A result counts as having moved if its relative change is more than `tol`.
    `budget` is about how many seconds to spend. Nothing is written to disk.
    """
    with using_threads(threads):
        config = load_config(target, overrides_from(overrides))
        return Check(config, tol, budget, progress=lambda description: None)

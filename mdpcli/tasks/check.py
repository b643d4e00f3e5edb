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
    """Estimate how much the results owe to the grids and chains. Writes nothing.

    `tol` is the relative move that counts, and `budget` the seconds to spend.
    """
    with using_threads(threads):
        return Check(load_config(target, overrides_from(overrides)), tol, budget, lambda text: None)

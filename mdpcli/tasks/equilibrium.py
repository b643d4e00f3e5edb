"""The public function `equilibrium`."""

from collections.abc import Mapping
from typing import Any

from mdpcli.config.loading import load_config
from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.equilibria.result import Equilibrium, equilibrium_or_raise
from mdpcli.problems.problem import Problem


def equilibrium(
    target: Target, *, overrides: Mapping[str, Any] | None = None, threads: int | None = None
) -> Equilibrium:
    """Solve a config's `equilibrium` section. Writes nothing. Check `converged` on the result."""
    with using_threads(threads):
        return equilibrium_or_raise(Problem.build(load_config(target, overrides_from(overrides))))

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
    """Find the equilibrium that a config's `equilibrium` section describes, and any transition.

    `overrides` sets keys of the config, as in `{"model.beta": 0.95}`. Nothing is written to disk.
    A search that fails raises no error, so check `converged` on the result.
    """
    with using_threads(threads):
        config = load_config(target, overrides_from(overrides))
        # "Or raise" refers to Ctrl-C, which raises `KeyboardInterrupt`.
        return equilibrium_or_raise(Problem.build(config))

"""The public function `solve`."""

import warnings
from collections.abc import Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.problems.mdp import MDP, problem_from
from mdpcli.problems.running_time import warnings_before_solving
from mdpcli.results.solution import Solution
from mdpcli.solving.running import Stopwatch, solve_or_raise


def solve(
    target: Target | MDP,
    algorithm: str | Mapping[str, Any] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Solution:
    """Find a model's value function and its best policy. Nothing is written.

    Args:
        target: A config's path, a result folder, a model's name, a dict like the YAML, or an `MDP`.
        algorithm: A name, such as "opi", or keys of that section, such as `{"tol": 1e-8}`.
        overrides: Keys to set, as `--set` does, such as `{"model.wealth.size": 400}`.
        threads: The most threads to use.

    Returns:
        A `Solution`. A solve that does not converge raises no error, so check `converged`.

    Raises:
        InputError: If the config or its data cannot be used. It lists the mistakes.
    """
    stopwatch = Stopwatch()  # started first, so that the solve's time includes the building
    with using_threads(threads):
        problem = problem_from(target, overrides_from(overrides, algorithm=algorithm))
        for message in warnings_before_solving(problem):
            warnings.warn(message, stacklevel=2)
        return solve_or_raise(problem, stopwatch)

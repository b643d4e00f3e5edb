"""The public function `solve`."""

import warnings
from collections.abc import Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.problems.footprint import size_warnings
from mdpcli.problems.mdp import MDP, problem_from
from mdpcli.results.solution import Solution
from mdpcli.solving.running import Stopwatch, solve_or_raise


def solve(
    target: Target | MDP,
    algorithm: str | Mapping[str, Any] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Solution:
    """Solve a config's path, a model's name, a dict like the YAML, or an MDP. Writes nothing.

    `algorithm` is a name or some keys of that section; `overrides` sets any keys, as in
    `{"model.wealth.size": 400}`. Check `converged` on the result.
    """
    stopwatch = Stopwatch()
    with using_threads(threads):
        problem = problem_from(target, overrides_from(overrides, algorithm=algorithm))
        for message in size_warnings(problem.config, problem.size):
            warnings.warn(message, stacklevel=2)
        return solve_or_raise(problem, stopwatch)

"""The public function `evaluate`."""

from collections.abc import Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.evaluation.result import Evaluation, compare_with, policy_value
from mdpcli.problems.mdp import MDP, problem_from
from mdpcli.solving.running import solve_or_raise


def evaluate(
    target: Target | MDP,
    policy: Any,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Evaluation:
    """`policy` is an array of indices, a solution, or a result folder, array file or CSV."""
    with using_threads(threads):
        problem = problem_from(target, overrides_from(overrides))
        value, warnings = policy_value(problem, policy)
        return compare_with(solve_or_raise(problem), value, warnings)

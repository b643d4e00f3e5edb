"""The public function `evaluate`."""

from collections.abc import Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.evaluation.result import Evaluation, compare_with
from mdpcli.evaluation.valuation import policy_value
from mdpcli.problems.mdp import MDP, problem_from
from mdpcli.solving.running import solve_or_raise


def evaluate(
    target: Target | MDP,
    policy: Any,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> Evaluation:
    """Find the value of following a policy, and its loss against the best one. Nothing is written.

    Args:
        target: A config's path, a result folder, a model's name, a dict like the YAML, or an `MDP`.
        policy: An array of indices into the actions, shaped by the state's axes; a `Solution`; or
            the path of a result folder, an array file or a CSV. With a horizon, an array may have a
            first axis of dates. An array without that axis is followed at every date.
        overrides: Keys to set, as `--set` does, such as `{"model.beta": 0.9}`.
        threads: The most threads to use.

    Returns:
        An `Evaluation`, with the policy's `value`, the `optimal_value`, the `loss` and a `summary`.
    """
    with using_threads(threads):
        problem = problem_from(target, overrides_from(overrides))
        value, warnings = policy_value(problem, policy)
        optimal_solution = solve_or_raise(problem)  # it raises `KeyboardInterrupt` on Ctrl-C
        return compare_with(optimal_solution, value, warnings)

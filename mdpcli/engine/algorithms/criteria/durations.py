"""Where no one number discounts every step, the longest expected duration stands for it.

If `W >= 1 + beta E W` for every action, then `T(v + cW) <= Tv + c(W - 1)` for c >= 0. So the band
holds with `max W` in place of `1/(1 - beta)`. Such a W exists just if, under every policy, the
expected product of discounts dies out.
"""

import numpy as np

from mdpcli.engine.algorithms.bound import step_rounding
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array

_MOST_POLICIES = 2000
_SHORT = 1000.0  # a bound on durations below this is not worth narrowing


class Unending(Exception):
    """Some policy's discounts do not die out from this state, or too slowly to tell."""

    def __init__(self, state: int) -> None:
        self.state = state


def durations_under(T_sigma: PolicyOperator, evaluator: Evaluator, guess: Array) -> Array:
    """The solution of `W = 1 + beta E W`, which is positive just if the discounts die out."""
    ticking = T_sigma.altered(reward=np.ones(T_sigma.shocks.states))
    with np.errstate(all="ignore"):
        found, _, _ = evaluator.value(ticking, guess, most_stalls=2)
        left = 1 + T_sigma.beta * T_sigma.expect(T_sigma.shocks.expect(found)) - found
    if not (found.min() > 0.5 and np.abs(left).max() < 0.1):
        raise Unending(_slowest_to_end(T_sigma))
    return found


def _slowest_to_end(T_sigma: PolicyOperator) -> int:
    weight = np.ones(T_sigma.shocks.states)
    for _ in range(200):
        weight += T_sigma.beta * T_sigma.expect(T_sigma.shocks.expect(weight))
        weight /= weight.max()
    return int(weight.argmax())


def longest_durations(T: Operator) -> Array:
    """A verified W, by policy iteration."""
    durations, evaluator = np.ones(T.shocks.states), Evaluator()
    for _ in range(_MOST_POLICIES):
        h = T.shocks.expect(durations)
        T_sigma, longest = T.policy_maximising(h), float(durations.max())
        excess = float((1 + T.beta * T_sigma.expect(h) - durations).max())
        excess += step_rounding(T, 2 * longest)
        if excess < 0.2 or longest < _SHORT * (1 - excess):
            return durations / (1 - excess)
        if step_rounding(T, longest) > 0.05:
            break
        durations = durations_under(T_sigma, evaluator, h)
    raise Unending(int(durations.argmax()))

"""Where no one number discounts every step, the longest expected duration stands for it.

A policy's *duration* W, from a state, is the expected sum of its products of discounts. It solves
`W = 1 + beta E W`, and under a constant discount is `1/(1 - beta)`. Without a discount, it is the
expected number of periods until the end.

Suppose that `W >= 1 + beta E W` for every action. Then the Bellman operator T has
`T(v + cW) <= Tv + c(W - 1)` for c >= 0, so the usual error bound holds with `max W` in place of
`1/(1 - beta)`. Such a W exists just if, under every policy, the expected product of discounts dies
out.
"""

import numpy as np

from mdpcli.engine.algorithms.bound import step_rounding
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array

# The durations of a policy are accepted if they solve their equation to within this many periods.
# They are then right to within that share of themselves.
MAX_DURATION_RESIDUAL = 0.1
# True durations are at least 1. If the discounts do not die out, some solution is negative instead.
_MIN_DURATION = 0.5

# The rest are rules of thumb. A duration need only be rough, so its evaluation gives up early.
_MAX_STALLS = 2
_MAX_POLICIES = 2000
# The search for the longest durations stops once no action adds more than this many periods, or
# once the bound that they give is too short to be worth narrowing.
_MAX_EXCESS = 0.2
_SHORT_DURATION = 1000.0
# Durations whose rounding is this share of a period cannot be told from infinite ones.
_MAX_ROUNDING = 0.05
# The steps of power iteration that pick out the state to blame in a message.
_POWER_STEPS = 200


class Unending(Exception):
    """Some policy's discounts do not die out from this state, or do so too slowly to tell."""

    def __init__(self, state: int) -> None:
        self.state = state


def durations_under(T_sigma: PolicyOperator, evaluator: Evaluator, guess: Array) -> Array:
    """Return a policy's duration from each state, or raise `Unending`.

    `guess` is a guess at their expectation, at each post-decision state.
    """
    one_per_period = T_sigma.altered(reward=np.ones(T_sigma.shocks.states))
    with np.errstate(all="ignore"):
        durations = evaluator.evaluate(one_per_period, guess, _MAX_STALLS).value
        residual = 1 + _discounted_mean(T_sigma, durations) - durations
    if durations.min() > _MIN_DURATION and np.abs(residual).max() < MAX_DURATION_RESIDUAL:
        return durations
    raise Unending(_slowest_state_to_end(T_sigma))


def longest_durations(T: Operator) -> Array:
    """Return a W by state with `W >= 1 + beta E W` for every action, or raise `Unending`.

    This is policy iteration, for the policy that lasts longest.
    """
    evaluator = Evaluator()
    durations = np.ones(T.shocks.states)
    for _ in range(_MAX_POLICIES):
        longest = float(durations.max())
        h = T.shocks.expect(durations)
        T_sigma = T.policy_maximising(h)
        # If no action exceeds the durations by more than this, dividing by `1 - excess` gives a W.
        excess = float((1 + T.beta * T_sigma.expect(h) - durations).max())
        excess += step_rounding(T, 2 * longest)
        if excess < _MAX_EXCESS or longest < _SHORT_DURATION * (1 - excess):
            return durations / (1 - excess)
        if step_rounding(T, longest) > _MAX_ROUNDING:
            break
        durations = durations_under(T_sigma, evaluator, h)
    raise Unending(int(durations.argmax()))


def _discounted_mean(T_sigma: PolicyOperator, by_state: Array) -> Array:
    """Return `beta E x` at each state, for a function x of the next state."""
    return T_sigma.beta * T_sigma.expect(T_sigma.shocks.expect(by_state))


def _slowest_state_to_end(T_sigma: PolicyOperator) -> int:
    """Return the state from which the product of discounts is largest in the long run."""
    weight = np.ones(T_sigma.shocks.states)
    for _ in range(_POWER_STEPS):
        weight += _discounted_mean(T_sigma, weight)  # adding keeps a periodic chain from cycling
        weight /= weight.max()
    return int(weight.argmax())

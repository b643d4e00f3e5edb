"""The longest expected duration, which replaces `1/(1 - beta)` if there is no constant discount.

A policy's *duration* W, from a state, is the expected sum of its products of discounts. It solves
`W = 1 + beta E W`, and under a constant discount is `1/(1 - beta)`. Without a discount, it is the
expected number of periods until the end.

Suppose that `W >= 1 + beta E W` for every action. Then the Bellman operator T has
`T(v + cW) <= Tv + c(W - 1)` for c >= 0, so the usual error bound holds with `max W` in place of
`1/(1 - beta)`. Such a W exists if and only if the expected product of discounts tends to zero under
every policy.
"""

import numpy as np

from mdpcli.engine.algorithms.bound import step_rounding
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.derived import policy_maximising
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array

# The durations of a policy are accepted if they solve their equation to within this many periods.
# Their relative error is then at most this figure too.
MAX_DURATION_RESIDUAL = 0.1
# A computed duration must exceed this. True durations are at least 1, but if the discounts do not
# die out, then the equation's solution is negative at some state.
_MIN_DURATION = 0.5

# The remaining constants are rules of thumb.

# A duration need only be rough, so its evaluation tolerates only this many rounds without progress.
_MAX_STALLS = 2
# The search for the longest durations tries at most this many policies.
_MAX_POLICIES = 2000
# The search succeeds once no action adds as much as this many periods to a duration.
_MAX_EXCESS = 0.2
# It also succeeds once it has a W below this many periods, which is not worth lowering.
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

    `guess` is a guess at the expected duration from each post-decision state.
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
        h = T.shocks.expect(durations)  # the expected duration from each post-decision state
        T_sigma = policy_maximising(T, h)
        # Every action has `1 + beta E durations <= durations + excess`. So if the excess is below
        # 1, then `durations / (1 - excess)` is a W.
        excess = float((1 + T.beta * T_sigma.expect(h) - durations).max())
        excess += step_rounding(T, scale=2 * longest)
        if excess < _MAX_EXCESS or longest < _SHORT_DURATION * (1 - excess):
            return durations / (1 - excess)
        if step_rounding(T, longest) > _MAX_ROUNDING:
            break
        durations = durations_under(T_sigma, evaluator, h)
    raise Unending(int(durations.argmax()))


def _discounted_mean(T_sigma: PolicyOperator, by_state: Array) -> Array:
    """Return `beta E x` at each state, for a function x of the next state."""
    by_post_decision_state = T_sigma.shocks.expect(by_state)
    return T_sigma.beta * T_sigma.expect(by_post_decision_state)


def _slowest_state_to_end(T_sigma: PolicyOperator) -> int:
    """Return the state from which the product of discounts is largest in the long run."""
    weight = np.ones(T_sigma.shocks.states)
    for _ in range(_POWER_STEPS):
        weight += _discounted_mean(T_sigma, weight)  # adding keeps a periodic chain from cycling
        weight /= weight.max()
    return int(weight.argmax())

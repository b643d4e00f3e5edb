"""Values that span so many orders of magnitude that the largest one's rounding swamps the rest.

The quick methods shift all values by a constant, or mix them in the linear solver GMRES, and so
spread one state's error over every state. *Plain steps* only apply a policy's operator `T_sigma`
again and again, starting from zero. Each state's error then stays in proportion to its own value.
Plain steps are slow, and so are a last resort.
"""

import numpy as np

from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import EPSILON, Array

# The steps between two tests for convergence, as a rule of thumb.
_STEPS_PER_ROUND = 50
# The most steps that are worth the wait, as a rule of thumb.
_MAX_STEPS = 200_000
# n steps multiply the error by about `exp(-n (1 - beta))`. Plain steps are used only if
# `_MAX_STEPS` of them would make that exponent at least this large in size.
_MIN_E_FOLDINGS = 100
# Rewards are extreme if the largest is this many times their lower quartile, as a rule of thumb.
_EXTREME_RATIO = 1e6
# A value has converged once a round moves it by no more than a few roundings.
_RELATIVE_TOLERANCE = 8 * EPSILON


def needs_plain_steps(T_sigma: PolicyOperator) -> bool:
    """Return whether the policy's rewards are extreme, and plain steps would converge in time."""
    if _MAX_STEPS * (1 - T_sigma.beta) < _MIN_E_FOLDINGS:
        return False
    sizes = np.abs(T_sigma.reward[T_sigma.reward != 0])
    if len(sizes) == 0:
        return False
    return bool(sizes.max() > _EXTREME_RATIO * np.quantile(sizes, 0.25))


def value_by_plain_steps(T_sigma: PolicyOperator, T: Operator | None = None) -> Array:
    """Return the policy's value at each state, each to its own full precision.

    If the Bellman operator T is given, the policy is also improved in every round. The result is
    then the value of the best policy.
    """
    value = np.zeros(T_sigma.shocks.states)
    for _ in range(_MAX_STEPS // _STEPS_PER_ROUND):
        h = T_sigma.dynamics.continuation(value)  # the expectation of the value over the shocks
        if T is not None:
            T_sigma = T.greedy(h).T_sigma
        h = T_sigma.follow(h, _STEPS_PER_ROUND)
        previous = value
        value = T_sigma.value(h)
        size = np.abs(value) + np.abs(T_sigma.reward)
        if (np.abs(value - previous) <= _RELATIVE_TOLERANCE * size).all():
            break
    return value

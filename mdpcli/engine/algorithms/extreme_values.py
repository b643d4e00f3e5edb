"""Values that span so many orders of magnitude that the largest one's rounding swamps the rest.

The quick methods shift all values by a constant, or mix them in GMRES, and so spread one state's
error over every state. Plain policy steps from zero do not: each state errs in proportion to its
own size. They are slow, and so are a last resort.
"""

import numpy as np

from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import EPSILON, Array

# Rules of thumb: the steps between two tests for convergence, and the most that are worth the wait.
_STEPS_PER_ROUND = 50
_MAX_STEPS = 200_000
# The error falls by a factor of e every `1/(1 - beta)` steps. There must be time for this many.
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

    Given the Bellman operator T, improve the policy in every round, and so return the best value.
    """
    value = np.zeros(T_sigma.shocks.states)
    for _ in range(_MAX_STEPS // _STEPS_PER_ROUND):
        h = T_sigma.dynamics.continuation(value)
        if T is not None:
            T_sigma = T.greedy(h).T_sigma
        h = T_sigma.follow(h, _STEPS_PER_ROUND)
        previous = value
        value = T_sigma.value(h)
        size = np.abs(value) + np.abs(T_sigma.reward)
        if (np.abs(value - previous) <= _RELATIVE_TOLERANCE * size).all():
            break
    return value

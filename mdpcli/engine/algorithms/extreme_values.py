"""Values that span so many orders of magnitude that the largest one's rounding swamps the rest.

Bands, levels and GMRES all spread one state's error over every state. Plain steps from zero do
not: each state errs in proportion to its own size. They are slow, and so are a last resort.
"""

import numpy as np

from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import EPSILON, Array

_STEPS_AT_ONCE = 50
_MOST_STEPS = 200_000


def is_extreme(T_sigma: PolicyOperator) -> bool:
    sizes = np.abs(T_sigma.reward[T_sigma.reward != 0])
    is_quick_enough = _MOST_STEPS * (1 - T_sigma.beta) >= 100
    return bool(is_quick_enough and len(sizes) and sizes.max() > 1e6 * np.quantile(sizes, 0.25))


def plain_value(T_sigma: PolicyOperator, operator: Operator | None = None) -> Array:
    """The policy's value, or given an operator the best. Each state gets its own digits."""
    value = np.zeros(T_sigma.shocks.states)
    for _ in range(_MOST_STEPS // _STEPS_AT_ONCE):
        h = T_sigma.dynamics.continuation(value)
        T_sigma = operator.greedy(h).T_sigma if operator else T_sigma
        h = T_sigma.follow(h, _STEPS_AT_ONCE)
        value, before = T_sigma.value(h), value
        if (np.abs(value - before) <= 8 * EPSILON * (np.abs(value) + np.abs(T_sigma.reward))).all():
            break
    return value

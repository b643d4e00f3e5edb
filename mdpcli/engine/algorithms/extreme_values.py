"""Values that span so many orders of magnitude that the largest one's rounding swamps the rest.

Bands, levels and GMRES all spread one state's error over every state. Plain steps from zero do
not: each state errs in proportion to its own size. They are slow, and so are a last resort.
"""

import numpy as np

from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import Rule
from mdpcli.engine.runtime import EPSILON, Array

_STEPS_AT_ONCE = 50
_MOST_STEPS = 200_000


def is_extreme(rule: Rule) -> bool:
    sizes = np.abs(rule.reward[rule.reward != 0])
    is_quick_enough = 100 / (1 - rule.beta) <= _MOST_STEPS
    return bool(is_quick_enough and len(sizes) and sizes.max() > 1e6 * np.quantile(sizes, 0.25))


def plain_value(rule: Rule, operator: Operator | None = None) -> Array:
    """The rule's value; or, given its operator, the optimal one. Each state gets its own digits."""
    shocks, value = rule.shocks, np.zeros(rule.shocks.states)
    for _ in range(_MOST_STEPS // _STEPS_AT_ONCE):
        outlook = shocks.expect(value)
        rule = operator.choose(outlook).rule if operator else rule
        outlook = rule.sweep(outlook, shocks.expect(rule.reward), _STEPS_AT_ONCE)
        value, before = rule.value(outlook), value
        if (np.abs(value - before) <= 8 * EPSILON * (np.abs(value) + np.abs(rule.reward))).all():
            break
    return value

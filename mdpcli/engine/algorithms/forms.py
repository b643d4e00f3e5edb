"""The forms of the Bellman equation: which function an algorithm iterates on.

The Bellman operator is a cycle of three stages. E takes expectations, first over the shocks and
then over where an action leads. D discounts and adds the reward, and M maximises. An iteration can
start and end between any two stages, or halfway through E. A *form* is one of those four choices,
and the array that it passes from one iteration to the next is called the *point*.

Every form is a monotone operator that adds `beta c` when c is added to its argument. So if d is the
change that a step makes to the point, and u is the value function computed during that step, then
the solution lies in `u + beta/(1 - beta) [min d, max d]`.
"""

from functools import cached_property

import numpy as np

from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, compare
from mdpcli.engine.runtime import Array


class Form:
    """`v -> M D E v`, whose point is the value function. The other forms override its methods."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def from_value(self, value: Array) -> Array:
        """Return the point that a value function leads to."""
        return value

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        """Return the next value function and its policy. The `previous` policy may save time."""
        return self.operator.greedy(self.operator.continuation(point), previous)

    def compare(self, new: Array, old: Array) -> Comparison:
        """Return the range of the change from one point to another."""
        return compare(new, old)


class ContinuationForm(Form):
    """The point is the continuation value: the expectation of v over the shocks alone.

    Of the four forms, this one has the smallest point, and gives the tightest bound.
    """

    def from_value(self, value: Array) -> Array:
        return self.operator.continuation(value)

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        return self.operator.greedy(point, previous)


class ExpectedValueForm(Form):
    """`g -> E M D g`, whose point is the matrix g of expected values after each action."""

    def from_value(self, value: Array) -> Array:
        return self.operator.expected_value(self.operator.continuation(value))

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        return self.operator.maximise(point)

    def compare(self, new: Array, old: Array) -> Comparison:
        # With `per_pair`, g has an entry for every state-action pair, even an infeasible one.
        # Otherwise it has one for every value of the Markov shocks and every destination.
        if self.operator.per_pair:
            return compare(new[self._is_feasible], old[self._is_feasible])
        return compare(new.ravel(), old.ravel())

    @cached_property
    def _is_feasible(self) -> Array:
        """Whether each state-action pair is feasible, with the shape (states, actions)."""
        return np.asarray(self.operator.reward_table > -np.inf)


class QFactorForm(ExpectedValueForm):
    """Like its parent, but each step forms the whole table of Q-factors `q = r + beta g`.

    The point is still g, whose changes are those of q. Where a reward is huge and negative, a
    change in q itself would be lost to rounding.
    """

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        return self.operator.best_of(self.operator.q_factors(point))


FORMS = {
    "value": Form,
    "continuation": ContinuationForm,
    "expected_value": ExpectedValueForm,
    "q_factor": QFactorForm,
}

"""What an algorithm iterates on: the cycle E, D, M can be cut at any of its joints.

Every form is a monotone operator that adds beta c when c is added to its argument. So with d the
change that it makes and u the value function on the way, v* lies in u + beta/(1-beta) [min d,
max d].
"""

from functools import cached_property

import numpy as np

from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, compare
from mdpcli.engine.runtime import Array


class Form:
    """`v -> M D E v`."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def from_value(self, value: Array) -> Array:
        return value

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        return self.operator.greedy(self.operator.continuation(point), previous)

    def compare(self, new: Array, old: Array) -> Comparison:
        return compare(new, old)


class ContinuationForm(Form):
    """Cut after the shocks' expectation: the smallest space, and the tightest band."""

    def from_value(self, value: Array) -> Array:
        return self.operator.continuation(value)

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        return self.operator.greedy(point, previous)


class ExpectedValueForm(Form):
    """`g -> E M D g`."""

    def from_value(self, value: Array) -> Array:
        return self.operator.expected_value(self.operator.continuation(value))

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        return self.operator.maximise(point)

    def compare(self, new: Array, old: Array) -> Comparison:
        if self.operator.per_pair:
            return compare(new[self._feasible], old[self._feasible])
        return compare(new.ravel(), old.ravel())

    @cached_property
    def _feasible(self) -> Array:
        feasible: Array = self.operator.reward_table > -np.inf
        return feasible


class QFactorForm(ExpectedValueForm):
    """`q -> D E M q`. Changes are measured on the g within q = r + beta g, because beside a huge
    negative reward a change in q would be lost to rounding."""

    def greedy(self, point: Array, previous: PolicyOperator | None) -> Greedy:
        return self.operator.best_of(self.operator.q_factors(point))


FORMS = {
    "value": Form,
    "continuation": ContinuationForm,
    "expected_value": ExpectedValueForm,
    "q_factor": QFactorForm,
}

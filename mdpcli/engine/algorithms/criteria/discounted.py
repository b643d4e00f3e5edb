"""The discounted criterion, which is also the base that the others change.

It serves every operator that is monotone and passes on at most `1 - 1/duration` of a constant:
constant and moving discounts, and risk sensitivity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.bound import (
    Estimate,
    Progress,
    middle_of_band,
    require_finite,
    step_rounding,
)
from mdpcli.engine.algorithms.extreme_values import is_extreme, plain_value
from mdpcli.engine.algorithms.policy_evaluation import Evaluator, lifetime_value
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, compare
from mdpcli.engine.runtime import Array


class Step(NamedTuple):
    """A greedy step, from `before` to `after` in the form's terms."""

    before: Array
    after: Array
    value: Array  # T v
    size: float  # max |T v|
    residual: Comparison
    T_sigma: PolicyOperator


class BackwardStep(NamedTuple):
    """One date of backward induction."""

    T: Operator  # that date's
    value: Array
    later_value: Array
    apply: Callable[[Array], Array]  # what gave `value` from `later_value`


class PolicyValue(NamedTuple):
    value: Array
    gain: Array | None = None  # by state, where the criterion is the average


class Criterion:
    """Serves one solve. `tol` says when a bound that takes work to verify is worth that."""

    allows_inexact_evaluation = True
    least_improvement = 0.0  # beyond a step's rounding, for an action to replace the one held
    is_discounted = True  # whether to take the shortcuts that rest on the band

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        self.T, self.tol = T, tol

    def form(self, asked: str) -> str:
        is_plain = self.is_discounted and self.T.is_linear and self.T.beta < 1
        return asked if is_plain else "continuation"

    def progress(self, evaluates: bool) -> Progress:
        return Progress(self.T.duration, evaluates)

    def start(self, given: Array | None) -> tuple[Array, PolicyOperator | None]:
        """Where to start; and the policy to hold until it is beaten, if that matters."""
        return np.zeros(self.T.shocks.states) if given is None else given, None

    def estimate(self, step: Step) -> Estimate:
        return middle_of_band(self.T, step.value, step.size, step.residual)

    def concluded(
        self, estimate: Estimate, T_sigma: PolicyOperator, may_work: bool
    ) -> tuple[Estimate, PolicyOperator]:
        """What to return if the solve stops here. Unless it `may_work`, it must be quick."""
        return estimate, T_sigma

    def rescued(self, T_sigma: PolicyOperator) -> tuple[Estimate, PolicyOperator] | None:
        """A better answer where rounding has stopped the solve, if there is one."""
        T = self.T
        if not (self.is_discounted and is_extreme(T_sigma)):
            return None
        v = plain_value(T_sigma, T)
        Tv, T_sigma = T.greedy(T.continuation(v))
        residual = compare(Tv, v).with_zero() if T.may_end else compare(Tv, v)
        return middle_of_band(T, Tv, residual.scale, residual).instead(v, 0.0), T_sigma

    def relaxed(self, v: Array | None, Tv: Array) -> Array | None:
        """What successive approximation goes on from, if not from `Tv`."""
        return None

    def followed(self, T_sigma: PolicyOperator, v: Array, steps: int) -> Array:
        return T_sigma.value(T_sigma.follow(self.T.continuation(v), steps - 1))

    def tangent(self, T_sigma: PolicyOperator, h: Array) -> PolicyOperator:
        """The linear step with which to correct h."""
        return T_sigma.tangent(h)

    def evaluate(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array
    ) -> tuple[Array, float]:
        """The policy's value from a guess: an array, and a level to add."""
        return evaluator.value(T_sigma, h)[:2]

    def response(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array, change: Array
    ) -> Array:
        """How the fixed point h moves, to first order, if each step from it moves by `change`.
        It is up to a constant, where constants pass through a step."""
        exact, tangent = T_sigma.tangent(h), self.tangent(T_sigma, h)
        return evaluator.solve(exact, tangent, change)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Of any policy, to full precision."""
        if self.is_discounted and is_extreme(T_sigma):
            return PolicyValue(plain_value(T_sigma))
        return PolicyValue(lifetime_value(T_sigma))

    def backward_error(self, step: BackwardStep, later_error: Array | float) -> Array | float:
        """Return a bound on the error of `step.value`, given one on that of the later values."""
        return step.T.beta * later_error + self._backward_rounding(step)

    def _backward_rounding(self, step: BackwardStep) -> float:
        change = compare(step.value, step.later_value)
        require_finite(*change)
        return step_rounding(step.T, change.scale + change.largest_change)

"""The discounted criterion, which is also the base class whose methods the others override.

A *criterion* is what an algorithm needs to know of the thing maximised: where to start, how to
bound the error after a greedy step, and how to evaluate a policy. T is the Bellman operator,
`T_sigma` that of a policy, and h a continuation value: the expectation of v over the shocks.

This one serves every T that is monotone and passes on at most `1 - 1/T.duration` of a constant:
constant and moving discounts, and risk sensitivity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.bound import (
    Estimate,
    StallDetector,
    middle_of_band,
    require_finite,
    step_rounding,
)
from mdpcli.engine.algorithms.extreme_values import needs_plain_steps, value_by_plain_steps
from mdpcli.engine.algorithms.policy_evaluation import Evaluator, lifetime_value
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, compare
from mdpcli.engine.runtime import Array

# What stands for `1/(1 - beta)` in judging progress where nothing is discounted. A rule of thumb.
NOMINAL_DURATION = 100.0


class Step(NamedTuple):
    """A greedy step. `before` and `after` are the function that is iterated on: v, h or another."""

    before: Array
    after: Array
    value: Array  # (states,): T v
    size: float  # max |T v|
    residual: Comparison  # of `after` with `before`
    T_sigma: PolicyOperator  # the greedy policy


class BackwardStep(NamedTuple):
    """One date of backward induction."""

    T: Operator  # that date's operator
    value: Array
    later_value: Array
    apply: Callable[[Operator, Array], Array]  # `value` is `apply(T, later_value)`


class Answer(NamedTuple):
    """What a solve would return if it stopped now."""

    estimate: Estimate
    T_sigma: PolicyOperator


class PolicyValue(NamedTuple):
    """The value of following a policy, from each state."""

    value: Array
    gain: Array | None = None  # the average reward from each state, under that criterion


class Criterion:
    """The expected discounted sum of rewards. An instance serves one solve.

    `tol` is that solve's tolerance, which says when a bound that takes work is worth verifying.
    """

    # Whether `auto` may evaluate policies roughly. If not, it runs as `hpi`.
    allows_inexact_evaluation = True
    # By how much an action must beat the current one to replace it, beyond a step's rounding.
    min_improvement = 0.0
    # Whether the band of `bound.py` holds, and with it the shortcuts that rest on it.
    is_discounted = True

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        self.T = T
        self.tol = tol

    def form(self, requested: str) -> str:
        """Return the form to iterate in. Only a plain mean under one discount allows them all."""
        if self.is_discounted and self.T.is_linear and self.T.beta < 1:
            return requested
        return "continuation"

    def stall_detector(self, evaluates_policies: bool) -> StallDetector:
        return StallDetector(self.T.duration, evaluates_policies)

    def start(self, initial: Array | None) -> tuple[Array, PolicyOperator | None]:
        """Return the values to start from, and any policy that must be kept until it is beaten."""
        if initial is None:
            initial = np.zeros(self.T.shocks.states)
        return initial, None

    def estimate(self, step: Step) -> Estimate:
        """Return the estimate of the solution that a greedy step gives, with its error bound."""
        return middle_of_band(self.T, step.value, step.size, step.residual)

    def finish(self, answer: Answer, may_take_time: bool) -> Answer:
        """Return the answer as the user should get it, if the solve stops here."""
        return answer

    def polish(self, T_sigma: PolicyOperator) -> Answer | None:
        """Return a better answer, if there is one, for a solve that rounding has stopped."""
        if not (self.is_discounted and needs_plain_steps(T_sigma)):
            return None
        T = self.T
        v = value_by_plain_steps(T_sigma, T)
        Tv, greedy = T.greedy(T.continuation(v))
        residual = compare(Tv, v)
        if T.may_end:
            residual = residual.with_zero()
        # Return v itself: the band's middle would add the largest value's rounding to every state.
        estimate = middle_of_band(T, Tv, residual.scale, residual).moved_to(v, 0.0)
        return Answer(estimate, greedy)

    def damp(self, v: Array | None, Tv: Array) -> Array | None:
        """Return the values that `vfi` and `opi` go on from, or None if those are `Tv` itself."""
        return None

    def apply_policy(self, T_sigma: PolicyOperator, v: Array, steps: int) -> Array:
        """Return the values after this many of the policy's steps from v."""
        h = T_sigma.follow(self.T.continuation(v), steps - 1)
        return T_sigma.value(h)

    def tangent(self, T_sigma: PolicyOperator, h: Array) -> PolicyOperator:
        """Return the linear step with which to correct a guess h at the policy's fixed point."""
        return T_sigma.tangent(h)

    def evaluate(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array
    ) -> tuple[Array, float]:
        """Return the policy's value from a guess h, as an array by state and a constant to add."""
        evaluation = evaluator.evaluate(T_sigma, h)
        return evaluation.value, evaluation.level

    def response(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array, change: Array
    ) -> Array:
        """Return how the fixed point h moves, to first order, if each step moves by `change`.

        Where constants pass through a step, the result is only up to a constant.
        """
        return evaluator.solve_linear(T_sigma.tangent(h), self.tangent(T_sigma, h), change)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Return the value of any policy, such as a user's, to full precision."""
        if self.is_discounted and needs_plain_steps(T_sigma):
            return PolicyValue(value_by_plain_steps(T_sigma))
        return PolicyValue(lifetime_value(T_sigma))

    def backward_error(self, step: BackwardStep, later_error: Array | float) -> Array | float:
        """Return a bound on the error of `step.value`, given one on that of the later values.

        A bound is an array by state, or one number for all states.
        """
        return step.T.beta * later_error + self._backward_rounding(step)

    def _backward_rounding(self, step: BackwardStep) -> float:
        """Return the allowance for the rounding of one date's step."""
        change = compare(step.value, step.later_value)
        require_finite(*change)
        return step_rounding(step.T, change.scale + change.largest_change)

"""The discounted criterion, which is also the base class whose methods the others override.

A *criterion* tells an algorithm where to start, how to bound the error after a greedy step, and how
to evaluate a policy. T is the Bellman operator, and a *greedy step* applies it. `T_sigma` is the
operator of a policy, and h is a continuation value: the expectation of v over the shocks. The
*residual* of a step is its result minus its argument.

`T.duration` is `1/(1 - beta)`, or more generally a bound on the expected sum of discount factors.
The base class serves every monotone T with `T(v + c) <= Tv + (1 - 1/T.duration) c` for constants
c >= 0. That covers constant discounts and risk sensitivity. It also serves discounts that vary, for
which `durations.py` shows that the same error bound holds.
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

# Where nothing is discounted, progress is judged as if `1/(1 - beta)` were this. A rule of thumb.
NOMINAL_DURATION = 100.0


class Step(NamedTuple):
    """A greedy step. `before` and `after` hold the function that is iterated on, such as v or h."""

    before: Array
    after: Array
    value: Array  # (states,): T v
    max_abs_value: float  # max |T v|
    residual: Comparison  # the range of `after - before`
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
    gain: Array | None = None  # the average reward from each state, if that is what is maximised


class Criterion:
    """The expected discounted sum of rewards. An instance serves one solve.

    `tol` is that solve's tolerance. Subclasses use it to decide when to compute a costly bound.
    """

    # Whether `auto` may evaluate policies roughly. If not, it runs as `hpi`.
    allows_inexact_evaluation = True
    # By how much an action must beat the current one to replace it, beyond a step's rounding.
    min_improvement = 0.0
    # Whether the solution lies in the *band* `Tv + (duration - 1) [min residual, max residual]`.
    is_discounted = True

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        self.T = T
        self.tol = tol

    def form(self, requested: str) -> str:
        """Return the name of the function to iterate on, which is a key of `forms.FORMS`.

        The request is granted only for an ordinary expectation with a constant discount below 1.
        """
        if self.is_discounted and self.T.is_linear and self.T.beta < 1:
            return requested
        return "continuation"

    def stall_detector(self, evaluates_policies: bool) -> StallDetector:
        """Return the object that tells when only rounding is left, so that a solve should stop."""
        return StallDetector(self.T.duration, evaluates_policies)

    def start(self, initial: Array | None) -> tuple[Array, PolicyOperator | None]:
        """Return the values to start from, and any policy that must be kept until it is beaten."""
        if initial is None:
            initial = np.zeros(self.T.shocks.states)
        return initial, None

    def estimate(self, step: Step) -> Estimate:
        """Return the estimate of the solution that a greedy step gives, with its error bound."""
        return middle_of_band(self.T, step.value, step.max_abs_value, step.residual)

    def finish(self, answer: Answer, may_take_time: bool) -> Answer:
        """Return the answer as the user should get it, if the solve stops here.

        `may_take_time` is false after Ctrl-C, and for a solution that is saved in mid-solve.
        """
        return answer

    def polish(self, T_sigma: PolicyOperator) -> Answer | None:
        """Return a better answer, if there is one, for a solve that rounding has stopped.

        There is one if the rewards differ hugely in size. Plain policy steps then keep the rounding
        of the largest values away from the other states.
        """
        if not (self.is_discounted and needs_plain_steps(T_sigma)):
            return None
        T = self.T
        v = value_by_plain_steps(T_sigma, T)
        Tv, greedy = T.greedy(T.continuation(v))
        residual = compare(Tv, v)
        if T.may_end:
            residual = residual.with_zero()  # an ended process has a value and a residual of 0
        # Return v itself: the band's middle would add the largest value's rounding to every state.
        middle = middle_of_band(T, Tv, max_abs_value=residual.scale, residual=residual)
        return Answer(middle.moved_to(v, shift=0.0), greedy)

    def damp(self, v: Array | None, Tv: Array) -> Array | None:
        """Return the values that `vfi` and `opi` go on from, or None if those are `Tv` itself."""
        return None

    def apply_policy(self, T_sigma: PolicyOperator, v: Array, steps: int) -> Array:
        """Return the values after this many of the policy's steps from v."""
        h = T_sigma.follow(self.T.continuation(v), steps - 1)
        return T_sigma.value(h)  # this is the last of the steps

    def tangent(self, T_sigma: PolicyOperator, h: Array) -> PolicyOperator:
        """Return the operator with which to correct a guess h: the derivative of `T_sigma` at h."""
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

        Unless the process may end, the result is right only up to a constant added to every entry.
        """
        exact = T_sigma.tangent(h)
        nearby = self.tangent(T_sigma, h)  # the same, unless a subclass overrides `tangent`
        return evaluator.solve_linear(exact, nearby, change)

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
        max_abs_value = change.scale
        return step_rounding(step.T, max_abs_value + change.largest_change)

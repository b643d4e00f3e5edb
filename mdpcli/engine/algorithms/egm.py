"""The endogenous grid method (Carroll, 2006): iterate on the Euler equation to a settled policy.

Its policy is interpolated, and so is not quite the best for the finite model, whose v is linear
between grid points. The value that it returns is that policy's lifetime value, within `tol`. One
greedy step from there bounds the distance to the finite model's optimum, which may exceed `tol`.
"""

import math
from functools import partial

import numpy as np

from mdpcli.engine.algorithms import backward
from mdpcli.engine.algorithms.bound import middle_of_band
from mdpcli.engine.algorithms.job import FlatSolution, Job, Status
from mdpcli.engine.algorithms.policy_evaluation import lifetime_value
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.euler import EulerEquation, EulerStep, refusal
from mdpcli.engine.operators.shortcuts import euler_equation_of
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError

# The policy is compared with the last one after this many steps, as that takes time too.
_STEPS_IN_A_ROUND = 30
# A change of this share of the largest amount saved can be rounding, so no less is asked for.
_ROUNDING = 1e-13
# If the change has not fallen for this many times `1/(1 - beta)` steps, it is going in circles.
_MAX_IDLE_DURATIONS = 50

# Where the marginal value is steeper than this, its integral is a poor guess at the value.
_MAX_SLOPE_OF_A_GUESS = 1e6


def solve(job: Job) -> FlatSolution:
    equation = euler_equation_of(job.operator)
    from_nothing = np.zeros(job.operator.shocks.states)
    if job.marginal_start is None and job.start is None:
        return _iterate(job, equation, from_nothing)
    try:
        if job.marginal_start is not None:
            return _iterate(job, equation, job.marginal_start)
        assert job.start is not None
        return _iterate(job, equation, equation.slope_of(job.start))
    except InputError:  # it may be only the start that is not concave
        return _iterate(job, equation, from_nothing)


def _iterate(job: Job, equation: EulerEquation, marginal_value: Array) -> FlatSolution:
    duration = job.operator.duration
    least_change = math.inf
    steps_at_least_change = 0
    steps = 0
    last = None
    try:
        while True:
            steps_now = max(2, min(_STEPS_IN_A_ROUND, job.max_iter - steps))
            before, last = equation.last_two(marginal_value, steps_now)
            marginal_value = last.marginal_value
            steps += steps_now
            difference = compare(last.saving.ravel(), before.saving.ravel())
            change = difference.largest_change
            # Changes shrink by about beta a step, so those to come add up to `duration` times this.
            is_settled = change <= max(job.tol / duration, _ROUNDING * difference.scale)
            if is_settled and _is_steady(before, last, job.tol):
                return _solution(job, equation, last, steps, "converged")
            if steps >= job.max_iter:
                return _solution(job, equation, last, steps, "max_iter")
            if change < least_change or is_settled:
                least_change = change or math.inf
                steps_at_least_change = steps
            if steps - steps_at_least_change > _MAX_IDLE_DURATIONS * duration:
                raise refusal("its steps go in circles")
            if job.watcher:
                job.watcher(
                    steps, math.inf, partial(_solution, job, equation, last, steps, "running")
                )
    except KeyboardInterrupt:
        if last is None:
            raise
        return _solution(job, equation, last, steps, "interrupted")


def _is_steady(before: EulerStep, last: EulerStep, tol: float) -> bool:
    """Return whether the marginal value has settled too, relative to its size.

    A policy can sit at a limit for many steps, while the marginal value is still growing.
    """
    change = np.abs(last.marginal_value - before.marginal_value)
    return bool((change <= math.sqrt(max(tol, _ROUNDING)) * np.abs(last.marginal_value)).all())


def _solution(
    job: Job, equation: EulerEquation, last: EulerStep, steps: int, status: Status
) -> FlatSolution:
    T = job.operator
    T_sigma = equation.policy(last.saving)
    guess = None
    if np.abs(last.marginal_value).max() < _MAX_SLOPE_OF_A_GUESS:
        guess = T.continuation(equation.integral_of(last.marginal_value))
    value = lifetime_value(T_sigma, enough=job.tol / T.duration, guess=guess)
    Tv = T.greedy(T.continuation(value)).value
    residual = compare(Tv, value)
    if T.may_end:
        residual = residual.with_zero()  # an ended process has a value and a residual of 0
    bound = middle_of_band(T, Tv, residual.scale, residual).moved_to(value, shift=0.0).bound
    return FlatSolution(
        value=value,
        policy=T_sigma.action_indices,
        choice=T_sigma.choice,
        status=status,
        error_bound=bound,
        error_history=[math.inf] * (steps - 1) + [bound],  # only the last step has a bound
        marginal_value=last.marginal_value,
    )


def solve_to_horizon(job: Job, horizon: int) -> FlatSolution:
    """Take one step for each date, from the last. The job's `start` is the terminal value."""
    return backward.run(_Induction(job, horizon, averaged=False), job)


class _Induction(backward.Induction):
    """Backward induction that takes each date's policy from the Euler equation."""

    _marginal_value: Array | None = None  # at the date that was solved last

    def _step(self, T: Operator, later_value: Array) -> tuple[Greedy, float]:
        equation = euler_equation_of(T)
        if self._marginal_value is None:
            self._marginal_value = equation.slope_of(later_value)
        saving, self._marginal_value = equation.step(self._marginal_value)
        T_sigma = equation.policy(saving)
        value = T_sigma.value(T.continuation(later_value))
        shortfall = compare(self._greedy(T, later_value).value, value).largest_change
        return Greedy(value, T_sigma), shortfall

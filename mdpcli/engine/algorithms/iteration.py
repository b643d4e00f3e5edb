"""What every infinite-horizon algorithm does around its own loop.

It takes the algorithm's greedy steps and bounds the error after each, says when to stop, reports
progress, and turns Ctrl-C into a solution with its true bound.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mdpcli.engine.algorithms.bound import Estimate, Progress, middle_of_band
from mdpcli.engine.algorithms.extreme_values import is_extreme, plain_value
from mdpcli.engine.algorithms.forms import FORMS
from mdpcli.engine.algorithms.job import FlatSolution, Job, Status
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, blend, compare
from mdpcli.engine.runtime import Array


class Iterate(NamedTuple):
    """The value function `value + level`, and `point`, which is `value` in the form's terms.

    The constant level is kept apart, so that rounding grows with v's spread and not with its size.
    """

    point: Array
    value: Array | None = None
    level: float = 0.0
    extent: Comparison | None = None  # roughly that of `value`, where it is known

    @property
    def array(self) -> Array:
        assert self.value is not None
        return self.value + self.level

    def centred(self) -> "Iterate":
        extent = self.extent
        if self.value is None or not extent or abs(extent.level) <= extent.most - extent.least:
            return self
        constant = extent.level
        return Iterate(self.point - constant, self.value - constant, self.level + constant)

    def distance(self, other: "Iterate") -> float:
        assert self.value is not None and other.value is not None
        moved, raised = compare(self.value, other.value), self.level - other.level
        return max(moved.high + raised, -moved.low - raised)


class Iteration:
    """`evaluates` says that the algorithm solves for policies' values."""

    residual: Comparison  # of the last greedy step's result with its argument

    def __init__(self, job: Job, evaluates: bool = False, is_final: bool = True) -> None:
        self.T, self.evaluator = job.operator, Evaluator()
        self.history: list[float] = []
        self._job, self._form, self._is_final = job, FORMS[job.form](job.operator), is_final
        self._progress = Progress(self.T.beta, evaluates)
        self._by_change, self._change = job.stop == "change" and not evaluates, math.inf
        self._before: Iterate | None = None
        self._latest: tuple[Estimate, PolicyOperator] | None = None
        self._iterates: list[tuple[Array, Array]] = []
        self._status: Status = "running"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool | None:
        if kind is KeyboardInterrupt and self._latest:
            self._status = "interrupted"
            return True
        return None

    def start(self, value: Array | None = None) -> Iterate:
        """From these values; by default the job's start, or zero."""
        if value is None:
            value = np.zeros(self.T.shocks.states) if self._job.start is None else self._job.start
        return Iterate(self._form.from_value(value), value)

    def greedy(self, v: Iterate) -> tuple[Iterate, PolicyOperator]:
        """`T v`, and the operator of a policy that is greedy for v."""
        v, form = v.centred(), self._form
        value, T_sigma = form.greedy(v.point, self._latest[1] if self._latest else None)
        point = form.from_value(value)
        self.residual = form.compare(point, v.point)
        extent = self.residual if point is value else compare(value, value)
        if self.T.may_end:
            self.residual, extent = self.residual.with_zero(), extent.with_zero()
        estimate = middle_of_band(self.T, value, extent.scale, self.residual)
        if len(self._iterates) < self._job.keep_iterates:
            self._iterates.append((v.array, self.T.action_indices(T_sigma)))
        if self._by_change and v.value is not None:  # the step serves to bound the iterate itself
            estimate = estimate.instead(v.value, v.level)
            self._change, self._before = v.distance(self._before) if self._before else math.inf, v
        if self._latest or not self._by_change:
            self.history.append(estimate.bound)
        self._latest = estimate, T_sigma
        return Iterate(point, value, self.T.beta * v.level, extent), T_sigma

    def apply(self, T_sigma: PolicyOperator, v: Iterate, times: int) -> Iterate:
        """`T_sigma^times v`."""
        if not times or v.value is None:
            return v
        h = self.T.shocks.expect(v.value)
        if times > 1:
            h = T_sigma.iterate(h, self.T.shocks.expect(T_sigma.reward), times - 1)
        value = T_sigma.value(h)
        self.evaluator.steps += times
        return Iterate(self._form.from_value(value), value, self.T.beta**times * v.level, v.extent)

    def evaluate(self, T_sigma: PolicyOperator, guess: Iterate) -> Iterate:
        """The policy's lifetime value: the fixed point of `T_sigma`."""
        assert guess.value is not None
        value, level, _ = self.evaluator.value(T_sigma, self.T.shocks.expect(guess.value))
        return Iterate(self._form.from_value(value), value, level)

    @property
    def is_accurate(self) -> bool:
        return (self._change if self._by_change else self.history[-1]) <= self._job.tol

    def should_stop(self, is_done: bool, T_sigma: PolicyOperator | None = None) -> bool:
        """If the algorithm `is_done`, or rounding or `max_iter` keep it from ever being so.
        `T_sigma` is its policy, where that is not the greedy one."""
        assert self._latest
        estimate, T_sigma = self._latest = self._latest[0], T_sigma or self._latest[1]
        distance = self._change if self._by_change else estimate.band
        if is_done or self._progress.has_stalled(distance, estimate):
            if not self.is_accurate and self._is_final and is_extreme(T_sigma):
                self._latest = self._with_own_digits(T_sigma)
            self._status = "converged" if self.is_accurate else "rounding"
        elif len(self.history) >= self._job.max_iter:
            self._status = "max_iter"
        elif self._job.watcher:
            self._job.watcher(len(self.history), estimate.bound, self.solution)
        return self._status != "running"

    def solution(self) -> FlatSolution:
        assert self._latest
        estimate, T_sigma = self._latest
        value = blend(estimate.value, 0.0, estimate.value, estimate.shift)
        arrays = value, self.T.action_indices(T_sigma), T_sigma.choice
        record = list(self.history), self.evaluator.steps, self._iterates
        return FlatSolution(*arrays, self._status, estimate.bound, *record)

    def _with_own_digits(self, T_sigma: PolicyOperator) -> tuple[Estimate, PolicyOperator]:
        v = plain_value(T_sigma, self.T)
        Tv, T_sigma = self.T.greedy(self.T.shocks.expect(v))
        residual = compare(Tv, v).with_zero() if self.T.may_end else compare(Tv, v)
        return middle_of_band(self.T, Tv, residual.scale, residual).instead(v, 0.0), T_sigma

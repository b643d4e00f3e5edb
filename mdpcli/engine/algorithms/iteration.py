"""What every infinite-horizon algorithm does around its own loop.

It takes the algorithm's greedy steps and bounds the error after each, says when to stop, reports
progress, and turns Ctrl-C into a solution with its true bound.
"""

import math
from typing import NamedTuple, Self

from mdpcli.engine.algorithms.bound import Estimate
from mdpcli.engine.algorithms.criteria.discounted import Step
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
        self.criterion = job.criterion(self.T, job.tol)
        self.first_policy: PolicyOperator | None = None  # to hold until it is beaten
        self._job, self._form = job, FORMS[self.criterion.form(job.form)](self.T)
        self._evaluates, self._is_final = evaluates, is_final
        self._progress = self.criterion.progress(evaluates)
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
        value, self.first_policy = self.criterion.start(self._job.start if value is None else value)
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
        step = Step(v.point, point, value, extent.scale, self.residual, T_sigma)
        estimate = self.criterion.estimate(step)
        if len(self._iterates) < self._job.keep_iterates:
            self._iterates.append((v.array, self.T.action_indices(T_sigma)))
        if self._by_change and v.value is not None:  # the step serves to bound the iterate itself
            estimate = estimate.instead(v.value, v.level)
            self._change, self._before = v.distance(self._before) if self._before else math.inf, v
        if self._latest or not self._by_change:
            self.history.append(estimate.bound)
        self._latest = estimate, T_sigma
        if not self._evaluates and (next_v := self.criterion.relaxed(v.value, value)) is not None:
            return Iterate(self._form.from_value(next_v), next_v), T_sigma
        return Iterate(point, value, self.T.beta * v.level, extent), T_sigma

    def apply(self, T_sigma: PolicyOperator, v: Iterate, times: int) -> Iterate:
        """`T_sigma^times v`."""
        if not times or v.value is None:
            return v
        value = self.criterion.followed(T_sigma, v.value, times)
        self.evaluator.steps += times
        return Iterate(self._form.from_value(value), value, self.T.beta**times * v.level, v.extent)

    def evaluate(self, T_sigma: PolicyOperator, guess: Iterate) -> Iterate:
        """The policy's lifetime value: the fixed point of `T_sigma`."""
        assert guess.value is not None
        h = self.T.continuation(guess.value)
        value, level = self.criterion.evaluate(self.evaluator, T_sigma, h)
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
        has_settled = is_done or self._progress.has_stalled(distance, estimate)
        if not has_settled and len(self.history) < self._job.max_iter:
            if self._job.watcher:
                self._job.watcher(len(self.history), estimate.bound, self.solution)
            return False
        if self._is_final:
            self._latest = self.criterion.concluded(estimate, T_sigma, True)
            if self.history and not estimate.is_verified:
                self.history[-1] = self._latest[0].bound
            if has_settled and not self.is_accurate:
                self._latest = self.criterion.rescued(T_sigma) or self._latest
        self._status = (
            "max_iter" if not has_settled else "converged" if self.is_accurate else "rounding"
        )
        return True

    def solution(self) -> FlatSolution:
        assert self._latest
        estimate, T_sigma = self._latest
        if self._status in ("running", "interrupted"):
            estimate, T_sigma = self.criterion.concluded(estimate, T_sigma, False)
        value = blend(estimate.value, 0.0, estimate.value, estimate.shift)
        arrays = value, self.T.action_indices(T_sigma), T_sigma.choice
        record = list(self.history), self.evaluator.steps, self._iterates
        return FlatSolution(*arrays, self._status, estimate.bound, *record, estimate.gain)

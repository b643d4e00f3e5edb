"""What every infinite-horizon algorithm does around its own loop.

An `Iteration` takes the algorithm's greedy steps and bounds the error after each. It also says when
to stop, reports progress, and turns Ctrl-C into a solution with its true bound. `vfi.py` shows the
simplest use.

T is the Bellman operator, and `T_sigma` that of a policy. A *greedy step* computes `T v` and a
policy that attains it. The job's *criterion* says how errors are bounded and policies are
evaluated. Its *form* says which function is iterated on: v itself, or one computed from v, such as
the continuation value h, which is v's expectation over the shocks. That function is the *point*.

`compare(new, old)` returns a `Comparison`: `low` and `high` are the extremes of `new - old`,
`least` and `most` are those of `new`, and `scale` is max |new|.
"""

import math
from typing import NamedTuple, Self

from mdpcli.engine.algorithms.bound import Estimate
from mdpcli.engine.algorithms.criteria.discounted import Answer, Step
from mdpcli.engine.algorithms.forms import FORMS
from mdpcli.engine.algorithms.job import FlatSolution, Job, Status
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, blend, compare
from mdpcli.engine.runtime import Array


class Iterate(NamedTuple):
    """The value function `value + level`.

    The constant level is kept apart, so that rounding grows with v's spread and not with its size.
    """

    point: Array  # the function that the form iterates on, computed from `value`
    value: Array | None = None  # (states,); None for an algorithm that keeps only the point
    level: float = 0.0
    extent: Comparison | None = None  # roughly the least and the most of `value`, if known

    @property
    def array(self) -> Array:
        """The value function as one array, with its level added."""
        assert self.value is not None
        return self.value + self.level

    def centred(self) -> "Iterate":
        """Return the same function, with a constant moved into `level` if it exceeds the spread."""
        if self.value is None or self.extent is None:
            return self
        constant = self.extent.level  # the value nearest to 0, or 0 if the values have both signs
        spread = self.extent.most - self.extent.least
        if abs(constant) <= spread:
            return self
        return Iterate(self.point - constant, self.value - constant, self.level + constant)

    def distance(self, other: "Iterate") -> float:
        """Return the largest difference between the two value functions at any state."""
        assert self.value is not None and other.value is not None
        difference = compare(self.value, other.value)
        level_difference = self.level - other.level
        return max(difference.high + level_difference, -difference.low - level_difference)


class Iteration:
    """One run of an algorithm. Use it as a context manager around the loop, to catch Ctrl-C.

    `evaluates_policies` says that the algorithm solves for the values of policies, as `hpi` does.
    `is_final` is false for a run that only provides a start, whose answer needs no finishing.
    """

    residual: Comparison  # the range of the change that the last greedy step made to the point

    def __init__(self, job: Job, evaluates_policies: bool = False, is_final: bool = True) -> None:
        self.T = job.operator
        self.criterion = job.criterion(self.T, job.tol)
        self.evaluator = Evaluator()
        self.history: list[float] = []  # the error bound after each greedy step
        # A policy that the criterion wants kept until another beats it, if any. `start` sets it.
        self.first_policy: PolicyOperator | None = None

        self._job = job
        self._form = FORMS[self.criterion.form(job.form)](self.T)
        self._evaluates_policies = evaluates_policies
        self._is_final = is_final
        self._stall_detector = self.criterion.stall_detector(evaluates_policies)
        self._status: Status = "running"
        self._answer: Answer | None = None  # from the last greedy step
        self._kept_iterates: list[tuple[Array, Array]] = []  # (values, greedy actions) pairs

        # Under `stop: change`, `tol` is for the distance between successive iterates.
        self._stops_on_change = job.stop == "change" and not evaluates_policies
        self._previous_iterate: Iterate | None = None
        self._change = math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> bool | None:
        """Swallow Ctrl-C once there is an answer, so that the algorithm goes on to return it."""
        if error_type is KeyboardInterrupt and self._answer is not None:
            self._status = "interrupted"
            return True
        return None

    def start(self, value: Array | None = None) -> Iterate:
        """Return the first iterate: from these values, or else the job's start, or else zero."""
        if value is None:
            value = self._job.start
        value, self.first_policy = self.criterion.start(value)
        return Iterate(self._form.from_value(value), value)

    def greedy(self, v: Iterate) -> tuple[Iterate, PolicyOperator]:
        """Return `T v` and the operator of a policy that is greedy for v, and bound the error."""
        v = v.centred()
        previous_policy = None if self._answer is None else self._answer.T_sigma
        value, T_sigma = self._form.greedy(v.point, previous_policy)
        point = self._form.from_value(value)

        self.residual = self._form.compare(point, v.point)
        # Only the `least` and `most` of `extent` are used, which describe the first array compared.
        if point is value:
            extent = self.residual
        else:
            extent = compare(value, value)
        if self.T.may_end:  # an ended process has a value and a residual of 0, so include 0
            self.residual = self.residual.with_zero()
            extent = extent.with_zero()
        step = Step(
            before=v.point,
            after=point,
            value=value,
            max_abs_value=extent.scale,
            residual=self.residual,
            T_sigma=T_sigma,
        )
        self._record(v, self.criterion.estimate(step), T_sigma)

        if not self._evaluates_policies:
            damped = self.criterion.damp(v.value, value)
            if damped is not None:
                return Iterate(self._form.from_value(damped), damped), T_sigma
        level = self.T.beta * v.level  # because `T(v + c) = T v + beta c`
        return Iterate(point, value, level, extent), T_sigma

    def _record(self, v: Iterate, estimate: Estimate, T_sigma: PolicyOperator) -> None:
        """Keep the answer and the bound that a greedy step from v has given."""
        is_first_step = self._answer is None
        if len(self._kept_iterates) < self._job.keep_iterates:
            self._kept_iterates.append((v.array, T_sigma.action_indices))

        # Under `stop: change` the answer is v itself, and the step from it serves only to bound
        # it. The step from the start therefore does not count as an iteration.
        if self._stops_on_change and v.value is not None:
            estimate = estimate.moved_to(v.value, v.level)
            if self._previous_iterate is not None:
                self._change = v.distance(self._previous_iterate)
            self._previous_iterate = v
        if not (self._stops_on_change and is_first_step):
            self.history.append(estimate.bound)
        self._answer = Answer(estimate, T_sigma)

    def apply(self, T_sigma: PolicyOperator, v: Iterate, times: int) -> Iterate:
        """Return `T_sigma^times v`."""
        if times == 0 or v.value is None:
            return v
        value = self.criterion.apply_policy(T_sigma, v.value, times)
        self.evaluator.steps += times
        level = self.T.beta**times * v.level
        return Iterate(self._form.from_value(value), value, level, v.extent)

    def evaluate(self, T_sigma: PolicyOperator, guess: Iterate) -> Iterate:
        """Return the policy's lifetime value, which is the fixed point of `T_sigma`."""
        assert guess.value is not None
        h = self.T.continuation(guess.value)
        value, level = self.criterion.evaluate(self.evaluator, T_sigma, h)
        return Iterate(self._form.from_value(value), value, level)

    @property
    def is_accurate(self) -> bool:
        """Whether the last greedy step met the tolerance."""
        if self._stops_on_change:
            return self._change <= self._job.tol
        return self.history[-1] <= self._job.tol

    def should_stop(self, is_done: bool, T_sigma: PolicyOperator | None = None) -> bool:
        """Return whether the algorithm `is_done`, or rounding or `max_iter` stop it short of that.

        Call this after each greedy step. It also finishes the answer if the run stops, and reports
        progress if not. Pass `T_sigma` if the algorithm's policy is not the greedy one.
        """
        assert self._answer is not None
        estimate = self._answer.estimate
        if T_sigma is not None:
            self._answer = Answer(estimate, T_sigma)

        distance = self._change if self._stops_on_change else estimate.half_width
        has_settled = is_done or self._stall_detector.has_stalled(distance, estimate)
        if has_settled or len(self.history) >= self._job.max_iter:
            self._stop(self._answer, has_settled)
            return True
        if self._job.watcher:
            self._job.watcher(len(self.history), estimate.bound, self.solution)
        return False

    def _stop(self, last: Answer, has_settled: bool) -> None:
        """Let the criterion finish the last answer, and record why the run stopped.

        `has_settled` means that the run was done or had stalled, and did not just reach `max_iter`.
        """
        if self._is_final:
            self._answer = self.criterion.finish(last, may_take_time=True)
            # An unverified bound was recorded as infinite, and finishing may have found a true one.
            if self.history and not last.estimate.is_verified:
                self.history[-1] = self._answer.estimate.bound
            # If rounding kept the bound above `tol`, most of the values can still be improved.
            if has_settled and not self.is_accurate:
                self._answer = self.criterion.polish(last.T_sigma) or self._answer

        if not has_settled:
            self._status = "max_iter"
        elif self.is_accurate:
            self._status = "converged"
        else:
            self._status = "rounding"

    def solution(self) -> FlatSolution:
        """Return the solution as of the last greedy step."""
        assert self._answer is not None
        answer = self._answer
        if self._status in ("running", "interrupted"):
            answer = self.criterion.finish(answer, may_take_time=False)
        estimate, T_sigma = answer
        # This is `estimate.value + estimate.shift`, on several threads if the array is long.
        value = blend(estimate.value, 0.0, estimate.value, shift=estimate.shift)
        return FlatSolution(
            value=value,
            policy=T_sigma.action_indices,
            choice=T_sigma.choice,
            status=self._status,
            error_bound=estimate.bound,
            error_history=list(self.history),
            policy_steps=self.evaluator.steps,
            iterates=self._kept_iterates,
            gain=estimate.gain,
        )

"""The loop that every infinite-horizon algorithm shares: greedy step, bound, stop or advance.

The bound is the band of `algorithms.forms` plus an allowance for rounding. It holds for any
iterate, however that was reached, so no acceleration can make it wrong. Iterates are kept apart
from their constant level, so that rounding grows with the spread of v and not with its size.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.extreme_values import is_extreme, plain_value
from mdpcli.engine.algorithms.forms import FORMS, Form
from mdpcli.engine.algorithms.job import Job, Result, Status
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import Rule
from mdpcli.engine.operators.vectors import Comparison, blend, compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError

_NEAR_UNDERFLOW = 1e-260


class Iterate(NamedTuple):
    """The value function `value + level`, and `point`, which is `value` in the form's terms."""

    point: Array
    value: Array | None = None
    level: float = 0.0


@dataclass(slots=True)
class Step:
    """A greedy step from an iterate."""

    number: int
    origin: Iterate
    value: Array
    rule: Rule
    image: Array  # `value` in the form's terms
    gap: Comparison  # of `image` with the origin's point
    span: Comparison  # of `value` with itself


class Method(ABC):
    """What an algorithm does between greedy steps."""

    stops_on_change = False
    is_final = True  # False if its result is only a start

    def __init__(self, job: Job) -> None:
        self.operator = job.operator
        self.form: Form = FORMS[job.settings.form](job.operator)
        self.policy_steps = 0

    def settled(self, step: Step, accurate: bool) -> bool:
        """Whether the policy is final, given whether the bound is met. May replace the rule."""
        return accurate

    @abstractmethod
    def advance(self, step: Step) -> Iterate: ...


def step_rounding(operator: Operator, scale: float) -> float:
    """The most that rounding moves one greedy step on numbers up to `scale`: each term of each
    sum, each probability's own error, and a few operations in the reward."""
    return EPSILON * (operator.shocks.terms + operator.outcomes + 8) * scale


def require_finite(*numbers: float) -> None:
    if not math.isfinite(sum(numbers)):
        raise InputError("values overflow floating point; rescale the rewards or the grids")


@dataclass(slots=True)
class _Estimate:
    """`value + shift` is within `bound` of v*, of which `rounding` cannot be iterated away."""

    value: Array
    shift: float
    rule: Rule
    band: float
    rounding: float

    @property
    def bound(self) -> float:
        return self.band + self.rounding


def _estimate(operator: Operator, step: Step, keep_origin: bool) -> _Estimate:
    beta, gap = operator.beta, step.gap
    low, high = beta / (1 - beta) * gap.low, beta / (1 - beta) * gap.high
    scale = step.span.scale + max(-gap.low, gap.high) + _NEAR_UNDERFLOW
    require_finite(low, high, scale)
    if keep_origin and step.origin.value is not None:
        value, shift = step.origin.value, step.origin.level
        apart = compare(value, step.value)
        band = max(apart.high + shift - low, high - apart.low - shift)
    else:
        value, shift, band = step.value, (low + high) / 2, (high - low) / 2
    rounding = step_rounding(operator, scale) / (1 - beta) + 2 * EPSILON * abs(shift)
    return _Estimate(value, shift, step.rule, band, rounding)


def _change(new: Iterate, old: Iterate) -> float:
    assert new.value is not None and old.value is not None
    moved, raised = compare(new.value, old.value), new.level - old.level
    return max(moved.high + raised, -moved.low - raised)


class _Progress:
    """Tells when only rounding is left."""

    def __init__(self, beta: float, evaluates: bool) -> None:
        self._shrink = 1 - 0.1 * (1 - beta)
        # An evaluation's own rounding is 1/(1 - beta) times a step's, and can keep flipping ties.
        self._noise = 1 / (1 - beta) if evaluates else 0.0
        self._best, self._idle = math.inf, 0

    def has_stalled(self, distance: float, estimate: _Estimate) -> bool:
        share = estimate.band / estimate.rounding
        if share > 0.01 and distance < self._shrink * self._best:
            self._best, self._idle = distance, 0
        elif share <= max(2, self._noise):
            self._idle += 1
        return self._idle >= (3 if share <= 2 else 30)


def _greedy_step(form: Form, number: int, current: Iterate, previous: Rule | None) -> Step:
    value, rule = form.choose(current.point, previous)
    image = form.lift(value)
    gap = form.compare(image, current.point)
    span = gap if image is value else compare(value, value)
    return Step(number, current, value, rule, image, gap, span)


def _with_own_digits(operator: Operator, estimate: _Estimate) -> _Estimate:
    if not is_extreme(estimate.rule):
        return estimate
    value = plain_value(estimate.rule, operator)
    return _estimate(operator, _greedy_step(Form(operator), 0, Iterate(value, value), None), True)


def bounds_of(operator: Operator, rounds: Array) -> list[float]:
    """The bound that each round of a sprint had reached."""
    (low, high, size), beta = rounds.T, operator.beta
    rounding = step_rounding(operator, 1.0) * (size + np.maximum(-low, high))
    return list(((beta * (high - low) / 2 + 2 * rounding) / (1 - beta)).tolist())


def iterate(
    job: Job, method: Method, current: Iterate | None = None, before: Sequence[float] = ()
) -> Result:
    """From the job's start; or from `current`, reached by steps with the bounds `before`."""
    operator, settings, form = job.operator, job.settings, method.form
    by_change = method.stops_on_change and settings.stop == "change"
    if current is None:
        start = np.zeros(operator.shocks.states) if job.start is None else job.start
        current = Iterate(form.lift(start), start)
    history = list(before)
    iterates: list[tuple[Array, Array]] = []
    latest: _Estimate | None = None
    change, progress = math.inf, _Progress(operator.beta, not method.stops_on_change)

    def result(status: Status) -> Result:
        assert latest is not None
        value, rule = blend(latest.value, 0.0, latest.value, latest.shift), latest.rule
        return Result(
            value,
            operator.policy(rule),
            rule.choice,
            status,
            latest.bound,
            list(history),
            method.policy_steps,
            iterates,
        )

    try:
        for number in count(1):
            step = _greedy_step(form, number, current, latest.rule if latest else None)
            latest = _estimate(operator, step, by_change)
            if len(iterates) < settings.keep_iterates and current.value is not None:
                iterates.append((current.value + current.level, operator.policy(step.rule)))
            # Under the textbook rule, a step serves to bound the iterate before it.
            if number > 1 or not by_change:
                history.append(latest.bound)
            accurate = (change if by_change else latest.bound) <= settings.tol
            settled = method.settled(step, accurate)
            latest.rule = step.rule
            if settled or progress.has_stalled(change if by_change else latest.band, latest):
                if not accurate and method.is_final:
                    latest = _with_own_digits(operator, latest)
                return result("converged" if accurate else "rounding")
            if len(history) >= settings.max_iter:
                return result("max_iter")
            if job.watcher:
                job.watcher(len(history), latest.bound, partial(result, "running"))
            current = method.advance(step)
            if by_change:
                change = _change(current, step.origin)
            del step  # free its arrays before the next are made
    except KeyboardInterrupt:
        if latest is None:
            raise
        return result("interrupted")
    raise AssertionError("unreachable")


def with_settings(job: Job, **changes: object) -> Job:
    return replace(job, settings=job.settings.model_copy(update=changes))

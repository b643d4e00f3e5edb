"""The error bound of discounted problems, and what the other criteria share with it.

Let T be the Bellman operator, and `d = Tv - v` the *residual* of any v. The exact solution v* lies
in the *band* `Tv + beta/(1 - beta) [min d, max d]` (MacQueen, 1966; Porteus, 1971). That holds
however v was reached, so no acceleration can make it wrong. An allowance for rounding is added.

An operator's *duration* is `1/(1 - beta)`, or what stands for that where no one number discounts
every step.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.vectors import Comparison, compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError

# Added to the size of the values, so that an allowance for rounding is never zero or subnormal.
MIN_SCALE = 1e-260
# Besides its sums, a step rounds in a few operations of the reward. Eight is a rule of thumb.
OTHER_ROUNDINGS = 8

# The rules of thumb by which `StallDetector` tells slow progress from none. A step makes progress
# if it achieves this share of the contraction that the duration promises.
_MIN_SHARE_OF_CONTRACTION = 0.1
# A band this far below the allowance for rounding is not worth narrowing.
_NEGLIGIBLE_BAND = 0.01
# A band up to this many allowances is plainly rounding, so a few idle steps settle the matter.
_ROUNDING_BAND = 2
_MAX_IDLE_STEPS = 3
# A wider band may be only the noise of evaluating policies, which takes longer to be sure of.
_MAX_NOISY_IDLE_STEPS = 30


class Overflow(InputError):
    """Raised for values that floating point cannot hold."""


def require_finite(*numbers: float) -> None:
    """Raise `Overflow` if any of the numbers is infinite or NaN."""
    if not math.isfinite(sum(numbers)):
        raise Overflow("values overflow floating point; rescale the rewards or the grids")


class Estimate(NamedTuple):
    """An estimate `value + shift` of v*, which is wrong by at most `bound` at any state.

    If there is a `gain`, the bound is on that instead.
    """

    value: Array  # (states,)
    shift: float
    half_width: float  # the part of the bound that more iterations can remove
    rounding: float  # the part that they cannot
    gain: float | None = None  # the long-run average reward, under that criterion
    is_verified: bool = True  # if not, `half_width` only suggests how far there is to go

    @property
    def bound(self) -> float:
        return self.half_width + self.rounding if self.is_verified else math.inf

    def moved_to(self, value: Array, shift: float) -> "Estimate":
        """Return the estimate `value + shift`, whose bound is wider by its distance from this."""
        if self.gain is not None:  # values are relative to the first state, and have no bound
            return self._replace(value=value, shift=-float(value[0]))
        difference = compare(value, self.value)
        furthest_above = difference.high + shift - self.shift
        furthest_below = self.shift - shift - difference.low
        return self._replace(
            value=value,
            shift=shift,
            half_width=self.half_width + max(furthest_above, furthest_below),
            rounding=self.rounding + 2 * EPSILON * abs(shift),
        )


def step_rounding(T: Operator, scale: float) -> float:
    """Return the most that rounding can move one greedy step, on numbers up to `scale`.

    It counts each term of each sum, each probability's own error, and the reward's operations.
    """
    roundings = T.shocks.terms + T.outcomes + OTHER_ROUNDINGS
    return EPSILON * roundings * scale + T.extra_rounding(scale)


def middle_of_band(T: Operator, Tv: Array, size: float, residual: Comparison) -> Estimate:
    """Return the middle of the band, given `size = max |Tv|` and the range of `Tv - v`."""
    duration = T.duration
    # Both are beta/(1 - beta) for a constant discount, but the first is exact for a tiny beta too.
    later_weight = T.beta * duration if T.beta < 1 else duration - 1
    low = later_weight * residual.low
    high = later_weight * residual.high
    scale = size + residual.largest_change + MIN_SCALE
    require_finite(low, high, scale)
    rounding = step_rounding(T, scale) * duration + EPSILON * abs(low + high)
    return Estimate(Tv, (low + high) / 2, (high - low) / 2, rounding)


def bounds_of_compiled_rounds(T: Operator, rounds: Array) -> list[float]:
    """Return the error bound that each round of `Operator.compiled_opi` had reached.

    Each row of `rounds` holds the least residual, the greatest residual, and max |Tv|.
    """
    low, high, size = rounds.T
    rounding = step_rounding(T, 1.0) * (size + np.maximum(-low, high))
    bounds = (T.beta * (high - low) / 2 + 2 * rounding) / (1 - T.beta)
    return list(bounds.tolist())


class StallDetector:
    """Tells when a solve has stopped making progress, because only rounding is left.

    Bands are measured here in multiples of their allowance for rounding.
    """

    def __init__(self, duration: float, evaluates_policies: bool) -> None:
        self._required_shrinkage = 1 - _MIN_SHARE_OF_CONTRACTION / duration
        self._widest_idle_band: float = _ROUNDING_BAND
        if evaluates_policies:
            # An evaluation's rounding is `duration` times a step's, and can keep flipping ties.
            self._widest_idle_band = max(_ROUNDING_BAND, duration)
        self._best_distance = math.inf
        self._idle_steps = 0

    def has_stalled(self, distance: float, estimate: Estimate) -> bool:
        """Record a greedy step, where `distance` is the figure that should be falling."""
        band = estimate.half_width / estimate.rounding
        if band > _NEGLIGIBLE_BAND and distance < self._required_shrinkage * self._best_distance:
            self._best_distance = distance
            self._idle_steps = 0
        elif band <= self._widest_idle_band:
            self._idle_steps += 1
        if band <= _ROUNDING_BAND:
            return self._idle_steps >= _MAX_IDLE_STEPS
        return self._idle_steps >= _MAX_NOISY_IDLE_STEPS

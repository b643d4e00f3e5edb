"""The error bound of discounted problems, and what the other criteria share with it.

Let T be the Bellman operator, and `d = Tv - v` the *residual* of any v. The exact solution v* lies
in the *band* `Tv + beta/(1 - beta) [min d, max d]` (MacQueen, 1966; Porteus, 1971). That holds
however v was reached, so no acceleration can make it wrong. An allowance for rounding is added.

An operator's *duration* is `1/(1 - beta)`. Where there is no constant discount, it is a bound on
the expected sum of discount factors. A *greedy step* is one application of T. In a `Comparison`,
`low` and `high` are the least and the greatest entry of a difference, such as the residual.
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

# The remaining constants are the rules of thumb by which `StallDetector` tells slow progress from
# none. They measure a band's half-width in multiples of its allowance for rounding.

# A step should remove `1/duration` of the error. Removing this share of that counts as progress.
_MIN_SHARE_OF_CONTRACTION = 0.1
# Narrowing a band that is already this narrow does not count as progress.
_NEGLIGIBLE_BAND = 0.01
# A band up to this wide is plainly due to rounding.
_ROUNDING_BAND = 2
# With such a band, a solve has stalled after this many steps without progress, or *idle* steps.
_MAX_IDLE_STEPS = 3
# A wider band may be due to rounding in the evaluation of policies. That is less certain, so the
# solve has stalled only after this many idle steps.
_MAX_NOISY_IDLE_STEPS = 30


class Overflow(InputError):
    """Raised for values that floating point cannot hold."""


def require_finite(*numbers: float) -> None:
    """Raise `Overflow` if any of the numbers is infinite or NaN."""
    if not math.isfinite(sum(numbers)):
        raise Overflow("values overflow floating point; rescale the rewards or the grids")


class Estimate(NamedTuple):
    """An estimate `value + shift` of v*, which is wrong by at most `bound` at any state.

    If `gain` is not None, then `bound` is on the error of the gain, and not of the values.
    """

    value: Array  # (states,)
    shift: float
    half_width: float  # the part of the bound that more iterations can remove
    rounding: float  # the part that they cannot
    gain: float | None = None  # the long-run average reward, if that is what is maximised
    is_verified: bool = True  # if not, `half_width` only suggests how far there is to go

    @property
    def bound(self) -> float:
        return self.half_width + self.rounding if self.is_verified else math.inf

    def moved_to(self, value: Array, shift: float) -> "Estimate":
        """Return an estimate `value + shift`, adding its distance from `self` to the bound."""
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

    It counts the terms in an expectation over the shocks, those in an expectation over an action's
    outcomes, and the reward's operations. `scale` is the largest absolute value involved.
    """
    roundings = T.shocks.terms + T.outcomes + OTHER_ROUNDINGS
    return EPSILON * roundings * scale + T.extra_rounding(scale)


def middle_of_band(T: Operator, Tv: Array, max_abs_value: float, residual: Comparison) -> Estimate:
    """Return the middle of the band, given max |Tv| and the range of `Tv - v`."""
    duration = T.duration
    # For a constant discount, `beta * duration` and `duration - 1` both equal beta/(1 - beta). The
    # product is preferred, because the subtraction loses digits when beta is tiny.
    later_weight = T.beta * duration if T.beta < 1 else duration - 1
    low = later_weight * residual.low
    high = later_weight * residual.high
    scale = max_abs_value + residual.largest_change + MIN_SCALE
    require_finite(low, high, scale)
    rounding = step_rounding(T, scale) * duration + EPSILON * abs(low + high)
    return Estimate(Tv, shift=(low + high) / 2, half_width=(high - low) / 2, rounding=rounding)


def bounds_of_compiled_rounds(T: Operator, rounds: Array) -> list[float]:
    """Return the error bound that each round of `compiled_opi` had reached.

    Each row of `rounds` holds the least residual, the greatest residual, and max |Tv|.
    """
    low, high, max_abs_value = rounds.T
    largest_change = np.maximum(-low, high)
    rounding = step_rounding(T, scale=1.0) * (max_abs_value + largest_change)
    bounds = (T.beta * (high - low) / 2 + 2 * rounding) / (1 - T.beta)
    return list(bounds.tolist())


class StallDetector:
    """Tells when a solve has stopped making progress, because only rounding is left.

    Bands are measured here in multiples of their allowance for rounding.
    """

    def __init__(self, duration: float, evaluates_policies: bool) -> None:
        self._required_shrinkage = 1 - _MIN_SHARE_OF_CONTRACTION / duration
        # A step with a band wider than this is never counted as idle.
        self._widest_idle_band: float = _ROUNDING_BAND
        if evaluates_policies:
            # An evaluation's rounding is `duration` times a step's, and can keep flipping ties.
            self._widest_idle_band = max(_ROUNDING_BAND, duration)
        self._best_distance = math.inf
        self._idle_step_count = 0

    def has_stalled(self, distance: float, estimate: Estimate) -> bool:
        """Record a greedy step, and return whether the solve has stalled.

        `distance` is what should be falling: the band's half-width, or the last change in v.
        """
        band = estimate.half_width / estimate.rounding
        if band > _NEGLIGIBLE_BAND and distance < self._required_shrinkage * self._best_distance:
            self._best_distance = distance
            self._idle_step_count = 0
        elif band <= self._widest_idle_band:
            self._idle_step_count += 1
        if band <= _ROUNDING_BAND:
            return self._idle_step_count >= _MAX_IDLE_STEPS
        return self._idle_step_count >= _MAX_NOISY_IDLE_STEPS

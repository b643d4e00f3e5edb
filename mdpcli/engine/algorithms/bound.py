"""The error bound of discounted problems, and what the other criteria share with it.

With d = Tv - v, v* lies in the band Tv + beta/(1 - beta) [min d, max d] (MacQueen, 1966; Porteus,
1971). That holds for any v, however it was reached, so no acceleration can make it wrong. An
allowance for rounding is added to it.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.vectors import Comparison, compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError

_NEAR_UNDERFLOW = 1e-260


class Overflow(InputError):
    """Values that floating point cannot hold."""


class Estimate(NamedTuple):
    """`value + shift` is within `bound` of v*, of which `rounding` cannot be iterated away. If
    there is a `gain`, the bound is on that instead."""

    value: Array
    shift: float
    band: float
    rounding: float
    gain: float | None = None
    is_verified: bool = True  # if not, the band only suggests how far there is to go

    @property
    def bound(self) -> float:
        return self.band + self.rounding if self.is_verified else math.inf

    def instead(self, value: Array, shift: float) -> "Estimate":
        """For another guess, which is as far from v* as from the band's far side."""
        if self.gain is not None:
            return self._replace(value=value, shift=-float(value[0]))
        apart = compare(value, self.value)
        band = self.band + max(apart.high + shift - self.shift, self.shift - shift - apart.low)
        rounding = self.rounding + 2 * EPSILON * abs(shift)
        return self._replace(value=value, shift=shift, band=band, rounding=rounding)


def step_rounding(T: Operator, scale: float) -> float:
    """The most that rounding moves one greedy step on numbers up to `scale`: each term of each
    sum, each probability's own error, and a few operations in the reward."""
    return EPSILON * (T.shocks.terms + T.outcomes + 8) * scale + T.extra_rounding(scale)


def require_finite(*numbers: float) -> None:
    if not math.isfinite(sum(numbers)):
        raise Overflow("values overflow floating point; rescale the rewards or the grids")


def middle_of_band(T: Operator, Tv: Array, size: float, residual: Comparison) -> Estimate:
    """`size` is max |Tv|, and `residual` compares Tv with v."""
    later = T.beta * T.duration if T.beta < 1 else T.duration - 1
    low, high = later * residual.low, later * residual.high
    scale = size + max(-residual.low, residual.high) + _NEAR_UNDERFLOW
    require_finite(low, high, scale)
    rounding = step_rounding(T, scale) * T.duration + EPSILON * abs(low + high)
    return Estimate(Tv, (low + high) / 2, (high - low) / 2, rounding)


def bounds_of(T: Operator, rounds: Array) -> list[float]:
    """The bound that each round of `Operator.compiled_opi` had reached."""
    low, high, size = rounds.T
    rounding = step_rounding(T, 1.0) * (size + np.maximum(-low, high))
    return list(((T.beta * (high - low) / 2 + 2 * rounding) / (1 - T.beta)).tolist())


class Progress:
    """Tells when only rounding is left."""

    def __init__(self, duration: float, evaluates: bool) -> None:
        self._shrink = 1 - 0.1 / duration
        # An evaluation's own rounding is `duration` times a step's, and can keep flipping ties.
        self._noise = duration if evaluates else 0.0
        self._best, self._idle = math.inf, 0

    def has_stalled(self, distance: float, estimate: Estimate) -> bool:
        share = estimate.band / estimate.rounding
        if share > 0.01 and distance < self._shrink * self._best:
            self._best, self._idle = distance, 0
        elif share <= max(2, self._noise):
            self._idle += 1
        return self._idle >= (3 if share <= 2 else 30)

"""The error bound: the one place where it is computed.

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
    """`value + shift` is within `bound` of v*, of which `rounding` cannot be iterated away."""

    value: Array
    shift: float
    band: float
    rounding: float

    @property
    def bound(self) -> float:
        return self.band + self.rounding

    def instead(self, value: Array, shift: float) -> "Estimate":
        """For another guess, which is as far from v* as from the band's far side."""
        apart = compare(value, self.value)
        band = self.band + max(apart.high + shift - self.shift, self.shift - shift - apart.low)
        return Estimate(value, shift, band, self.rounding + 2 * EPSILON * abs(shift))


def step_rounding(T: Operator, scale: float) -> float:
    """The most that rounding moves one greedy step on numbers up to `scale`: each term of each
    sum, each probability's own error, and a few operations in the reward."""
    return EPSILON * (T.shocks.terms + T.outcomes + 8) * scale


def require_finite(*numbers: float) -> None:
    if not math.isfinite(sum(numbers)):
        raise Overflow("values overflow floating point; rescale the rewards or the grids")


def middle_of_band(T: Operator, Tv: Array, size: float, residual: Comparison) -> Estimate:
    """`size` is max |Tv|, and `residual` compares Tv with v."""
    low, high = T.beta / (1 - T.beta) * residual.low, T.beta / (1 - T.beta) * residual.high
    scale = size + max(-residual.low, residual.high) + _NEAR_UNDERFLOW
    require_finite(low, high, scale)
    rounding = step_rounding(T, scale) / (1 - T.beta) + EPSILON * abs(low + high)
    return Estimate(Tv, (low + high) / 2, (high - low) / 2, rounding)


def bounds_of(T: Operator, rounds: Array) -> list[float]:
    """The bound that each round of `Operator.compiled_opi` had reached."""
    low, high, size = rounds.T
    rounding = step_rounding(T, 1.0) * (size + np.maximum(-low, high))
    return list(((T.beta * (high - low) / 2 + 2 * rounding) / (1 - T.beta)).tolist())


class Progress:
    """Tells when only rounding is left."""

    def __init__(self, beta: float, evaluates: bool) -> None:
        self._shrink = 1 - 0.1 * (1 - beta)
        # An evaluation's own rounding is 1/(1 - beta) times a step's, and can keep flipping ties.
        self._noise = 1 / (1 - beta) if evaluates else 0.0
        self._best, self._idle = math.inf, 0

    def has_stalled(self, distance: float, estimate: Estimate) -> bool:
        share = estimate.band / estimate.rounding
        if share > 0.01 and distance < self._shrink * self._best:
            self._best, self._idle = distance, 0
        elif share <= max(2, self._noise):
            self._idle += 1
        return self._idle >= (3 if share <= 2 else 30)

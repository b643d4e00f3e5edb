"""Passes over whole vectors, fused and threaded: at a million states NumPy's would dominate."""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel
from mdpcli.engine.runtime.threads import run_on_threads

_MAGNITUDE = 2**63 - 1
_SHORT = 150_000  # below this, a pass is over before a thread wakes


class Comparison(NamedTuple):
    """The ranges of `new - old` and of `new`. A NaN in either makes both ends of its range NaN.

    Python's `min` and `max` keep a NaN only if it comes first, so an end must be their first
    argument.
    """

    low: float  # of new - old
    high: float
    least: float  # of new
    most: float

    @property
    def scale(self) -> float:
        return max(-self.least, self.most)

    @property
    def largest_change(self) -> float:
        return max(-self.low, self.high)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def with_zero(self) -> "Comparison":
        """Counting in a process that has ended, whose value is always zero."""
        return Comparison(
            min(self.low, 0), max(self.high, 0), min(self.least, 0), max(self.most, 0)
        )

    def about_zero(self) -> "Comparison":
        """Widened until it has no middle and no level, for when a constant cannot be taken out."""
        change = self.largest_change
        return self.with_zero()._replace(low=-change, high=change)

    @property
    def level(self) -> float:
        """The constant that `new` can shed without any entry growing in size."""
        if self.least > 0:
            return self.least
        return 0.0 if self.most >= 0 else self.most


@inlined
def _flip(bits: int) -> int:
    """Maps a float's bits to an integer of the same order, and back. Unlike those of floats,
    minima of integers vectorise, and a NaN shows up at the end that its sign bit says."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@kernel
def extremes(new: Array, old: Array) -> tuple[float, float, float, float]:
    """The fields of a `Comparison`."""
    low = least = _MAGNITUDE
    high = most = -_MAGNITUDE
    for i in range(len(new)):
        change = _flip(np.float64(new[i] - old[i]).view(np.int64))  # type: ignore[arg-type]
        size = _flip(np.float64(new[i]).view(np.int64))  # type: ignore[arg-type]
        low, high = min(low, change), max(high, change)
        least, most = min(least, size), max(most, size)
    return _as_range(low, high) + _as_range(least, most)


@inlined
def _as_range(ordered_low: int, ordered_high: int) -> tuple[float, float]:
    """Return both ends as floats. A computed NaN is negative on x86 and positive on ARM, so one
    at either end is put at both."""
    low = _as_float(ordered_low)
    high = _as_float(ordered_high)
    if np.isnan(low) or np.isnan(high):
        return np.nan, np.nan
    return low, high


@inlined
def _as_float(ordered: int) -> float:
    return float(np.int64(_flip(ordered)).view(np.float64))


def compare(new: Array, old: Array) -> Comparison:
    if len(new) < _SHORT:
        return Comparison._make(extremes(new, old))
    parts: list[tuple[float, float, float, float]] = []
    run_on_threads(
        lambda a, b: parts.append(extremes(new[a:b], old[a:b])), len(new), 0.4 * len(new)
    )
    lowest, highest = np.min(parts, axis=0).tolist(), np.max(parts, axis=0).tolist()
    return Comparison(lowest[0], highest[1], lowest[2], highest[3])


@kernel
def _blend(
    first: Array, weight: float, second: Array, shift: float, scale: float, out: Array
) -> None:
    for i in range(len(out)):
        out[i] = (first[i] + weight * second[i] + shift) * scale


def blend(
    first: Array,
    weight: float,
    second: Array,
    shift: float = 0.0,
    scale: float = 1.0,
    dtype: type = np.float64,
) -> Array:
    """`(first + weight * second + shift) * scale`."""
    out: Array = np.empty(len(first), dtype)
    if len(out) < _SHORT:
        _blend(first, weight, second, shift, scale, out)
        return out
    run_on_threads(
        lambda a, b: _blend(first[a:b], weight, second[a:b], shift, scale, out[a:b]),
        len(out),
        0.6 * len(out),
    )
    return out


@kernel
def _interpolate(
    start: int, stop: int, grid: Array, kept: Array, coarse: Array, out: Array
) -> None:
    for row in range(len(coarse)):
        values = coarse[row]
        for k in range(start, stop):
            first, last = kept[k], kept[k + 1]
            width = grid[last] - grid[first]
            slope = (values[k + 1] - values[k]) / width
            left = right = np.nan
            if k > 0:
                before = (values[k] - values[k - 1]) / (grid[first] - grid[kept[k - 1]])
                left = (slope - before) / (grid[last] - grid[kept[k - 1]])
            if k + 2 < len(kept):
                after = (values[k + 2] - values[k + 1]) / (grid[kept[k + 2]] - grid[last])
                right = (after - slope) / (grid[kept[k + 2]] - grid[first])
            left, right = right if k == 0 else left, left if k + 2 == len(kept) else right
            # The harmonic mean of the two curvatures does not overshoot beside a kink.
            bend = 2 * left * (right / (left + right)) if left * right > 0 else 0.0
            for i in range(first, last):
                along = grid[i] - grid[first]
                out[row, i] = values[k] + along * (slope + bend * (along - width))
        if stop + 1 == len(kept):
            out[row, -1] = values[-1]


def refine(coarse: Array, grid: Array, kept: Array) -> Array:
    """Fill in rows known at the points `kept`, by parabolas: straight lines would pull the
    policy towards the coarse points."""
    rows = coarse.reshape(-1, len(kept))
    out = np.empty((len(rows), len(grid)))
    run_on_threads(
        lambda a, b: _interpolate(a, b, grid, kept, rows, out), len(kept) - 1, 3 * out.size
    )
    return out.ravel()

"""Passes over whole vectors, fused and threaded: at a million states NumPy's would dominate."""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel
from mdpcli.engine.runtime.threads import run_on_threads

# Every bit but the sign. It is also the largest integer.
_MAGNITUDE_BITS = 2**63 - 1
# A pass over a shorter vector than this is over before a thread wakes.
_MIN_LENGTH_FOR_THREADS = 150_000
# Rough times for one entry, in nanoseconds.
_COST_OF_COMPARING = 0.4
_COST_OF_BLENDING = 0.6
_COST_OF_INTERPOLATING = 3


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
        """`max |new|`."""
        return max(-self.least, self.most)

    @property
    def largest_change(self) -> float:
        """`max |new - old|`."""
        return max(-self.low, self.high)

    @property
    def width(self) -> float:
        """The width of the range of `new - old`, which is also called its span."""
        return self.high - self.low

    @property
    def middle(self) -> float:
        """The middle of the range of `new - old`."""
        return (self.low + self.high) / 2

    @property
    def level(self) -> float:
        """The constant that `new` can shed without any entry growing in size."""
        if self.least > 0:
            return self.least
        if self.most >= 0:
            return 0.0
        return self.most

    def with_zero(self) -> "Comparison":
        """Return the ranges with zero in them, which is the value of a process that has ended."""
        return Comparison(
            min(self.low, 0), max(self.high, 0), min(self.least, 0), max(self.most, 0)
        )

    def about_zero(self) -> "Comparison":
        """Return the ranges widened until `middle` and `level` are both zero.

        That is for when a constant cannot be taken out of the values.
        """
        change = self.largest_change
        return self.with_zero()._replace(low=-change, high=change)


def compare(new: Array, old: Array) -> Comparison:
    """Return the ranges of `new - old` and of `new`, for two vectors of the same length."""
    if len(new) < _MIN_LENGTH_FOR_THREADS:
        return Comparison._make(extremes(new, old))
    parts: list[tuple[float, float, float, float]] = []

    def compare_part(start: int, stop: int) -> None:
        parts.append(extremes(new[start:stop], old[start:stop]))

    run_on_threads(compare_part, len(new), _COST_OF_COMPARING * len(new))
    minima = Comparison._make(np.min(parts, axis=0).tolist())
    maxima = Comparison._make(np.max(parts, axis=0).tolist())
    return Comparison(low=minima.low, high=maxima.high, least=minima.least, most=maxima.most)


@kernel
def extremes(new: Array, old: Array) -> tuple[float, float, float, float]:
    """Return the fields of a `Comparison`: (low, high, least, most)."""
    # numba gives a bare constant a type of its own, and would compile the helpers for that too.
    low = least = int(_MAGNITUDE_BITS)
    high = most = -low
    for i in range(len(new)):
        change = _flip(np.float64(new[i] - old[i]).view(np.int64))  # type: ignore[arg-type]
        entry = _flip(np.float64(new[i]).view(np.int64))  # type: ignore[arg-type]
        low = min(low, change)
        high = max(high, change)
        least = min(least, entry)
        most = max(most, entry)
    return _as_range(low, high) + _as_range(least, most)


@inlined
def _flip(bits: int) -> int:
    """Map a float's bits to an integer that sorts as the float does, or map that integer back.

    Unlike those of floats, minima of integers vectorise. A NaN sorts at the end that its sign says.
    """
    all_ones_if_negative = bits >> 63
    return bits ^ (all_ones_if_negative & _MAGNITUDE_BITS)


@inlined
def _as_range(ordered_low: int, ordered_high: int) -> tuple[float, float]:
    """Return both ends of a range as floats, given their integers from `_flip`.

    A computed NaN is negative on x86 and positive on ARM, so one at either end is put at both.
    """
    low = _as_float(ordered_low)
    high = _as_float(ordered_high)
    if np.isnan(low) or np.isnan(high):
        return np.nan, np.nan
    return low, high


@inlined
def _as_float(ordered: int) -> float:
    return float(np.int64(_flip(ordered)).view(np.float64))


def blend(
    first: Array,
    weight: float,
    second: Array,
    shift: float = 0.0,
    scale: float = 1.0,
    dtype: type = np.float64,
) -> Array:
    """Compute `(first + weight * second + shift) * scale`, as a new vector of type `dtype`."""
    out: Array = np.empty(len(first), dtype)
    if len(out) < _MIN_LENGTH_FOR_THREADS:
        _blend(first, weight, second, shift, scale, out)
        return out

    def blend_part(start: int, stop: int) -> None:
        _blend(first[start:stop], weight, second[start:stop], shift, scale, out[start:stop])

    run_on_threads(blend_part, len(out), _COST_OF_BLENDING * len(out))
    return out


@kernel
def _blend(
    first: Array, weight: float, second: Array, shift: float, scale: float, out: Array
) -> None:
    for i in range(len(out)):
        out[i] = (first[i] + weight * second[i] + shift) * scale


def refine(coarse: Array, grid: Array, kept: Array) -> Array:
    """Interpolate from the points `grid[kept]` to the whole grid, in each row of a flat array.

    It uses parabolas, because straight lines would pull the policy towards the coarse points.
    """
    rows = coarse.reshape(-1, len(kept))
    out = np.empty((len(rows), len(grid)))

    def fill_segments(start: int, stop: int) -> None:
        _interpolate(start, stop, grid, kept, rows, out)

    run_on_threads(fill_segments, len(kept) - 1, _COST_OF_INTERPOLATING * out.size)
    return out.ravel()


@kernel
def _interpolate(
    start: int, stop: int, grid: Array, kept: Array, coarse: Array, out: Array
) -> None:
    """Fill every row of `out` from the point `kept[start]` up to the point `kept[stop]`."""
    for row in range(len(coarse)):
        values = coarse[row]
        for k in range(start, stop):
            first = kept[k]
            last = kept[k + 1]
            width = grid[last] - grid[first]
            slope = (values[k + 1] - values[k]) / width

            # Find the curvature on each side of this segment. At an end, one side serves for both.
            left = right = np.nan
            has_left = k > 0
            has_right = k + 2 < len(kept)
            if has_left:
                slope_before = (values[k] - values[k - 1]) / (grid[first] - grid[kept[k - 1]])
                left = (slope - slope_before) / (grid[last] - grid[kept[k - 1]])
            if has_right:
                slope_after = (values[k + 2] - values[k + 1]) / (grid[kept[k + 2]] - grid[last])
                right = (slope_after - slope) / (grid[kept[k + 2]] - grid[first])
            if not has_left:
                left = right
            if not has_right:
                right = left
            # The harmonic mean of the two does not overshoot beside a kink.
            curvature = 2 * left * (right / (left + right)) if left * right > 0 else 0.0

            for i in range(first, last):
                along = grid[i] - grid[first]
                out[row, i] = values[k] + along * (slope + curvature * (along - width))
        if stop + 1 == len(kept):
            out[row, -1] = values[-1]

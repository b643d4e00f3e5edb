"""Grids whose points are the floats nearest to their values on paper, zero among them."""

import math
from fractions import Fraction

import numpy as np

from mdpcli.engine.runtime import EPSILON, Array

_MOST_POINTS_BY_FRACTIONS = 5000
_SPARE_DIGITS = 4  # between a short decimal's last and the error's first
_MOST_EXACT_DIGITS = 22  # of a power of ten


def _as_typed(number: float) -> Fraction:
    """A short decimal, or a simple fraction such as 1/3, that gives this float."""
    decimal = Fraction(repr(float(number)))
    if decimal.denominator <= 10**9:
        return decimal
    simple = decimal.limit_denominator(10**4)
    return simple if float(simple) == number else decimal


def tidied(numbers: Array, errors: Array) -> Array:
    """Each as the short decimal that it is within its rounding error of, if there is one."""
    with np.errstate(all="ignore"):
        unit = 10.0 ** np.clip(np.floor(-np.log10(errors)) - _SPARE_DIGITS, 0, _MOST_EXACT_DIGITS)
        decimals = np.rint(numbers * unit) / unit + 0.0
        # The decimal is itself rounded, which may double the gap.
        return np.where(np.abs(decimals - numbers) < 2 * errors, decimals, numbers)


def _between(low: Array | float, high: Array | float, share: Array) -> Array:
    points = low + (high - low) * share
    return np.where(np.abs(points) < 4 * EPSILON * np.abs(low), 0.0, points)


def spaced(low: float, high: float, size: int, power: float = 1.0) -> Array:
    """`low + (high - low) t^power`, for t even on [0, 1]."""
    if size == 1:
        return np.array([float(low)])
    if power in (1, 2, 3, 4):
        ends = _as_typed(low), _as_typed(high)
        unit, steps = math.lcm(*(end.denominator for end in ends)), (size - 1) ** int(power)
        first, last = (end.numerator * (unit // end.denominator) for end in ends)
        # One division of whole numbers is rounded once, to the nearest float.
        if 2 * max(abs(first), abs(last), unit) * steps < 2**53:
            rises = (last - first) * np.arange(size) ** int(power)
            return np.asarray((first * steps + rises) / (unit * steps))
        if size <= _MOST_POINTS_BY_FRACTIONS:
            tops = (first * steps + (last - first) * k ** int(power) for k in range(size))
            return np.array([top / (unit * steps) for top in tops])
    points = _between(low, high, (np.arange(size) / (size - 1)) ** power)
    points[-1] = high
    return points


def refined(grid: Array, parts: int) -> Array:
    """With each gap cut in even parts."""
    low, high = float(grid[0]), float(grid[-1])
    if np.array_equal(grid, spaced(low, high, len(grid))):
        return spaced(low, high, (len(grid) - 1) * parts + 1)
    return np.append(_between(grid[:-1, None], grid[1:, None], np.arange(parts) / parts), high)

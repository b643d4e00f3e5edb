"""Make grids whose points are the floats nearest to their exact mathematical values.

Plain floating point would put the second of 7 even points from -0.1 to 0.5 a rounding error away
from zero, and a formula such as `x == 0` or `x >= 0` could then go wrong. So points are computed
with whole numbers where that is possible.
"""

import math
from fractions import Fraction

import numpy as np

from mdpcli.engine.runtime import EPSILON, Array

# Grids with these powers are computed exactly.
_EXACT_POWERS = (1, 2, 3, 4)
# A float holds every whole number below this exactly.
_MAX_EXACT_INTEGER = 2**53
# Whole numbers above 2**53 need a loop in Python, which is too slow for more points than this.
_MAX_POINTS_IN_PYTHON = 5000
# A rule of thumb: a person would type a decimal with up to nine places.
_MAX_DECIMAL_DENOMINATOR = 10**9
# A rule of thumb: a person would type a fraction whose denominator is at most this.
_MAX_FRACTION_DENOMINATOR = 10**4
# A short decimal has this many fewer places than are accurate. With an error of 1e-16, a decimal
# is short if it has at most 12 places.
_SPARE_DIGITS = 4
# 10**22 is the largest power of ten that a float holds exactly.
_MAX_DECIMAL_PLACES = 22


def make_grid(low: float, high: float, size: int, power: float = 1.0) -> Array:
    """Return the `size` points `low + (high - low) * t**power`, for t evenly spaced on [0, 1]."""
    if size == 1:
        return np.array([float(low)])
    if power in _EXACT_POWERS:
        exact_points = _exact_points(_as_typed(low), _as_typed(high), size, int(power))
        if exact_points is not None:
            return exact_points
    shares = (np.arange(size) / (size - 1)) ** power
    points = _interpolate(low, high, shares)
    points[-1] = high
    return points


def make_log_grid(low: float, high: float, size: int, shift: float) -> Array:
    """Return `size` points from `low` to `high` at which `log(x + shift)` is evenly spaced."""
    if size == 1:
        return np.array([float(low)])
    # Written in this way, the points keep their digits even if the shift dwarfs the range.
    log_range = math.log1p((high - low) / (low + shift))
    rises = (low + shift) * np.expm1(log_range * (np.arange(size) / (size - 1)))
    errors = EPSILON * (2 + log_range) * (abs(low) + rises)
    points = snap_to_decimals(low + rises, errors)  # so that 1, 10, 100 are just those
    points[0] = low
    points[-1] = high
    return points


def refine_grid(grid: Array, parts: int) -> Array:
    """Cut each gap of a grid (n,) into equal parts, which gives `(n - 1) * parts + 1` points."""
    low = float(grid[0])
    high = float(grid[-1])
    is_evenly_spaced = np.array_equal(grid, make_grid(low, high, len(grid)))
    if is_evenly_spaced:
        return make_grid(low, high, (len(grid) - 1) * parts + 1)
    shares = np.arange(parts) / parts
    points_by_gap = _interpolate(grid[:-1, None], grid[1:, None], shares)
    return np.append(points_by_gap, high)


def snap_to_decimals(numbers: Array, errors: Array) -> Array:
    """Replace each number by a short decimal, if there is one within its rounding error.

    For example, 0.30000000000000004 becomes 0.3. `errors` bounds the error of each number.
    """
    with np.errstate(all="ignore"):
        accurate_places = np.floor(-np.log10(errors))
        places = np.clip(accurate_places - _SPARE_DIGITS, 0, _MAX_DECIMAL_PLACES)
        scale = 10.0**places
        decimals = np.rint(numbers * scale) / scale + 0.0  # adding zero turns -0.0 into 0.0
        # The decimal is itself rounded to a float, so twice the error is allowed.
        return np.where(np.abs(decimals - numbers) < 2 * errors, decimals, numbers)


def _as_typed(number: float) -> Fraction:
    """Return the short decimal, or the simple fraction such as 1/3, that gives this float.

    If there is neither, return the shortest decimal that gives this float, however long it is.
    """
    decimal = Fraction(repr(float(number)))
    if decimal.denominator <= _MAX_DECIMAL_DENOMINATOR:
        return decimal
    fraction = decimal.limit_denominator(_MAX_FRACTION_DENOMINATOR)
    return fraction if float(fraction) == number else decimal


def _exact_points(low: Fraction, high: Fraction, size: int, power: int) -> Array | None:
    """Return the points of `make_grid`, each as the nearest float, or None if that is too slow.

    Point k is `(first * steps + (last - first) * k**power) / denominator`, in which every name is
    a whole number. So each point is rounded only once, by the division.
    """
    common_denominator = math.lcm(low.denominator, high.denominator)
    first = int(low * common_denominator)
    last = int(high * common_denominator)
    steps = (size - 1) ** power
    denominator = common_denominator * steps

    # This bounds every whole number below. The 2 is there because `last - first` may be twice as
    # large as either end.
    largest_term = 2 * max(abs(first), abs(last), common_denominator) * steps
    if largest_term < _MAX_EXACT_INTEGER:
        numerators = first * steps + (last - first) * np.arange(size) ** power
        return np.asarray(numerators / denominator)
    if size <= _MAX_POINTS_IN_PYTHON:
        long_numerators = [first * steps + (last - first) * k**power for k in range(size)]
        return np.array([numerator / denominator for numerator in long_numerators])
    return None


def _interpolate(low: Array | float, high: Array | float, shares: Array) -> Array:
    """Return `low + (high - low) * shares`. A result within rounding error of 0 becomes 0."""
    points = low + (high - low) * shares
    rounding_error = 4 * EPSILON * np.abs(low)
    return np.where(np.abs(points) < rounding_error, 0.0, points)

"""Writes numbers, grid points and lists briefly, for sentences and for the text in charts."""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array

# An array's entry is taken for zero if its size is below this times max(1, the median size of the
# entries). This is a rule of thumb, which allows for a few thousand roundings.
_ROUNDING_NOISE = 1e-12
# A grid point is written as 0 if its size is at most this times the gap to its nearest neighbour.
# This is stricter than `_ROUNDING_NOISE`, because a grid point takes few operations to compute.
_GRID_NOISE = 1e-13
# About this many entries are enough to judge the typical size of an array's numbers.
_SAMPLE_SIZE = 1000
# This many significant digits tell any two floats apart.
_DIGITS_IN_A_FLOAT = 17


def format_brief(value: object) -> str:
    """Write a float to three digits, or with more where that avoids an exponent, as in 12,345."""
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    if 999.5 <= size < 1e4:  # from 999.5 up, three digits would give "1e+03"
        return f"{value:,.5g}"
    if 1e4 <= size < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.3g}"  # adding 0.0 turns -0.0 into 0.0


def format_point(axis: Axis, index: int) -> str:
    """Write a point of an axis, with as many digits as it takes to tell it from its neighbours."""
    if axis.values.dtype.kind != "f":
        return str(axis.values[index])
    value = float(axis.values[index])
    neighbours = axis.values[max(0, index - 1) : index + 2].tolist()
    gaps = [abs(neighbour - value) for neighbour in neighbours if neighbour != value]
    gap = min(gaps, default=abs(value))
    if abs(value) <= _GRID_NOISE * gap:
        return "0"
    # Start from three digits, and add digits until the text is nearer to this point than to others.
    text = format_brief(value)
    for digits in range(4, _DIGITS_IN_A_FLOAT + 1):
        error = abs(float(text.replace(",", "")) - value)
        if error < gap / 2:
            break
        text = f"{value:.{digits}g}"
    return text


def format_range(axis: Axis, first: int, last: int) -> str:
    """Write the points of an axis from index `first` to index `last`, as in "2 to 5"."""
    if first == last:
        return format_point(axis, first)
    return f"{format_point(axis, first)} to {format_point(axis, last)}"


def format_list(items: Sequence[str], last_separator: str = " and ") -> str:
    """Write one or more items as in "a, b and c"."""
    if len(items) == 1:
        return items[0]
    return ", ".join(items[:-1]) + last_separator + items[-1]


def remove_rounding_noise(values: Array) -> Array:
    """Return an array with 0 in place of numbers like 3e-15, which rounding leaves of a zero.

    Do not use this on a value function, whose values may be probabilities that are truly tiny.
    """
    if values.dtype.kind != "f":
        return values
    sizes = np.abs(values)
    stride = 1 + sizes.size // _SAMPLE_SIZE
    sample = sizes.flat[::stride]
    sample = np.sort(sample[np.isfinite(sample)])
    median_size = sample[len(sample) // 2] if len(sample) else 0
    return np.where(sizes < _ROUNDING_NOISE * max(1, median_size), 0.0, values)

"""Writes numbers, grid points and lists briefly, for sentences and for the text in charts."""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array

# Relative to the numbers around it, a number below this is taken for a zero with rounding error.
# It is a rule of thumb, which allows for a few thousand roundings.
_ROUNDING_NOISE = 1e-12
# The same for a grid point, which takes few operations to compute, relative to the grid's spacing.
_GRID_NOISE = 1e-13
# About this many entries are enough to judge the typical size of an array's numbers.
_SAMPLE_SIZE = 1000
_DIGITS_IN_A_FLOAT = 17


def format_brief(value: object) -> str:
    """Write a float to three digits, or with more where that avoids an exponent, as in 12,345."""
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    if 999.5 <= size < 1e4:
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
    sample = sizes.flat[:: 1 + sizes.size // _SAMPLE_SIZE]
    sample = np.sort(sample[np.isfinite(sample)])
    typical_size = sample[len(sample) // 2] if len(sample) else 0
    return np.where(sizes < _ROUNDING_NOISE * max(1, typical_size), 0.0, values)

"""Statistics of weighted values: means, spreads, quantiles and inequality.

Every statistic that any command reports is computed here. `values` and `weights` are shaped (n,).
Values may repeat, and the weights need not sum to one. A quantile's *level* is the share of the
mass at or below it, such as 0.5 for the median. *Labels* are values that are not numbers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel

# The levels of the quantiles that `describe` reports.
QUANTILES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_LEVELS = np.array(QUANTILES)
_LEVEL_NAMES = tuple(str(level) for level in QUANTILES)
# A table may have thousands of labels, and only the commonest are worth a place in a summary.
_MAX_LABEL_COUNT = 50
# A mean is reported as 0 if `abs(mean)` is at most this times the mean of the absolute values.
_NEGLIGIBLE_MEAN = 1e-14
# Shares whose exact sum is a quantile's level may fall this far short of it in floating point.
_LEVEL_SLACK = 1e-12
# The half-width of `averaged_quantile`'s window, as a share of the distance from its level to 0 or
# 1. For an exponential distribution, the median is then 0.06% too high.
_QUANTILE_WINDOW = 0.05


def _weighted_sum(values: Array, weights: Array) -> float:
    # Not `@`, which calls BLAS, whose threads would compete with ours.
    return float(np.einsum("i,i", values, weights))


def mean(values: Array, weights: Array) -> float:
    """Return the weighted mean."""
    return _weighted_sum(values, weights) / float(weights.sum())


def standard_deviation(values: Array, weights: Array) -> float:
    """Return the standard deviation of the distribution, with no correction for a small sample."""
    deviations = values - mean(values, weights)
    return math.sqrt(mean(deviations * deviations, weights))


@kernel
def _scan_in_order(
    values: Array, weights: Array, order: Array, centre: float, levels: Array, quantiles: Array
) -> float:
    """Fill in the `quantiles` at some increasing `levels`, and return `E |x - y| / 2`.

    `order` sorts the values, and `centre` is their mean. For independent draws x and y, half the
    mean absolute difference is `E[(x - centre) (2 F(x) - 1)]`. Here F(x) is the share of the mass
    below x, plus half of the share at x.
    """
    total = 0.0
    for weight in weights:
        total += weight
    share_below = 0.0
    half_difference = 0.0
    next_level = 0  # the index of the first level whose quantile has not been found
    for k in order:
        share = weights[k] / total
        half_difference += share * (values[k] - centre) * (2 * share_below + share - 1)
        share_below += share
        while next_level < len(levels) and share_below >= levels[next_level] - _LEVEL_SLACK:
            quantiles[next_level] = values[k]
            next_level += 1
    return half_difference


class _OrderStatistics(NamedTuple):
    quantiles: Array  # one for each level that was asked for
    gini: float  # has a meaning only if no value is negative


def _order_statistics(values: Array, weights: Array, levels: Array) -> _OrderStatistics:
    """Return the statistics that need the values sorted. The weights must be above zero."""
    # numba would compile the kernel a second time for a read-only array.
    values = np.require(values, np.float64, ["C_CONTIGUOUS", "WRITEABLE"])
    order = values.argsort()
    centre = mean(values, weights)
    largest = values[order[-1]]
    quantiles = np.full(len(levels), largest)  # for any level that rounding leaves unreached
    half_difference = _scan_in_order(values, weights, order, centre, levels, quantiles)
    gini = max(0.0, half_difference / centre) if centre > 0 else 0.0
    return _OrderStatistics(quantiles, gini)


def quantile(values: Array, weights: Array, level: float) -> float:
    """Return the least value that has a share `level` of the mass at or below it."""
    levels = np.array([float(level)])
    return float(_order_statistics(values, weights, levels).quantiles[0])


def gini(values: Array, weights: Array) -> float:
    """Return the Gini coefficient of values that are not negative."""
    return _order_statistics(values, weights, levels=np.empty(0)).gini


def gini_gradient(values: Array, weights: Array) -> Array:
    """Return the derivative of the Gini coefficient with respect to each weight, shaped (n,)."""
    centre = mean(values, weights)
    if centre == 0:
        return np.zeros(len(values))
    order = np.argsort(values)
    ordered = values[order]
    shares = weights[order] / weights.sum()
    share_below = np.cumsum(shares)
    amount_below = np.cumsum(shares * ordered)
    mean_distance = np.empty(len(values))  # E |x - y| over y, for each value x
    mean_distance[order] = ordered * (2 * share_below - 1) + centre - 2 * amount_below
    # The Gini coefficient is `E |x - y| / (2 * mean)`. The result follows by the quotient rule.
    coefficient = mean(mean_distance, weights) / (2 * centre)
    return np.asarray((mean_distance - coefficient * (centre + values)) / centre / weights.sum())


class SmoothQuantile(NamedTuple):
    """A quantile that changes continuously with the weights, so that a search can aim at it."""

    value: float
    gradient: Array  # the derivative of `value` with respect to each weight, shaped (n,)


def nearest_points(values: Array, grid: Array) -> Array:
    """Return the index of the point of a sorted grid that is nearest to each value."""
    midpoints = (grid[:-1] + grid[1:]) / 2
    return np.searchsorted(midpoints, values)


def interpolated_quantile(
    values: Array, weights: Array, level: float, grid: Array
) -> SmoothQuantile:
    """Return a quantile of values that lie on `grid`, which is sorted and has no repeats.

    The mass on each grid point is spread evenly over an interval, which runs between the midpoints
    to its neighbours. The mass on the two end points is not spread, as they may be limits at which
    mass really gathers, such as a borrowing limit. The intervals next to them reach all the way to
    them. So on the grid 0, 1, 2, 3, the mass on 1 is spread from 0 to 1.5.
    """
    point_of_value = nearest_points(values, grid)
    masses = np.bincount(point_of_value, weights, len(grid))
    cumulative = np.cumsum(masses)

    # The quantile lies in the interval of the first point that brings the mass up to the level.
    target = level * cumulative[-1]
    point = int(np.argmax((cumulative >= target) & (masses > 0)))
    if point in (0, len(grid) - 1) or level in (0, 1):
        return SmoothQuantile(float(grid[point]), np.zeros(len(values)))
    edges = (grid[:-1] + grid[1:]) / 2
    edges[0] = grid[0]
    edges[-1] = grid[-1]
    width = edges[point] - edges[point - 1]
    fraction = (target - cumulative[point - 1]) / masses[point]  # of the interval that lies below

    share_below = np.where(point_of_value < point, 1.0, 0.0)  # of each value's mass
    share_below[point_of_value == point] = fraction
    gradient = width / masses[point] * (level - share_below)
    return SmoothQuantile(float(edges[point - 1] + fraction * width), gradient)


def averaged_quantile(values: Array, weights: Array, level: float) -> SmoothQuantile:
    """Return the mean of the quantiles at all the levels in a narrow window around `level`.

    For the median, that is the mean value of those between the levels 0.475 and 0.525. It needs no
    grid, and it is continuous in the values too. Where one value holds the whole window, as zero
    does for the hours of those who do not work, it is exactly that value.
    """
    half_width = _QUANTILE_WINDOW * min(level, 1 - level)
    if half_width == 0:
        has_weight = weights > 0
        extreme = quantile(values[has_weight], weights[has_weight], level)
        return SmoothQuantile(extreme, np.zeros(len(values)))
    order = np.argsort(values)
    cumulative = np.append(0, np.cumsum(weights[order])) / weights.sum()
    # For each sorted value, the share of all the mass that it holds within the window.
    in_window = np.diff(np.clip(cumulative, level - half_width, level + half_width))
    window_values = values[order][in_window > 0]
    lowest = window_values[0]
    value = lowest + mean(window_values - lowest, in_window[in_window > 0])

    # More weight on a value outside the window acts as if it were at the window's nearer end.
    clipped = np.clip(values, lowest, window_values[-1])
    gradient = (clipped - mean(clipped, weights)) / (2 * half_width * weights.sum())
    return SmoothQuantile(float(value), gradient)


def _label_shares(labels: Array, weights: Array) -> dict[str, float]:
    """Return the share of each of the commonest labels, largest first."""
    names, name_of_label = np.unique(labels, return_inverse=True)
    shares = np.bincount(name_of_label, weights) / weights.sum()
    commonest = np.argsort(-shares, kind="stable")[:_MAX_LABEL_COUNT]
    return {str(names[k]): float(shares[k]) for k in commonest}


def describe(values: Array, weights: Array) -> dict[str, Any]:
    """Return what a summary says of a series. The weights must be above zero.

    For labels, the only key is `shares`. For numbers, the keys are `mean`, `sd`, `quantiles` (by
    level) and, if no value is negative, `gini`.
    """
    if len(values) == 0:
        return {}
    is_numeric = values.dtype.kind in "fiub"  # float, integer, unsigned integer or boolean
    if not is_numeric:
        return {"shares": _label_shares(values, weights)}
    values = np.ascontiguousarray(values, np.float64)
    is_never_negative = values.min() >= 0
    centre = mean(values, weights)
    if not is_never_negative and abs(centre) <= _NEGLIGIBLE_MEAN * mean(np.abs(values), weights):
        centre = 0.0
    ordered = _order_statistics(values, weights, _LEVELS)
    summary = {
        "mean": centre,
        "sd": standard_deviation(values, weights),
        "quantiles": dict(zip(_LEVEL_NAMES, ordered.quantiles.tolist(), strict=True)),
    }
    if is_never_negative:
        summary["gini"] = ordered.gini
    return summary


def lorenz(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the Lorenz curve: shares of the population, poorest first, and of the total.

    Both are shaped (n + 1,), and run from 0 to 1.
    """
    order = np.argsort(values)
    people = np.append(0, np.cumsum(weights[order]))
    holdings = np.append(0, np.cumsum((weights * values)[order]))
    population_shares = people / people[-1]
    if holdings[-1] == 0:  # a total of zero counts as perfect equality
        return population_shares, population_shares
    return population_shares, holdings / holdings[-1]

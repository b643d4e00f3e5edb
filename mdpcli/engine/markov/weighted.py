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
    values = np.ascontiguousarray(values, np.float64)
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


class InterpolatedQuantile:
    """A quantile that moves continuously with the weights, for values that stand for a continuum.

    The mass on each value is spread evenly over an interval, which runs between the midpoints to
    the neighbouring values. The mass on the lowest and highest values is not spread, as they may be
    limits at which mass really gathers, such as a borrowing limit. The intervals next to them reach
    all the way to them. So with values 0, 1, 2, 3, the mass on 1 is spread from 0 to 1.5.

    The attribute `value` is the quantile of that distribution. With fewer than three distinct
    values, as for a yes-or-no variable, it is the ordinary quantile.
    """

    def __init__(self, values: Array, weights: Array, level: float) -> None:
        """The weights must not be negative. Values with no weight are ignored."""
        self._values = values
        self._level = level
        has_weight = weights > 0
        points, point_of_value = np.unique(values[has_weight], return_inverse=True)
        self._points = points
        self._masses = np.bincount(point_of_value, weights[has_weight])
        cumulative = np.cumsum(self._masses)

        # The quantile lies in the interval of the first point that brings the mass up to the level.
        target = level * cumulative[-1]
        last = len(points) - 1
        index = min(int(np.searchsorted(cumulative, target)), last)
        self._index = index
        # `_width` is that interval's length, and `_fraction` the share of it below the quantile.
        if index in (0, last):
            self._width = 0.0
            self._fraction = 0.0
            self.value = float(points[index])
            return
        edges = (points[:-1] + points[1:]) / 2
        edges[0] = points[0]
        edges[-1] = points[-1]
        self._width = float(edges[index] - edges[index - 1])
        self._fraction = float((target - cumulative[index - 1]) / self._masses[index])
        self.value = float(edges[index - 1]) + self._fraction * self._width

    def gradient(self) -> Array:
        """Return the derivative of `value` with respect to each weight, shaped (n,)."""
        point = self._points[self._index]
        # The share of each value's mass that lies below the quantile.
        share_below = np.where(self._values < point, 1.0, 0.0)
        share_below[self._values == point] = self._fraction
        slope = self._width / self._masses[self._index]
        return np.asarray(slope * (self._level - share_below))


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

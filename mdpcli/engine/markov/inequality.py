"""Moments, quantiles, the Gini coefficient and the Lorenz curve of weighted values."""

import math
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel

QUANTILES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_LEVELS = np.array(QUANTILES)
_LEVEL_NAMES = tuple(str(level) for level in QUANTILES)
_MOST_SHARES = 50


@kernel
def _describe(
    values: Array, weights: Array, order: Array, levels: Array, quantiles: Array
) -> tuple[float, float, float]:
    """The mean, variance and Gini, visiting the values in increasing `order`."""
    total = amount = size = 0.0
    for k in range(len(values)):
        total += weights[k]
        amount += weights[k] * values[k]
        size += weights[k] * abs(values[k])
    mean = amount / total if abs(amount) > 1e-14 * size else 0.0  # the rest is rounding
    below = variance = spread = 0.0
    level = 0
    for k in order:
        share, apart = weights[k] / total, values[k] - mean
        variance += share * apart * apart
        spread += share * apart * (2 * below + share - 1)
        below += share
        while level < len(levels) and below >= levels[level] - 1e-12:
            quantiles[level] = values[k]
            level += 1
    return mean, variance, max(0.0, spread / mean) if mean > 0 else 0.0


def moments(values: Array, weights: Array) -> dict[str, Any]:
    """For weights above zero. A quantile is the least value with that much mass at or below it."""
    if not len(values):
        return {}
    if values.dtype.kind not in "fiub":
        labels, which = np.unique(values, return_inverse=True)
        shares = np.bincount(which, weights) / weights.sum()
        largest = np.argsort(-shares, kind="stable")[:_MOST_SHARES]
        return {"shares": {str(labels[k]): float(shares[k]) for k in largest}}
    values, quantiles = np.ascontiguousarray(values, np.float64), np.empty(len(_LEVELS))
    order = values.argsort()
    mean, variance, gini = _describe(values, weights, order, _LEVELS, quantiles)
    found = {
        "mean": mean,
        "sd": math.sqrt(variance),
        "quantiles": dict(zip(_LEVEL_NAMES, quantiles.tolist(), strict=True)),
    }
    return {**found, "gini": gini} if values[order[0]] >= 0 else found


def quantile(values: Array, weights: Array, level: float) -> float:
    values, found = np.ascontiguousarray(values, np.float64), np.full(1, values.max(), np.float64)
    _describe(values, weights, values.argsort(), np.array([level], np.float64), found)
    return float(found[0])


def lorenz(values: Array, weights: Array) -> tuple[Array, Array]:
    """Shares of the population, poorest first, and their shares of the total."""
    order = np.argsort(values)
    people = np.append(0, np.cumsum(weights[order]))
    holdings = np.append(0, np.cumsum((weights * values)[order]))
    return people / people[-1], holdings / holdings[-1] if holdings[-1] else people / people[-1]

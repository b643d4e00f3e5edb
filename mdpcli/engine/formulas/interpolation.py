"""Next states that fall between grid points: split among the neighbours, keeping the mean."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.interpreter import Value, broadcast_flat
from mdpcli.engine.markov.lottery import starts_of
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel

_GRID_ERROR = 4 * EPSILON


class Grids(NamedTuple):
    values: Array  # all the states' grids, end to end
    starts: Array
    point: Array  # scratch: (state, 2), for a next state and its rounding error
    targets: Array  # scratch, for each corner
    weights: Array

    @classmethod
    def of(cls, grids: Sequence[Array]) -> "Grids":
        starts, corners = starts_of(np.array([len(grid) for grid in grids])), 2 ** len(grids)
        scratch = np.empty((len(grids), 2)), np.empty(corners, np.int64), np.empty(corners)
        return cls(np.concatenate([np.empty(0), *grids]), starts, *scratch)


@inlined
def _locate(grid: Array, x: float, error: float) -> tuple[int, float]:
    """The grid point at or below x, and the share of x that goes to the next one."""
    last = len(grid) - 1
    if not grid[0] < x < grid[last]:
        return (last if x >= grid[last] else 0), (0.0 if x == x else np.nan)
    low = min(last - 1, int((x - grid[0]) / (grid[last] - grid[0]) * last))  # right if even
    if not grid[low] <= x < grid[low + 1]:
        low, high = 0, last
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if grid[middle] <= x else (low, middle)
    below, above = x - grid[low], grid[low + 1] - x
    if above < below and above <= error + _GRID_ERROR * abs(grid[low + 1]):
        return low + 1, 0.0
    is_on_it = below <= error + _GRID_ERROR * abs(grid[low])
    return low, 0.0 if is_on_it else below / (grid[low + 1] - grid[low])


@inlined
def interpolated(grids: Grids, values: Array) -> float:
    """Values on the grids, at `grids.point`."""
    targets, weights, count = grids.targets, grids.weights, 1
    targets[0], weights[0] = 0, 1.0
    for axis in range(len(grids.point)):
        grid = grids.values[grids.starts[axis] : grids.starts[axis + 1]]
        low, share = _locate(grid, grids.point[axis, 0], grids.point[axis, 1])
        for k in range(count):
            targets[k] = targets[k] * len(grid) + low
            if share > 0:
                targets[count + k], weights[count + k] = targets[k] + 1, weights[k] * share
            weights[k] *= 1 - share
        count *= 2 if share > 0 else 1
    total = 0.0
    for k in range(count):
        total += weights[k] * values[targets[k]]
    return total


@kernel
def _locate_all(grid: Array, points: Array, errors: Array, lows: Array, shares: Array) -> None:
    for k in range(len(points)):
        lows[k], shares[k] = _locate(grid, points[k], errors[k])


def corners(grids: Sequence[Array], moves: Sequence[Value], mass: Array) -> tuple[Array, Array]:
    """Where some mass goes: points of the grids' product, and weights, along a new last axis.
    A move that is NaN goes to its grid's first point."""
    targets, weights = np.zeros(1, np.int32), mass[..., None]
    for grid, (points, errors) in zip(grids, moves, strict=True):
        lows, shares = np.empty(points.size, np.int32), np.empty(points.size)
        _locate_all(grid, points.ravel(), broadcast_flat(errors, points.shape), lows, shares)
        targets = targets * len(grid) + lows.reshape(*points.shape, 1)
        if (shares > 0).any():
            share = np.nan_to_num(shares).reshape(*points.shape, 1)
            targets = np.concatenate([targets, targets + (share > 0)], axis=-1)
            weights = np.concatenate([weights * (1 - share), weights * share], axis=-1)
    return targets, weights


def is_beyond(grid: Array, move: Value) -> Array:
    slack = move.error + _GRID_ERROR * max(abs(grid[0]), abs(grid[-1]))
    return np.asarray((move.number < grid[0] - slack) | (move.number > grid[-1] + slack))

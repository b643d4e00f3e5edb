"""Next states that fall between grid points: split among the neighbours, keeping the mean."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import starts_of
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel

# Within this many roundings of a grid point is on it, so 0.1 + 0.2 lands on 0.3 alone.
SNAP = 8 * EPSILON


class Grids(NamedTuple):
    values: Array  # all the states' grids, end to end
    starts: Array

    @classmethod
    def of(cls, grids: Sequence[Array]) -> "Grids":
        return cls(np.concatenate(grids), starts_of(np.array([len(grid) for grid in grids])))

    @property
    def corners(self) -> int:
        return int(2 ** (len(self.starts) - 1))

    def scratch(self) -> "Scratch":
        point = np.empty(len(self.starts) - 1)
        return Scratch(point, np.empty(self.corners, np.int64), np.empty(self.corners))


class Scratch(NamedTuple):
    point: Array
    targets: Array
    weights: Array


@inlined
def _locate(grid: Array, x: float) -> tuple[int, float]:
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
    near = SNAP * max(abs(grid[low]), abs(grid[low + 1]))
    if grid[low + 1] - x <= near:
        return low + 1, 0.0
    return low, 0.0 if x - grid[low] <= near else (x - grid[low]) / (grid[low + 1] - grid[low])


@inlined
def corners(grids: Grids, scratch: Scratch) -> int:
    """Fill the targets and weights for `scratch.point`, and return how many there are."""
    targets, weights, count = scratch.targets, scratch.weights, 1
    targets[0], weights[0] = 0, 1.0
    for axis in range(len(scratch.point)):
        grid = grids.values[grids.starts[axis] : grids.starts[axis + 1]]
        low, share = _locate(grid, scratch.point[axis])
        for k in range(count):
            targets[k] = targets[k] * len(grid) + low
            if share > 0:
                targets[count + k], weights[count + k] = targets[k] + 1, weights[k] * share
            weights[k] *= 1 - share
        count *= 2 if share > 0 else 1
    return count


@kernel
def _interpolate(
    grids: Grids, points: Array, scratch: Scratch, targets: Array, weights: Array
) -> None:
    for k in range(len(points)):
        for axis in range(points.shape[1]):
            scratch.point[axis] = points[k, axis]
        for corner in range(corners(grids, scratch)):
            targets[k, corner], weights[k, corner] = (
                scratch.targets[corner],
                scratch.weights[corner],
            )


def interpolate(grids: Grids, points: Array) -> tuple[Array, Array]:
    """Targets and weights, (point, corner), for points given as (point, state)."""
    shape = len(points), grids.corners
    targets, weights = np.zeros(shape, np.int32), np.zeros(shape)
    _interpolate(grids, np.ascontiguousarray(points), grids.scratch(), targets, weights)
    return targets, weights

"""Linear interpolation, for next states that fall between grid points.

Such a state is split between the two grid points around it, with probabilities that keep its mean.
With several state variables, it is split among the *corners* of the cell that it lies in. A state
beyond an end of its grid goes to that end, and one within rounding error of a grid point is on it.

A *target* is the flat index of a point in the product of the grids, with the last varying fastest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.interpreter import Value, broadcast_flat
from mdpcli.engine.markov.lottery import starts_of
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel

# A bound on the relative rounding error of a grid point, which takes a few operations to compute.
GRID_ERROR = 4 * EPSILON

# The columns of `Grids.point`.
_NUMBER = 0
_ERROR = 1


class Grids(NamedTuple):
    """The grids of the state variables, in a form that kernels can take.

    The last three arrays are scratch space, so each thread needs an instance of its own.
    """

    values: Array  # all the grids, end to end
    starts: Array  # (variables + 1,): where each grid starts in `values`, and where the last ends
    point: Array  # (variables, 2): the next value of each variable, and its rounding error
    targets: Array  # (2 ** variables,): the corners around that point
    weights: Array  # (2 ** variables,): the probability of each corner

    @classmethod
    def of(cls, grids: Sequence[Array]) -> "Grids":
        """Join one grid for each state variable, and allocate the scratch space."""
        max_corners = 2 ** len(grids)
        return cls(
            values=np.concatenate([np.empty(0), *grids]),  # there may be no grids at all
            starts=starts_of(np.array([len(grid) for grid in grids])),
            point=np.empty((len(grids), 2)),
            targets=np.empty(max_corners, np.int64),
            weights=np.empty(max_corners),
        )


@inlined
def _locate(grid: Array, x: float, error: float) -> tuple[int, float]:
    """Return the index of the grid point at or below x, and the share of x that goes to the next.

    `error` bounds the rounding error of x. If x is NaN, the index is 0 and the share is NaN.
    """
    last = len(grid) - 1
    if not grid[0] < x < grid[last]:
        if x >= grid[last]:
            return last, 0.0
        if x <= grid[0]:
            return 0, 0.0
        return 0, np.nan

    # This guess is right if the grid is evenly spaced. Otherwise, bisect.
    low = min(last - 1, int((x - grid[0]) / (grid[last] - grid[0]) * last))
    if not grid[low] <= x < grid[low + 1]:
        low = 0
        high = last
        while high - low > 1:
            middle = (low + high) >> 1  # unlike `// 2`, this needs no correction for a sign
            if grid[middle] <= x:
                low = middle
            else:
                high = middle

    gap_below = x - grid[low]
    gap_above = grid[low + 1] - x
    if gap_above < gap_below and gap_above <= error + GRID_ERROR * abs(grid[low + 1]):
        return low + 1, 0.0
    if gap_below <= error + GRID_ERROR * abs(grid[low]):
        return low, 0.0
    return low, gap_below / (grid[low + 1] - grid[low])


@inlined
def value_at(grid: Array, values: Array, x: float, error: float) -> float:
    """Interpolate `values`, which are on one grid, at an x that has this rounding error."""
    low, share = _locate(grid, x, error)
    if share == 0:  # the next grid point may not exist, or its value may be -inf
        return float(values[low])
    return float((1 - share) * values[low] + share * values[low + 1])


@inlined
def interpolated(grids: Grids, values: Array) -> float:
    """Interpolate `values`, which has one entry for each target, at `grids.point`."""
    targets = grids.targets
    weights = grids.weights

    # Start from one corner with all the weight. Each variable that is between two grid points then
    # splits every corner in two.
    corner_count = 1
    targets[0] = 0
    weights[0] = 1.0
    for axis in range(len(grids.point)):
        grid = grids.values[grids.starts[axis] : grids.starts[axis + 1]]
        low, share = _locate(grid, grids.point[axis, _NUMBER], grids.point[axis, _ERROR])
        for corner in range(corner_count):
            targets[corner] = targets[corner] * len(grid) + low
            if share > 0:
                targets[corner_count + corner] = targets[corner] + 1
                weights[corner_count + corner] = weights[corner] * share
            weights[corner] *= 1 - share
        if share > 0:
            corner_count *= 2

    total = 0.0
    for corner in range(corner_count):
        total += weights[corner] * values[targets[corner]]
    return total


@kernel
def _locate_all(grid: Array, points: Array, errors: Array, lows: Array, shares: Array) -> None:
    """Fill `lows` and `shares` with what `_locate` gives for each point. All four are (points,)."""
    for k in range(len(points)):
        lows[k], shares[k] = _locate(grid, points[k], errors[k])


def corners(grids: Sequence[Array], moves: Sequence[Value], mass: Array) -> tuple[Array, Array]:
    """Split some mass among the corners around each next state, and return targets and weights.

    `moves` has the next values of each grid's variable. They and `mass` broadcast to some shape,
    and both results broadcast to (*shape, corners). A move that is NaN goes to the first point of
    its grid.
    """
    targets = np.zeros(1, np.int32)
    weights = mass[..., None]
    for grid, move in zip(grids, moves, strict=True):
        shape = move.number.shape
        lows = np.empty(move.number.size, np.int32)
        shares = np.empty(move.number.size)
        _locate_all(grid, move.number.ravel(), broadcast_flat(move.error, shape), lows, shares)
        targets = targets * len(grid) + lows.reshape(*shape, 1)
        # A variable that always lands on its grid adds no corners.
        if (shares > 0).any():
            share = np.nan_to_num(shares).reshape(*shape, 1)
            # Where the share is zero, the next grid point may not exist, so stay at the lower one.
            step_up = (share > 0).astype(np.int32)
            targets = np.concatenate([targets, targets + step_up], axis=-1)
            weights = np.concatenate([weights * (1 - share), weights * share], axis=-1)
    return targets, weights


def is_beyond(grid: Array, move: Value) -> Array:
    """Return where a move leaves its grid by more than rounding error, in the move's shape."""
    tolerance = move.error + GRID_ERROR * max(abs(grid[0]), abs(grid[-1]))
    is_below = move.number < grid[0] - tolerance
    is_above = move.number > grid[-1] + tolerance
    return np.asarray(is_below | is_above)

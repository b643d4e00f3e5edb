"""Finite chains for the process z' = intercept + rho z + nu N(0, 1), and their moments."""

import math

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel


@kernel
def _normal_cells(means: Array, cuts: Array, matrix: Array) -> None:
    # Each cell is a difference of its own tail's areas, so tiny probabilities keep their digits.
    for row in range(len(means)):
        left, left_tail = -np.inf, 0.0
        for cell in range(len(cuts) + 1):
            right = cuts[cell] - means[row] if cell < len(cuts) else np.inf
            right_tail = 0.5 * math.erfc(abs(right) / math.sqrt(2.0))
            if left < 0.0 <= right:
                matrix[row, cell] = 1.0 - left_tail - right_tail
            else:
                matrix[row, cell] = abs(right_tail - left_tail)
            left, left_tail = right, right_tail


def _symmetric(reach: float, size: int) -> Array:
    """Even points from -reach to reach, whose middle is exactly zero."""
    return reach * (np.arange(1 - size, size, 2) / (size - 1))


def tauchen(size: int, rho: float, nu: float, mean: float, n_std: float) -> tuple[Array, Array]:
    """An even grid over the mean ± n_std standard deviations, cut midway between points."""
    reach = n_std / math.sqrt(1 - rho**2)
    points = _symmetric(reach, size)
    matrix = np.empty((size, size))
    _normal_cells(rho * points, (points[1:] + points[:-1]) / 2, matrix)
    return mean + nu * points, matrix


def rouwenhorst(size: int, rho: float, nu: float, mean: float) -> tuple[Array, Array]:
    """The count of `size - 1` independent two-state chains that are up; it matches the
    variance and the autocorrelation exactly."""
    stay = (1 + rho) / 2
    still_up = [np.ones(1)]
    for _ in range(size - 1):
        still_up.append(np.convolve(still_up[-1], [1 - stay, stay]))
    rows = [np.convolve(still_up[up], still_up[size - 1 - up][::-1]) for up in range(size)]
    reach = nu * math.sqrt((size - 1) / (1 - rho**2))
    return mean + _symmetric(reach, size), np.array(rows)

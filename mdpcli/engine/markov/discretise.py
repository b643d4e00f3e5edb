"""Approximate an AR(1) process by a finite Markov chain.

The process is `z' = mean + rho (z - mean) + nu N(0, 1)`, with `|rho| < 1`. Its unconditional
standard deviation is `nu / sqrt(1 - rho^2)`. Each method returns the chain's points, of shape
(size,), and its transition matrix, of shape (size, size). The size must be at least 2.
"""

import math

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel


def tauchen(size: int, rho: float, nu: float, mean: float, n_std: float) -> tuple[Array, Array]:
    """Discretise the process by Tauchen's method.

    The points are evenly spaced over the mean plus or minus `n_std` standard deviations. The line
    is cut midway between them, and each point gets the probability that z' falls in its interval.
    """
    # Work in units of nu, and about a mean of zero.
    half_width = n_std / math.sqrt(1 - rho**2)
    points = _symmetric_points(half_width, size)
    cuts = (points[1:] + points[:-1]) / 2
    matrix = np.empty((size, size))
    _fill_normal_probabilities(rho * points, cuts, matrix)
    return mean + nu * points, matrix


def rouwenhorst(size: int, rho: float, nu: float, mean: float) -> tuple[Array, Array]:
    """Discretise the process by Rouwenhorst's method, which matches its variance and rho exactly.

    Take `size - 1` independent switches, each of which keeps its position with probability
    `(1 + rho) / 2`. The chain's state is the number of switches that are up.
    """
    switches = size - 1
    stay = (1 + rho) / 2
    # unchanged[n][k] is the probability that k out of n switches keep their position.
    unchanged = [np.ones(1)]
    for _ in range(switches):
        unchanged.append(np.convolve(unchanged[-1], [1 - stay, stay]))

    matrix = np.empty((size, size))
    for up in range(size):
        staying_up = unchanged[up]
        turning_up = unchanged[switches - up][::-1]
        matrix[up] = np.convolve(staying_up, turning_up)  # the distribution of their sum

    half_width = nu * math.sqrt(switches / (1 - rho**2))
    return mean + _symmetric_points(half_width, size), matrix


def _symmetric_points(half_width: float, size: int) -> Array:
    """Return even points from -half_width to half_width. Any middle point is exactly zero."""
    return half_width * (np.arange(1 - size, size, 2) / (size - 1))


@kernel
def _fill_normal_probabilities(means: Array, cuts: Array, matrix: Array) -> None:
    """Set `matrix[i, j]` to the probability that N(means[i], 1) falls in interval j.

    The n - 1 increasing `cuts` divide the line into n intervals. Each probability is a difference
    of areas in its own tail of the distribution, so that tiny ones keep their digits.
    """
    for row in range(len(means)):
        # An end is measured from the mean, and its tail is the area beyond it, away from the mean.
        left = -np.inf
        left_tail = 0.0
        for interval in range(len(cuts) + 1):
            right = cuts[interval] - means[row] if interval < len(cuts) else np.inf
            right_tail = 0.5 * math.erfc(abs(right) / math.sqrt(2.0))
            contains_mean = left < 0.0 <= right
            if contains_mean:
                matrix[row, interval] = 1.0 - left_tail - right_tail
            else:
                matrix[row, interval] = abs(right_tail - left_tail)
            left = right
            left_tail = right_tail

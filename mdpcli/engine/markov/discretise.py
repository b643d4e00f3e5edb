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

    The points are evenly spaced over the mean plus or minus `n_std` standard deviations. The real
    line is cut midway between neighbouring points, which gives each point an interval. The chain
    moves to a point with the probability that z' falls in that point's interval.
    """
    # Work in units of nu, and about a mean of zero.
    half_width = n_std / math.sqrt(1 - rho**2)
    points = _symmetric_points(half_width, size)
    cuts = (points[1:] + points[:-1]) / 2
    matrix = np.empty((size, size))
    conditional_means = rho * points
    _fill_normal_probabilities(conditional_means, cuts, matrix)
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
        down = switches - up
        # The distributions of how many up switches stay up, and how many down switches turn up.
        staying_up = unchanged[up]
        turning_up = unchanged[down][::-1]  # k switches turn up if `down - k` keep their position
        matrix[up] = np.convolve(staying_up, turning_up)  # the distribution of their sum

    half_width = nu * math.sqrt(switches / (1 - rho**2))
    return mean + _symmetric_points(half_width, size), matrix


def _symmetric_points(half_width: float, size: int) -> Array:
    """Return evenly spaced points from -half_width to half_width. A middle point is exactly 0."""
    whole_numbers = np.arange(1 - size, size, 2)  # for a size of 5: -4, -2, 0, 2, 4
    return half_width * (whole_numbers / (size - 1))


@kernel
def _fill_normal_probabilities(means: Array, cuts: Array, matrix: Array) -> None:
    """Set `matrix[i, j]` to the probability that N(means[i], 1) falls in interval j.

    The n - 1 increasing `cuts` divide the real line into n intervals. Probabilities are found from
    tail areas, and not from the cumulative distribution function. That function is nearly 1 in the
    upper tail, so its differences there would lose their digits.
    """
    for row in range(len(means)):
        # `left` and `right` are the ends of an interval, less the mean. The tail of an end c is
        # the probability that N(0, 1) exceeds abs(c).
        left = -np.inf
        left_tail = 0.0
        for interval in range(len(cuts) + 1):
            right = cuts[interval] - means[row] if interval < len(cuts) else np.inf
            right_tail = 0.5 * math.erfc(abs(right) / math.sqrt(2.0))
            contains_mean = left < 0.0 <= right
            if contains_mean:
                matrix[row, interval] = 1.0 - left_tail - right_tail
            else:  # the larger tail is `right_tail` below the mean, and `left_tail` above it
                matrix[row, interval] = abs(right_tail - left_tail)
            left = right
            left_tail = right_tail

"""Measure how well a discretised Markov chain stands for its AR(1) process."""

import math

import numpy as np

from mdpcli.engine.markov.banded import stationary_of_dense_matrix
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array

# A rule of thumb. Mean reversion is `1 - autocorrelation`. Warn if the chain's mean reversion is
# less than this times that of the process.
_MIN_RELATIVE_MEAN_REVERSION = 0.1
# A rule of thumb. Warn if `abs(chain's sd - process's sd)` is more than this times the latter.
_MAX_RELATIVE_SD_ERROR = 0.5
# The probability of moving is `1 - probability of staying`. Below this it is only rounding error.
_MIN_MEASURABLE_PROBABILITY = 1e-15

# Rouwenhorst's method matches both moments exactly, so only Tauchen's chains need this remedy.
_REMEDY = "use `method: rouwenhorst`, or a larger `size`"


def diagnose(axis: Axis) -> tuple[dict[str, float], list[str]]:
    """Compare a discretised shock's chain with the process that it stands for.

    Return (report, warnings). The report gives the standard deviation and the autocorrelation of
    the chain and of the process. There is at most one warning, given if the two are far apart.
    The chain's moments are taken under its stationary distribution.
    """
    process = axis.process
    matrix = axis.matrix
    assert process is not None and matrix is not None

    mass = stationary_of_dense_matrix(matrix)
    mean = (mass * process.points).sum()
    deviations = process.points - mean
    variance = float((mass * deviations**2).sum())
    autocovariance = float(np.einsum("i,ij,j", mass * deviations, matrix, deviations))
    sd = math.sqrt(variance)
    # A chain with no variance is constant, so it counts as perfectly persistent.
    autocorrelation = autocovariance / variance if variance != 0 else 1.0
    report = {
        "sd": sd,
        "process_sd": process.sd,
        "autocorrelation": autocorrelation,
        "process_autocorrelation": process.autocorrelation,
    }

    mean_reversion = 1 - autocorrelation
    process_mean_reversion = 1 - process.autocorrelation
    warnings = []
    # Neighbouring points may have been rounded to one float, or their gap may vanish when squared.
    squared_gaps = np.diff(process.points) ** 2
    if squared_gaps.min() == 0:
        warnings.append(
            f"the values of {axis.name} are too close together for floating point; "
            "raise `nu`, or set it to 0"
        )
    elif mean_reversion < _MIN_RELATIVE_MEAN_REVERSION * process_mean_reversion:
        frequency = _describe_frequency_of_moves(matrix, mass)
        warnings.append(
            f"the Tauchen chain for {axis.name} almost never moves ({frequency}); {_REMEDY}"
        )
    elif abs(sd - process.sd) > _MAX_RELATIVE_SD_ERROR * process.sd:
        warnings.append(
            f"the chain for {axis.name} has a standard deviation of {sd:.3g}, "
            f"against the process's {process.sd:.3g}; {_REMEDY}"
        )
    return report, warnings


def _describe_frequency_of_moves(matrix: Array, mass: Array) -> str:
    """Say how often a chain (n, n) changes state, under its stationary distribution (n,)."""
    probability = float((mass * (1 - matrix.diagonal())).sum())
    if probability > _MIN_MEASURABLE_PROBABILITY:
        return f"in {probability:.1g} of periods"
    return "less than once in 1e15 periods"

"""Test whether the gaps that a fit of moments leaves are larger than chance would explain.

A *gap* is (model's moment - target) / the target's standard error. The fit minimises the sum of
squared gaps, and so ignores the targets' correlations. That sum is therefore not chi-squared, as
it would be under the efficient weighting.

The test here holds for any weighting. It takes the linear combinations g of the gaps that, to
first order, no change in the unknowns can alter. With V their covariance, the statistic is
g' inv(V) g. With independent targets, this equals the sum of squared gaps.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.targets import RESAMPLES, Targets

# A combination of gaps normally has a variance near 1. A variance below this counts as zero, which
# happens if, say, the moments include several shares that sum to one.
_MIN_VARIANCE = 1e-10
# A combination with zero variance should itself be zero. It may be this large, from rounding.
_MAX_GAP_WITHOUT_VARIANCE = 1e-4


class GapTest(NamedTuple):
    """The test of the overidentifying restrictions."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


class Untestable(Exception):
    """The test cannot be made. The message is a clause that says why."""


def compute_gap_test(gaps: Array, jacobian: Array, targets: Targets) -> GapTest:
    """Test the `gaps` at the estimates, which are in standard errors and of shape (moment,).

    `jacobian`, of shape (moment, direction), holds their derivatives along each independent
    direction in which the estimates are free to move.
    """
    from scipy.linalg import null_space

    assert targets.covariance is not None
    # Each column is a combination of the gaps that the unknowns cannot change.
    combinations = null_space(jacobian.T) if jacobian.size else np.eye(len(gaps))
    correlation = targets.covariance / np.outer(targets.scales, targets.scales)
    variances, rotation = np.linalg.eigh(combinations.T @ correlation @ combinations)
    # Rotating by the eigenvectors makes the combinations uncorrelated, so that V is diagonal.
    uncorrelated_gaps = gaps @ combinations @ rotation

    varies = variances > _MIN_VARIANCE
    if (np.abs(uncorrelated_gaps[~varies]) > _MAX_GAP_WITHOUT_VARIANCE).any():
        raise Untestable("the model misses a combination of moments that never varies in the data")
    if not varies.any():
        raise Untestable("the extra moments only repeat the others")

    statistic = float((uncorrelated_gaps[varies] ** 2 / variances[varies]).sum())
    degrees_of_freedom = int(varies.sum())
    p_value = _p_value(statistic, degrees_of_freedom, sample_size=targets.independent_unit_count)
    return GapTest(statistic, degrees_of_freedom, p_value)


def _p_value(statistic: float, degrees_of_freedom: int, sample_size: int | None) -> float:
    """Return the probability of a larger statistic, if the model is right.

    `sample_size` is the number of ids, or else of rows, that were resampled to find the targets'
    covariance. It is None if the config gives the standard errors. Those are taken as exact, so
    the statistic is chi-squared.

    A covariance from data is itself uncertain, and chi-squared would reject too often when there
    are few ids. So Hotelling's T-squared distribution is used, which is a multiple of an F.
    """
    from scipy.special import chdtrc, fdtrc  # the upper tails of chi-squared and of F

    if sample_size is None:
        return float(chdtrc(degrees_of_freedom, statistic))
    # A bootstrap's variances are too small by the factor (n - 1) / n.
    t_squared = statistic * (sample_size - 1) / sample_size
    # The covariance has two sources of error: a finite sample, and a finite number of resamples.
    # Each adds a variance proportional to 1 / (count - 1), so the reciprocals are summed.
    covariance_freedom = 1 / (1 / (sample_size - 1) + 1 / (RESAMPLES - 1))
    denominator_freedom = covariance_freedom - degrees_of_freedom + 1
    if denominator_freedom <= 0:
        raise Untestable("there are too many moments for their covariance to be estimated")
    f_ratio = t_squared * denominator_freedom / (covariance_freedom * degrees_of_freedom)
    return float(fdtrc(degrees_of_freedom, denominator_freedom, f_ratio))

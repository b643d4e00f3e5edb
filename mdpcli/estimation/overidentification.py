"""Test whether the gaps that a fit of moments leaves are larger than chance would explain.

The fit weights each gap by its own standard error and ignores the targets' correlations. So the
sum of squared gaps is not chi-squared, as it would be under the efficient weighting. The test here
holds for any weighting. To first order, the gaps that remain are the part of the targets' error
that no change in the unknowns can absorb, and that part is measured against its own covariance.
With independent targets, the statistic is the sum of squared gaps after all.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.targets import RESAMPLES, Targets

# A combination of gaps has a variance near 1. With less than this it has none but for rounding,
# as when shares that sum to one are all listed.
_MIN_VARIANCE = 1e-10
# The model should match such a combination exactly. This many standard errors allow for rounding.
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
    uncorrelated_gaps = gaps @ combinations @ rotation

    varies = variances > _MIN_VARIANCE
    if (np.abs(uncorrelated_gaps[~varies]) > _MAX_GAP_WITHOUT_VARIANCE).any():
        raise Untestable("the model misses a combination of moments that never varies in the data")
    if not varies.any():
        raise Untestable("the extra moments only repeat the others")

    statistic = float((uncorrelated_gaps[varies] ** 2 / variances[varies]).sum())
    degrees_of_freedom = int(varies.sum())
    p_value = _p_value(statistic, degrees_of_freedom, targets.independent_units)
    return GapTest(statistic, degrees_of_freedom, p_value)


def _p_value(statistic: float, degrees_of_freedom: int, independent_units: int | None) -> float:
    """Return the probability of a larger statistic, if the model is right.

    Given standard errors are taken as exact, so the statistic is chi-squared. A covariance from
    data is itself uncertain, and chi-squared would reject too often when there are few ids. So
    Hotelling's T-squared distribution is used, which is a multiple of an F distribution.
    """
    from scipy.special import chdtrc, fdtrc

    if independent_units is None:
        return float(chdtrc(degrees_of_freedom, statistic))
    # A bootstrap's variances are too small by the factor (n - 1) / n.
    t_squared = statistic * (independent_units - 1) / independent_units
    # The covariance errs because the units are few, and because the resamples are. These add.
    covariance_freedom = 1 / (1 / (independent_units - 1) + 1 / (RESAMPLES - 1))
    denominator_freedom = covariance_freedom - degrees_of_freedom + 1
    if denominator_freedom <= 0:
        raise Untestable("there are too many moments for their covariance to be estimated")
    f_ratio = t_squared * denominator_freedom / (covariance_freedom * degrees_of_freedom)
    return float(fdtrc(degrees_of_freedom, denominator_freedom, f_ratio))

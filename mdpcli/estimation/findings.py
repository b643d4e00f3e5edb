"""What an estimation found, as plain records for its tables, sentences and files.

A fit maximises a likelihood, or else brings the model's moments near to *targets*. A *gap* is a
moment's value in the model minus its target, after scaling. `se` is short for standard error.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.estimation.fitting import Fitting
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Matching
from mdpcli.estimation.overidentification import GapTest

# A 95% confidence interval reaches this many standard errors to each side of the estimate.
_HALF_WIDTH_95 = 1.959964


class Estimate(NamedTuple):
    """One estimated number. The fields are the columns of `estimates.csv`."""

    unknown: str
    estimate: float
    standard_error: float | None = None  # None if it could not be found
    low_95: float | None = None
    high_95: float | None = None


class MomentFit(NamedTuple):
    """One moment at the estimates. The fields are its keys in `estimates.json`."""

    target: float
    model: float
    gap: float  # model - target, in standard errors or else relative to the target
    se: float | None  # the target's standard error; None unless every target has one
    rows: int | None  # how many rows of data the target is from; None if the config gives it


class Findings(NamedTuple):
    estimates: list[Estimate]
    converged: bool
    standard_errors_by: str | None  # the method's name; None if there are no standard errors
    observations: int | None
    starts: int  # how many starting points were searched from
    starts_agreeing: int  # how many of those searches reached these estimates
    log_likelihood: float | None  # None for a fit of moments
    # The rest is empty or None for a likelihood.
    moments: dict[str, MomentFit]
    objective: float | None  # the sum of the squared gaps
    gap_test: GapTest | None  # of the overidentifying restrictions
    # If moments outnumber unknowns but the test failed, the reason, worded to follow "because".
    why_no_gap_test: str | None
    has_given_se: bool  # whether the config gives an `se` for any target


def _estimates(fitting: Fitting) -> list[Estimate]:
    values = fitting.coordinates.entries(fitting.fit.x).tolist()
    estimates = []
    for index, (name, value) in enumerate(zip(fitting.coordinates.names, values, strict=True)):
        variance = np.nan if fitting.covariance is None else fitting.covariance[index, index]
        if variance >= 0:  # false for NaN, which marks an estimate that has no standard error
            error = float(np.sqrt(variance))
            half_width = _HALF_WIDTH_95 * error
            estimates.append(Estimate(name, value, error, value - half_width, value + half_width))
        else:
            estimates.append(Estimate(name, value))
    return estimates


def _moment_fits(fitting: Fitting, matching: Matching) -> dict[str, MomentFit]:
    targets = matching.targets
    model_values = matching.moments(fitting.fit.x)
    gaps = (model_values - targets.values) / targets.gap_divisors
    return {
        text: MomentFit(
            target=float(targets.values[index]),
            model=float(model_values[index]),
            gap=float(gaps[index]),
            se=None if targets.covariance is None else float(targets.scales[index]),
            rows=None if targets.rows_used is None else targets.rows_used[index],
        )
        for index, text in enumerate(matching.fitted_moments.texts)
    }


def _method_of_standard_errors(fitting: Fitting) -> str | None:
    settings = fitting.settings
    if fitting.covariance is None:
        return None
    if settings.moments:
        return "moments"
    if settings.draws:  # the number of bootstrap resamples
        return "bootstrap"
    return str(settings.standard_errors or "outer_product")


def findings_of(fitting: Fitting) -> Findings:
    moments: dict[str, MomentFit] = {}
    log_likelihood = None
    sum_of_squares = None
    observations: int | None
    if isinstance(fitting.objective, Likelihood):
        log_likelihood = -fitting.fit.value
        observations = int(fitting.objective.counts.sum())
    else:
        moments = _moment_fits(fitting, fitting.objective)
        gaps = np.array([moment.gap for moment in moments.values()])
        sum_of_squares = float(gaps @ gaps)
        observations = fitting.objective.targets.observations

    written_targets = (fitting.settings.moments or {}).values()
    return Findings(
        estimates=_estimates(fitting),
        converged=fitting.fit.converged and fitting.solution.converged,
        standard_errors_by=_method_of_standard_errors(fitting),
        observations=observations,
        starts=fitting.settings.starts,
        starts_agreeing=fitting.starts_agreeing,
        log_likelihood=log_likelihood,
        moments=moments,
        objective=sum_of_squares,
        gap_test=fitting.gap_test,
        why_no_gap_test=fitting.why_no_gap_test,
        has_given_se=any(target is not None and target.se for target in written_targets),
    )

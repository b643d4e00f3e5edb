"""Carry out an estimation: read the evidence, search for the best fit, and find its covariance.

The *evidence* is either data for a likelihood, as *cells* (distinct rows with their counts), or
*targets* for moments. A *gap* is (model's moment - target) / the target's standard error.

The *entries* are the estimated numbers that the user sees. The *coordinates*, in the vector `x`,
are the entries without the last probability of each list. A covariance is of the entries.
The *directions* are the independent ways in which the estimates are free to move, scaled so that
the objective's *curvature* (its approximate Hessian) is the identity along them.

`OutOfReach` is raised where the model is invalid or cannot be solved.
"""

from dataclasses import replace

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.evidence import check_section, find_possible_start, gather
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Matching
from mdpcli.estimation.optimiser import Fit, minimise, slopes_at_right_scale
from mdpcli.estimation.overidentification import GapTest, Untestable, compute_gap_test
from mdpcli.estimation.precision import Precision
from mdpcli.estimation.runs import UNKNOWN_FRACTION, Run, Runner, objective_for
from mdpcli.estimation.tally import Cells
from mdpcli.estimation.targets import Targets
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach

# Each of these is combined with the user's seed, to give an independent stream of random numbers.
_STREAM_OF_STARTS = 0
_STREAM_OF_BOOTSTRAP = 1

# The remaining constants are rules of thumb.
# Two starts fit equally well if their objectives differ by at most this.
_SAME_FIT = 1e-3
# Two starts agree if the squared distance between their estimates, in standard errors, is less.
_SAME_ESTIMATES = 0.1
# A bootstrap gives standard errors only if at least this fraction of its resamples converge.
_MIN_CONVERGED_FRACTION = 0.5
# Along the directions, the information matrix should have eigenvalues near 1. An eigenvalue below
# this means that the likelihood is flat.
_MIN_INFORMATION = 1e-6


class Fitting:
    """A finished estimation. Making one does all the work."""

    def __init__(self, problem: Problem, runner: Runner) -> None:
        self._problem = problem
        self._runner = runner
        self.settings, self.coordinates = check_section(problem)

        runner.progress("reading the data", UNKNOWN_FRACTION)
        self.evidence = gather(problem, self.settings, len(self.coordinates.start))
        self.warnings = list(self.evidence.warnings)

        # `trials` solves the model at each point tried, and calls `observe` before every solve.
        self.objective, self.trials = objective_for(
            problem, self.coordinates, self.evidence.content
        )
        self.trials.observe = lambda: runner.progress(
            f"solve {self.trials.solves:,}", UNKNOWN_FRACTION
        )
        self.starts_agreeing = 1
        self.fit = self._fit_once() if self.settings.starts == 1 else self._fit_from_many_starts()
        if not self.fit.converged:
            self.warnings.insert(0, self._explain_failure())

        self.covariance: Array | None = None
        self.gap_test: GapTest | None = None
        self.why_no_gap_test: str | None = None  # the reason, if the test applies but is impossible
        self._assess_precision()
        self.solution = self.trials.solve(self.coordinates.values(self.fit.x))

    def _first_start(self) -> Array:
        if isinstance(self.objective, Matching):
            return np.asarray(self.coordinates.start)
        return find_possible_start(self._problem, self.objective, self.coordinates, self.evidence)

    def _fit_once(self) -> Fit:
        try:
            return minimise(self.objective, self.coordinates, self._first_start())
        except OutOfReach as error:
            raise InputError(f"at the start, {error}", "estimate.unknowns") from None

    def _fit_from_many_starts(self) -> Fit:
        """Return the best fit, and warn if the starts disagree."""
        count = self.settings.starts
        try:
            starts = [self._first_start()]
        except OutOfReach:
            starts = [self.coordinates.start]  # its run will fail, and be counted as such
        random = np.random.default_rng([_STREAM_OF_STARTS, self.settings.seed])
        starts += [self.coordinates.draw(random) for _ in range(count - 1)]
        runs = [
            self._make_run(f"start_{number}", start, self.evidence.content)
            for number, start in enumerate(starts)
        ]
        fits = self._runner.fits(runs, "start")
        if not fits:
            raise InputError(f"no start can be used: {self._runner.errors[0]}", "estimate.unknowns")

        lowest = min(fit.value for fit in fits)
        good_fits = [fit for fit in fits if fit.value <= lowest + _SAME_FIT]
        # Prefer a fit that converged, and among those the lowest objective.
        best = min(good_fits, key=lambda fit: (not fit.converged, fit.value))
        curvature = slopes_at_right_scale(self.objective, self.coordinates, best.x).curvature
        squared_distances = [(fit.x - best.x) @ curvature @ (fit.x - best.x) for fit in good_fits]
        agreeing_count = int(np.count_nonzero(np.array(squared_distances) < _SAME_ESTIMATES))
        if agreeing_count < count:
            self.warnings.append(
                f"the starts disagree: of {count}, {agreeing_count} reached these estimates, "
                f"{len(good_fits) - agreeing_count} fit as well elsewhere, "
                f"{len(fits) - len(good_fits)} fit worse, and {count - len(fits)} could not be used"
            )
        self.starts_agreeing = agreeing_count
        return best

    def _make_run(self, name: str, start: Array, evidence: Cells | Targets) -> Run:
        """Return a search as a task that another process can do."""
        # The data are sent as `evidence`, so any DataFrame is removed from the config. One may be
        # in the config's raw `source`, and in its settings, from which `portable` drops it.
        config = self._problem.config
        content = {key: part for key, part in config.source.content.items() if key != "estimate"}
        source = replace(config.source, content=content)
        config = replace(config, estimate=self.settings.portable(), source=source)
        return Run(config, name, evidence, start, threads=self._runner.threads)

    def _explain_failure(self) -> str:
        """Return the warning that the search did not converge, with the likeliest remedy."""
        is_bounded = np.isfinite(self.coordinates.low) & np.isfinite(self.coordinates.high)
        if self.fit.obstacle:  # why the model could not be used at some point that was tried
            advice = "narrow the bounds" if is_bounded.all() else "give bounds"
            remedy = f"it ran into values that cannot be used ({self.fit.obstacle}), so {advice}"
        elif isinstance(self.objective, Matching) and not self.objective.is_smooth:
            remedy = (
                "moments of a discrete choice jump, so smooth them with `choice: continuous`, an "
                "action with `continuous: true`, or a `taste_shock` on that choice"
            )
        elif is_bounded.all():
            remedy = "try other starts"
        else:
            remedy = "give bounds, or try other starts"
        return f"the optimiser did not converge, so there are no standard errors; {remedy}"

    def _assess_precision(self) -> None:
        """Find the covariance and test the gaps, as far as that can be done."""
        x = self.fit.x
        precision = None
        try:
            slopes = slopes_at_right_scale(self.objective, self.coordinates, x)
            precision = Precision(self.coordinates, x, slopes.curvature)
            self.warnings += precision.warnings()
            if self.fit.converged:
                self.covariance = self._covariance(precision)
        except OutOfReach as error:
            self.warnings.append(f"there are no standard errors, as near the estimates {error}")
        if isinstance(self.objective, Matching):
            try:
                self.gap_test = self._test_gaps(self.objective, precision)
            except Untestable as reason:
                self.why_no_gap_test = str(reason)

    def _test_gaps(self, matching: Matching, precision: Precision | None) -> GapTest | None:
        """Return the test of the gaps, or None if the moments do not outnumber the unknowns."""
        x = self.fit.x
        if len(matching.targets.values) <= len(x):
            return None
        if matching.targets.covariance is None:
            raise Untestable("not every target has a standard error; give each an `se`")
        if precision is None or not self.fit.converged:
            raise Untestable("the optimiser did not converge")
        jacobian = matching.jacobian(x) @ precision.directions
        return compute_gap_test(matching.gaps(x), jacobian, matching.targets)

    def _covariance(self, precision: Precision) -> Array | None:
        if isinstance(self.objective, Matching):
            return self._covariance_from_moments(self.objective, precision)
        if self.settings.draws:
            return self._covariance_by_bootstrap(precision)
        return self._covariance_from_scores(self.objective, precision)

    def _covariance_from_moments(self, matching: Matching, precision: Precision) -> Array | None:
        """Return the sandwich covariance, or None if some target has no standard error.

        With J the gaps' Jacobian and S their covariance, it is inv(J'J) J' S J inv(J'J). Along
        the directions J'J is the identity, which leaves J' S J.
        """
        targets = matching.targets
        if targets.covariance is None:
            return None
        # (moment, direction): how far the estimates move when a target does
        sensitivity = matching.jacobian(self.fit.x) @ precision.directions / targets.scales[:, None]
        return precision.covariance_of_entries(sensitivity.T @ targets.covariance @ sensitivity)

    def _covariance_from_scores(self, likelihood: Likelihood, precision: Precision) -> Array:
        """Return the inverse of the information matrix, or the sandwich clustered by id.

        A *score* is the gradient of one row's log-likelihood.
        """
        kind = self.settings.standard_errors or "outer_product"
        scores = likelihood.scores(self.fit.x) @ precision.directions  # (cell, direction)
        if kind == "outer_product":
            weighted_scores = scores * likelihood.counts[:, None]
            information = np.einsum("ki,kj->ij", weighted_scores, scores)  # a sum over cells
        else:
            information = precision.hessian(likelihood)
        if (np.linalg.eigvalsh(information) < _MIN_INFORMATION).any():
            raise OutOfReach("the likelihood is flat; the data may predict some choices perfectly")

        covariance = np.linalg.inv(information)
        clusters = self.evidence.clusters
        if kind == "clustered" and clusters:
            influences = clusters.totals(scores) @ covariance  # (id, direction)
            id_count = clusters.size
            covariance = influences.T @ influences * id_count / (id_count - 1)
        return precision.covariance_of_entries(covariance)

    def _covariance_by_bootstrap(self, precision: Precision) -> Array | None:
        """Return the covariance of the estimates across resamples of the ids."""
        cells = self.evidence.content
        clusters = self.evidence.clusters
        assert isinstance(cells, Cells) and clusters
        count = self.settings.draws
        random = np.random.default_rng([_STREAM_OF_BOOTSTRAP, self.settings.seed])
        runs = []
        for number in range(count):
            resample = cells._replace(counts=clusters.resample(random))
            runs.append(self._make_run(f"draw_{number}", self.fit.x, resample))
        fits = [fit for fit in self._runner.fits(runs, "bootstrap draw") if fit.converged]

        has_enough = len(fits) >= _MIN_CONVERGED_FRACTION * count
        if len(fits) < count:
            cause = f" ({self._runner.errors[-1]})" if self._runner.errors else ""
            consequence = "are left out" if has_enough else "there are no standard errors"
            self.warnings.append(
                f"{count - len(fits)} of the {count} bootstrap draws did not converge{cause}, "
                f"and {consequence}"
            )
        if not has_enough:
            return None
        resampled_estimates = [self.coordinates.entries(fit.x) for fit in fits]
        covariance = np.atleast_2d(np.cov(resampled_estimates, rowvar=False))
        return precision.with_nan_where_undefined(covariance)

"""From a config and its evidence to estimates, with their covariance and what is to be said."""

from dataclasses import replace

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.evidence import check_section, gather, possible_start
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Matching
from mdpcli.estimation.optimiser import Fit, minimise
from mdpcli.estimation.precision import Precision
from mdpcli.estimation.runs import Run, Runner, objective_for
from mdpcli.estimation.tally import Cells
from mdpcli.problems.problem import Problem
from mdpcli.solving.trials import OutOfReach

_SAME_FIT = 1e-3  # a difference in the objective
_STARTS, _DRAWS = range(2)  # streams of random numbers


class Fitting:
    def __init__(self, problem: Problem, runner: Runner) -> None:
        self._problem, self._runner = problem, runner
        self.settings, self.coordinates = check_section(problem)
        runner.progress("reading the data", None)
        self.evidence = gather(problem, self.settings, len(self.coordinates.start))
        self.warnings, self.agreeing = list(self.evidence.warnings), 1
        self.objective, self.trials = objective_for(
            problem, self.coordinates, self.evidence.content
        )
        self.trials.observe = lambda: runner.progress(f"solve {self.trials.solves:,}", None)
        self.fit = self._best_fit()
        x = self.fit.x
        try:
            self.precision = Precision.at(self.coordinates, x, self.objective.slopes(x)[1])
            self.warnings += self.precision.warnings(x)
            self.covariance = self._covariance(x) if self.fit.converged else None
        except OutOfReach as error:
            self.covariance = None
            self.warnings.append(f"there are no standard errors, as near the estimates {error}")
        if not self.fit.converged:
            self.warnings.insert(0, self._why_not())
        self.solution = self.trials.solve(self.coordinates.values(x))

    def _why_not(self) -> str:
        remedy = "give bounds, or try other starts"
        if self.fit.obstacle:
            remedy = f"it ran into values that cannot be used ({self.fit.obstacle}), so give bounds"
        elif isinstance(self.objective, Matching) and not self.objective.is_smooth:
            remedy = (
                "moments of a discrete choice jump, so smooth them with `choice: continuous`, a "
                "refined action or a `taste_shock`"
            )
        return f"the optimiser did not converge, so there are no standard errors; {remedy}"

    def _run(self, name: str, start: Array, counts: Array | None = None) -> Run:
        content, config = self.evidence.content, self._problem.config
        if counts is not None and isinstance(content, Cells):
            content = content._replace(counts=counts)
        # The data go with it as cells, and not as they were given.
        content_left = {k: part for k, part in config.source.content.items() if k != "estimate"}
        source = replace(config.source, content=content_left)
        config = replace(config, estimate=self.settings.portable(), source=source)
        return Run(config, name, content, start, threads=self._runner.threads)

    def _best_fit(self) -> Fit:
        coordinates, start, count = self.coordinates, self.coordinates.start, self.settings.starts
        try:
            if isinstance(self.objective, Likelihood):
                start = possible_start(self._problem, self.objective, coordinates, self.evidence)
            if count == 1:
                return minimise(self.objective, coordinates, start)
        except OutOfReach as error:
            if count == 1:
                raise InputError(f"at the start, {error}", "estimate.unknowns") from None
        random = np.random.default_rng([_STARTS, self.settings.seed])
        starts = [start, *(coordinates.drawn(random) for _ in range(count - 1))]
        runs = [self._run(f"start_{k}", x) for k, x in enumerate(starts)]
        if not (fits := [fit for fit in self._runner.fits(runs, "start") if fit]):
            raise InputError(f"no start can be used: {self._runner.errors[0]}", "estimate.unknowns")
        least = min(fit.value for fit in fits)
        near = [fit for fit in fits if fit.value <= least + _SAME_FIT]
        best = min(near, key=lambda fit: (not fit.converged, fit.value))
        curvature = self.objective.slopes(best.x)[1]
        self.agreeing = sum(bool((f.x - best.x) @ curvature @ (f.x - best.x) < 0.1) for f in near)
        if self.agreeing < count:
            self.warnings.append(
                f"the starts disagree: of {count}, {self.agreeing} reached these estimates, "
                f"{len(near) - self.agreeing} fit as well elsewhere, {len(fits) - len(near)} fit "
                f"worse, and {count - len(fits)} could not be used"
            )
        return best

    def _covariance(self, x: Array) -> Array | None:
        precision, objective, kind = self.precision, self.objective, self.settings.standard_errors
        if isinstance(objective, Matching):
            if (covariance := objective.targets.covariance) is None:
                return None
            pull = objective.jacobian(x) @ precision.directions / objective.targets.scales[:, None]
            return precision.covariance(pull.T @ covariance @ pull)
        if self.settings.draws:
            return self._by_bootstrap(x)
        scores = objective.scores(x) @ precision.directions
        if kind in (None, "outer_product"):
            curvature = np.einsum("ki,kj->ij", scores * objective.counts[:, None], scores)
        else:
            curvature = precision.hessian(objective, x)
        if np.linalg.eigvalsh(curvature).min(initial=1) < 1e-6:
            raise OutOfReach("the likelihood is flat; the data may predict some choices perfectly")
        inverse = np.linalg.inv(curvature)
        if kind == "clustered" and (clusters := self.evidence.clusters):
            totals = clusters.totals(scores) @ inverse
            inverse = totals.T @ totals * clusters.size / (clusters.size - 1)
        return precision.covariance(inverse)

    def _by_bootstrap(self, x: Array) -> Array | None:
        clusters, count = self.evidence.clusters, self.settings.draws
        assert clusters
        random = np.random.default_rng([_DRAWS, self.settings.seed])
        runs = [self._run(f"draw_{k}", x, clusters.resampled(random)) for k in range(count)]
        fits = [fit for fit in self._runner.fits(runs, "bootstrap draw") if fit and fit.converged]
        if len(fits) < count:
            cause = f" ({self._runner.errors[-1]})" if self._runner.errors else ""
            self.warnings.append(
                f"{count - len(fits)} of the {count} bootstrap draws did not converge{cause}, and "
                + ("are left out" if len(fits) >= count / 2 else "there are no standard errors")
            )
        if len(fits) < count / 2:
            return None
        draws = [self.coordinates.entries(fit.x) for fit in fits]
        return self.precision.claimed(np.atleast_2d(np.cov(draws, rowvar=False)))

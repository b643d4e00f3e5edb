"""The objective for fitting moments: half the sum of the squared gaps.

A *gap* is the model's moment less its target, divided by the target's standard error. The model's
moments come from its exact distribution, so they have no simulation noise.

Throughout, `x` is the vector of the unknowns' free coordinates. A *probe* is a change in `x` along
which a derivative is taken. It is scaled to its unknown: if that is near 200, the probe changes it
by about 200. `OutOfReach` is raised if the model cannot be used at `x`.
"""

from contextlib import suppress

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.fitted_moments import FittedMoments
from mdpcli.estimation.optimiser import Slopes
from mdpcli.estimation.targets import Targets
from mdpcli.solving.trials import OutOfReach, Trials
from mdpcli.statistics.population import Population

# A finite difference steps by this fraction of a probe. It is a rule of thumb.
_SMOOTH_STEP = 1e-4
# Moments that move in jumps need this longer step, to cover several jumps. It is a rule of thumb.
_COARSE_STEP = 1e-2
# If no moment changes by more than this fraction of itself, the change is taken for solver error.
_MIN_EFFECT = 1e-9


class Matching:
    """The distance between a model's moments and their targets, as a function of the unknowns."""

    def __init__(self, trials: Trials, coordinates: Coordinates, targets: Targets) -> None:
        problem = trials.variations.base
        self.targets = targets
        self.fitted_moments = FittedMoments(problem)
        # A discrete choice that has no taste shock jumps as the unknowns change, and so do moments.
        self.is_smooth = problem.config.model.has_smooth_policy
        self._trials = trials
        self._coordinates = coordinates
        self._moments_by_point: dict[bytes, Array] = {}

    def moments(self, x: Array) -> Array:
        """Return the model's moments, of shape (moment,). Each point is solved only once."""
        point = x.tobytes()
        if point not in self._moments_by_point:
            solution = self._trials.solve(self._coordinates.values(x))
            population = Population(solution, self._trials.distribution(solution))

            def population_for(statistic_name: str) -> Population:
                # In data, each statistic has its own rows. In the model, all share one population.
                return population

            statistics = self.fitted_moments.statistic_values(population_for)
            self._moments_by_point[point] = self.fitted_moments.moment_values(statistics)
        return self._moments_by_point[point]

    def gaps(self, x: Array) -> Array:
        """Return the gaps, of shape (moment,)."""
        return np.asarray((self.moments(x) - self.targets.values) / self.targets.scales)

    def value(self, x: Array) -> float:
        """Return half the sum of the squared gaps."""
        return float((self.gaps(x) ** 2).sum() / 2)

    def slopes(self, x: Array) -> Slopes:
        """Return the gradient, and the Gauss-Newton approximation to the Hessian."""
        jacobian = self.jacobian(x)
        return Slopes(gradient=self.gaps(x) @ jacobian, curvature=jacobian.T @ jacobian)

    def jacobian(self, x: Array) -> Array:
        """Return the derivatives of the gaps, of shape (moment, coordinate)."""
        statistics = self.fitted_moments.statistics.values()
        has_quantile = any(statistic.kind == "quantile" for statistic in statistics)
        moves_in_jumps = has_quantile or not self.is_smooth
        step = _COARSE_STEP if moves_in_jumps else _SMOOTH_STEP
        probes = self._coordinates.probes(x)  # (probe, coordinate)
        along_probes = np.array([self._derivative(x, probe, step) for probe in probes])
        # By the chain rule, `along_probes`, of shape (probe, moment), equals `probes @ jacobian.T`.
        # There are as many probes as coordinates, so that equation can be solved for the Jacobian.
        transposed_jacobian = np.linalg.solve(probes, along_probes)
        return np.asarray(transposed_jacobian.T)

    def _derivative(self, x: Array, probe: Array, step: float) -> Array:
        """Return the gaps' derivative along a probe, by a central difference if possible."""
        moments_by_offset: dict[float, Array] = {}
        for sign in self._coordinates.feasible_signs(x, step * probe):
            with suppress(OutOfReach):
                moments_by_offset[sign * step] = self.moments(x + sign * step * probe)
        if not moments_by_offset:
            raise OutOfReach("the model cannot be solved on either side of these values")
        if len(moments_by_offset) == 1:  # so take a one-sided difference
            moments_by_offset[0.0] = self.moments(x)

        (first_offset, first_moments), (second_offset, second_moments) = moments_by_offset.items()
        change = first_moments - second_moments
        has_changed = np.abs(change) > _MIN_EFFECT * np.abs(first_moments)
        if not has_changed.any():
            return np.zeros(len(change))
        return np.asarray(change / (first_offset - second_offset) / self.targets.scales)

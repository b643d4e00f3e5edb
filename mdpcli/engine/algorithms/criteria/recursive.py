"""The criterion of Epstein-Zin utility, whose error is bracketed by two multiples of v.

The continuation value h is the logarithm of the certainty equivalent of the next values v. In
logarithms, a Bellman step never increases the distance between two functions. So we try to
*bracket* the solution between the two *ends* `h - margin` and `h + margin`, for a constant margin.
An end is verified if a few steps from it move every entry towards h.

The *residual* is the change that a step makes to h. `T.p` is the power of consumption in utility,
which is `1 - 1/ies`, and `T.duration` takes the place of `1/(1 - beta)`.
"""

import numpy as np

from mdpcli.engine.algorithms.bound import Estimate, require_finite, step_rounding
from mdpcli.engine.algorithms.criteria.bracket import Bracketed, middle_of_bracket
from mdpcli.engine.algorithms.criteria.discounted import BackwardStep, Step
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.preferences import EpsteinZin, require_powers
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import Array

# The multiples of the suggested margin that are tried in turn. They are rules of thumb.
_WIDENINGS = (1.5, 8.0, 100.0, 1e4)
# The most steps that an end is given to move towards h. This is a rule of thumb too.
_MAX_STEPS = 12
# A margin of this size in logarithms is a factor of 1e13, and so says nothing.
_MAX_MARGIN = 30.0


class Recursive(Bracketed):
    """Epstein-Zin utility, whose values are in units of consumption and so are positive."""

    T: EpsteinZin

    def start(self, initial: Array | None) -> tuple[Array, None]:
        """Return the values to start from, shaped (states,), and None for the starting policy."""
        if initial is None:
            # The usual start of 0 has no logarithm.
            return np.ones(self.T.shocks.states), None
        return initial, None

    def rough_estimate(self, step: Step) -> Estimate:
        """Predict the error bound that `verify` would give if its first try succeeded."""
        residual_margin, rounding_margin = self._suggested_margins(step)
        first_widening = _WIDENINGS[0]
        # A small margin m in logarithms is an error of about `m * v` in the value.
        error_per_margin = first_widening * step.max_abs_value
        return Estimate(
            value=step.value,
            shift=0.0,
            half_width=error_per_margin * residual_margin,
            rounding=error_per_margin * rounding_margin,
            is_verified=False,
        )

    def verify(self, step: Step) -> Estimate | None:
        """Try ever wider brackets, and return the middle of the first that holds, or None."""
        residual_margin, rounding_margin = self._suggested_margins(step)
        for widening in _WIDENINGS:
            margin = widening * (residual_margin + rounding_margin)
            if margin > _MAX_MARGIN:
                break
            low = self._verified_end(step.before, -margin)
            if low is None:
                continue
            high = self._verified_end(step.before, margin)
            if high is not None:
                rounding = widening * rounding_margin * step.max_abs_value
                return middle_of_bracket(low, high, rounding)
        return None

    def backward_error(self, step: BackwardStep, later_error: Array | float) -> float:
        """Return a bound on the error of `step.value`, given one on that of the later values.

        A step never increases an error in logarithms, which is a relative error. So this date's
        relative error is the later date's, plus the rounding of one step.
        """
        # Each bound is a relative error times that date's largest value, so dividing recovers it.
        later_relative_error = later_error / step.later_value.max()
        # The step rounds both the values that it reads and those that it computes.
        rounding = max(
            self._relative_rounding(step.T, step.value),
            self._relative_rounding(step.T, step.later_value),
        )
        relative_error = later_relative_error + rounding
        return float(relative_error * step.value.max())

    def _suggested_margins(self, step: Step) -> tuple[float, float]:
        """Return the margins that the residual and rounding call for, in that order."""
        change = step.residual.largest_change
        require_finite(change)
        duration = self.T.duration
        residual_margin = duration * change
        rounding_margin = 2 * duration * self._relative_rounding(self.T, step.value)
        return residual_margin, rounding_margin

    def _verified_end(self, h: Array, margin: float) -> Array | None:
        """Return values beyond the solution, if steps from `h + margin` lead back towards h.

        The values lie above the solution for a positive margin, and below it for a negative one.
        Return None if the steps do not lead back.
        """
        side = np.sign(margin)
        end = h + margin
        reached = end
        rounding = 0.0
        for _ in range(_MAX_STEPS):
            value = self.T.greedy(reached).value
            if not (np.isfinite(value).all() and value.min() > 0):
                break
            reached = self.T.continuation(value)
            rounding += self._relative_rounding(self.T, value)
            inward_move = side * (end - reached)
            if inward_move.min() >= rounding:
                return np.asarray(value * (1 + side * rounding))
        return None

    def _relative_rounding(self, T: Operator, value: Array) -> float:
        """Return a step's rounding as a share of v. Refuse values beyond floating point."""
        extent = compare(value, value)  # only to find the least and the greatest value
        with np.errstate(divide="ignore", invalid="ignore"):
            extreme_logs = np.log([extent.least, extent.most])
        largest_log = float(np.abs(extreme_logs).max())
        require_powers(self.T.p, largest_log)  # raises if `value**p` is beyond floating point
        require_finite(largest_log)

        # An error in log v is a relative error in v, so we add up the sizes of what is rounded in
        # logarithms. Plain arithmetic on v counts as 1.
        arithmetic = 1
        # Going to logarithms and coming back each round a number as large as `largest_log`.
        logarithms = 2 * largest_log
        # The final p-th root divides a relative error by p. At p = 0 no root is taken.
        root = 1 / abs(self.T.p) if self.T.p != 0 else 1
        return step_rounding(T, scale=arithmetic + logarithms + root)

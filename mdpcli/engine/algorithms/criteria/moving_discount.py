"""The error bound of backward induction when the discount varies by state, action, noise or date.

Such a discount may exceed 1 at some states. The product of each date's largest discount then
explodes, although the values and their errors grow only with the expected product along the best
paths. So the error is kept for each state, and is passed back through the Bellman operator T.

That takes a second step on each date. It is needless if the discount varies only with the date and
the noise, since its mean is then the same along every path.
"""

import numpy as np

from mdpcli.engine.algorithms.bound import step_rounding
from mdpcli.engine.algorithms.criteria.discounted import BackwardStep, Criterion
from mdpcli.engine.runtime import Array

# The proof in `_error_by_state` involves the rounding of three steps: twice that of the step which
# gave the values, and once that of the step from the raised values.
_ROUNDINGS = 3


class MovingDiscountToHorizon(Criterion):
    """The expected sum of rewards up to a horizon, with the discounts inside the probabilities."""

    def backward_error(self, step: BackwardStep, later_error: Array | float) -> Array | float:
        """Return a bound on the error of `step.value`, by state or as one number for all states."""
        discount = step.T.common_discount()
        # Errors that already differ by state would be overstated by the largest of them.
        if discount is None or isinstance(later_error, np.ndarray):
            return self._error_by_state(step, later_error)
        # A discount above 1 magnifies the rounding in an expectation, just as it does an error.
        expectation_rounding = step_rounding(step.T, float(np.abs(step.later_value).max()))
        return discount * (later_error + expectation_rounding) + self._backward_rounding(step)

    def _error_by_state(self, step: BackwardStep, later_error: Array | float) -> Array:
        """Return a bound on the error of `step.value` at each state.

        Let the later values w be wrong by at most e. T is monotone, so the true values lie between
        `T(w - e)` and `T(w + e)`. T is also convex, so `T w - T(w - e) <= T(w + e) - T w`. One more
        step, from the *raised* values `w + e`, therefore bounds the error on both sides.
        """
        rounding = self._backward_rounding(step)
        relative_rounding = step_rounding(step.T, scale=1.0)
        expectation_rounding = relative_rounding * np.abs(step.later_value)
        raised = step.later_value + (later_error + _ROUNDINGS * expectation_rounding)
        inherited = np.abs(step.apply(step.T, raised) - step.value)
        return np.asarray(inherited + _ROUNDINGS * rounding)

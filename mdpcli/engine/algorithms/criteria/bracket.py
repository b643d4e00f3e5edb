"""The base class of criteria whose error bound is a *bracket*, which takes work to verify.

If the Bellman operator T is monotone, `T low >= low` and `T high <= high`, then the solution lies
between `low` and `high`, which are called a bracket. One is sought once the residual `Tv - v`
suggests that it will meet the tolerance, and when the solve stops. Until then the error bound is
infinite.

An `Estimate` splits its bound into `half_width`, which more iterations can remove, and `rounding`,
which they cannot.
"""

from abc import ABC, abstractmethod

from mdpcli.engine.algorithms.bound import Estimate, require_finite
from mdpcli.engine.algorithms.criteria.discounted import Answer, Criterion, Step
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import EPSILON, Array

# A `half_width` within this many times `rounding` may never get smaller, so a bracket is then
# sought whatever the tolerance. The figure is a rule of thumb.
_NEAR_ROUNDING = 100
# This replaces a `rounding` of zero, because the stall detector divides by it.
_MIN_ROUNDING = 1e-300


def middle_of_bracket(low: Array, high: Array, rounding: float) -> Estimate:
    """Return the estimate midway between the ends of a bracket, which are arrays by state.

    Of the error bound, at most `rounding` is counted as the part that no iteration can remove.
    """
    middle = (low + high) / 2
    rounding_of_middle = 2 * EPSILON * abs(middle).max()
    bound = float((high - low).max() / 2 + rounding_of_middle)
    require_finite(bound)
    return Estimate(
        value=middle,
        shift=0.0,
        half_width=max(0.0, bound - rounding),
        rounding=min(bound, rounding) or _MIN_ROUNDING,
    )


class Bracketed(Criterion, ABC):
    """Decides when to seek a bracket. A subclass says how, in `rough_estimate` and `verify`."""

    is_discounted = False

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        super().__init__(T, tol)
        self._max_error_to_verify = tol
        self._last_step: Step | None = None

    @abstractmethod
    def rough_estimate(self, step: Step) -> Estimate:
        """Return the estimate that the residual suggests, which may be verified already."""

    @abstractmethod
    def verify(self, step: Step) -> Estimate | None:
        """Return an estimate with a true bound, or None if no bracket can be found."""

    def estimate(self, step: Step) -> Estimate:
        self._last_step = step
        rough = self.rough_estimate(step)
        threshold = max(self._max_error_to_verify, _NEAR_ROUNDING * rough.rounding)
        if rough.is_verified or rough.half_width > threshold:
            return rough
        self._max_error_to_verify = rough.half_width / 2  # try again only after real progress
        return self.verify(step) or rough

    def finish(self, answer: Answer, may_take_time: bool) -> Answer:
        """Try once more for a bracket, if the answer has none."""
        if answer.estimate.is_verified or not may_take_time:
            return answer
        assert self._last_step is not None
        estimate = self.verify(self._last_step) or answer.estimate
        return Answer(estimate, answer.T_sigma)

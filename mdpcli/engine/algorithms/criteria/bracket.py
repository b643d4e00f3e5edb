"""Criteria whose bound is a bracket, which takes work to verify.

If `T l >= l` and `T u <= u`, and T is monotone, v* lies between l and u. That is tried once the
residual suggests that it will meet the tolerance, and when the solve stops. Until then the bound is
infinite.
"""

from abc import ABC, abstractmethod

from mdpcli.engine.algorithms.bound import Estimate, require_finite
from mdpcli.engine.algorithms.criteria.discounted import Criterion, Step
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import EPSILON, Array


def middle_of(low: Array, high: Array, rounding: float) -> Estimate:
    """`rounding` is the part of the bracket's half-width that no iteration can remove."""
    middle = (low + high) / 2
    half = float((high - low).max() / 2 + 2 * EPSILON * abs(middle).max())
    require_finite(half)
    return Estimate(middle, 0.0, max(0.0, half - rounding), min(half, rounding) or 1e-300)


class Bracketed(Criterion, ABC):
    is_discounted = False

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        super().__init__(T, tol)
        self._worth_trying, self._step = tol, list[Step]()

    @abstractmethod
    def guessed(self, step: Step) -> Estimate:
        """What the residual suggests, which may be verified already."""

    @abstractmethod
    def verified(self, step: Step) -> Estimate | None: ...

    def estimate(self, step: Step) -> Estimate:
        self._step[:], guess = [step], self.guessed(step)
        if guess.is_verified or guess.band > max(self._worth_trying, 100 * guess.rounding):
            return guess
        self._worth_trying = guess.band / 2
        return self.verified(step) or guess

    def concluded(
        self, estimate: Estimate, T_sigma: PolicyOperator, may_work: bool
    ) -> tuple[Estimate, PolicyOperator]:
        if may_work and not estimate.is_verified:
            estimate = self.verified(self._step[0]) or estimate
        return estimate, T_sigma

"""Epstein-Zin utility, bracketed by multiples of v.

The continuation value is in logarithms, where a step moves no two functions further apart. So the
bracket is h plus and minus a constant. It is verified if some steps from each end move it inwards.
"""

import numpy as np

from mdpcli.engine.algorithms.bound import Estimate, require_finite, step_rounding
from mdpcli.engine.algorithms.criteria.bracket import Bracketed, middle_of
from mdpcli.engine.algorithms.criteria.discounted import BackwardStep, Step
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.preferences import EpsteinZin, require_powers
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import Array

_WIDENINGS = (1.5, 8.0, 100.0, 1e4)
_MOST_STEPS = 12
_WIDEST = 30.0  # in logarithms


class Recursive(Bracketed):
    T: EpsteinZin

    def start(self, given: Array | None) -> tuple[Array, None]:
        return np.ones(self.T.shocks.states) if given is None else given, None

    def _noise(self, T: Operator, value: Array) -> float:
        """A step's rounding, relative to v. Taking the p-th root magnifies it."""
        extent = compare(value, value)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = float(np.abs(np.log([extent.least, extent.most])).max())
        require_powers(self.T.p, logs)
        require_finite(logs)
        return step_rounding(T, 1 + 2 * logs + 1 / abs(self.T.p or 1))

    def _margins(self, step: Step) -> tuple[float, float]:
        """In logarithms: for the residual, and for rounding."""
        change = max(-step.residual.low, step.residual.high)
        require_finite(change)
        return self.T.duration * change, 2 * self.T.duration * self._noise(self.T, step.value)

    def guessed(self, step: Step) -> Estimate:
        band, rounding = (_WIDENINGS[0] * step.size * x for x in self._margins(step))
        return Estimate(step.value, 0.0, band, rounding, is_verified=False)

    def verified(self, step: Step) -> Estimate | None:
        change, rounding = self._margins(step)
        for widening in _WIDENINGS:
            if (margin := widening * (change + rounding)) > _WIDEST:
                break
            low = self._end(step.before, -margin)
            if low is not None and (high := self._end(step.before, margin)) is not None:
                return middle_of(low, high, widening * rounding * step.size)
        return None

    def _end(self, h: Array, margin: float) -> Array | None:
        """Values beyond v* on this side, if steps from `h + margin` lead back towards h."""
        T, side, noise = self.T, np.sign(margin), 0.0
        reached = end = h + margin
        for _ in range(_MOST_STEPS):
            value = T.greedy(reached).value
            if not (np.isfinite(value).all() and value.min() > 0):
                break
            reached, noise = T.continuation(value), noise + self._noise(T, value)
            if (side * (end - reached)).min() >= noise:
                return np.asarray(value * (1 + side * noise))
        return None

    def backward_error(self, step: BackwardStep, later_error: Array | float) -> float:
        """Relative errors do not grow."""
        T, value, later, error = step.T, step.value, step.later_value, later_error
        noise = max(self._noise(T, value), self._noise(T, later))
        return float((error / later.max() + noise) * value.max())

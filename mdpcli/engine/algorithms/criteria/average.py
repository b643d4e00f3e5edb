"""The average reward: `g + v = max r + E v`.

For any v, every state's best gain lies between the least and the greatest of `Tv - v`.

A policy with several recurrent classes has no such v of its own, so corrections to v are discounted
slightly. Those that matter then grow large, and draw the next policy to the better class.
"""

from collections.abc import Callable

import numpy as np

from mdpcli.engine.algorithms.bound import Estimate, Progress, require_finite, step_rounding
from mdpcli.engine.algorithms.criteria.discounted import Criterion, PolicyValue, Step
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import blend, compare
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError, StateError

_DAMPING = 0.3  # the share of v kept at each step, without which a periodic chain never settles
_FIRST_RATE, _LEAST_RATE = 1e-3, 1e-10  # at which corrections are discounted


def _closed(inside: Array, leaving: Callable[[Array], Array], rounds: int) -> Array | None:
    """A part of a set that cannot be left, given the chance of a step into any other set."""
    for _ in range(rounds):
        if not inside.any():
            break
        stays = inside & ~(leaving(1.0 * ~inside) > 0)
        if np.array_equal(stays, inside):
            return inside
        inside = stays
    return None


class Average(Criterion):
    is_discounted = False

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        super().__init__(T, tol)
        self._rate, self._steps, self._idle = _FIRST_RATE, 0, 0
        self._width = self._narrowest = self._checked = np.inf  # last, ever, and at the last check

    def progress(self, evaluates: bool) -> Progress:
        return Progress(100.0, evaluates)

    def estimate(self, step: Step) -> Estimate:
        low, high, *_ = residual = step.residual
        rounding = step_rounding(self.T, step.size + max(-low, high) + 1e-260)
        require_finite(low, high, rounding)
        self._steps += 1
        if residual.width > self._width / 2:
            self._rate = max(_LEAST_RATE, self._rate / 1.5)
        if self._steps >= 8 and self._steps.bit_count() == 1:
            if residual.width > max(self._checked / 2, 8 * rounding):
                self._require_one_gain(step)
            self._checked = residual.width
        self._idle = 0 if residual.width < (1 - 1e-9) * self._narrowest else self._idle + 1
        self._width, self._narrowest = residual.width, min(self._narrowest, residual.width)
        shift = -float(step.value[0])
        return Estimate(step.value, shift, residual.width / 2, rounding, residual.middle)

    def _require_one_gain(self, step: Step) -> None:
        """The same bounds hold within a set that no action leaves, and the lower one within a set
        that the policy does not leave."""
        T, shocks, gains = self.T, self.T.shocks, step.after - step.before
        low, width, rounds = step.residual.low, step.residual.width, 4 * self._steps
        poor = _closed(
            gains < low + 0.4 * width,
            lambda x: shocks.expect(T.policy_maximising(x).expect(x)),
            rounds,
        )
        if poor is None:
            return
        rich = _closed(
            gains > low + 0.6 * width, lambda x: shocks.expect(step.T_sigma.expect(x)), rounds
        )
        if rich is not None:
            first, second = (int(shocks.matrix()[[s.argmax()]].argmax()) for s in (poor, rich))
            raise StateError(
                "the best long-run average differs between states: from @ it is worse than from @, "
                f"by at least {gains[rich].min() - gains[poor].max():.3g} a period; make every "
                "state reachable from every other, or discount the future with `beta`",
                "model.criterion",
                [first, second],
            )

    def relaxed(self, v: Array | None, Tv: Array) -> Array:
        assert v is not None
        odds = _DAMPING / (1 - _DAMPING)
        return blend(Tv, odds, v, -float(Tv[0] + odds * v[0]), 1 - _DAMPING)

    def followed(self, T_sigma: PolicyOperator, v: Array, steps: int) -> Array:
        """Whole runs of steps can swap two tied policies for ever, so while the band stands still
        they are cut shorter and shorter."""
        for _ in range(steps >> self._idle % 16):
            v = self.relaxed(v, T_sigma.value(self.T.continuation(v)))
        return v

    def tangent(self, T_sigma: PolicyOperator, h: Array) -> PolicyOperator:
        return T_sigma.altered(beta=1 - self._rate)

    def evaluate(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array
    ) -> tuple[Array, float]:
        """Corrects h for as long as that narrows the residual."""
        width, tangent = np.inf, self.tangent(T_sigma, h)
        while True:
            moved = compare(image := T_sigma.follow(h, 1), h)
            if not step_rounding(self.T, moved.scale) / 8 < moved.width < 0.7 * width:
                return T_sigma.value(h), 0.0
            width = moved.width
            h = evaluator.by_gmres(tangent, h, image, moved, 1e-4, False, True)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Discounted means of the rewards, taken again and again, tend to each state's gain."""
        evaluator, shocks, gain = Evaluator(), self.T.shocks, T_sigma.reward
        scale, h = float(np.abs(gain).max()), np.zeros(shocks.post_states)
        for rate in np.geomspace(1e-4, _LEAST_RATE, 13).repeat(2):
            patient = T_sigma.altered(beta=1 - rate, reward=gain)
            found, level, _ = evaluator.value(patient, np.zeros_like(h))
            before, gain = gain, (1 - patient.beta) * (found + level)
            relative = T_sigma.altered(reward=T_sigma.reward - gain)
            if np.abs(gain - before).max() <= 1e-11 * np.abs(gain).max() + 1e-20 * scale:
                self._rate = rate
                value, _ = self.evaluate(evaluator, relative, h)
                return PolicyValue(value - value[0], gain)
        raise MDPError("this policy's chain mixes too slowly for its average to be found")

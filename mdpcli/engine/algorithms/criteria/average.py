"""The criterion of the long-run average reward, or *gain* g, which solves `g + v = max r + E v`.

Only differences in v matter, so it is kept at 0 in the first state. For any v, every state's best
gain lies between the least and the greatest of the *residual* `Tv - v`, which gives the error
bound. The *width* of a step is the distance between those two.

A policy with several recurrent classes has no such v of its own, so corrections to v are discounted
slightly. Those that matter then grow large, and draw the next policy to the better class.
"""

from collections.abc import Callable

import numpy as np

from mdpcli.engine.algorithms.bound import (
    MIN_SCALE,
    Estimate,
    StallDetector,
    require_finite,
    step_rounding,
)
from mdpcli.engine.algorithms.criteria.discounted import (
    NOMINAL_DURATION,
    Criterion,
    PolicyValue,
    Step,
)
from mdpcli.engine.algorithms.policy_evaluation import Evaluator, PolicyStep
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import blend, compare
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError, StateError

# The sizes of all these constants are rules of thumb.

# The share of v that is kept at each step, without which a periodic chain never settles.
_DAMPING = 0.3

# The rate at which corrections are discounted. It falls whenever a step fails to halve the width.
_FIRST_RATE = 1e-3
_MIN_RATE = 1e-10
_RATE_DIVISOR = 1.5

# A step is idle unless its width is below this share of the narrowest so far.
_PROGRESS_RATIO = 1 - 1e-9
# Each idle step halves the next run of policy steps. After this many, runs are whole again.
_HALVINGS_IN_A_CYCLE = 16

# Unequal gains are looked for at this step and at each doubling of it, if the width has not halved
# since, and is more than so many allowances for rounding.
_FIRST_GAIN_CHECK = 8
_MIN_ROUNDINGS_TO_CHECK = 8
# That check compares the states below the first of these shares of the width with those above the
# second. Its rounds are limited in proportion to the steps so far, and so is its cost.
_POOR_SHARE = 0.4
_RICH_SHARE = 0.6
_CHECK_ROUNDS_PER_STEP = 4

# An evaluation asks each correction to leave this share of the residual. It stops when one leaves
# more than the second share, or when the residual is this share of the allowance for rounding.
_REDUCTION = 1e-4
_STALLED_REDUCTION = 0.7
_NEGLIGIBLE_SHARE_OF_ROUNDING = 1 / 8

# The discount rates at which a policy's gain is sought, each twice. It is found once it moves by no
# more than the first share of itself plus the second share of the largest reward.
_GAIN_RATES = np.geomspace(1e-4, _MIN_RATE, 13).repeat(2)
_GAIN_TOLERANCE = 1e-11
_ZERO_GAIN_TOLERANCE = 1e-20


class Average(Criterion):
    """The long-run mean reward. The best must be the same from every state."""

    is_discounted = False

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        super().__init__(T, tol)
        self._rate = _FIRST_RATE
        self._steps = 0
        self._idle_steps = 0
        self._last_width = np.inf
        self._narrowest_width = np.inf
        self._width_at_last_check = np.inf

    def stall_detector(self, evaluates_policies: bool) -> StallDetector:
        return StallDetector(NOMINAL_DURATION, evaluates_policies)

    def estimate(self, step: Step) -> Estimate:
        residual = step.residual
        rounding = step_rounding(self.T, step.size + residual.largest_change + MIN_SCALE)
        require_finite(residual.low, residual.high, rounding)
        self._record_width(residual.width)

        is_power_of_two = self._steps.bit_count() == 1
        if self._steps >= _FIRST_GAIN_CHECK and is_power_of_two:
            has_halved = residual.width <= self._width_at_last_check / 2
            if not has_halved and residual.width > _MIN_ROUNDINGS_TO_CHECK * rounding:
                self._require_one_gain(step)
            self._width_at_last_check = residual.width

        shift = -float(step.value[0])
        return Estimate(step.value, shift, residual.width / 2, rounding, gain=residual.middle)

    def _record_width(self, width: float) -> None:
        """Count a greedy step, and discount corrections less if progress is slow."""
        self._steps += 1
        if width > self._last_width / 2:
            self._rate = max(_MIN_RATE, self._rate / _RATE_DIVISOR)
        if width < _PROGRESS_RATIO * self._narrowest_width:
            self._idle_steps = 0
        else:
            self._idle_steps += 1
        self._last_width = width
        self._narrowest_width = min(self._narrowest_width, width)

    def _require_one_gain(self, step: Step) -> None:
        """Refuse the model if this step proves that the best gain differs between states.

        Within a set that no action leaves, the gain is at most the greatest residual there. Within
        a set that the greedy policy does not leave, it is at least the least residual there. The
        sets here are of post-decision states.
        """
        shocks = self.T.shocks
        residual = step.after - step.before
        low = step.residual.low
        width = step.residual.width
        max_rounds = _CHECK_ROUNDS_PER_STEP * self._steps

        def entry_under_any_policy(indicator: Array) -> Array:
            return shocks.expect(self.T.policy_maximising(indicator).expect(indicator))

        def entry_under_greedy_policy(indicator: Array) -> Array:
            return shocks.expect(step.T_sigma.expect(indicator))

        is_low = residual < low + _POOR_SHARE * width
        poor = _closed_subset(is_low, entry_under_any_policy, max_rounds)
        if poor is None:
            return
        is_high = residual > low + _RICH_SHARE * width
        rich = _closed_subset(is_high, entry_under_greedy_policy, max_rounds)
        if rich is None:
            return
        difference = residual[rich].min() - residual[poor].max()
        raise StateError(
            "the best long-run average differs between states: from @ it is worse than from @, "
            f"by at least {difference:.3g} a period; make every "
            "state reachable from every other, or discount the future with `beta`",
            "model.criterion",
            [self._example_state(poor), self._example_state(rich)],
        )

    def _example_state(self, is_member: Array) -> int:
        """Return the likeliest state to follow the first of a set of post-decision states."""
        first_member = is_member.argmax()
        probabilities = self.T.shocks.matrix()[[first_member]]
        return int(probabilities.argmax())

    def damp(self, v: Array | None, Tv: Array) -> Array:
        """Return `(1 - _DAMPING) Tv + _DAMPING v`, shifted to be 0 in the first state."""
        assert v is not None
        odds = _DAMPING / (1 - _DAMPING)
        return blend(Tv, odds, v, shift=-float(Tv[0] + odds * v[0]), scale=1 - _DAMPING)

    def apply_policy(self, T_sigma: PolicyOperator, v: Array, steps: int) -> Array:
        """Return the values after up to this many damped steps of the policy.

        Whole runs of steps can swap two tied policies for ever, so while the width stands still the
        runs are cut shorter and shorter.
        """
        halvings = self._idle_steps % _HALVINGS_IN_A_CYCLE
        for _ in range(steps // 2**halvings):
            v = self.damp(v, T_sigma.value(self.T.continuation(v)))
        return v

    def tangent(self, T_sigma: PolicyOperator, h: Array) -> PolicyOperator:
        return T_sigma.altered(beta=1 - self._rate)

    def evaluate(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array
    ) -> tuple[Array, float]:
        """Correct the continuation value h for as long as that narrows the residual."""
        tangent = self.tangent(T_sigma, h)
        previous_width = np.inf
        while True:
            stepped = T_sigma.follow(h, 1)
            residual = compare(stepped, h)
            negligible = _NEGLIGIBLE_SHARE_OF_ROUNDING * step_rounding(self.T, residual.scale)
            is_worth_correcting = negligible < residual.width < _STALLED_REDUCTION * previous_width
            if not is_worth_correcting:
                return T_sigma.value(h), 0.0
            previous_width = residual.width
            step = PolicyStep(h, stepped, residual)
            h = evaluator.correct_by_gmres(tangent, step, _REDUCTION, verify=True)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Return a policy's relative values, and its gain from each state.

        Discounted means of the rewards, taken again and again, tend to each state's gain.
        """
        evaluator = Evaluator()
        post_states = self.T.shocks.post_states
        largest_reward = float(np.abs(T_sigma.reward).max())
        gain = T_sigma.reward
        for rate in _GAIN_RATES:
            previous_gain = gain
            discounted = T_sigma.altered(beta=1 - rate, reward=previous_gain)
            total = evaluator.evaluate(discounted, np.zeros(post_states))
            gain = (1 - discounted.beta) * (total.value + total.level)

            tolerance = _GAIN_TOLERANCE * np.abs(gain).max() + _ZERO_GAIN_TOLERANCE * largest_reward
            if np.abs(gain - previous_gain).max() <= tolerance:
                self._rate = rate
                relative = T_sigma.altered(reward=T_sigma.reward - gain)
                value, _ = self.evaluate(evaluator, relative, np.zeros(post_states))
                return PolicyValue(value - value[0], gain)
        raise MDPError("this policy's chain mixes too slowly for its average to be found")


def _closed_subset(
    is_member: Array, entry_probability: Callable[[Array], Array], max_rounds: int
) -> Array | None:
    """Return the part of a set that cannot be left; None if it is empty, or not found in time.

    `entry_probability` takes the indicator of any set, and returns the probability of a step into
    that set from each point.
    """
    for _ in range(max_rounds):
        if not is_member.any():
            break
        outside = np.where(is_member, 0.0, 1.0)
        can_leave = entry_probability(outside) > 0
        if not (is_member & can_leave).any():
            return is_member
        is_member = is_member & ~can_leave
    return None

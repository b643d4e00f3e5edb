"""The criterion of the long-run average reward, or *gain* g, which solves `g + v = max r + E v`.

T is the Bellman operator, and `T_sigma` that of a policy. Only differences in v matter, so v is
kept at 0 in the first state. The continuation value h is the expectation of v over the shocks. It
is an array over the post-decision states, which are where actions lead before shocks are drawn.

A greedy step applies T, and its *residual* is the change that it makes to h. For any h, every
state's best gain lies between the least and the greatest residual, which gives the error bound. The
*width* of a step is its greatest residual minus its least.

A policy is evaluated by adding *corrections* to h. Given the residual b of one step of the policy,
with transition matrix P, the exact correction e would solve `e = b + P e`, up to a constant. That
may have no solution if the policy has several recurrent classes. So we solve
`e = b + (1 - rate) P e`, with a small discount *rate*. The correction is then large and positive in
a class with a higher gain, which draws the next greedy policy towards that class.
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
from mdpcli.engine.operators.derived import policy_maximising
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import blend, compare
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError, StateError

# The sizes of all these constants are rules of thumb.

# A damped step keeps this share of the old v. Without damping, a periodic chain never settles.
_DAMPING = 0.3

# The rate at which corrections are discounted at the start of a solve.
_FIRST_RATE = 1e-3
# The rate is divided by this whenever a greedy step fails to halve the width.
_RATE_DIVISOR = 1.5
_MIN_RATE = 1e-10

# A greedy step is *idle* unless its width is below this share of the narrowest so far.
_PROGRESS_RATIO = 1 - 1e-9
# Each idle step in a row halves the number of policy steps that `apply_policy` takes. After this
# many idle steps, the number is restored and the halving starts again.
_HALVINGS_IN_A_CYCLE = 16

# The width is noted at greedy steps 8, 16, 32 and so on. If it has not halved since it was last
# noted, we check whether the best gain differs between states. So the earliest check is at step 16.
_FIRST_CHECKPOINT = 8
# The check is skipped unless the width is more than this many times the allowance for rounding.
_MIN_ROUNDINGS_TO_CHECK = 8
# It looks for a low gain where `residual < least residual + _POOR_SHARE * width`.
_POOR_SHARE = 0.4
# It looks for a high gain where `residual > least residual + _RICH_SHARE * width`.
_RICH_SHARE = 0.6
# Each of those two searches gets this many rounds for each greedy step so far, to limit its cost.
_CHECK_ROUNDS_PER_STEP = 4

# Each correction is asked to shrink the residual to this share of what it was.
_REDUCTION = 1e-4
# An evaluation stops once a correction leaves this share of the width, or more.
_STALLED_REDUCTION = 0.7
# It also stops once the width is at most this share of the allowance for rounding.
_NEGLIGIBLE_SHARE_OF_ROUNDING = 1 / 8

# The falling discount rates with which `policy_value` seeks a gain. Each is used twice in a row.
_GAIN_RATES = np.geomspace(1e-4, _MIN_RATE, num=13).repeat(2)
# A gain has been found once a round changes it by no more than this share of max |gain|.
_GAIN_TOLERANCE = 1e-11
# This share of max |reward| is added to that tolerance, so that a gain of zero can be found too.
_ZERO_GAIN_TOLERANCE = 1e-20


class Average(Criterion):
    """The long-run mean reward. The best must be the same from every state."""

    is_discounted = False

    def __init__(self, T: Operator, tol: float = 0.0) -> None:
        super().__init__(T, tol)
        self._rate = _FIRST_RATE  # at which corrections are discounted
        self._step_count = 0  # greedy steps so far
        self._idle_step_count = 0  # idle steps in a row
        self._last_width = np.inf
        self._narrowest_width = np.inf
        self._width_at_last_checkpoint = np.inf

    def stall_detector(self, evaluates_policies: bool) -> StallDetector:
        return StallDetector(NOMINAL_DURATION, evaluates_policies)

    def estimate(self, step: Step) -> Estimate:
        """Return the gain and its bound. Also record progress, and refuse unequal gains."""
        residual = step.residual
        largest_number = step.max_abs_value + residual.largest_change + MIN_SCALE
        rounding = step_rounding(self.T, largest_number)
        require_finite(residual.low, residual.high, rounding)
        self._record_width(residual.width)

        is_power_of_two = self._step_count.bit_count() == 1
        if self._step_count >= _FIRST_CHECKPOINT and is_power_of_two:
            has_halved = residual.width <= self._width_at_last_checkpoint / 2
            if not has_halved and residual.width > _MIN_ROUNDINGS_TO_CHECK * rounding:
                self._require_one_gain(step)
            self._width_at_last_checkpoint = residual.width

        return Estimate(
            value=step.value,
            shift=-float(step.value[0]),  # which makes the first state's value 0
            half_width=residual.width / 2,
            rounding=rounding,
            gain=residual.middle,
        )

    def _record_width(self, width: float) -> None:
        """Count a greedy step, and discount corrections less if progress is slow."""
        self._step_count += 1
        if width > self._last_width / 2:
            self._rate = max(_MIN_RATE, self._rate / _RATE_DIVISOR)
        if width < _PROGRESS_RATIO * self._narrowest_width:
            self._idle_step_count = 0
        else:
            self._idle_step_count += 1
        self._last_width = width
        self._narrowest_width = min(self._narrowest_width, width)

    def _require_one_gain(self, step: Step) -> None:
        """Refuse the model if this step proves that the best gain differs between states.

        Within a set that no action leaves, the gain is at most the greatest residual there. Within
        a set that the greedy policy does not leave, it is at least the least residual there. The
        sets here are of post-decision states. The gains differ if the first bound, on a set that we
        call *poor*, is below the second bound, on a set that we call *rich*.
        """
        shocks = self.T.shocks
        residual = step.after - step.before
        low = step.residual.low
        width = step.residual.width
        max_rounds = _CHECK_ROUNDS_PER_STEP * self._step_count

        # These two take the 0/1 indicator of a set. They return the probability of being in that
        # set one period later, from each post-decision state.
        def entry_under_any_policy(indicator: Array) -> Array:
            likeliest_to_enter = policy_maximising(self.T, indicator)
            return shocks.expect(likeliest_to_enter.expect(indicator))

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
        # Each `@` is later replaced by the name of one of `states`, in order.
        raise StateError(
            "the best long-run average differs between states: from @ it is worse than from @, "
            f"by at least {difference:.3g} a period; make every "
            "state reachable from every other, or discount the future with `beta`",
            key="model.criterion",
            states=[self._example_state(poor), self._example_state(rich)],
        )

    def _example_state(self, is_member: Array) -> int:
        """Return the likeliest state to follow the first of a set of post-decision states."""
        first_member = is_member.argmax()
        transitions = self.T.shocks.matrix()  # sparse, from post-decision states to states
        probabilities = transitions[[first_member]]
        return int(probabilities.argmax())

    def damp(self, v: Array | None, Tv: Array) -> Array:
        """Return `(1 - _DAMPING) Tv + _DAMPING v`, shifted to be 0 in the first state."""
        assert v is not None
        odds = _DAMPING / (1 - _DAMPING)
        at_first_state = float(Tv[0] + odds * v[0])
        # This is `(Tv + odds * v - at_first_state) * (1 - _DAMPING)`, in one pass.
        return blend(Tv, odds, v, shift=-at_first_state, scale=1 - _DAMPING)

    def apply_policy(self, T_sigma: PolicyOperator, v: Array, steps: int) -> Array:
        """Return the values after up to this many damped steps of the policy.

        With the same number of steps each time, `opi` can alternate between two tied policies for
        ever. So fewer and fewer steps are taken while the width stands still.
        """
        halvings = self._idle_step_count % _HALVINGS_IN_A_CYCLE
        for _ in range(steps // 2**halvings):
            h = self.T.continuation(v)
            v = self.damp(v, T_sigma.value(h))
        return v

    def tangent(self, T_sigma: PolicyOperator, h: Array) -> PolicyOperator:
        """Return the policy's step with a slight discount, with which to find corrections."""
        return T_sigma.altered(beta=1 - self._rate)

    def evaluate(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array
    ) -> tuple[Array, float]:
        """Return the policy's relative values from a guess h, and a constant to add, which is 0."""
        return self._relative_values(evaluator, T_sigma, h, self._rate), 0.0

    def _relative_values(
        self, evaluator: Evaluator, T_sigma: PolicyOperator, h: Array, rate: float
    ) -> Array:
        """Correct h for as long as that narrows the residual, and return the values it gives."""
        discounted = T_sigma.altered(beta=1 - rate)
        previous_width = np.inf
        while True:
            stepped = T_sigma.follow(h, steps=1)
            residual = compare(stepped, h)
            rounding = step_rounding(self.T, residual.scale)  # the scale is max |stepped|
            negligible = _NEGLIGIBLE_SHARE_OF_ROUNDING * rounding
            is_worth_correcting = negligible < residual.width < _STALLED_REDUCTION * previous_width
            if not is_worth_correcting:
                return T_sigma.value(h)
            previous_width = residual.width
            step = PolicyStep(h, stepped, residual)
            h = evaluator.correct_by_gmres(discounted, step, _REDUCTION, verify=True)

    def policy_value(self, T_sigma: PolicyOperator) -> PolicyValue:
        """Return a policy's relative values, and its gain from each state.

        Each round replaces an array x, at first the rewards, by its discounted mean along the
        policy's paths: `(1 - beta) (x + beta P x + beta^2 P^2 x + ...)`. That tends to the gain.
        """
        evaluator = Evaluator()
        post_states = self.T.shocks.post_states
        largest_reward = float(np.abs(T_sigma.reward).max())
        gain = T_sigma.reward
        for rate in _GAIN_RATES:
            previous_gain = gain
            discounted = T_sigma.altered(beta=1 - rate, reward=previous_gain)
            evaluation = evaluator.evaluate(discounted, np.zeros(post_states))
            discounted_sum = evaluation.value + evaluation.level  # an array plus a constant
            gain = (1 - discounted.beta) * discounted_sum

            tolerance = _GAIN_TOLERANCE * np.abs(gain).max() + _ZERO_GAIN_TOLERANCE * largest_reward
            if np.abs(gain - previous_gain).max() <= tolerance:
                net_of_gain = T_sigma.altered(reward=T_sigma.reward - gain)
                value = self._relative_values(evaluator, net_of_gain, np.zeros(post_states), rate)
                return PolicyValue(value - value[0], gain)
        raise MDPError("this policy's chain mixes too slowly for its average to be found")


def _closed_subset(
    is_member: Array, entry_probability: Callable[[Array], Array], max_rounds: int
) -> Array | None:
    """Return the part of a set that cannot be left; None if it is empty, or not found in time.

    `entry_probability` takes the indicator of any set, and returns the probability of a step into
    that set from each post-decision state. Each round drops the members that can leave in one step.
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

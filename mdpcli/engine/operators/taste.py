"""Gumbel taste shocks of scale s on any operator: the maximum becomes `s log sum exp(q / s)`.

The sum is over the *options*, which `options.py` describes, and q is the value of each. The greedy
policy is then *mixed*: it gives each option a probability.
"""

import math

import numpy as np

from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.mixed_policy import (
    COST_OF_EXP_OR_LOG,
    LargeMixedActions,
    LargeMixedValues,
    MixedActions,
    MixedPolicy,
)
from mdpcli.engine.operators.options import BestByValue, NamedAction, mixed_choice
from mdpcli.engine.operators.policy import MOST_ENTRIES_TO_LIST, PolicyKind, PolicyOperator
from mdpcli.engine.operators.shortcuts import CompactByValue, CompactExpectations
from mdpcli.engine.operators.wrapper import Wrapper
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

# Below this, `exp` gives subnormal numbers, with which arithmetic is slow.
MIN_EXPONENT = -708

# Rough times in nanoseconds.
_COST_OF_AN_OUTCOME = 30.0  # of one pair, in a greedy step
_FIXED_COST_OF_A_GREEDY_STEP = 3e5


class TasteShocks(Wrapper):
    """The plain operator, with an independent shock added to the value of each option."""

    def __init__(self, plain: Operator, scale: float, option_count: int) -> None:
        # The sum over the options rounds as that many more outcomes would.
        super().__init__(plain, outcomes=plain.outcomes + option_count)
        self.policy_kind = PolicyKind.PROBABILITIES
        self.scale = scale

    def _log_sum(self, option_values: Array) -> tuple[Array, Array]:
        """Compute T v and the probabilities, from the options' values (states, options)."""
        value = np.empty(len(option_values))
        probabilities = np.empty_like(option_values)

        def fill_states(start: int, stop: int) -> None:
            _log_sum_exp(start, stop, option_values, self.scale, value, probabilities)

        exponential_count = probabilities.size - len(value)  # the best option needs none
        run_on_threads(fill_states, len(value), COST_OF_EXP_OR_LOG * exponential_count)
        return value, probabilities


class TasteShocksOnAll(TasteShocks):
    """Every action is an option."""

    method = "log-sum-exp over all actions"

    def __init__(self, plain: Operator, scale: float) -> None:
        super().__init__(plain, scale, option_count=plain.actions)

    def around(self, plain: Operator) -> Operator:
        return TasteShocksOnAll(plain, self.scale)

    @property
    def cost(self) -> float:
        for_outcomes = _COST_OF_AN_OUTCOME * self.shocks.states * self.actions * self.plain.outcomes
        return for_outcomes + _FIXED_COST_OF_A_GREEDY_STEP

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self.maximise(self.expected_value(h))

    def best_of(self, q_factors: Array) -> Greedy:
        value, probabilities = self._log_sum(q_factors)
        return Greedy(value, self.mixed_policy_operator(probabilities))

    def mixed_policy_operator(self, choice: Array) -> PolicyOperator:
        if self.shocks.states * self.plain.outcomes > MOST_ENTRIES_TO_LIST:
            return LargeMixedActions(self, choice, self.scale)
        return MixedActions(self, choice, self.scale)


class TasteShocksOnOne(TasteShocks, CompactExpectations):
    """The options are the values of one action, and the other actions are the best given each."""

    def __init__(self, plain: Operator, scale: float, action: NamedAction) -> None:
        super().__init__(plain, scale, option_count=action.size)
        self.action = action

    def around(self, plain: Operator) -> Operator:
        return TasteShocksOnOne(plain, self.scale, self.action)

    @property
    def method(self) -> str:  # type: ignore[override]
        return f"{self.plain.method}, log-sum-exp over {self.action.name}"

    @property
    def cost(self) -> float:
        return self.plain.cost + COST_OF_EXP_OR_LOG * self.shocks.states * self.action.size

    def extra_rounding(self, scale: float) -> float:
        return self.plain.extra_rounding(scale)

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self._mix(self.plain.greedy_by_value(h, self.action))

    def best_of(self, q_factors: Array) -> Greedy:
        return self._mix(BestByValue.among(q_factors, self.action))

    def compact_expected_value(self, h: Array) -> Array:
        if isinstance(self.plain, CompactByValue):
            return self.plain.compact_expected_value(h)
        return self.expected_value(h)

    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        if isinstance(self.plain, CompactByValue):
            return self._mix(self.plain.compact_by_value(compact_expected_value, self.action))
        return self.maximise(compact_expected_value)

    def _mix(self, best: BestByValue) -> Greedy:
        """Compute T v and the mixed policy, from the best that each value of the action allows."""
        option_values = np.ascontiguousarray(best.values)
        value, probabilities = self._log_sum(option_values)
        T_sigma = self.mixed_policy_operator(mixed_choice(probabilities, best.choices))
        T_sigma.option_values = option_values
        return Greedy(value, T_sigma)

    def mixed_policy_operator(self, choice: Array) -> PolicyOperator:
        entries_for_a_state = min(self.action.size * self.plain.outcomes, self.shocks.points)
        if self.shocks.states * entries_for_a_state > MOST_ENTRIES_TO_LIST:
            return LargeMixedValues(self, choice, self.scale)
        return MixedPolicy(self, choice, self.scale)


@kernel
def _log_sum_exp(
    start: int, stop: int, q: Array, scale: float, value: Array, probabilities: Array
) -> None:
    """Fill `value` (states,) and `probabilities` (states, options), from start to stop."""
    for state in range(start, stop):
        best = -np.inf  # it is subtracted, so that `exp` cannot overflow
        for option in range(q.shape[1]):
            best = max(best, q[state, option])
        total = 0.0
        for option in range(q.shape[1]):
            exponent = (q[state, option] - best) / scale
            weight = 0.0
            if exponent == 0:  # with few options, this saves a good part of the time
                weight = 1.0
            elif exponent > MIN_EXPONENT:
                weight = math.exp(exponent)
            probabilities[state, option] = weight
            total += weight
        for option in range(q.shape[1]):
            probabilities[state, option] /= total
        value[state] = best if total == 1 else best + scale * math.log(total)

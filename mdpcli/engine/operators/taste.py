"""Gumbel taste shocks of scale s on any operator: the maximum becomes `s log sum exp(q / s)`.

The greedy policy is then *mixed*: it is a table of choice probabilities p. Its reward includes the
expected taste shock of the action taken, `-s log p`, which makes policy iteration Newton's method.
"""

import math
from functools import cached_property

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import MOST_ENTRIES_TO_LIST, PolicyKind, PolicyOperator
from mdpcli.engine.operators.wrapper import Wrapper
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

# The lotteries of pairs are listed and mixed this many entries at a time, to limit memory.
_ENTRIES_IN_A_BLOCK = 2**22
# Below this, `exp` gives subnormal numbers, with which arithmetic is slow.
_MIN_EXPONENT = -708

# Rough times in nanoseconds.
_COST_OF_EXP_OR_LOG = 8
_COST_OF_AN_OUTCOME = 30.0  # of one pair, in a greedy step
_FIXED_COST_OF_A_GREEDY_STEP = 3e5
_COST_OF_MIXING_A_PAIR = 10.0  # in a step of a policy that is not listed


class TasteShocks(Wrapper):
    """The plain operator, with an independent shock added to the value of each action."""

    method = "log-sum-exp over all actions"

    def __init__(self, plain: Operator, scale: float) -> None:
        # The sum over the actions rounds as that many more outcomes would.
        super().__init__(plain, outcomes=plain.outcomes + plain.actions)
        self.policy_kind = PolicyKind.PROBABILITIES
        self.scale = scale

    def around(self, plain: Operator) -> Operator:
        return TasteShocks(plain, self.scale)

    @property
    def cost(self) -> float:
        for_outcomes = _COST_OF_AN_OUTCOME * self.shocks.states * self.actions * self.plain.outcomes
        return for_outcomes + _FIXED_COST_OF_A_GREEDY_STEP

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self.maximise(self.expected_value(h))

    def best_of(self, q_factors: Array) -> Greedy:
        value = np.empty(len(q_factors))
        probabilities = np.empty_like(q_factors)

        def fill_states(start: int, stop: int) -> None:
            _log_sum_exp(start, stop, q_factors, self.scale, value, probabilities)

        run_on_threads(fill_states, len(value), _COST_OF_EXP_OR_LOG * probabilities.size)
        return Greedy(value, self.mixed_policy_operator(probabilities))

    def mixed_policy_operator(self, probabilities: Array) -> PolicyOperator:
        if self.shocks.states * self.plain.outcomes > MOST_ENTRIES_TO_LIST:
            return _LargeMixedPolicy(self, probabilities)
        return _MixedPolicy(self, probabilities)


def lottery_over_pairs(probabilities: Array) -> tuple[Array, Array, Lottery]:
    """List the pairs that have a positive probability in a table shaped (states, actions).

    Return their rows, their actions, and the lottery from each row to its pairs in that list.
    """
    rows, actions = probabilities.nonzero()
    starts = starts_of(np.count_nonzero(probabilities, axis=1))
    to_pairs = Lottery.of(starts, np.arange(len(rows)), probabilities[rows, actions])
    return rows, actions, to_pairs


class _MixedPolicy(PolicyOperator):
    """The operator of a policy whose `choice` holds probabilities, shaped (states, actions)."""

    dynamics: TasteShocks

    @property
    def action_indices(self) -> Array:
        """The likeliest action at each state."""
        return np.asarray(self.choice.argmax(axis=1))

    @cached_property
    def reward(self) -> Array:
        rewards = self.dynamics.reward_table
        out = np.empty(self.shocks.states)

        def fill_states(start: int, stop: int) -> None:
            _mean_rewards(start, stop, self.choice, rewards, self.dynamics.scale, out)

        run_on_threads(fill_states, len(out), _COST_OF_EXP_OR_LOG * self.choice.size)
        return out

    @cached_property
    def lottery(self) -> Lottery:
        from scipy import sparse

        T = self.dynamics
        states_in_a_block = max(1, _ENTRIES_IN_A_BLOCK // (T.actions * T.plain.outcomes))
        blocks = []
        for first_state in range(0, self.shocks.states, states_in_a_block):
            probabilities = self.choice[first_state : first_state + states_in_a_block]
            rows, actions = np.nonzero(probabilities)
            starts = starts_of(np.count_nonzero(probabilities, axis=1))
            pair_numbers = np.arange(len(rows))
            to_pairs = sparse.csr_array((probabilities[rows, actions], pair_numbers, starts))
            from_pairs = T.lottery(first_state + rows, actions).sparse(self.shocks.post_states)
            blocks.append(to_pairs @ from_pairs)
        return Lottery.from_sparse(sparse.vstack(blocks, format="csr"))


class _LargeMixedPolicy(_MixedPolicy):
    """A mixed policy whose steps average the expected values g, and so need no listed lottery."""

    cheapest_dtype = np.float64

    def __init__(self, operator: TasteShocks, probabilities: Array) -> None:
        super().__init__(operator, probabilities)
        # A row has no more entries than there are grid points, so on a small grid a direct solver
        # or a simulation may still list the lottery.
        entries_for_a_state = min(operator.outcomes, self.shocks.points)
        self.is_listable = self.shocks.states * entries_for_a_state <= MOST_ENTRIES_TO_LIST

    @property
    def step_cost(self) -> float:
        for_mixing = _COST_OF_MIXING_A_PAIR * self.choice.size
        return self.dynamics.plain.cost + for_mixing + self.shocks.cost

    def expect(self, h: Array) -> Array:
        expected = self.dynamics.expected_value(h)
        probabilities_by_row_of_g = self.choice.reshape(len(expected), -1, self.dynamics.actions)
        return np.ravel(np.einsum("zsa,za->zs", probabilities_by_row_of_g, expected))

    def _stepper(self, initial: Array, base: Array) -> None:
        """Offer no compiled steps, since the parent's would list the lottery."""


@kernel
def _log_sum_exp(
    start: int, stop: int, q: Array, scale: float, value: Array, probabilities: Array
) -> None:
    """Fill `value` (states,) and `probabilities` (states, actions), from start to stop."""
    for state in range(start, stop):
        best = -np.inf  # it is subtracted, so that `exp` cannot overflow
        for action in range(q.shape[1]):
            best = max(best, q[state, action])
        total = 0.0
        for action in range(q.shape[1]):
            exponent = (q[state, action] - best) / scale
            probabilities[state, action] = math.exp(exponent) if exponent > _MIN_EXPONENT else 0.0
            total += probabilities[state, action]
        for action in range(q.shape[1]):
            probabilities[state, action] /= total
        value[state] = best + scale * math.log(total)


@kernel
def _mean_rewards(
    start: int, stop: int, probabilities: Array, rewards: Array, scale: float, out: Array
) -> None:
    """Fill in the mean of the reward plus the taste shock, at the states from start to stop."""
    for state in range(start, stop):
        total = 0.0
        for action, probability in enumerate(probabilities[state]):
            if probability > 0:
                total += probability * (rewards[state, action] - scale * math.log(probability))
        out[state] = total

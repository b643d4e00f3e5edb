"""The operator of a *mixed* policy, which takes each option with some probability p.

Its reward includes the expected taste shock of the option taken, `-s log p`, where s is the scale
of the shocks. That makes policy iteration Newton's method. `options.py` describes its `choice`.
"""

import math
from functools import cached_property

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.options import (
    actions_in,
    indices_in,
    lottery_over_pairs,
    probabilities_in,
)
from mdpcli.engine.operators.policy import MOST_ENTRIES_TO_LIST, PolicyOperator
from mdpcli.engine.operators.wrapper import Wrapper
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

# The lotteries of pairs are listed and mixed this many entries at a time, to limit memory.
_ENTRIES_IN_A_BLOCK = 2**22

# Rough times in nanoseconds.
COST_OF_EXP_OR_LOG = 8
_COST_OF_MIXING_A_PAIR = 10.0  # in a step of a policy that is not listed


class MixedPolicy(PolicyOperator):
    """A mixed policy whose steps use its listed lottery."""

    dynamics: Wrapper

    def __init__(self, operator: Wrapper, choice: Array, scale: float) -> None:
        super().__init__(operator, choice)
        self._scale = scale
        self._option_count = choice.shape[1]

    @cached_property
    def _probabilities(self) -> Array:
        return np.ascontiguousarray(probabilities_in(self.choice))

    @cached_property
    def _likeliest_actions(self) -> Array:
        """The action that comes with the likeliest option at each state."""
        likeliest = self._probabilities.argmax(axis=1)
        return np.asarray(actions_in(self.choice)[np.arange(len(likeliest)), likeliest])

    @property
    def action_indices(self) -> Array:
        return indices_in(self._likeliest_actions)

    def _rewards_by_option(self) -> Array:
        """Return the reward of each option that may be taken, shaped (states, options)."""
        rewards = np.zeros(self.choice.shape)
        states, options = self._probabilities.nonzero()
        actions = actions_in(self.choice)[states, options]
        rewards[states, options] = self.dynamics.rewards(states, actions)
        return rewards

    @cached_property
    def reward(self) -> Array:
        probabilities = self._probabilities
        rewards = self._rewards_by_option()
        out = np.empty(self.shocks.states)

        def fill_states(start: int, stop: int) -> None:
            _mean_rewards(start, stop, probabilities, rewards, self._scale, out)

        run_on_threads(fill_states, len(out), COST_OF_EXP_OR_LOG * self.choice.size)
        return out

    @cached_property
    def lottery(self) -> Lottery:
        from scipy import sparse

        T = self.dynamics
        states_in_a_block = max(1, _ENTRIES_IN_A_BLOCK // (self._option_count * T.plain.outcomes))
        blocks = []
        for first_state in range(0, self.shocks.states, states_in_a_block):
            choice = self.choice[first_state : first_state + states_in_a_block]
            rows, actions, to_pairs = lottery_over_pairs(choice)
            from_pairs = T.lottery(first_state + rows, actions).sparse(self.shocks.post_states)
            blocks.append(to_pairs.sparse(len(rows)) @ from_pairs)
        return Lottery.from_sparse(sparse.vstack(blocks, format="csr"))


class MixedActions(MixedPolicy):
    """A mixed policy whose options are all the actions, so that their rewards are at hand."""

    def _rewards_by_option(self) -> Array:
        return self.dynamics.reward_table


class _Unlisted(MixedPolicy):
    """A mixed policy whose steps average the options' expected values, and list no lottery."""

    cheapest_dtype = np.float64

    def _stepper(self, initial: Array, base: Array) -> None:
        """Offer no compiled steps, since the parent's would list the lottery."""


class LargeMixedActions(_Unlisted, MixedActions):
    """Its steps average the table of expected values g."""

    def __init__(self, operator: Wrapper, choice: Array, scale: float) -> None:
        super().__init__(operator, choice, scale)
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


class LargeMixedValues(_Unlisted):
    """Its options are one action's values, and its steps average a plain policy for each."""

    is_listable = False

    @cached_property
    def _plain_policies(self) -> list[PolicyOperator]:
        # An option that is never taken may be infeasible, so another's action stands in for it.
        may_be_taken = self._probabilities > 0
        actions = np.where(may_be_taken, actions_in(self.choice), self._likeliest_actions[:, None])
        plain = self.dynamics.plain
        return [plain.policy_operator(np.ascontiguousarray(column)) for column in actions.T]

    @property
    def step_cost(self) -> float:
        for_mixing = _COST_OF_MIXING_A_PAIR * self.choice.size
        return sum(policy.step_cost for policy in self._plain_policies) + for_mixing

    def expect(self, h: Array) -> Array:
        mean = np.zeros(self.shocks.states)
        for probability, policy in zip(self._probabilities.T, self._plain_policies, strict=True):
            mean += probability * policy.expect(h)
        return mean


@kernel
def _mean_rewards(
    start: int, stop: int, probabilities: Array, rewards: Array, scale: float, out: Array
) -> None:
    """Fill in the mean of the reward plus the taste shock, at the states from start to stop."""
    for state in range(start, stop):
        total = 0.0
        for option, probability in enumerate(probabilities[state]):
            if probability > 0:
                total += probability * (rewards[state, option] - scale * math.log(probability))
        out[state] = total

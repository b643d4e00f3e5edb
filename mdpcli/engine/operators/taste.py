"""Gumbel taste shocks on any operator: M becomes `s log sum exp(q / s)`.

The greedy policy is then a table of choice probabilities. Its reward includes the expected taste
shock of the action taken, `-s log p`, which makes policy iteration Newton's method.
"""

import math
from functools import cached_property

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import (
    MOST_ENTRIES_TO_LIST,
    ImplicitPolicyOperator,
    PolicyOperator,
)
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

_ENTRIES_AT_ONCE = 2**22


@kernel
def _soften(start: int, stop: int, q: Array, scale: float, value: Array, shares: Array) -> None:
    for state in range(start, stop):
        best, total = -np.inf, 0.0
        for action in range(q.shape[1]):
            best = max(best, q[state, action])
        for action in range(q.shape[1]):
            gap = (q[state, action] - best) / scale
            shares[state, action] = math.exp(gap) if gap > -708 else 0.0
            total += shares[state, action]
        for action in range(q.shape[1]):
            shares[state, action] /= total
        value[state] = best + scale * math.log(total)


@kernel
def _mean_rewards(
    start: int, stop: int, shares: Array, rewards: Array, scale: float, out: Array
) -> None:
    for state in range(start, stop):
        total = 0.0
        for action, share in enumerate(shares[state]):
            if share > 0:
                total += share * (rewards[state, action] - scale * math.log(share))
        out[state] = total


class MixedPolicyOperator(PolicyOperator):
    """`choice` is states by actions: the probability of each."""

    dynamics: "TasteShocks"

    @cached_property
    def reward(self) -> Array:
        rewards, scale = self.dynamics.reward_table, self.dynamics.scale
        out = np.empty(self.shocks.states)
        run_on_threads(
            lambda a, b: _mean_rewards(a, b, self.choice, rewards, scale, out),
            len(out),
            8 * self.choice.size,
        )
        return out

    @cached_property
    def lottery(self) -> Lottery:
        from scipy import sparse

        rows = max(1, _ENTRIES_AT_ONCE // (self.dynamics.actions * self.dynamics.plain.outcomes))
        blocks = []
        for first in range(0, self.shocks.states, rows):
            shares = self.choice[first : first + rows]
            states, actions = np.nonzero(shares)
            starts = starts_of(np.count_nonzero(shares, axis=1))
            mixing = sparse.csr_array((shares[states, actions], np.arange(len(states)), starts))
            outcomes = self.dynamics.lottery(first + states, actions)
            blocks.append(mixing @ outcomes.sparse(self.shocks.post_states))
        return Lottery.from_sparse(sparse.vstack(blocks, format="csr"))


class _ImplicitMixture(MixedPolicyOperator, ImplicitPolicyOperator):
    def __init__(self, operator: "TasteShocks", shares: Array) -> None:
        def expect(h: Array) -> Array:
            expected = operator.expected_value(h)
            by_row = shares.reshape(len(expected), -1, operator.actions)
            return np.ravel(np.einsum("zsa,za->zs", by_row, expected))

        super().__init__(operator, shares, expect, operator.plain.cost + 10.0 * shares.size)


class TasteShocks(Operator):
    discrete = False

    def __init__(self, plain: Operator, scale: float) -> None:
        super().__init__(plain.beta, plain.shocks, plain.actions, plain.outcomes + plain.actions)
        self.plain, self.scale = plain, scale
        self.per_pair, self.may_end, self.dead = plain.per_pair, plain.may_end, plain.dead
        self.method = "log-sum-exp over all actions"

    @property
    def cost(self) -> float:
        return 30.0 * self.shocks.states * self.actions * self.plain.outcomes + 3e5

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self.maximise(self.expected_value(h))

    def policy_maximising(self, h: Array) -> PolicyOperator:
        return self.plain.policy_maximising(h)

    def best_of(self, q_factors: Array) -> Greedy:
        value, shares = np.empty(len(q_factors)), np.empty_like(q_factors)
        run_on_threads(
            lambda a, b: _soften(a, b, q_factors, self.scale, value, shares),
            len(value),
            8 * shares.size,
        )
        return Greedy(value, self.policy_operator(shares))

    def policy_operator(self, choice: Array) -> PolicyOperator:
        if choice.ndim == 1:
            return self.plain.policy_operator(choice)
        is_large = self.shocks.states * self.plain.outcomes > MOST_ENTRIES_TO_LIST
        return (_ImplicitMixture if is_large else MixedPolicyOperator)(self, choice)

    def action_indices(self, T_sigma: PolicyOperator) -> Array:
        return T_sigma.choice.argmax(axis=1) if T_sigma.choice.ndim == 2 else T_sigma.choice

    def at_date(self, date: int) -> Operator:
        dated = self.plain.at_date(date)
        return self if dated is self.plain else TasteShocks(dated, self.scale)

    def expected_value(self, h: Array) -> Array:
        return self.plain.expected_value(h)

    def q_factors(self, expected: Array) -> Array:
        return self.plain.q_factors(expected)

    def rewards(self, states: Array, actions: Array) -> Array:
        return self.plain.rewards(states, actions)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.plain.lottery(states, actions)

    def path_lottery(self, states: Array, actions: Array) -> Lottery:
        return self.plain.path_lottery(states, actions)

    def push(self, states: Array, actions: Array, mass: Array) -> Array:
        return self.plain.push(states, actions, mass)

    @property
    def reward_table(self) -> Array:
        return self.plain.reward_table

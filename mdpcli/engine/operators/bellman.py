"""The Bellman operator: the interface between models and algorithms. It factors as `T = M D E`:

- E takes expectations: first over shocks, giving the continuation value h (`continuation`), and
  then over where an action leads, giving the expected value g (`expected_value`);
- D discounts and adds the reward, giving the Q-factors (`q_factors`);
- M maximises (`best_of`).

`greedy` runs from h to Tv without forming any table, and is where each structure gains its
speed. Arrays on states are flat, in the order that `markov.shocks` describes. No method changes
its arguments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.compiled_opi import OpiRounds
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

_PAIRS_AT_ONCE = 2**20
_FINEST_WITHOUT_COARSE_START = 300
_COARSENING = 5


class Greedy(NamedTuple):
    value: Array
    T_sigma: PolicyOperator


class Coarser(NamedTuple):
    """The same problem on the points `kept` of a grid."""

    operator: "Operator"
    grid: Array
    kept: Array


def coarse_points(points: int) -> Array | None:
    """Those to keep of a grid, if it is fine enough to start from a coarser one."""
    if points <= _FINEST_WITHOUT_COARSE_START:
        return None
    return np.linspace(0, points - 1, points // _COARSENING).round().astype(np.int64)


class Operator(ABC):
    method: str  # the structure that it uses, in words for the summary
    discrete = True  # whether a policy's choice is an index of an action
    is_linear = True  # whether E is a plain mean
    per_pair = True  # whether g is states by actions; else it is Markov states by destinations
    may_end = False  # whether a lottery's rows can sum to less than one
    longest_duration: float | None = None  # set where the lotteries hold the discounts
    dominant_scale = 2.0**800  # a future so large that no reward counts beside it
    dead: Array | None = None  # the states that are dead ends, if some are avoided
    dated: Callable[[int], "Operator"] | None = None  # set where the problem changes with time

    def __init__(self, beta: float, shocks: Shocks, actions: int, outcomes: int) -> None:
        self.beta = beta
        self.shocks = shocks
        self.actions = actions
        self.outcomes = outcomes  # the most post-decision states that one action can lead to

    @abstractmethod
    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        """A greedy step, with the lowest of equal actions. `previous` may only speed it up."""

    @abstractmethod
    def rewards(self, states: Array, actions: Array) -> Array:
        """The reward of each pair, `-inf` where it is infeasible."""

    @abstractmethod
    def lottery(self, states: Array, actions: Array) -> Lottery:
        """The post-decision states that each feasible pair leads to."""

    @abstractmethod
    def expected_value(self, h: Array) -> Array:
        """The expected value g, as a matrix. An infeasible pair's entry is zero."""

    @property
    def cost(self) -> float:
        """Of a greedy step, in rough nanoseconds."""
        return 5.0 * self.shocks.states * self.actions * self.outcomes

    @property
    def duration(self) -> float:
        """A bound on the expected sum of discounts, under any policy."""
        return self.longest_duration or (1 / (1 - self.beta) if self.beta < 1 else np.inf)

    def extra_rounding(self, scale: float) -> float:
        """Return what a step can lose on values up to `scale`, beyond the rounding of its sums."""
        return 0.0

    def continuation(self, value: Array) -> Array:
        return self.shocks.expect(value)

    def policy_maximising(self, h: Array) -> PolicyOperator:
        """Return the feasible policy under which h is highest on average, whatever the rewards."""
        return self.greedy(self.dominant_scale * h).T_sigma

    def compact_expected_value(self, h: Array) -> Array:
        """`expected_value`, in whatever layout is cheapest for `maximise_compact`."""
        return self.expected_value(h)

    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        return self.maximise(compact_expected_value)

    def greedy_mean(self, h: Array) -> Array:
        """`T v`, averaged over the IID shocks."""
        return self.shocks.mean_over_draws(self.greedy(h).value)

    def greedy_at(self, h: Array, states: Array) -> Array:
        """The greedy policy's choice at some states."""
        return np.asarray(self.greedy(h).T_sigma.choice[states])

    def push(self, states: Array, actions: Array, mass: Array) -> Array:
        """Where mass on some feasible pairs goes: the mass on post-decision states."""
        return self.lottery(states, actions).push(mass, self.shocks.post_states)

    def path_lottery(self, states: Array, actions: Array) -> Lottery:
        """`lottery`, with its entries in the order that paths draw from."""
        return self.lottery(states, actions)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return PolicyOperator(self, choice)

    def action_indices(self, T_sigma: PolicyOperator) -> Array:
        """A policy as indices of actions."""
        return T_sigma.choice

    def q_factors(self, expected: Array) -> Array:
        """States by actions."""
        table: Array = self.reward_table + self.beta * expected
        return table

    def best_of(self, q_factors: Array) -> Greedy:
        """Takes the lowest of equal actions."""
        policy = q_factors.argmax(axis=1)
        value = q_factors[np.arange(len(policy)), policy]
        return Greedy(value, self.policy_operator(policy.astype(np.int32)))

    def maximise(self, expected: Array) -> Greedy:
        return self.best_of(self.q_factors(expected))

    def at_date(self, date: int) -> "Operator":
        return self.dated(date) if self.dated else self

    def compiled_opi(self, enough: float, most: int) -> OpiRounds | None:
        """Up to `most` rounds from its own start, in compiled code, where that is quicker."""
        return None

    def coarser(self) -> Coarser | None:
        return None

    def feasible_pairs(self, enough: float = np.inf) -> tuple[Array, Array]:
        """States and actions, in order. It stops once it has more than `enough`."""
        found, count = [], 0
        for first, rewards in self._reward_blocks():
            states, actions = np.nonzero(rewards > -np.inf)
            found.append((first + states, actions))
            if (count := count + len(states)) > enough:
                break
        return np.concatenate([s for s, _ in found]), np.concatenate([a for _, a in found])

    @cached_property
    def reward_table(self) -> Array:
        states, actions = self.shocks.states, self.actions
        purpose = f"a table of {states:,} states by {actions:,} actions"
        require_memory(16.0 * states * actions, purpose, "use smaller grids")
        table = np.empty((states, actions))
        for first, rewards in self._reward_blocks():
            table[first : first + len(rewards)] = rewards
        return table

    def _reward_blocks(self) -> Iterator[tuple[int, Array]]:
        rows = max(1, _PAIRS_AT_ONCE // self.actions)
        for first in range(0, self.shocks.states, rows):
            states = np.arange(first, min(self.shocks.states, first + rows))
            actions = np.tile(np.arange(self.actions), len(states))
            yield first, self.rewards(states.repeat(self.actions), actions).reshape(len(states), -1)

"""Any finite problem, as a list of feasible pairs, each with a reward and a sparse lottery.

A greedy step remembers how far each state's best action led the rest. Between two outlooks no
lead can shrink by more than beta times the span of their difference, so states with a larger
lead keep their action, provably, and their other rows are not read.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.markov.lottery import Lottery, row_mean, starts_of
from mdpcli.markov.shocks import Shocks
from mdpcli.operators.base import Greedy, Operator
from mdpcli.operators.rules import Rule
from mdpcli.operators.vectors import compare
from mdpcli.runtime import EPSILON, Array
from mdpcli.runtime.jit import kernel
from mdpcli.runtime.threads import spread

_FEWEST_ENTRIES_WORTH_SKIPPING = 20_000


class PairTable(NamedTuple):
    """Pairs sorted by state, then action."""

    starts: Array  # each state's first pair
    action: Array
    reward: Array
    lottery: Lottery

    @classmethod
    def of(
        cls, count: int, states: Array, actions: Array, reward: Array, lottery: Lottery
    ) -> "PairTable":
        """From pairs in any order, for `count` states."""
        order = np.lexsort((actions, states))
        if np.any(order[1:] < order[:-1]):
            actions, reward, lottery = actions[order], reward[order], lottery.take(order)
        starts = starts_of(np.bincount(states, minlength=count))
        return cls(starts, actions.astype(np.int32), np.array(reward, np.float64), lottery)

    @property
    def state(self) -> Array:
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))


class _Leads(NamedTuple):
    pair: Array
    lead: Array


@kernel
def _search(
    start: int,
    stop: int,
    table: PairTable,
    beta: float,
    outlook: Array,
    before: _Leads,
    erosion: float,
    value: Array,
    after: _Leads,
) -> None:
    for state in range(start, stop):
        first, last, kept_lead = table.starts[state], table.starts[state + 1], np.inf
        if len(before.lead) and before.lead[state] > erosion:
            first, kept_lead = before.pair[state], before.lead[state] - erosion
            last = first + 1
        best, second, chosen = -np.inf, -np.inf, first
        for pair in range(first, last):
            row = np.uint64(pair)
            score = table.reward[row] + beta * row_mean(table.lottery, row, outlook)
            second = max(second, min(score, best))
            chosen = pair if score > best else chosen
            best = max(best, score)
        value[state] = best
        after.pair[state], after.lead[state] = chosen, min(best - second, kept_lead)


@kernel
def _find(table: PairTable, states: Array, actions: Array, pairs: Array) -> None:
    for k, state in enumerate(states):
        low, high = table.starts[state], table.starts[state + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if table.action[middle] < actions[k] else (low, middle)
        pairs[k] = low if table.action[low] == actions[k] else -1


class _ChosenPairs(Rule):
    def __init__(self, operator: "Pairs", leads: _Leads, outlook: Array, scale: float) -> None:
        super().__init__(operator, operator.table.action[leads.pair])
        self._table = operator.table
        self.leads, self.outlook, self.scale = leads, outlook, scale

    @cached_property
    def reward(self) -> Array:
        reward: Array = self._table.reward[self.leads.pair]
        return reward

    @cached_property
    def lottery(self) -> Lottery:
        return self._table.lottery.take(self.leads.pair)


class Pairs(Operator):
    def __init__(
        self, beta: float, shocks: Shocks, actions: int, table: PairTable, full_search: bool
    ) -> None:
        super().__init__(beta, shocks, actions, int(table.lottery.lengths.max()))
        self.table = table
        self._skips = (
            not full_search and len(table.lottery.targets) > _FEWEST_ENTRIES_WORTH_SKIPPING
        )
        self.method = "sparse pairs" + (", skipping those ruled out" if self._skips else "")

    def choose(self, outlook: Array, previous: Rule | None = None) -> Greedy:
        count, table = self.shocks.states, self.table
        value, after = np.empty(count), _Leads(np.empty(count, np.int64), np.empty(count))
        before, erosion, scale = _Leads(after.pair[:0], after.lead[:0]), 0.0, 0.0
        if self._skips and isinstance(previous, _ChosenPairs):
            moved = compare(outlook, previous.outlook)
            rounding = 4 * (self.outcomes + 8) * EPSILON * (moved.scale + previous.scale)
            before, erosion = previous.leads, self.beta * (moved.high - moved.low) + rounding
        spread(
            lambda a, b: _search(a, b, table, self.beta, outlook, before, erosion, value, after),
            count,
            len(table.lottery.targets) + 2 * len(table.reward),
        )
        if self._skips:
            scale = compare(value, value).scale + compare(outlook, outlook).scale
        return Greedy(value, _ChosenPairs(self, after, outlook, scale))

    def continuation(self, outlook: Array) -> Array:
        expected = np.zeros((self.shocks.states, self.actions))
        expected[self.table.state, self.table.action] = self.table.lottery.expect(outlook)
        return expected

    def rewards(self, states: Array, actions: Array) -> Array:
        pairs = self._pairs(states, actions)
        return np.where(pairs < 0, -np.inf, self.table.reward[pairs])

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.table.lottery.take(self._pairs(states, actions))

    def feasible_pairs(self, enough: float = np.inf) -> tuple[Array, Array]:
        return self.table.state, self.table.action

    def _pairs(self, states: Array, actions: Array) -> Array:
        pairs = np.empty(len(states), np.int64)
        _find(self.table, states.astype(np.int64), actions.astype(np.int64), pairs)
        return pairs

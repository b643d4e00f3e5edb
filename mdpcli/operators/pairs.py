"""Any finite problem, as a list of feasible pairs, each with a reward and a sparse lottery.

Two bounds spare a greedy step most rows, without changing its result. No pair is worth more than
its reward plus beta times the best outlook. And between two outlooks, the lead of a state's best
action cannot shrink by more than beta times the span of their difference.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mdpcli.markov.lottery import Lottery, row_mean, starts_of
from mdpcli.markov.shocks import Shocks
from mdpcli.operators.base import Greedy, Operator
from mdpcli.operators.rules import Rule
from mdpcli.operators.vectors import compare
from mdpcli.runtime import EPSILON, Array
from mdpcli.runtime.jit import inlined, kernel, unsigned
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
    """Each state's best pair, how far it leads the rest, and a copy of its row.

    The copy is made while the row is in cache, into a slot that fits any of the state's rows.
    Policy steps then read memory in order. Without slots, the copy has no rows.
    """

    pair: Array
    action: Array
    reward: Array
    lead: Array
    rows: Lottery


@inlined
def _copy_row(source: Lottery, row: int, copy: Lottery, slot: int) -> None:
    first, length = source.starts[row], source.starts[row + unsigned(1)] - source.starts[row]
    start, room = copy.starts[slot], copy.starts[slot + unsigned(1)] - copy.starts[slot]
    for k in range(room):
        entry = first + min(k, length - unsigned(1))
        copy.targets[start + k] = source.targets[entry]
        copy.weights[start + k] = source.weights[entry] if k < length else 0.0


@inlined
def _best_pair(
    table: PairTable, state: int, beta: float, outlook: Array, ceiling: float
) -> tuple[int, float, float]:
    """The best pair, its score, and a bound on the rest. `ceiling` bounds any discounted future."""
    first, stop = unsigned(table.starts[state]), unsigned(table.starts[state + unsigned(1)])
    richest, most = first, -np.inf
    for pair in range(first, stop):
        richest = pair if table.reward[pair] > most else richest
        most = max(most, table.reward[pair])
    chosen, second = richest, -np.inf
    best = most + beta * row_mean(table.lottery, richest, outlook)
    for pair in range(first, stop):
        if pair != richest:
            score = table.reward[pair] + ceiling
            if score >= best:
                score = table.reward[pair] + beta * row_mean(table.lottery, pair, outlook)
            second = max(second, min(score, best))
            chosen = pair if (score > best) | ((score == best) & (pair < chosen)) else chosen
            best = max(best, score)
    return chosen, best, second


@kernel
def _search(
    table: PairTable,
    beta: float,
    outlook: Array,
    before: _Leads,
    erosion: float,
    ceiling: float,
    value: Array,
    after: _Leads,
    start: int,
    stop: int,
) -> None:
    has_slots = len(after.rows.targets) > 0
    for state in range(unsigned(start), unsigned(stop)):
        if len(before.lead) and before.lead[state] > erosion:
            chosen, lead = unsigned(before.pair[state]), before.lead[state] - erosion
            action, reward = before.action[state], before.reward[state]
            source, row = (before.rows, state) if has_slots else (table.lottery, chosen)
            best = reward + beta * row_mean(source, row, outlook)
        else:
            chosen, best, second = _best_pair(table, state, beta, outlook, ceiling)
            action, reward, lead = table.action[chosen], table.reward[chosen], best - second
            source, row = table.lottery, chosen
        if has_slots:
            _copy_row(source, row, after.rows, state)
        value[state], after.pair[state], after.lead[state] = best, chosen, lead
        after.action[state], after.reward[state] = action, reward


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
        super().__init__(operator, leads.action)
        self._table, self.reward = operator.table, leads.reward
        self.leads, self.outlook, self.scale = leads, outlook, scale

    @cached_property
    def lottery(self) -> Lottery:
        has_slots = len(self.leads.rows.targets) > 0
        return self.leads.rows if has_slots else self._table.lottery.take(self.leads.pair)


def _slots(table: PairTable) -> Array:
    """Where each state's slot starts; none if rows differ so much that padding would cost."""
    lengths, firsts = table.lottery.lengths, table.starts[:-1]
    longest = np.maximum.reduceat(lengths, firsts)
    is_snug = longest.sum() <= 2 * np.minimum.reduceat(lengths, firsts).sum()
    return starts_of(longest if is_snug else longest[:0]).view(np.uint64)


class Pairs(Operator):
    def __init__(
        self, beta: float, shocks: Shocks, actions: int, table: PairTable, full_search: bool
    ) -> None:
        super().__init__(beta, shocks, actions, int(table.lottery.lengths.max()))
        self.table, self._slots = table, _slots(table)
        self._skips = (
            not full_search and len(table.lottery.targets) > _FEWEST_ENTRIES_WORTH_SKIPPING
        )
        self.method = "sparse pairs" + (", skipping those ruled out" if self._skips else "")

    @property
    def cost(self) -> float:
        return len(self.table.lottery.targets) + 2.0 * len(self.table.reward)

    def choose(self, outlook: Array, previous: Rule | None = None) -> Greedy:
        count, entries = self.shocks.states, int(self._slots[-1])
        rows = Lottery(self._slots, np.empty(entries, np.uint32), np.empty(entries))
        indices = np.empty(count, np.int64), np.empty(count, np.int32)
        value, after = np.empty(count), _Leads(*indices, np.empty(count), np.empty(count), rows)
        before, erosion, ceiling, scale = after._replace(lead=value[:0]), 0.0, np.inf, 0.0
        rounding = 4 * (self.outcomes + 8) * EPSILON
        if self._skips:
            last = previous if isinstance(previous, _ChosenPairs) else None
            moved = compare(outlook, last.outlook if last else outlook)
            ceiling, scale = self.beta * moved.most + rounding * moved.scale, moved.scale
            if last:
                before = last.leads
                erosion = self.beta * moved.width + rounding * (scale + last.scale)
        given = self.table, self.beta, outlook, before, erosion, ceiling
        spread(partial(_search, *given, value, after), count, self.cost)
        scale += compare(value, value).scale if self._skips else 0.0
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

"""Any finite problem, as a list of feasible pairs, each with a reward and a sparse lottery.

`pair_search.py` has the greedy step, and explains action gaps and slots.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.pair_search import BestPairs, Bounds, Candidates, PairTable, search
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.shortcuts import CompactExpectations
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

# A lottery with no more entries than this is scored in less time than the bounds take to find.
_MAX_ENTRIES_WITHOUT_SKIPPING = 20_000
# A block has room for at least this many candidates, so that fetching ahead has time to work.
_MIN_ROOM_FOR_CANDIDATES = 2048
# Slots are used only if padding can make a policy's lottery at most this many times as long.
_MAX_PADDING_FACTOR = 2
# The rough time for a pair beside that for its entries, which is 1 each, in nanoseconds.
_COST_OF_A_PAIR = 2.0
_INFEASIBLE = -1


class _Knowledge(NamedTuple):
    """What a greedy step knows before it starts."""

    bounds: Bounds
    last_best: BestPairs | None  # the result of the last step, if its action gaps can be used
    h_scale: float  # max |h|, or 0 if there are no bounds


_NO_BOUNDS = Bounds(floor=-np.inf, ceiling=np.inf, erosion=0.0)
_NO_KNOWLEDGE = _Knowledge(_NO_BOUNDS, last_best=None, h_scale=0.0)


class Pairs(Operator, CompactExpectations):
    """The operator of a `PairTable`. Its compact expected values are shaped (pairs,)."""

    def __init__(
        self,
        beta: float,
        shocks: Shocks,
        actions: int,
        table: PairTable,
        full_search: bool,
        may_end: bool = False,
    ) -> None:
        super().__init__(beta, shocks, actions, outcomes=int(table.lottery.lengths.max(initial=1)))
        self.may_end = may_end
        self.table = table
        self._slot_starts = _slot_starts(table)
        most_pairs_of_a_state = int(np.diff(table.starts).max())
        self._room_for_candidates = max(_MIN_ROOM_FOR_CANDIDATES, most_pairs_of_a_state + 1)
        is_large = len(table.lottery.targets) > _MAX_ENTRIES_WITHOUT_SKIPPING
        self._skips_pairs = is_large and not full_search
        self.method = "sparse pairs"
        if self._skips_pairs:
            self.method += ", skipping those ruled out"

    @property
    def cost(self) -> float:
        return len(self.table.lottery.targets) + _COST_OF_A_PAIR * len(self.table.reward)

    def rewards(self, states: Array, actions: Array) -> Array:
        pairs = self._positions(states, actions)
        return np.where(pairs == _INFEASIBLE, -np.inf, self.table.reward[pairs])

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.table.lottery.take(self._positions(states, actions))

    def _positions(self, states: Array, actions: Array) -> Array:
        """Return the position of each pair in the table, or `_INFEASIBLE`."""
        positions = np.empty(len(states), np.int64)
        _find(self.table, states.astype(np.int64), actions.astype(np.int64), positions)
        return positions

    def expected_value(self, h: Array) -> Array:
        expected = np.zeros((self.shocks.states, self.actions))
        expected[self.table.state, self.table.action] = self.compact_expected_value(h)
        return expected

    def compact_expected_value(self, h: Array) -> Array:
        return self.table.lottery.expect(h)

    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        scores = self.table.reward + self.beta * compact_expected_value
        best = self.table.best(scores)
        return Greedy(scores[best], self.policy_operator(self.table.action[best]))

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        value = np.empty(self.shocks.states)
        best = self._allocate_best()
        bounds, before, scale = self._knowledge(h, previous)
        if before is None:
            before = best._replace(gap=value[:0])  # with no gaps, the search reads none of it

        def search_states(start: int, stop: int) -> None:
            candidates = Candidates.with_room_for(self._room_for_candidates)
            search(self.table, self.beta, h, before, bounds, value, best, candidates, start, stop)

        run_on_threads(search_states, self.shocks.states, self.cost)
        if self._skips_pairs:
            scale += compare(value, value).scale
        return Greedy(value, _GreedyPairs(self, best, h, scale))

    def _allocate_best(self) -> BestPairs:
        """Return arrays for a greedy step to fill."""
        states = self.shocks.states
        entries = int(self._slot_starts[-1])
        rows = Lottery(self._slot_starts, np.empty(entries, np.uint32), np.empty(entries))
        pair = np.empty(states, np.int64)
        action = np.empty(states, np.int32)
        return BestPairs(pair, action, reward=np.empty(states), gap=np.empty(states), rows=rows)

    def _knowledge(self, h: Array, previous: PolicyOperator | None) -> _Knowledge:
        """Return what h and the previous greedy step allow the next one to skip."""
        if not self._skips_pairs:
            return _NO_KNOWLEDGE
        if isinstance(previous, _GreedyPairs):
            change = compare(h, previous.h)
            last_best = previous.best
            last_scale = previous.scale
        else:
            change = compare(h, h)
            last_best = None
            last_scale = 0.0
        if not change.least > -np.inf:  # no bound holds if h has a NaN, or a dead end's -inf
            return _NO_KNOWLEDGE
        if self.may_end:
            change = change.with_zero()
        # A gap is the difference of two scores in each of two steps. Each score rounds once for
        # each outcome, and a few times besides.
        rounding = 4 * (self.outcomes + 8) * EPSILON * (change.scale + last_scale)
        bounds = Bounds(
            floor=self.beta * change.least - rounding,
            ceiling=self.beta * change.most + rounding,
            erosion=self.beta * change.width + rounding,
        )
        return _Knowledge(bounds, last_best, change.scale)


class _GreedyPairs(PolicyOperator):
    """The policy of a greedy step from `h`, with what the next step needs in order to skip pairs.

    `scale` is `max |h| + max |T v|`, on which the rounding errors in the action gaps depend.
    """

    def __init__(self, operator: Pairs, best: BestPairs, h: Array, scale: float) -> None:
        super().__init__(operator, best.action)
        self.reward = best.reward
        self.best = best
        self.h = h
        self.scale = scale
        self._table = operator.table

    @cached_property
    def lottery(self) -> Lottery:
        has_slots = len(self.best.rows.targets) > 0
        if has_slots:
            return self.best.rows
        return self._table.lottery.take(self.best.pair)


def _slot_starts(table: PairTable) -> Array:
    """Return where each state's slot starts, or just [0] if slots would need too much padding."""
    lengths = table.lottery.lengths
    first_pairs = table.starts[:-1]
    longest = np.maximum.reduceat(lengths, first_pairs)
    shortest = np.minimum.reduceat(lengths, first_pairs)
    if longest.sum() > _MAX_PADDING_FACTOR * shortest.sum():
        return np.zeros(1, np.uint64)
    return starts_of(longest).view(np.uint64)


@kernel
def _find(table: PairTable, states: Array, actions: Array, positions: Array) -> None:
    """Fill in the position of each pair, by bisection among those of its state."""
    for k, state in enumerate(states):
        low = table.starts[state]
        high = table.starts[state + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if table.action[middle] < actions[k]:
                low = middle + 1
            else:
                high = middle
        positions[k] = low if table.action[low] == actions[k] else _INFEASIBLE

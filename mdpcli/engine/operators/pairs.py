"""Any finite problem, as a list of feasible pairs, each with a reward and a sparse lottery."""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.pair_search import ActionGaps, Bounds, PairTable, search
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

_FEWEST_ENTRIES_WORTH_SKIPPING = 20_000


@kernel
def _find(table: PairTable, states: Array, actions: Array, pairs: Array) -> None:
    for k, state in enumerate(states):
        low, high = table.starts[state], table.starts[state + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if table.action[middle] < actions[k] else (low, middle)
        pairs[k] = low if table.action[low] == actions[k] else -1


class _ChosenPairs(PolicyOperator):
    def __init__(self, operator: "Pairs", gaps: ActionGaps, h: Array, scale: float) -> None:
        super().__init__(operator, gaps.action)
        self._table, self.reward = operator.table, gaps.reward
        self.gaps, self.h, self.scale = gaps, h, scale

    @cached_property
    def lottery(self) -> Lottery:
        has_slots = len(self.gaps.rows.targets) > 0
        return self.gaps.rows if has_slots else self._table.lottery.take(self.gaps.pair)


def _slots(table: PairTable) -> Array:
    """Where each state's slot starts; none if rows differ so much that padding would cost."""
    lengths, firsts = table.lottery.lengths, table.starts[:-1]
    longest = np.maximum.reduceat(lengths, firsts)
    is_snug = longest.sum() <= 2 * np.minimum.reduceat(lengths, firsts).sum()
    return starts_of(longest if is_snug else longest[:0]).view(np.uint64)


class Pairs(Operator):
    def __init__(
        self,
        beta: float,
        shocks: Shocks,
        actions: int,
        table: PairTable,
        full_search: bool,
        may_end: bool = False,
    ) -> None:
        super().__init__(beta, shocks, actions, int(table.lottery.lengths.max(initial=1)))
        self.may_end = may_end
        self.table, self._slots = table, _slots(table)
        self._room = max(2048, int(np.diff(table.starts).max()) + 1)
        self._skips = (
            not full_search and len(table.lottery.targets) > _FEWEST_ENTRIES_WORTH_SKIPPING
        )
        self.method = "sparse pairs" + (", skipping those ruled out" if self._skips else "")

    @property
    def cost(self) -> float:
        return len(self.table.lottery.targets) + 2.0 * len(self.table.reward)

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        count, entries = self.shocks.states, int(self._slots[-1])
        rows = Lottery(self._slots, np.empty(entries, np.uint32), np.empty(entries))
        indices = np.empty(count, np.int64), np.empty(count, np.int32)
        value, after = np.empty(count), ActionGaps(*indices, np.empty(count), np.empty(count), rows)
        before, bounds, scale = after._replace(gap=value[:0]), Bounds(-np.inf, np.inf, 0.0), 0.0
        # No bound holds where dead ends put -inf in h.
        last = previous if isinstance(previous, _ChosenPairs) else None
        if self._skips and (moved := compare(h, last.h if last else h)).least > -np.inf:
            moved = moved.with_zero() if self.may_end else moved
            before, scale = last.gaps if last else before, moved.scale
            slack = 4 * (self.outcomes + 8) * EPSILON * (scale + (last.scale if last else 0.0))
            floor, ceiling = self.beta * moved.least - slack, self.beta * moved.most + slack
            bounds = Bounds(floor, ceiling, self.beta * moved.width + slack)
        given = self.table, self.beta, h, before, bounds, value, after
        run_on_threads(
            lambda a, b: search(*given, np.empty((2, self._room), np.int64), a, b), count, self.cost
        )
        scale += compare(value, value).scale if self._skips else 0.0
        return Greedy(value, _ChosenPairs(self, after, h, scale))

    def compact_expected_value(self, h: Array) -> Array:
        return self.table.lottery.expect(h)

    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        scores = self.table.reward + self.beta * compact_expected_value
        best = self.table.best(scores)
        return Greedy(scores[best], self.policy_operator(self.table.action[best]))

    def expected_value(self, h: Array) -> Array:
        expected = np.zeros((self.shocks.states, self.actions))
        expected[self.table.state, self.table.action] = self.table.lottery.expect(h)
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

"""Formulas whose next states depend on the state too: every pair is worked out on its own."""

import numpy as np

from mdpcli.engine.formulas.kernels import Kernels, Survey, Tables, compile_kernels
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.search import SearchArrays
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import spread

MOST_ENTRIES_TO_TABULATE = 2e7
_ENTRIES_AT_ONCE = 2**22


def pair_rewards(kernels: Kernels, tables: Tables, states: Array, actions: Array) -> Array:
    states, actions, out = states.astype(np.int64), actions.astype(np.int64), np.empty(len(states))
    cost = 10 * len(out) * len(tables.probs)
    spread(lambda a, b: kernels.rewards(a, b, tables, states, actions, out), len(out), cost)
    return out


def raise_first_fault(program: Program, date: int, faults: Array) -> None:
    if faults[:, 0].any():
        state = int((faults[:, 0] > 0).argmax())
        raise program.blamer(date)(int(faults[state, 0]), state, int(faults[state, 1]))


class GeneralFormulas(Operator):
    method = "full search, pair by pair"

    def __init__(self, beta: float, program: Program, date: int, full_search: bool) -> None:
        outcomes = len(program.probs) * program.grids.corners
        super().__init__(beta, program.space.shocks, program.actions, outcomes)
        self._program, self._date, self._full_search = program, date, full_search
        self._kernels = compile_kernels(program.code.source, False)
        self._tables = program.tables(date)

    def prepared(self) -> Operator:
        """Checked at every pair, and tabulated if that is small: it is then far quicker."""
        self.greedy(np.zeros(self.shocks.post_states))
        entries = self.shocks.states * self.actions * (self.outcomes + 4)
        if self._full_search or entries > MOST_ENTRIES_TO_TABULATE:
            return self
        pairs = self.feasible_pairs()
        table = PairTable.of(self.shocks.states, *pairs, self.rewards(*pairs), self.lottery(*pairs))
        return Pairs(self.beta, self.shocks, self.actions, table, False)

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self._search(h, np.empty((0, 0)))

    def expected_value(self, h: Array) -> Array:
        expected = np.zeros((self.shocks.states, self.actions))
        self._search(h, expected)
        return expected

    def rewards(self, states: Array, actions: Array) -> Array:
        return pair_rewards(self._kernels, self._tables, states, actions)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        require_memory(
            24.0 * len(states) * self.outcomes, "listing the transitions", "use smaller grids"
        )
        step = max(1, _ENTRIES_AT_ONCE // self.outcomes)
        parts = [
            self._outcomes(states[first : first + step], actions[first : first + step])
            for first in range(0, max(1, len(states)), step)
        ]
        return Lottery.of(
            starts_of(np.concatenate([part.lengths for part in parts])),
            np.concatenate([part.targets for part in parts]),
            np.concatenate([part.weights for part in parts]),
        )

    def _outcomes(self, states: Array, actions: Array) -> Lottery:
        grids, pairs = self._program.grids, (states.astype(np.int64), actions.astype(np.int64))
        shape = len(states), len(self._tables.probs), grids.corners
        out = np.zeros(shape, np.int32), np.zeros(shape)
        spread(
            lambda a, b: self._kernels.outcomes(
                a, b, self._tables, grids, pairs, grids.scratch(), out
            ),
            len(states),
            10 * out[0].size,
        )
        targets, weights = (array.reshape(len(states), self.outcomes) for array in out)
        return Lottery.from_table(targets + self.shocks.row_start(states)[:, None], weights)

    def _search(self, h: Array, expected: Array) -> Greedy:
        shocks, grids, search = self.shocks, self._program.grids, self._kernels.search_pairs
        arrays = SearchArrays.over(self.beta, shocks, h.reshape(-1, shocks.points))
        survey = Survey(np.zeros((shocks.states, 2), np.int32), np.zeros(1, bool), expected)
        spread(
            lambda a, b: search(a, b, self._tables, grids, grids.scratch(), arrays, survey),
            shocks.states,
            10 * shocks.states * self.actions * self.outcomes,
        )
        raise_first_fault(self._program, self._date, survey.faults)
        return Greedy(arrays.value.ravel(), self.policy_operator(arrays.policy.ravel()))

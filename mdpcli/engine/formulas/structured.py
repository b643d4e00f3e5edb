"""Formulas whose next states depend on the actions alone.

Expectations are then taken once a step. Actions with the same destination form one choice, worth
the best of their rewards. A survey of all pairs checks them, and verifies whether rewards have
increasing differences, in which case monotone search is exact for every value function.
"""

from copy import copy

import numpy as np

from mdpcli.engine.formulas.general import MOST_ENTRIES_TO_TABULATE, pair_rewards, raise_first_fault
from mdpcli.engine.formulas.interpolation import interpolate
from mdpcli.engine.formulas.kernels import BAD_MOVE, Survey, compile_kernels
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.choice import RefinableChoice
from mdpcli.engine.operators.policy import GridPolicyOperator, PolicyOperator
from mdpcli.engine.operators.search import compile_searches
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined
from mdpcli.engine.runtime.threads import spread


@inlined
def _table_line(table: Array, row: int) -> tuple[Array]:
    return (table[row],)


@inlined
def _table_score(line: tuple[Array], i: int, j: int, beta: float, future: Array) -> float:
    return float(line[0][i, j] + beta * future[j])


_TABLE_SEARCHES = compile_searches("table", _table_line, _table_score)


def _grouped(moves: Array, by_destination: bool) -> tuple[Array, Array]:
    """Each action's choice, and each choice's actions. Choices are in the order of their first
    actions, so that ties go to the lowest, or else in the order of their destinations."""
    flat = moves.reshape(len(moves), -1)
    if flat.shape[1] == 1 and (flat[1:] > flat[:-1]).all():
        return np.arange(len(flat)), np.arange(len(flat))[:, None]
    _, firsts, choice = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    choice = choice.ravel() if by_destination else np.argsort(np.argsort(firsts))[choice.ravel()]
    counts = np.bincount(choice)
    places = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return choice, np.argsort(choice, kind="stable")[(counts.cumsum() - counts)[:, None] + places]


class StructuredFormulas(RefinableChoice):
    def __init__(
        self, beta: float, program: Program, date: int, full_search: bool, vouched: bool
    ) -> None:
        found = program.with_noise(program.formulas.moves, program.values["action"], date)
        moves = np.stack(np.broadcast_arrays(*found), axis=-1)  # (action, noise, state)
        self._undefined = np.flatnonzero(np.isnan(moves).any(axis=(1, 2)))
        moves = np.nan_to_num(moves)
        self._vouched = vouched and not full_search
        numbers = np.arange(program.actions)
        choice, members = (numbers, numbers[:, None]) if full_search else _grouped(moves, vouched)
        self._choice_of = choice.astype(np.int32)
        self._is_grouped = not np.array_equal(choice, numbers)

        targets, weights = interpolate(
            program.grids, moves[members[:, 0]].reshape(-1, moves.shape[2])
        )
        weights = weights.reshape(len(members), moves.shape[1], -1)
        weights = weights * program.probs[:, None] if moves.shape[1] > 1 else weights
        transitions = Lottery.from_table(*(a.reshape(len(members), -1) for a in (targets, weights)))
        shocks, is_certain = program.space.shocks, len(transitions.targets) == transitions.rows
        is_grid = is_certain and np.array_equal(transitions.targets, np.arange(shocks.points))
        search = "bisection" if self._vouched else "full"
        super().__init__(beta, shocks, search, None if is_grid else transitions)  # type: ignore[arg-type]
        self._point_of = transitions.targets[choice].view(np.int32) if is_certain else None
        self.actions, self.grid = program.actions, program.states[0].values
        self._program, self._date, self._full_search = program, date, full_search
        self._kernels = compile_kernels(program.code.source, not program.actions_are_moves)
        self._tables = program.tables(date)._replace(members=members.astype(np.int32))
        self.searches, self.payoff = self._kernels.searches, self._tables
        self.score_cost = 4.0 * members.shape[1] * len(program.probs)
        self._is_prepared = self._is_surveyed = False

    def prepared(self) -> Operator:
        """Check the formulas and settle how to search, unless that is done already."""
        if self._is_prepared:
            return self
        states = np.arange(self.shocks.states)
        for action in self._undefined.tolist():
            feasible = self.rewards(states, np.full(len(states), action)) != -np.inf
            if feasible.any():
                raise self._program.blamer(self._date)(BAD_MOVE, int(feasible.argmax()), action)
        if self._vouched:
            search = "monotone search on your word (`monotone: true`), so the bound rests on it"
        elif self._survey():
            self.search, search = "bisection", "monotone search, verified at every pair"
        else:
            search = "full search"
        others = ", static actions maximised out" if self._tables.members.shape[1] > 1 else ""
        self.method = f"expectations once a step{others}, {search}"
        self._is_prepared = True
        return self

    def _survey(self) -> bool:
        """Raise on any fault. Tabulate the rewards if they fit. Is monotone search exact?"""
        count, tables, kernel = self.shocks.states, self._tables, self._kernels.survey_choices
        fits = count * self.choices <= MOST_ENTRIES_TO_TABULATE and not self._full_search
        irregular = np.array([self._full_search or len(self._program.states) > 1])
        best = np.empty((count, self.choices if fits else 0))
        out = Survey(np.zeros((count, 2), np.int32), irregular, best)
        spread(
            lambda a, b: kernel(a, b, tables, out, np.empty((2, self.choices))),
            count,
            self.score_cost * count * self.choices,
        )
        raise_first_fault(self._program, self._date, out.faults)
        self._is_surveyed = True
        if fits and (irregular[0] or tables.members.shape[1] > 1):
            self.searches, self.score_cost = _TABLE_SEARCHES, 1.0
            self.payoff = best.reshape(self.shocks.rows, -1, self.choices)
        return not irregular[0]

    def maximise(self, expected: Array) -> Greedy:
        self.prepared()
        value, policy = self._search(self.payoff, expected)
        if self._vouched and not np.isfinite(compare(value, value)[2:]).all():
            self._survey()  # names the fault, if there is one
            self.search = "full"
            value, policy = self._search(self.payoff, expected)
            self.method = "full search, as the best choice proved not to rise with the state"
            self._vouched = False
        if self._is_grouped:
            choices, policy, resolve = policy, np.empty_like(policy), self._kernels.resolve
            cost = 4 * len(policy) * self._tables.members.shape[1]
            spread(lambda a, b: resolve(a, b, self._tables, choices, policy), len(policy), cost)
        return Greedy(value, self.policy_operator(policy))

    def q_factors(self, expected: Array) -> Array:
        self.prepared()
        if not self._is_surveyed:  # a table uses every pair, whatever was vouched for
            self._survey()
        return super().q_factors(expected)

    def by_action(self, expected: Array) -> Array:
        return expected[:, self._choice_of]

    def policy_operator(self, choice: Array) -> PolicyOperator:
        if self._point_of is None:
            return PolicyOperator(self, choice)
        is_point = self.transitions is None and not self._is_grouped
        return GridPolicyOperator(self, choice, choice if is_point else self._point_of[choice])

    def rewards(self, states: Array, actions: Array) -> Array:
        return pair_rewards(self._kernels, self._tables, states, actions)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return super().lottery(states, self._choice_of[actions])

    def on_points(self, kept: Array) -> Operator | None:
        if self.search != "bisection" or self.payoff is not self._tables or self._is_grouped:
            return None
        coarse, tables = copy(self), self._tables
        coarse.shocks, coarse.grid = self.shocks.on_grid_of(len(kept)), self.grid[kept]
        coarse.choices = coarse.actions = len(kept)
        coarse.payoff = coarse._tables = tables._replace(
            members=tables.members[: len(kept)],
            state=np.take(tables.state, kept, axis=1),
            action=np.take(tables.action, kept, axis=1),
        )
        # Thinning the grid can leave a state with no feasible action.
        no_future = np.zeros((self.shocks.chain_states, len(kept)))
        return coarse if np.isfinite(coarse._search(coarse.payoff, no_future)[0]).all() else None

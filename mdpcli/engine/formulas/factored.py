"""The operator of formulas whose expectations are taken once a step, by key and not by pair."""

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.faults import guarded_reward
from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.pairwise import FormulaOperator
from mdpcli.engine.formulas.planning import Plan, plan_search
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.formulas.searches import best_at, full_search
from mdpcli.engine.formulas.tabulation import Table
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Coarser, Greedy, coarse_points
from mdpcli.engine.operators.policy import (
    GridPolicyOperator,
    ImplicitPolicyOperator,
    PolicyOperator,
)
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError

_COST_OF_AN_IMPLICIT_STEP = 2e4  # nanoseconds of Python


class FactoredFormulas(FormulaOperator):
    def __init__(self, beta: float, scope: Scope, dead_ends: bool, vouched: bool) -> None:
        moves = Transitions(scope)
        super().__init__(beta, scope, moves.outcomes + moves.terms, dead_ends)
        self._moves, self.may_leave_grid = moves, moves.beyond
        self._plan = plan_search(
            scope, guarded_reward(scope, moves.faulty), moves, dead_ends, vouched
        )
        self._rewards = self._plan.rewards

    @property
    def method(self) -> str:  # type: ignore[override]
        moves, words = self._moves, ["expectations once a step"]
        if self.per_pair:
            words[0] += f" over {moves.count * self.shocks.markov_states:,} post-decision states"
        if sum(factor.lottery is not None for factor in moves.factors) > 1:
            words.append("independent moves one at a time")
        if len(self.program.noises) > 1:
            words.append("noises drawn in turn")
        return ", ".join([*words * (not self.program.is_plain), self._plan.words])

    @property
    def cost(self) -> float:
        return self._moves.cost + self._plan.cost * self.shocks.states

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self._greedy(self._moves.keys, self._moves.expect(h))

    def compact_expected_value(self, h: Array) -> Array:
        return self._moves.expect(h)

    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        return self._greedy(self._moves.keys, compact_expected_value)

    def maximise(self, expected: Array) -> Greedy:
        if self.per_pair:
            return super().maximise(expected)
        numbers = np.arange(self.actions)
        by_row = np.zeros((self.shocks.rows, 1), np.int64)
        return self._greedy(Table(numbers.astype(np.uint32), by_row, numbers, 0), expected)

    def _greedy(self, keys: Table, expected: Array) -> Greedy:
        value, policy = self._plan.search(keys, self.beta * expected)
        if self._plan.is_vouched and not np.isfinite(compare(value, value)[2:]).all():
            words = "full search, as the best choice proved not to rise with the state"
            self._plan = Plan(words, self._rewards)
            return self._greedy(keys, expected)
        return Greedy(value, self.policy_operator(self._checked(value, policy)))

    def check(self) -> None:
        self.greedy_mean(np.zeros(self.shocks.post_states))

    def greedy_mean(self, h: Array) -> Array:
        if self._plan.monotone or self._plan.best:
            return super().greedy_mean(h)
        future = self.beta * self._moves.expect(h)
        mean, _ = full_search(self._rewards, self._moves.keys, future, mean=True)
        return mean if np.isfinite(compare(mean, mean)[2:]).all() else super().greedy_mean(h)

    def greedy_at(self, h: Array, states: Array) -> Array:
        if self._plan.monotone or self._plan.best:
            return super().greedy_at(h, states)
        return best_at(self._rewards, self._moves.keys, self.beta * self._moves.expect(h), states)

    def expected_value(self, h: Array) -> Array:
        expected, (data, by_row, by_action, step) = self._moves.expect(h), self._moves.keys
        if not self.per_pair:
            return expected.take(data[by_action], axis=1)
        cells = by_row[:, :, None] + step * np.arange(self.shocks.points)[:, None] + by_action
        table = np.take_along_axis(expected, data[cells].reshape(len(expected), -1), axis=1)
        return np.where(self.reward_table > -np.inf, table.reshape(-1, self.actions), 0.0)

    def _keys(self, states: Array, actions: Array) -> Array:
        keys = self._moves.keys
        return np.asarray(keys.data[keys.cells(self.shocks.points, states, actions)])

    def _places(self, states: Array, actions: Array) -> Array:
        """In what `Transitions.expect` returns."""
        keys, shocks = self._keys(states, actions), self.shocks
        if shocks.markov_states == 1:
            return keys
        return np.asarray(
            states // (shocks.states // shocks.markov_states) * self._moves.count + keys
        )

    def policy_operator(self, choice: Array) -> PolicyOperator:
        moves, shocks = self._moves, self.shocks
        if moves.is_certain:
            if self.per_pair:
                return GridPolicyOperator(
                    self, choice, self._keys(np.arange(shocks.states), choice)
                )
            points = moves.keys.data[moves.keys.by_action]
            is_point = np.array_equal(points, np.arange(len(points)))
            return GridPolicyOperator(self, choice, choice if is_point else points.take(choice))
        cost = 0.3 * moves.cost + shocks.states + _COST_OF_AN_IMPLICIT_STEP
        if shocks.states * moves.outcomes < 2 * cost:
            return PolicyOperator(self, choice)
        places = self._places(np.arange(shocks.states), choice)
        return ImplicitPolicyOperator(self, choice, lambda h: moves.expect(h).ravel()[places], cost)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        return self.shocks.to_post_states(states, self._moves.lottery(self._keys(states, actions)))

    def path_lottery(self, states: Array, actions: Array) -> Lottery:
        if self._moves.is_certain or len(states) * self._every_outcome > budget.ENTRIES:
            return self.lottery(states, actions)
        return self._by_outcome(states, actions, False)

    def push(self, states: Array, actions: Array, mass: Array) -> Array:
        size = self.shocks.markov_states * self._moves.count
        return self._moves.push(np.bincount(self._places(states, actions), mass, size))

    def coarser(self) -> Coarser | None:
        program, kept = self.program, coarse_points(self.shocks.points)
        if kept is None or not self._plan.monotone or len(program.states) > 1:
            return None
        (state,), (move,) = program.states, program.moves
        action = next((axis for axis in program.action_axes if axis.name == move.value), None)
        if move.op != "name" or action is None or not np.array_equal(action.values, state.values):
            return None
        scope = Scope(program.on_points([state.name, action.name], kept), self.date)
        try:
            coarse = FactoredFormulas(self.beta, scope, self._dead_ends, self._plan.is_vouched)
            coarse.check()
        except InputError:  # thinning the grid can leave a state with no feasible action
            return None
        return Coarser(coarse, program.grids[0], kept)

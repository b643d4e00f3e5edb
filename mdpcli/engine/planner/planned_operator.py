"""The Bellman operator that runs a `Plan`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.options import BestByValue, NamedAction
from mdpcli.engine.operators.policy import GridPolicyOperator, PolicyOperator
from mdpcli.engine.operators.shortcuts import (
    Coarsenable,
    Coarser,
    CompactByValue,
    PartialGreedy,
)
from mdpcli.engine.planner.coarsening import on_coarser_grid
from mdpcli.engine.planner.description import Explanation, explain, method_of
from mdpcli.engine.planner.formula_operator import FormulaOperator, is_finite, outcome_count_of
from mdpcli.engine.planner.full_search import FullSearch
from mdpcli.engine.planner.plan import Plan, Settings
from mdpcli.engine.planner.planned_policy import PlannedPolicyOperator
from mdpcli.engine.runtime import EPSILON, Array


class PlannedOperator(FormulaOperator, Coarsenable, CompactByValue, PartialGreedy):
    """Making it raises `TooLarge` if the moves are too many to list."""

    def __init__(self, beta: float, scope: Scope, settings: Settings) -> None:
        self.plan = Plan(scope, settings)
        self._moves = moves = self.plan.moves
        super().__init__(beta, scope, moves.outcomes + moves.terms, settings.allows_dead_ends)

    @property
    def method(self) -> str:  # type: ignore[override]
        return method_of(self.plan)

    def explain(self) -> Explanation:
        return explain(self.plan)

    @property
    def cost(self) -> float:
        return self._moves.cost + sum(step.cost for step in self.plan.steps)

    def extra_rounding(self, scale: float) -> float:
        # The action's part is rounded once as the future is added, and once as the state's part is.
        return 2 * EPSILON * max(branch.plan.cancellation for branch in self.plan.branches)

    def common_discount(self) -> float | None:
        program = self.program
        if program.survival is None:
            return self.beta
        if not program.axes_of(program.survival) <= {DATE, *program.noises}:
            return None
        return self.beta * self._moves.largest_row_sum

    # Backward.

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self.maximise_compact(self._moves.expect(h))

    def compact_expected_value(self, h: Array) -> Array:
        return self._moves.expect(h)

    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        value, policy = self.plan.search(self.beta * compact_expected_value.ravel())
        if self.plan.settings.is_vouched and not is_finite(value):
            # Either the user's word was wrong or there is a fault. A plan without it tells which.
            self.plan = Plan(Scope(self.program, self.date), Settings(may_split=False))
            return self.maximise_compact(compact_expected_value)
        self._require_sound(value, policy)
        return Greedy(value, self.policy_operator(policy))

    def greedy_by_value(self, h: Array, action: NamedAction) -> BestByValue:
        return self.compact_by_value(self._moves.expect(h), action)

    def compact_by_value(self, compact_expected_value: Array, action: NamedAction) -> BestByValue:
        assert action.name == self.program.taste_action
        if not self.plan.is_split_by_value:
            return BestByValue.among(self.q_factors(self._as_table(compact_expected_value)), action)
        results = self.plan.search_by_value(self.beta * compact_expected_value.ravel())
        values = np.array([best.value for best in results])
        return self._checked_by_value(values, np.array([best.action for best in results]))

    def greedy_mean(self, h: Array) -> Array:
        mean = self.plan.mean_value(self.beta * self._moves.expect(h).ravel())
        # Only a whole greedy step can tell a fault from a dead end.
        return mean if is_finite(mean) else self.shocks.mean_over_draws(self.greedy(h).value)

    def greedy_at(self, h: Array, states: Array) -> Array:
        return self.plan.best_at(self.beta * self._moves.expect(h).ravel(), states)

    def expected_value(self, h: Array) -> Array:
        return self._as_table(self._moves.expect(h))

    def _as_table(self, expected: Array) -> Array:
        """Return g as `expected_value` does, given it shaped (Markov states, keys)."""
        if not self.per_pair:
            return expected.take(self._key_of_every_pair, axis=1)
        keys = self._key_of_every_pair.reshape(self.shocks.markov_states, -1)
        table = np.take_along_axis(expected, keys, axis=1).reshape(-1, self.actions)
        return np.where(self.reward_table > -np.inf, table, 0.0)

    def maximise(self, expected: Array) -> Greedy:
        if self.per_pair:
            return super().maximise(expected)
        by_key = np.zeros((self.shocks.markov_states, self._moves.key_count))
        by_key[:, self._key_of_every_pair] = expected
        return self.maximise_compact(by_key)

    @cached_property
    def _key_of_every_pair(self) -> Array:
        """The keys, by state and then action. Unless `per_pair`, the first state stands for all."""
        states = np.arange(self.shocks.states if self.per_pair else 1)
        actions = np.tile(np.arange(self.actions, dtype=np.int32), len(states))
        return self._moves.keys(states.repeat(self.actions), actions)

    # Given pairs, and forward.

    def rewards(self, states: Array, actions: Array) -> Array:
        return self.plan.rewards(states, actions)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        if not self._moves.is_certain:
            return PlannedPolicyOperator(self, choice, self._moves)
        points = self._moves.keys(np.arange(len(choice)), choice)
        return GridPolicyOperator(self, choice, points.astype(np.int32, copy=False))

    def lottery(self, states: Array, actions: Array) -> Lottery:
        lottery = self._moves.lottery(self._moves.keys(states, actions))
        return self.shocks.to_post_states(states, lottery)

    def path_lottery(self, states: Array, actions: Array) -> Lottery:
        entries = len(states) * outcome_count_of(self.program)
        if self._moves.is_certain or entries > budget.ENTRIES:
            return self.lottery(states, actions)
        return self._lottery_by_outcome(states, actions, merged=False)

    def push(self, states: Array, actions: Array, mass: Array) -> Array:
        shocks = self.shocks
        key_count = self._moves.key_count
        markov_states = states // (shocks.states // shocks.markov_states)
        cells = markov_states * key_count + self._moves.keys(states, actions)
        mass_by_key = np.bincount(cells, mass, shocks.markov_states * key_count)
        return self._moves.push(mass_by_key.reshape(-1, key_count))

    def moves_beyond_grids(self) -> Iterator[tuple[Program, Array]]:
        for branch, transitions in zip(self._moves.branches, self._moves.transitions, strict=True):
            yield branch, transitions.beyond

    # A start for a fine grid.

    def coarser(self) -> Coarser | None:
        def operator_of(scope: Scope) -> PlannedOperator:
            operator = PlannedOperator(self.beta, scope, self.plan.settings)
            operator.check()
            return operator

        if all(isinstance(step, FullSearch) for step in self.plan.steps):
            return None
        if self.program.expectations.deciding:  # they are known only on the whole grid
            return None
        return on_coarser_grid(self.program, self.date, operator_of)

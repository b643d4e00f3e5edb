"""The Bellman operator of a model that has continuous actions.

    expected = beta * moves.expect(h)      at every grid point of each moving action
    best[b]  = branch b's search, in which the future is linear between those points
    value    = max over b of best[b]

Its actions are the records that `formulas/amounts.py` describes.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.amounts import records_of, share_above
from mdpcli.engine.formulas.faults import lacks_distribution, require_sound, require_sound_at
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import strides_of
from mdpcli.engine.formulas.unparsing import unparse
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.options import INDEX, NO_ACTION, BestByValue, NamedAction, indices_in
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.operators.shortcuts import Coarsenable, Coarser, CompactByValue, HasEulerEquation
from mdpcli.engine.planner.branches import branch_by_action
from mdpcli.engine.planner.coarsening import on_coarser_grid
from mdpcli.engine.planner.continuous.branches import moving_actions, split_into_branches
from mdpcli.engine.planner.continuous.description import assumption_of, explain, method_of
from mdpcli.engine.planner.continuous.euler import FormulaEuler
from mdpcli.engine.planner.continuous.policy import Neighbours, policy_between
from mdpcli.engine.planner.continuous.step import Best, ContinuousSearch, searches_of
from mdpcli.engine.planner.description import Explanation, obstacle_in_moves
from mdpcli.engine.planner.formula_operator import FormulaOperator, is_finite, outcome_count_of
from mdpcli.engine.planner.moves import Moves
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.step import positions_in
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError, SizeError

# A search stops some floats short of a kink or a constraint, which loses about this many roundings.
_ROUNDINGS_OF_A_SEARCH = 64


class ContinuousOperator(FormulaOperator, Coarsenable, CompactByValue, HasEulerEquation):
    policy_kind = PolicyKind.AMOUNTS

    def __init__(self, beta: float, scope: Scope, allows_dead_ends: bool) -> None:
        program = scope.program
        self._scope = scope
        self._branches = reused(program, "branches", (), partial(split_into_branches, program))
        self._scopes = [
            scope if branch is program else Scope(branch, scope.date) for branch in self._branches
        ]
        # An expectation adds up the points around two neighbours, after drawing each noise in turn.
        points_reached = min(outcome_count_of(program), program.space.shocks.points)
        outcomes = 2 * points_reached + sum(program.sizes[name] for name in program.noises)
        super().__init__(beta, scope, outcomes, allows_dead_ends)

    # Planning. Each part waits until it is needed. Moving mass needs no search, for example.

    @cached_property
    def moves(self) -> Moves:
        program = self.program
        transitions = [_transitions_of(scope) for scope in self._scopes]
        return reused(
            program, "moves", transitions, lambda: Moves(program, self._branches, transitions)
        )

    @cached_property
    def searches(self) -> list[ContinuousSearch]:
        """The search of each case of each branch."""
        searches = []
        for position, scope in enumerate(self._scopes):
            branch = scope.program
            markov_state = sum(positions_in(branch, branch.markov_shocks))
            keys = self.moves.key_count * markov_state + sum(self.moves.key_parts(position))
            for search in searches_of(scope, np.asarray(keys)):
                self._require_sound_moves(scope, search, self.moves.transitions[position])
                searches.append(search)
        for search in searches:
            if search.doubt is not None:
                obstacle = unparse(search.program, search.doubt.obstacle)
                self._doubts[obstacle] = self._doubts.get(obstacle) or search.doubt.is_refuted
        return searches

    @property
    def _doubts(self) -> dict[str, bool]:
        """The obstacles to concavity on all dates so far, and whether each is known to break it."""
        doubts: dict[str, bool] = self.program.cache.setdefault("doubts", {})
        return doubts

    def _require_sound_moves(
        self, scope: Scope, search: ContinuousSearch, transitions: Transitions
    ) -> None:
        """Raise `InputError` if an allowed amount gives weight to a grid point with a fault."""
        branch = scope.program
        faulty = np.zeros((), bool) if transitions.faulty is None else transitions.faulty
        for noise in branch.noises.values():
            if noise.keys:
                faulty = faulty | lacks_distribution(scope, noise)
        if not faulty.any():
            return
        faulty = faulty & search.reachable
        if not faulty.any():
            return
        position = np.unravel_index(faulty.argmax(), faulty.shape)
        place: dict[str, Any] = dict.fromkeys(branch.sizes, 0)
        place |= dict(zip(reversed(branch.sizes), reversed(position), strict=False))
        place |= {name: action.indices for name, action in branch.fixed.items()}
        require_sound_at(self.program, self.date, place)

    @property
    def method(self) -> str:  # type: ignore[override]
        return method_of(self.searches, self._doubts)

    def explain(self) -> Explanation:
        return explain(self.program, self.moves, self.searches)

    def assumption(self) -> str | None:
        return assumption_of(self._doubts)

    @property
    def cost(self) -> float:
        return self.moves.cost + sum(search.cost for search in self.searches)

    def extra_rounding(self, scale: float) -> float:
        return _ROUNDINGS_OF_A_SEARCH * EPSILON * scale

    def check(self) -> None:
        _ = self.searches  # making them checks the formulas; the first step finds any other fault

    # Backward.

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self.maximise_compact(self.moves.expect(h))

    def compact_expected_value(self, h: Array) -> Array:
        return self.moves.expect(h)

    def maximise_compact(self, compact_expected_value: Array) -> Greedy:
        expected = self.beta * compact_expected_value.ravel()
        best = _best_among([search.best_of(search.search(expected)) for search in self.searches])
        self._require_sound(best.value, best.action)
        T_sigma = self.policy_operator(best.action)
        T_sigma.reward = best.reward
        return Greedy(best.value, T_sigma)

    def greedy_by_value(self, h: Array, action: NamedAction) -> BestByValue:
        return self.compact_by_value(self.moves.expect(h), action)

    def compact_by_value(self, compact_expected_value: Array, action: NamedAction) -> BestByValue:
        expected = self.beta * compact_expected_value.ravel()
        candidates: list[list[Best]] = [[] for _ in range(action.size)]
        for search in self.searches:
            found = search.search(expected)
            value_by_choice = action.value_in(search.numbers)
            for value in np.unique(value_by_choice):
                choices = np.flatnonzero(value_by_choice == value)
                candidates[value].append(search.best_of(found, choices))

        shape = (self.shocks.states, action.size)
        best = BestByValue(np.full(shape, -np.inf), self.on_grid(np.zeros(shape, np.int32)))
        for value, its_candidates in enumerate(candidates):
            if its_candidates:
                best.values[:, value], _, best.choices[:, value] = _best_among(its_candidates)
        likeliest = (np.arange(len(best.values)), best.values.argmax(axis=1))
        self._require_sound(best.values[likeliest], best.choices[likeliest])
        best.choices[INDEX][best.values == -np.inf] = NO_ACTION
        return best

    def _require_sound(self, value: Array, policy: Array) -> None:
        if not is_finite(value):
            require_sound(self.at_pairs, self.date, value, policy, self._allows_dead_ends)

    def coarser(self) -> Coarser | None:
        def operator_of(scope: Scope) -> ContinuousOperator:
            operator = ContinuousOperator(self.beta, scope, self._allows_dead_ends)
            operator.greedy(np.zeros(operator.shocks.post_states))  # which finds any fault
            return operator

        return on_coarser_grid(self.program, self.date, operator_of)

    def euler_equation(self) -> FormulaEuler:
        return self._euler_equation

    @cached_property
    def _euler_equation(self) -> FormulaEuler:
        return FormulaEuler(self.beta, self._scope, self.policy_operator, self.searches)

    def expected_value(self, h: Array) -> Array:
        raise InputError("continuous actions have no table of actions; give them grids instead")

    # Given pairs, and forward.

    def on_grid(self, indices: Array) -> Array:
        """Return the actions that have these numbers, with every amount at a grid point."""
        return records_of(self.program, indices, {})

    def rewards(self, states: Array, actions: Array) -> Array:
        program = self.at_pairs
        places = program.places(program.space.indices(states), actions)
        payoff = program.where(program.feasible, program.mean_reward)
        rewards = broadcast_flat(Scope(program, self.date, places).number(payoff), states.shape)
        is_feasible = ~np.isnan(rewards)  # a logarithm, say, has no value there
        for name, grid in program.continuous_grids.items():
            is_feasible &= (grid[0] <= actions[name]) & (actions[name] <= grid[-1])
        return np.where(is_feasible, rewards, -np.inf)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        neighbours = self._neighbours(np.arange(len(choice)), choice)
        return policy_between(self, choice, neighbours, self.moves)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        over_points = self._neighbours(states, actions).lottery(self.moves, self.shocks.points)
        return self.shocks.to_post_states(states, over_points)

    def push(self, states: Array, actions: Array, mass: Array) -> Array:
        shocks = self.shocks
        below, above, share = self._neighbours(states, actions)
        key_count = self.moves.key_count
        first_keys = states // (shocks.states // shocks.markov_states) * key_count
        size = shocks.markov_states * key_count
        mass_by_key = np.bincount(first_keys + below, (1 - share) * mass, size)
        mass_by_key += np.bincount(first_keys + above, share * mass, size)
        return self.moves.push(mass_by_key.reshape(-1, key_count))

    def _neighbours(self, states: Array, actions: Array) -> Neighbours:
        """Return the keys of the grid points around each pair's amount of its moving action."""
        program = self.program
        strides = strides_of(program, program.layout.choices)
        below = np.ascontiguousarray(indices_in(actions))
        above = below
        share = np.zeros(len(below))
        for name, moves_by_action in self._moves_by_action.items():
            grid = program.continuous_grids[name]
            index = below if len(strides) == 1 else below // strides[name] % len(grid)
            its_share = share_above(grid, index, actions[name])
            if moves_by_action is not None:
                its_share = np.where(moves_by_action[below], its_share, 0.0)
            share += its_share
            above = above + np.int32(strides[name]) * (its_share > 0)
        return Neighbours(self.moves.keys(states, below), self.moves.keys(states, above), share)

    @cached_property
    def _moves_by_action(self) -> dict[str, Array | None]:
        """For each moving action, the actions' numbers under which it moves, or None for all."""
        moving = [moving_actions(branch) for branch in self._branches]
        if all(names == moving[0] for names in moving):
            return dict.fromkeys(moving[0])
        branch_of = branch_by_action(self.program, self._branches)
        return {
            name: np.array([name in names for names in moving])[branch_of]
            for name in self.program.continuous
        }

    def moves_beyond_grids(self) -> Iterator[tuple[Program, Array]]:
        may_overshoot = any(transitions.beyond.any() for transitions in self.moves.transitions)
        yield self.program, np.array(may_overshoot)


def _transitions_of(scope: Scope) -> Transitions:
    program = scope.program
    try:
        if DATE in program.axes_of(*program.motion):
            return Transitions(scope)
        return reused(program, "transitions", (), partial(Transitions, scope))
    except budget.TooLarge:
        remedy = obstacle_in_moves(program) or "use smaller grids, or less noise"
        message = (
            f"with continuous actions the moves must be listed, but they are too many: {remedy}"
        )
        raise SizeError(message, "model.next") from None


def _best_among(candidates: Sequence[Best]) -> Best:
    """Return the best of some candidates at each state. A tie goes to the first."""
    best, *others = candidates
    for other in others:
        wins = other.value > best.value
        best = Best(*[np.where(wins, new, old) for new, old in zip(other, best, strict=True)])
    return best

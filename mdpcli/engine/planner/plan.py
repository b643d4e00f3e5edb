"""The plan of a greedy step on one date: its branches, their steps, and the comparison of them.

    expected = beta * moves.expect(h)                   the expectation over where actions lead
    best[b]  = branch b's steps, run from `expected`    a maximum over that branch's actions
    value    = max over b of of_state[b] + best[b]      the comparison

The comparison is left out if there is one branch, whose last step gives the value at every state.

If one action has taste shocks, each of its values has branches of its own, and a comparison of
those alone.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.faults import guarded_reward
from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.simplifying import simplified
from mdpcli.engine.formulas.tabulation import at_pairs, axes_in
from mdpcli.engine.planner import costs
from mdpcli.engine.planner.branch_plan import BranchPlan
from mdpcli.engine.planner.branches import (
    branch_by_action,
    can_split_by_value,
    split_by_value,
    split_into_branches,
)
from mdpcli.engine.planner.candidates import future_axes
from mdpcli.engine.planner.comparison import Branch, Comparison, needs_comparison
from mdpcli.engine.planner.full_search import FullSearch
from mdpcli.engine.planner.inaction import Inaction, find_inaction
from mdpcli.engine.planner.moves import Moves
from mdpcli.engine.planner.planning import MAX_DEPTH, Request, plan_branch
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.step import Best, Keys, Later, Step, positions_in
from mdpcli.engine.runtime import Array


class Settings(NamedTuple):
    """What a plan may assume and do."""

    allows_dead_ends: bool = False
    is_vouched: bool = False  # whether the user vouches that the best choice rises with the state
    may_split: bool = True  # whether the model may be simplified and split into branches


class _Outline(NamedTuple):
    """The part of a plan that is the same at every date."""

    branches: list[Program]
    owners: list[Program]  # the programs whose moves are listed: the branches, or one for all
    may_split: bool
    # The branches of each value of the action with taste shocks, if the model is split on that.
    branches_by_value: list[list[Program]] | None = None


class BranchFormulas(NamedTuple):
    """One branch on one date, before it is planned."""

    scope: Scope
    reward: Node  # its mean over the noise, made NaN at faulty pairs
    key_parts: list[Array]  # arrays on the mesh, whose sum is a pair's key into the expected values


class _LastPlan(NamedTuple):
    """A branch's latest plan, with what it was made from."""

    reward: Node
    request: Request
    plan: BranchPlan


class Plan:
    """The plan on a scope's date. Making it raises `TooLarge` if the moves cannot be listed."""

    def __init__(self, scope: Scope, settings: Settings) -> None:
        self.program = program = scope.program
        self._scopes = {program: scope}
        self._date = scope.date
        can_be_vouched = len(program.states) == 1 and program.moves_with_actions_alone
        can_be_vouched = can_be_vouched and program.taste_action is None
        is_vouched = settings.is_vouched and can_be_vouched and not settings.allows_dead_ends
        # The user's word is about the whole model, and need not hold for a branch of it.
        may_split = settings.may_split and not is_vouched
        self.settings = Settings(settings.allows_dead_ends, is_vouched, may_split)
        self._outline = outline = reused(
            program, ("outline", may_split), (), lambda: _outline_of(program, may_split)
        )

        transitions = [self._transitions_of(owner) for owner in outline.owners]
        self.moves = reused(
            program, "moves", transitions, lambda: Moves(program, outline.owners, transitions)
        )

    # Planning. It waits until a search or a reward is asked for, since moving mass needs neither.

    @cached_property
    def branches(self) -> list[Branch]:
        return [branch for parts in self._parts_by_branch.values() for branch in parts]

    @cached_property
    def _parts_by_branch(self) -> dict[Program, list[Branch]]:
        """The plans for each of the outline's branches, which a test of inaction may divide."""
        parts = {}
        for position, branch in enumerate(self._outline.branches):
            parts[branch] = self._plan_with_inaction(branch, self._owner_of(position))
        for scope in self._scopes.values():
            scope.keep_undated()
        self._scopes.clear()  # they hold every array that was computed on the way
        return parts

    def _owner_of(self, position: int) -> int:
        """Return the position among the outline's owners of the moves of one of its branches."""
        return position if len(self._outline.owners) > 1 else 0

    def branch_formulas(self) -> list[BranchFormulas]:
        """Return branches that hold every feasible pair exactly once, without planning them."""
        return [
            self._formulas_of(branch, self._owner_of(position))
            for position, branch in enumerate(self._outline.branches)
        ]

    def _formulas_of(self, program: Program, owner: int) -> BranchFormulas:
        scope = self._scope_of(program)
        faulty = self.moves.transitions[owner].faulty
        reward = guarded_reward(scope, None if faulty is None else _within(program, faulty))
        return BranchFormulas(scope, reward, _key_parts(program, self.moves, owner))

    @cached_property
    def _comparison(self) -> Comparison | None:
        return _comparison_of(self.program, self.branches)

    @property
    def is_split_by_value(self) -> bool:
        """Whether `search_by_value` can be used."""
        return self._outline.branches_by_value is not None

    @cached_property
    def _plans_by_value(self) -> list[tuple[list[Branch], Comparison | None]]:
        """The branches of each value of the action with taste shocks, and their comparison."""
        assert self._outline.branches_by_value is not None
        plans = []
        for programs in self._outline.branches_by_value:
            branches = [part for program in programs for part in self._parts_by_branch[program]]
            # A comparison is kept from date to date in a program's cache, so each needs its own.
            plans.append((branches, _comparison_of(programs[0], branches)))
        return plans

    def _scope_of(self, program: Program) -> Scope:
        if program not in self._scopes:
            self._scopes[program] = Scope(program, self._date)
        return self._scopes[program]

    def _transitions_of(self, program: Program) -> Transitions:
        make = partial(Transitions, self._scope_of(program))
        if DATE in program.axes_of(*program.motion):
            return make()
        return reused(program, "transitions", (), make)

    def _plan_with_inaction(self, program: Program, owner: int) -> list[Branch]:
        """Return one branch, or the two into which a test of inaction divides it."""
        inaction = None
        if self._outline.may_split and self.moves.transitions[owner].faulty is None:
            inaction = find_inaction(program)
        if inaction is None or not inaction.is_valid(self._scope_of(inaction.staying)):
            return [self._plan(program, owner, is_whole_model=len(self._outline.branches) == 1)]
        staying = self._plan(inaction.staying, owner, is_whole_model=False)
        moving = self._plan(inaction.moving, owner, is_whole_model=False)
        return [staying._replace(inaction=inaction), moving]

    def _plan(self, program: Program, owner: int, is_whole_model: bool) -> Branch:
        """Plan one branch. `owner` is the position of its moves among the outline's owners."""
        moves = self.moves
        scope, reward, key_parts = self._formulas_of(program, owner)
        request = Request(key_parts, is_whole_model, self.settings.allows_dead_ends)
        if self.settings.is_vouched:
            shocks = program.space.shocks
            next_point = np.tile(np.arange(float(shocks.points)), shocks.markov_states)
            request = request._replace(destination_by_key=moves.expect(next_point)[0])

        plan = _last_plan_if_it_serves(program, self.settings, reward, request)
        if plan is None:
            plan = plan_branch(scope, reward, request)
            if program.dates:
                program.cache[_LastPlan, self.settings] = _LastPlan(reward, request, plan)

        layout = plan.first_layout
        by_point = not plan.steps  # the comparison then reads the keys, and it needs every point
        make_keys = partial(Keys.of, program, layout, key_parts, by_point)
        first_keys = reused(program, ("first keys", layout, by_point), [key_parts], make_keys)
        return Branch(plan, first_keys)

    # Running the plan. `expected` is the result of `moves.expect`, discounted and made flat.

    @property
    def steps(self) -> list[Step]:
        """Every step, in the order in which they run."""
        steps = [step for branch in self.branches for step in branch.plan.steps]
        return steps if self._comparison is None else [*steps, self._comparison.step]

    def search(self, expected: Array) -> Best:
        """Return the value and the best action at every state."""
        return _best_among(self.branches, self._comparison, expected)

    def search_by_value(self, expected: Array) -> list[Best]:
        """Do as `search` does, once for each value of the action with taste shocks."""
        return [_best_among(*plan, expected) for plan in self._plans_by_value]

    def mean_value(self, expected: Array) -> Array:
        """Return the value, averaged over the IID shocks, with the shape (post_states,)."""
        last_step = self._last_full_search(expected)
        if last_step is None:
            return self.program.space.shocks.mean_over_draws(self.search(expected).value)
        step, keys, later = last_step
        return step.mean_value(keys, later)

    def best_at(self, expected: Array, states: Array) -> Array:
        """Return the best action at some states."""
        last_step = self._last_full_search(expected)
        if last_step is None:
            return np.asarray(self.search(expected).action[states])
        step, keys, later = last_step
        return step.best_at(keys, later, states)

    def _last_full_search(self, expected: Array) -> tuple[FullSearch, Keys, Later] | None:
        """Run all steps but the last, and return it with its inputs, if it can stop short.

        A full search over the model's own rows and points need not store every state's result.
        """
        if self._comparison is not None:
            later = self._comparison.search_branches(expected)
            return self._comparison.step, self._comparison.keys, later
        (branch,) = self.branches
        step, *later_steps = branch.plan.steps
        if later_steps or branch.plan.program.fixed or not isinstance(step, FullSearch):
            return None
        return (step, branch.first_keys, Later(expected)) if step.has_shocks_as_rows else None

    # The rewards of given pairs.

    def rewards(self, states: Array, actions: Array) -> Array:
        """Return the reward of each pair, computed as the steps compute it."""
        if len(self.branches) == 1 and not self.branches[0].plan.program.fixed:
            return self.branches[0].plan.rewards(states, actions)
        rewards = np.full(len(states), -np.inf)
        branch_of_pair = self._branch_by_action[actions]
        for position, branch in enumerate(self.branches):
            if branch.inaction is not None:
                # These pairs have been given to the next branch, which moves. Take those that stay.
                rows = np.flatnonzero(branch_of_pair == position + 1)
                stays = self._stays(branch.inaction, states[rows], actions[rows])
                branch_of_pair[rows[stays]] = position
            rows = np.flatnonzero(branch_of_pair == position)
            rewards[rows] = branch.plan.rewards(states[rows], actions[rows])
        return rewards

    @cached_property
    def _branch_by_action(self) -> Array:
        return branch_by_action(self.program, [branch.plan.program for branch in self.branches])

    def _stays(self, inaction: Inaction, states: Array, actions: Array) -> Array:
        program = self.program
        index_taken = at_pairs(program, program.mesh[inaction.action], states, actions)
        index_by_state = inaction.indices[program.mesh[inaction.state]]
        return np.asarray(index_taken == at_pairs(program, index_by_state, states, actions))


def _comparison_of(program: Program, branches: list[Branch]) -> Comparison | None:
    return Comparison(program, branches) if needs_comparison(program, branches) else None


def _best_among(branches: list[Branch], comparison: Comparison | None, expected: Array) -> Best:
    """Run the steps of some branches, and then their comparison if they need one."""
    if comparison is None:
        (branch,) = branches
        return branch.plan.search(branch.first_keys, expected)
    return comparison.step.search(comparison.keys, comparison.search_branches(expected))


def _outline_of(program: Program, may_split: bool) -> _Outline:
    formulas = [program.reward, *program.feasible, *program.motion]
    is_shallow = all(formula.depth <= MAX_DEPTH for formula in formulas)
    pairs_tried = program.space.size * program.actions * costs.greedy_steps_of(program)
    is_large = costs.is_worth_planning(pairs_tried)
    may_split = may_split and not program.is_plain and is_shallow and is_large
    whole = simplified(program) if may_split else program

    action = program.taste_action
    branches_by_value = None
    if action is not None and can_split_by_value(whole, action):
        branches_by_value = split_by_value(whole, action, may_simplify=may_split)
        branches = [branch for of_value in branches_by_value for branch in of_value]
    elif may_split:
        branches = split_into_branches(whole)
    else:
        branches = [whole]

    fixed_actions = {action for branch in branches for action in branch.fixed}
    # Moves that vary with the actions alone are few, so splitting them would save nothing.
    if program.moves_with_actions_alone or fixed_actions.isdisjoint(whole.axes_of(*whole.motion)):
        return _Outline(branches, [whole], may_split, branches_by_value)
    return _Outline(branches, branches, may_split, branches_by_value)


def _last_plan_if_it_serves(
    branch: Program, settings: Settings, reward: Node, request: Request
) -> BranchPlan | None:
    """Return the branch's plan from another date, if nothing that it rests on has changed."""
    last: _LastPlan | None = branch.cache.get((_LastPlan, settings))
    if last is None or last.request.is_whole_model != request.is_whole_model:
        return None
    if reward is not last.reward or DATE in branch.axes_of(reward, *branch.feasible):
        return None
    has_same_keys = request.key_parts is last.request.key_parts and not settings.is_vouched
    return last.plan if has_same_keys or not last.plan.depends_on_keys else None


def _key_parts(branch: Program, moves: Moves, owner: int) -> list[Array]:
    """Return arrays on the mesh whose sum is each pair's position in the expected values."""

    def make() -> list[Array]:
        markov_state = positions_in(branch, branch.markov_shocks)
        row_starts = [moves.key_count * part for part in markov_state]
        return row_starts + [_within(branch, part) for part in moves.key_parts(owner)]

    # The keys stay the same from date to date if their arrays and their numbering do.
    factors = moves.transitions[owner].factors
    key_arrays = [factor.keys for factor in factors if factor.key_count > 1]
    key_counts = [factor.key_count for factor in factors]
    inputs = [*key_arrays, *key_counts, moves.key_count, moves.first_keys[owner]]
    return reused(branch, "key parts", inputs, make)


def _within(branch: Program, array: Array) -> Array:
    """Return an array that describes the moves of a wider program, as one branch sees it."""
    array = branch.at_fixed_actions(array)
    # The branch's moves are the same all along these axes, so their first index stands for all.
    for name in axes_in(branch, array) - future_axes(branch):
        array = array.take([0], axis=-branch.mesh[name].ndim)
    return array

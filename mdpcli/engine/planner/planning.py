"""Choosing the steps for one branch on one date.

The cheapest candidate whose conditions can be proved is used. If there is none, the whole payoff is
searched in a single step.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.cases import tabulate
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Layout, Program, Scope
from mdpcli.engine.formulas.tabulation import stored_axes
from mdpcli.engine.planner import costs
from mdpcli.engine.planner.branch_plan import BranchPlan
from mdpcli.engine.planner.candidates import Candidate, future_axes, list_candidates
from mdpcli.engine.planner.full_search import FullSearch
from mdpcli.engine.planner.grouped_search import GroupedSearch, group_choices, survey
from mdpcli.engine.planner.monotone_search import MonotoneSearch
from mdpcli.engine.planner.monotonicity import IncreasingDifferences, Unproved, require
from mdpcli.engine.planner.ordering import Order
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.step import Keys, Step
from mdpcli.engine.planner.terms import Payoff, payoff_of
from mdpcli.engine.runtime import Array

# Planning follows a formula by recursion, so a deeper one than this is searched as it is.
MAX_DEPTH = 150
# Vector instructions pay only on a row of at least this many points.
_MIN_POINTS = 16

VOUCHED = " on your word (`monotone: true`), so the bound rests on it"


class Request(NamedTuple):
    """What the planner needs to know of a branch, beside its formulas."""

    key_parts: list[Array]  # arrays on the mesh, whose sum is a pair's key into the expected values
    is_whole_model: bool
    allows_dead_ends: bool
    # If the user vouches for monotone search: the mean next grid point under each key.
    destination_by_key: Array | None = None


def plan_branch(scope: Scope, reward: Node, request: Request) -> BranchPlan:
    """Return the plan for a branch whose mean reward is `reward`."""
    program = scope.program
    payoff = payoff_of(program, reward)
    axes = _axes_of_search(program, payoff, request.is_whole_model)
    has_a_choice = not axes.isdisjoint(program.action_names) or bool(_states_followed(program))
    if not request.is_whole_model and not has_a_choice and _fits(program, payoff):
        rewards = tabulate(scope, program.where(*payoff))
        return BranchPlan(program, [], of_state=np.where(np.isnan(rewards), np.inf, rewards))

    pair_count = program.size(axes)
    is_shallow = all(formula.depth <= MAX_DEPTH for formula in payoff.formulas)
    is_large = costs.is_worth_planning(pair_count * costs.uses_of(program, *payoff.formulas))
    if program.is_plain or not is_shallow or not is_large:
        return BranchPlan(program, [FullSearch(_whole_rewards(scope, payoff, request))])

    obstacle = None
    candidates = reused(
        program, "candidates", payoff.formulas, lambda: list_candidates(program, payoff)
    )
    for candidate in candidates:
        if candidate.cost >= costs.STEP + costs.PAIR * pair_count:
            break
        if request.destination_by_key is not None and not candidate.searched:
            continue  # the user has asked for a monotone search
        try:
            return _plan_in_steps(scope, candidate, obstacle)
        except Unproved as failure:
            obstacle = obstacle or failure.obstacle
    return BranchPlan(program, [_single_step(scope, payoff, request)], obstacle=obstacle)


def _axes_of_search(program: Program, payoff: Payoff, is_whole_model: bool) -> frozenset[str]:
    """Return the axes of a search for the whole payoff in one step, including its actions."""
    axes = future_axes(program) | program.axes_of(*payoff.formulas) | _states_followed(program)
    if is_whole_model:
        axes = axes.union(program.space.names)  # then the step's cells are the model's states
    return axes.intersection(program.sizes)


def _states_followed(program: Program) -> frozenset[str]:
    """Return the states that a fixed action follows. A branch's last step must have them."""
    return frozenset(fixed.state for fixed in program.fixed.values() if fixed.state is not None)


def layout_of_full_search(
    program: Program, axes: frozenset[str], choices: frozenset[str]
) -> Layout:
    """Divide the axes of a full search, so that its cells are in the mesh's order."""
    cell_axes = program.in_mesh_order(axes - choices)
    points = tuple(name for name in cell_axes if name not in program.layout.rows)
    if program.size(points) < _MIN_POINTS and program.size(cell_axes) >= _MIN_POINTS:
        points = cell_axes

    def layout_with(points: tuple[str, ...]) -> Layout:
        rows = cell_axes[: len(cell_axes) - len(points)]
        return Layout(rows, program.in_mesh_order(choices), points)

    # Keys that vary with any axis of the points are stored over all of them. If that would take
    # much room, some of those axes become rows instead.
    key_axes = future_axes(program).difference(program.markov_shocks)
    while program.size(points[1:]) >= _MIN_POINTS:
        entries = program.size(stored_axes(layout_with(points), key_axes))
        if entries <= max(budget.MAX_INTERPRETED_ENTRIES, program.size(key_axes)):
            break
        points = points[1:]
    return layout_with(points)


# A plan in steps.


def _plan_in_steps(scope: Scope, candidate: Candidate, obstacle: Node | None) -> BranchPlan:
    """Return a candidate's plan, or raise `Unproved` if its conditions do not hold."""
    program = scope.program
    division = candidate.division
    followed = _states_followed(program)
    is_proved = bool(candidate.searched)  # a monotone search's proof rules out NaN and +inf
    last_step = None
    of_action = None
    if _changes_at_every_step(program, division.of_action):  # and NumPy would tabulate it each time
        entries = program.size(program.axes_of(*division.of_action.formulas))
        require(entries <= max(budget.INTERPRETED_FOR_MONOTONE_SEARCH, program.space.size))
    if not division.joint.is_empty:
        of_action = _sound_values(scope, division.of_action, is_proved)
        axes = division.joint_step_axes | followed
        if candidate.searched:
            bonus = np.zeros(()) if division.has_first_step else of_action
            last_step = _monotone_step(scope, candidate, axes, bonus)
        else:
            layout = layout_of_full_search(program, axes, division.joint_actions)
            last_step = _full_step(scope, layout, division.joint)

    of_state = (
        None if division.of_state.is_empty else _sound_values(scope, division.of_state, is_proved)
    )
    steps = []
    if division.has_first_step:
        axes = division.gain_axes | followed if last_step is None else division.gain_axes
        layout = layout_of_full_search(program, axes, division.first_actions)
        steps.append(_full_step(scope, layout, division.of_action))
    if last_step is not None:
        steps.append(last_step)

    cancellation = 0.0
    if of_state is not None and not division.of_action.is_empty:
        cancellation = _largest_finite(of_state)
        if _fits(program, division.of_action):
            of_action = scope.number(program.where(*division.of_action))
            cancellation = min(cancellation, _largest_finite(of_action))
    return BranchPlan(program, steps, of_state, cancellation, obstacle)


def _changes_at_every_step(program: Program, payoff: Payoff) -> bool:
    """Return whether a payoff uses expectations that an iteration is still seeking."""
    expectations = program.expectations
    return expectations.is_iterated and any(map(expectations.are_used_by, payoff.formulas))


def _fits(program: Program, payoff: Payoff) -> bool:
    entries = program.size(program.axes_of(*payoff.formulas))
    return entries <= max(budget.MAX_INTERPRETED_ENTRIES, program.space.shocks.post_states)


def _sound_values(scope: Scope, payoff: Payoff, is_rest_sound: bool) -> Array:
    """Return a part of the payoff on the mesh. It must not be NaN or +inf anywhere.

    Whether such a value is a fault would depend on the other parts, which may be infeasible there.
    For the same reason its reward may be -inf only if the rest is known to have no such fault.
    """
    program = scope.program
    require(_fits(program, payoff))
    values = tabulate(scope, program.where(*payoff))
    require((values < np.inf).all())
    if not is_rest_sound and (values == -np.inf).any():
        where_tests_hold = scope.number(program.where(payoff.tests, program.linker.number(0)))
        require(((values > -np.inf) | (where_tests_hold == -np.inf)).all())
    return values


def _largest_finite(values: Array) -> float:
    return float(np.abs(values).max(where=np.isfinite(values), initial=0.0))


def _full_step(scope: Scope, layout: Layout, payoff: Payoff) -> Step:
    return FullSearch(Rewards.of(scope, layout, payoff, budget.MAX_INTERPRETED_ENTRIES))


def _monotone_step(scope: Scope, candidate: Candidate, axes: frozenset[str], bonus: Array) -> Step:
    program = scope.program
    division = candidate.division
    searched = candidate.searched
    other_actions = division.joint_actions.difference(searched)
    payoff, first_budget = candidate.regrouped
    if candidate.is_sorted:
        if first_budget is None:
            raise Unproved(division.joint.reward)
        points = _sorted(scope, division.points, first_budget.cash, slope=1)
        choices = _sorted(scope, searched, first_budget.minus_cost, slope=-1)
    else:
        points = Order.of_grid(program, *division.points)
        choices = Order.of_grid(program, *searched)
    IncreasingDifferences(scope, payoff, points, choices)

    layout = Layout(
        rows=program.in_mesh_order(axes.difference(division.points, division.joint_actions)),
        choices=program.in_mesh_order(other_actions) + searched,
        points=division.points,
    )
    rewards = Rewards.of(scope, layout, payoff, budget.INTERPRETED_FOR_MONOTONE_SEARCH, searched)
    return MonotoneSearch(rewards, bonus, points, choices)


def _sorted(scope: Scope, axes: tuple[str, ...], key: Node, slope: int) -> Order:
    """Return the order of some axes by a key, which is sorted only once if no date affects it."""
    program = scope.program
    require(_fits(program, Payoff((), key)))
    values = scope.number(key)  # the same object at every date if it is undated
    return reused(
        program,
        ("order", key, axes, slope),
        [values],
        lambda: Order.by_key(scope, axes, key, slope),
    )


# A plan of one step.


def _whole_rewards(
    scope: Scope, payoff: Payoff, request: Request, max_table_entries: float | None = None
) -> Rewards:
    program = scope.program
    axes = _axes_of_search(program, payoff, request.is_whole_model)
    layout = layout_of_full_search(program, axes, axes & program.action_names)
    if max_table_entries is None:
        max_table_entries = budget.MAX_INTERPRETED_ENTRIES
    return Rewards.of(scope, layout, payoff, max_table_entries)


def _single_step(scope: Scope, payoff: Payoff, request: Request) -> Step:
    """Return the best search of the whole payoff, judged from its values and not from its form."""
    program = scope.program
    if request.destination_by_key is not None:
        axes = _axes_of_search(program, payoff, request.is_whole_model)
        layout = program.layout._replace(choices=program.in_mesh_order(axes & program.action_names))
        rewards = Rewards.of(scope, layout, payoff, budget.INTERPRETED_FOR_MONOTONE_SEARCH)
        keys = Keys.of(program, layout, request.key_parts)
        members = group_choices(keys)
        destinations = request.destination_by_key[keys.by_choice[members[:, 0]]]
        members = members[np.argsort(destinations, kind="stable")]
        return GroupedSearch(rewards, members, best_rewards=None, proof=VOUCHED)

    rewards = _whole_rewards(scope, payoff, request)
    layout = rewards.layout
    keys = Keys.of(program, layout, request.key_parts)
    members = group_choices(keys)
    has_static_actions = members.shape[1] > 1
    if _changes_at_every_step(program, payoff):  # a survey would take longer than the search
        return FullSearch(rewards)
    # A bisection needs one future for the whole row, and cannot pass a point with no choice.
    may_be_monotone = (
        len(layout.points) == 1 and keys.table.step == 0 and not request.allows_dead_ends
    )
    # A table of the groups' best rewards pays if it is reused, or if the survey is made anyway.
    saves_work = has_static_actions or not rewards.is_table
    entries = program.size(layout.rows + layout.points) * len(members)
    tabulates = saves_work and (may_be_monotone or not program.is_dated)
    tabulates = tabulates and entries <= budget.ENTRIES
    if not tabulates and not may_be_monotone:
        return FullSearch(rewards)

    best_rewards, is_monotone = survey(rewards, members, tabulates, checks=may_be_monotone)
    if is_monotone:
        return GroupedSearch(rewards, members, best_rewards, proof=", verified at every pair")
    if best_rewards is None:
        return FullSearch(rewards)
    return GroupedSearch(rewards, members, best_rewards, proof=None)

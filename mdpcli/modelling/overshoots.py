"""Warnings that a `custom` model's optimal policy sends a state variable beyond its grid.

To *overshoot* is to have a next value below the grid's first point or above its last. The solver
uses the nearest end of the grid instead, so the choice of grid then changes the model.

The search has two steps. The first marks the *suspects*: the state-action pairs that may overshoot.
The second evaluates the next values exactly, at only the suspects that the policy takes.

A `Program` holds the model's formulas, each of which is a `Node`. A `Scope` evaluates formulas at
one date, either at given pairs or at all pairs. *Noise* is drawn after the decision, so a next
value that uses noise has several outcomes at one pair. A *flat* state is one integer that numbers
a combination of the shocks and the state variables.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpolation import is_beyond
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import at_pairs, axes_in
from mdpcli.engine.operators.options import indices_in
from mdpcli.engine.planner.branches import branch_by_action
from mdpcli.engine.planner.formula_operator import FormulaOperator
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Pairs

# Pairs are examined this many at a time, so that listing their noise takes little memory.
_PAIRS_AT_ONCE = 2**16
# The key under which the suspects are kept in `program.cache`.
_CACHE_KEY = "pairs that may overshoot"


class _Suspects(NamedTuple):
    branch: Program  # the model, or the part of it in which some actions have fixed values
    marks: Array  # booleans that broadcast over all pairs


class _Overshoot(NamedTuple):
    """How often, and how far, one state variable overshoots."""

    state_count: int  # the number of states from which it overshoots with positive probability
    destinations: list[float]  # some next values beyond the grid, including the lowest and highest


def overshoot_warnings(
    operator: FormulaOperator, date: int, find_policy: Callable[[], Array]
) -> dict[str, str]:
    """Return a warning for each state variable that the policy sends beyond its grid.

    `find_policy` returns the action at each flat state, with the index -1 at a dead end. It is
    called only if there are suspects, as it may have to maximise over the actions at every state.
    """
    program = operator.program
    suspects = _suspect_pairs(operator, date)
    if not suspects:
        return {}
    policy = find_policy()
    live_states = np.flatnonzero(indices_in(policy) >= 0)
    is_suspect = np.zeros(len(live_states), bool)
    actions = indices_in(policy)[live_states]
    for branch, marks in suspects:
        is_in_branch = branch_by_action(program, [branch])[actions] >= 0
        is_suspect |= is_in_branch & at_pairs(program, marks, live_states, actions)
    suspect_states = live_states[is_suspect]
    pairs = Pairs(suspect_states, policy[suspect_states])

    warnings = {}
    program = operator.at_pairs
    # For each state variable, `program.moves` has the formula for its next value.
    for axis, grid, next_formula in zip(program.states, program.grids, program.moves, strict=True):
        overshoot = _find_overshoot(program, date, pairs, grid, next_formula)
        if overshoot.state_count == 0:
            continue
        highest = max(overshoot.destinations)
        farthest = highest if highest > grid[-1] else min(overshoot.destinations)
        noun = "state" if overshoot.state_count == 1 else "states"
        warnings[axis.name] = (
            f"the optimal policy sends {axis.name} beyond its grid, as far as {farthest:.4g}, "
            f"from {overshoot.state_count:,} {noun}; it is put at the grid's end. Widen the "
            "grid, or bound it with `min` or `max` in `next`"
        )
    return warnings


def _suspect_pairs(operator: FormulaOperator, date: int) -> list[_Suspects]:
    """Return the suspects of each branch that has any.

    Every feasible pair that overshoots is marked. Other pairs may be marked too.
    """
    program = operator.program
    # `program.motion` is the formulas for the next values, and for the probability of not ending.
    is_transition_dated = DATE in program.axes_of(*program.motion)
    is_feasibility_dated = DATE in program.axes_of(*program.feasible)
    varies_by_date = is_transition_dated or is_feasibility_dated
    if not varies_by_date and _CACHE_KEY in program.cache:
        return cast(list[_Suspects], program.cache[_CACHE_KEY])

    if is_transition_dated:
        operator = cast(FormulaOperator, operator.at_date(date))
    suspects = []
    for branch, may_overshoot in operator.moves_beyond_grids():
        if not may_overshoot.any():
            continue
        for condition in branch.feasible:
            if not condition.uses.isdisjoint(program.continuous):
                continue  # it may hold between grid points at which it fails
            combined_axes = branch.axes_of(condition) | axes_in(branch, may_overshoot)
            # A condition too large to tabulate is skipped, which only leaves more suspects.
            if branch.size(combined_axes) <= budget.MAX_INTERPRETED_ENTRIES:
                may_overshoot = may_overshoot & Scope(branch, date).holds(condition)
        if may_overshoot.any():
            suspects.append(_Suspects(branch, may_overshoot))
    program.cache[_CACHE_KEY] = suspects
    return suspects


def _find_overshoot(
    program: Program, date: int, pairs: Pairs, grid: Array, next_formula: Node
) -> _Overshoot:
    """Return how often and how far one state variable overshoots its grid, from these pairs."""
    # The formula for the probability of not ending. It is the constant 1 if the model never ends.
    survival_formula = program.survival or program.linker.number(1)
    formulas = [next_formula, survival_formula]
    state_count = 0
    destinations: list[float] = []
    for first in range(0, len(pairs.states), _PAIRS_AT_ONCE):
        states = pairs.states[first : first + _PAIRS_AT_ONCE]
        actions = pairs.actions[first : first + _PAIRS_AT_ONCE]
        indices_by_axis = program.places(program.space.indices(states), actions)
        scope = Scope(program, date, indices_by_axis)
        try:
            can_overshoot, reached = _overshoots_noise_by_noise(scope, grid, formulas)
        except budget.TooLarge:  # the noise has too many outcomes to hold at once
            can_overshoot, reached = _overshoots_by_combinations(scope, grid, formulas)
        if len(reached):
            # `can_overshoot` has a single entry if the answer is the same for all the pairs.
            by_pair = broadcast_flat(can_overshoot, states.shape)
            state_count += int(np.count_nonzero(by_pair))
            destinations += [reached.min(), reached.max()]
    return _Overshoot(state_count, destinations)


def _overshoots_noise_by_noise(
    scope: Scope, grid: Array, formulas: list[Node]
) -> tuple[Array, Array]:
    """Return whether each of the scope's pairs can overshoot, and the next values beyond the grid.

    `formulas` are for the next value and for the probability of not ending. An outcome after which
    the process is certain to end does not count.
    """
    # One list of `outcomes.size` joint outcomes of the two formulas serves all the pairs.
    outcomes = scope.draws(formulas)
    # Each of these is a `Value`: an array `number`, together with its rounding error.
    next_value, survival = outcomes.values
    is_overshoot = is_beyond(grid, next_value) & (survival.number > 0)
    is_overshoot = broadcast_flat(is_overshoot, (outcomes.size,))
    if is_overshoot.any():
        probability_by_pair = outcomes.mean(is_overshoot)
        can_overshoot = probability_by_pair > 0
    else:
        can_overshoot = np.zeros((), bool)
    next_by_outcome = broadcast_flat(next_value.number, is_overshoot.shape)
    return can_overshoot, next_by_outcome[is_overshoot]


def _overshoots_by_combinations(
    scope: Scope, grid: Array, formulas: list[Node]
) -> tuple[Array, Array]:
    """Return whether each pair can overshoot, and some next values beyond the grid.

    Those values include the lowest and the highest. This is slower than
    `_overshoots_noise_by_noise`, as it goes through every combination of the noises at every pair.
    """
    can_overshoot = []
    reached: list[float] = []
    # `jointly` yields some of the pairs at a time. Its arrays broadcast to a shape with one
    # dimension for those pairs, and then one for the outcomes of each noise.
    for (next_value, survival), probability in scope.jointly(formulas):
        is_overshoot = is_beyond(grid, next_value) & (survival.number > 0) & (probability > 0)
        by_pair_and_outcome = is_overshoot.reshape(len(is_overshoot), -1)
        can_overshoot.append(by_pair_and_outcome.any(axis=1))
        values = np.broadcast_to(next_value.number, is_overshoot.shape)[is_overshoot]
        if len(values):
            reached += [values.min(), values.max()]
    return np.concatenate(can_overshoot), np.array(reached)

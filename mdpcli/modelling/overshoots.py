"""Warnings that a `custom` model's optimal policy sends a state beyond its grid.

Such a move is put at the end of the grid, so the grid then changes the model.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpolation import is_beyond
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.pairwise import FormulaOperator
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import Table, axes_in, size_of, table_of
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Pairs

# States are examined in blocks, so that listing their noise takes little memory.
_STATES_AT_ONCE = 2**16
_CACHE_KEY = "pairs that may overshoot"


class _Overshoot(NamedTuple):
    state_count: int  # the number of states from which the move can go beyond the grid
    destinations: list[float]  # some of the values that it reaches, with the extremes among them


def overshoot_warnings(
    operator: FormulaOperator, date: int, find_policy: Callable[[], Array]
) -> dict[str, str]:
    """Return a warning for each state variable that the policy sends beyond its grid.

    `find_policy` returns the action at each flat state. It is called only if some pair could
    overshoot, as finding the policy may take a greedy step.
    """
    program = operator.program
    suspects = _suspect_pairs(operator, date)
    if suspects is None:
        return {}
    policy = find_policy()
    states = np.flatnonzero(policy >= 0)
    is_suspect = suspects.data[suspects.cells(operator.shocks.points, states, policy[states])]
    states = states[is_suspect]
    pairs = Pairs(states, policy[states])

    warnings = {}
    for axis, grid, move in zip(program.states, program.grids, program.moves, strict=True):
        overshoot = _find_overshoot(program, date, pairs, grid, move)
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


def _suspect_pairs(operator: FormulaOperator, date: int) -> Table | None:
    """Return a table that marks the feasible pairs that may overshoot, or None if none may."""
    program = operator.program
    varies_by_date = DATE in program.axes_of(*program.motion, *program.feasible)
    if not varies_by_date and _CACHE_KEY in program.cache:
        return cast(Table | None, program.cache[_CACHE_KEY])

    if DATE in program.axes_of(*program.motion):
        operator = cast(FormulaOperator, operator.at_date(date))
    may_overshoot = np.asarray(operator.may_leave_grid)
    if may_overshoot.any():
        for condition in program.feasible:
            axes = program.axes_of(condition) | axes_in(program, may_overshoot)
            # A condition too large to tabulate is skipped, which only leaves more suspects.
            if size_of(program, axes) <= budget.MAX_INTERPRETED_ENTRIES:
                holds = np.abs(Scope(program, date).number(condition)) > 0
                may_overshoot = may_overshoot & holds

    suspects = table_of(program, may_overshoot) if may_overshoot.any() else None
    program.cache[_CACHE_KEY] = suspects
    return suspects


def _find_overshoot(
    program: Program, date: int, pairs: Pairs, grid: Array, move: Node
) -> _Overshoot:
    """Return how often and how far one state's move goes beyond its grid, from these pairs."""
    survival = program.survival or program.linker.number(1)
    state_count = 0
    destinations: list[float] = []
    for first in range(0, len(pairs.states), _STATES_AT_ONCE):
        states = pairs.states[first : first + _STATES_AT_ONCE]
        actions = pairs.actions[first : first + _STATES_AT_ONCE]
        scope = Scope(program, date, program.places(program.space.indices(states), actions))
        try:
            overshoots, reached = _beyond_by_stages(scope, grid, move, survival)
        except budget.TooLarge:
            overshoots, reached = _beyond_by_combinations(scope, grid, move, survival)
        if len(reached):
            state_count += int(np.count_nonzero(broadcast_flat(overshoots, states.shape)))
            destinations += [reached.min(), reached.max()]
    return _Overshoot(state_count, destinations)


def _beyond_by_stages(scope: Scope, grid: Array, move: Node, survival: Node) -> tuple[Array, Array]:
    """Return whether each pair can go beyond the grid, and the values beyond it that are reached.

    The noises are drawn one at a time. A move after an ending does not count.
    """
    draws = scope.draws([move, survival])
    next_state, survives = draws.values
    beyond = broadcast_flat(is_beyond(grid, next_state) & (survives.number > 0), (draws.size,))
    overshoots = draws.mean(beyond) > 0 if beyond.any() else np.zeros((), bool)
    return overshoots, broadcast_flat(next_state.number, beyond.shape)[beyond]


def _beyond_by_combinations(
    scope: Scope, grid: Array, move: Node, survival: Node
) -> tuple[Array, Array]:
    """Do what `_beyond_by_stages` does, more slowly, through every combination of the noises."""
    overshoots = []
    reached: list[float] = []
    for (next_state, survives), probability in scope.jointly([move, survival]):
        beyond = is_beyond(grid, next_state) & (survives.number > 0) & (probability > 0)
        overshoots.append(beyond.reshape(len(beyond), -1).any(axis=1))
        values = np.broadcast_to(next_state.number, beyond.shape)[beyond]
        if len(values):
            reached += [values.min(), values.max()]
    return np.concatenate(overshoots), np.array(reached)

"""Posing a model on a part of its grid, whose solution gives the whole grid a start."""

from collections.abc import Callable

import numpy as np

from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.shortcuts import Coarser, coarse_points
from mdpcli.errors import InputError


def action_that_is_the_state(program: Program) -> str | None:
    """Return the action that is itself the next value of the model's one numeric state, if any."""
    if len(program.states) != 1 or not program.states[0].is_numeric:
        return None
    (move,) = program.moves
    return str(move.value) if move.op == "name" and move.value in program.action_names else None


def on_coarser_grid(
    program: Program, date: int, operator_of: Callable[[Scope], Operator]
) -> Coarser | None:
    """Return the coarser problem, if the model has a fine grid that an action shares.

    `operator_of` must raise `InputError` if the problem that it is given has a fault.
    """
    kept = coarse_points(program.space.shocks.points)
    action = action_that_is_the_state(program)
    if kept is None or action is None:
        return None
    (state,) = program.states
    (action_values,) = (axis.values for axis in program.action_axes if axis.name == action)
    if not np.array_equal(action_values, state.values):
        return None
    try:
        coarse = operator_of(Scope(program.on_points([state.name, action], kept), date))
    except InputError:  # thinning the grid can leave a state with no feasible action
        return None
    return Coarser(coarse, program.grids[0], kept)

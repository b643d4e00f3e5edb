"""Splitting a model with continuous actions into branches, each with at most one that moves."""

import numpy as np

from mdpcli.engine.formulas.derivatives import is_number
from mdpcli.engine.formulas.program import FixedAction, Program
from mdpcli.engine.formulas.simplifying import simplified
from mdpcli.engine.planner.description import listed
from mdpcli.engine.planner.terms import conjuncts
from mdpcli.errors import InputError

# Each branch takes time to prepare, and may need compiling. So a model is split no further than
# this, unless its branches would otherwise have two moving actions.
_MAX_BRANCHES = 16
# A numeric action with more values than this is an amount, and is not tried as a switch.
_MAX_VALUES_OF_A_SWITCH = 2


def moving_actions(program: Program) -> list[str]:
    """Return the continuous actions that affect where a program leads."""
    return [name for name in program.continuous if name in program.axes_of(*program.motion)]


def split_into_branches(program: Program) -> list[Program]:
    """Return branches that between them hold every feasible pair exactly once."""
    branches = [program]
    for axis in program.action_axes:
        size = len(axis.values)
        if axis.name in program.continuous or (axis.is_numeric and size > _MAX_VALUES_OF_A_SWITCH):
            continue
        is_needed = any(len(moving_actions(branch)) > 1 for branch in branches)
        if is_needed or len(branches) * size <= _MAX_BRANCHES:
            branches = _split(branches, axis.name)

    for branch in branches:
        moving = moving_actions(branch)
        if len(moving) > 1:
            raise InputError(
                f"{listed([f'`{name}`' for name in moving])} all affect the next state, but only "
                "one continuous action may do so for each value of the label actions; keep one "
                "continuous, and give the others grids",
                f"model.actions.{moving[-1]}",
            )
    return branches


def _split(branches: list[Program], action: str) -> list[Program]:
    """Return a branch for each of these and each value of the action that can be feasible."""
    parts = []
    for branch in branches:
        if action in branch.fixed:
            parts.append(branch)
            continue
        for index in range(branch.sizes[action]):
            part = _with_pinned_actions_fixed(_fixed_at(branch, action, index))
            if not any(is_number(test, 0) for test in part.feasible):
                parts.append(part)
    return parts or branches  # if nothing is feasible, the search will say so


def _fixed_at(program: Program, action: str, index: int) -> Program:
    return simplified(program.fixing(action, FixedAction(np.array(index))))


def _with_pinned_actions_fixed(program: Program) -> Program:
    """Fix each numeric action that must equal one of its grid points, as under a false `when`."""
    for test in conjuncts(program.feasible):
        if test.op != "==":
            continue
        name, number = test.args
        for axis in program.action_axes:
            is_its_test = name.op == "name" and name.value == axis.name and number.op == "number"
            if is_its_test and axis.name not in program.fixed and number.value in axis.values:
                index = int(np.flatnonzero(axis.values == number.value)[0])
                return _with_pinned_actions_fixed(_fixed_at(program, axis.name, index))
    return program

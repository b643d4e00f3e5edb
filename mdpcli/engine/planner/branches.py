"""Splitting a model into branches, one for each value of a discrete action.

A *branch* is the model's `Program` with some actions fixed, and its formulas simplified. A firm
that waits has no use for an investment target, and a firm that invests has a future that does not
depend on its old capital. So each branch has fewer variables than the whole, and gets a plan of its
own.
"""

import numpy as np

from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import FixedAction, Program, Scope
from mdpcli.engine.formulas.simplifying import simplified
from mdpcli.engine.formulas.tabulation import flatten
from mdpcli.engine.planner import costs
from mdpcli.engine.planner.terms import conjuncts
from mdpcli.engine.runtime import Array

# Each branch takes time to prepare, so there are never more than this many.
_MAX_BRANCHES = 32
# A numeric action with more values than this is an amount, and is not tried as a switch.
_MAX_VALUES_OF_A_SWITCH = 8


def split_into_branches(program: Program) -> list[Program]:
    """Return branches that between them hold every feasible pair exactly once."""
    branches = [_with_pinned_actions_fixed(program)]
    for axis in program.action_axes:
        size = len(axis.values)
        if axis.is_numeric and size > _MAX_VALUES_OF_A_SWITCH:
            continue
        new_branches: list[Program] = []
        for position, branch in enumerate(branches):
            branches_to_come = len(branches) - position - 1
            has_room = len(new_branches) + size + branches_to_come <= _MAX_BRANCHES
            new_branches += _split_if_cheaper(branch, axis.name) if has_room else [branch]
        branches = new_branches
    return branches


def can_split_by_value(program: Program, action: str) -> bool:
    """Return whether a branch for each value of an action is quicker than a table of all pairs."""
    size = program.sizes[action]
    pairs_in_a_branch = program.space.size * program.actions // size
    return size <= _MAX_BRANCHES or costs.PAIR * pairs_in_a_branch > costs.STEP


def split_by_value(program: Program, action: str, may_simplify: bool) -> list[list[Program]]:
    """Return, for each value of an action, branches that hold its feasible pairs exactly once."""
    branches_by_value = []
    for index in range(program.sizes[action]):
        branch = program.fixing(action, FixedAction(np.array(index)))
        branches = split_into_branches(simplified(branch)) if may_simplify else [branch]
        branches_by_value.append(branches)
    return branches_by_value


def _split_if_cheaper(program: Program, action: str) -> list[Program]:
    """Return a branch for each value of the action that can be feasible, or else the program."""
    size = program.sizes[action]
    whole_cost = _cost_of(program)
    if action in program.fixed or whole_cost < size * costs.BRANCH:
        return [program]
    branches = []
    for index in range(size):
        branch = _with_pinned_actions_fixed(_fixed_at(program, action, index))
        if not any(_is_false(test) for test in branch.feasible):
            branches.append(branch)
    split_cost = sum(_cost_of(branch) for branch in branches)
    if branches and split_cost + (len(branches) - 1) * costs.BRANCH < whole_cost:
        return branches
    return [program]


def _fixed_at(program: Program, action: str, index: int) -> Program:
    return simplified(program.fixing(action, FixedAction(np.array(index))))


def _is_false(test: Node) -> bool:
    return test.op == "number" and test.value == 0


def _with_pinned_actions_fixed(program: Program) -> Program:
    """Fix each action of which only one value is feasible, as `when` makes it in some branches."""
    for test in conjuncts(program.feasible):
        axes = program.axes_of(test)
        if len(axes) == 1 and axes <= program.action_names:
            (action,) = axes
            allowed = np.flatnonzero(flatten(program, Scope(program, 0).holds(test), [action]))
            if len(allowed) == 1:
                return _with_pinned_actions_fixed(_fixed_at(program, action, allowed[0]))
    return program


def _cost_of(program: Program) -> float:
    """Return the rough time to solve a branch by full search over the variables that it needs."""
    moving_axes = program.axes_of(*program.motion).difference(program.noises)
    # The terms that no action affects stay out of the search.
    searched_axes = moving_axes.union(program.markov_shocks)
    for node in _parts_with_actions(program):
        searched_axes |= program.axes_of(node).difference(program.noises)

    greedy_step = costs.STEP + costs.PAIR * program.size(searched_axes)
    greedy_step += costs.COMPARISON * program.space.size
    listing = costs.LISTING_A_MOVE * program.size(moving_axes)
    step_count = costs.greedy_steps_of(program)
    return step_count * (greedy_step + listing / costs.uses_of(program, *program.motion))


def _parts_with_actions(program: Program) -> list[Node]:
    """Return the tests, and the terms of the reward's sum, that vary with an action."""
    not_sums = {node for node in in_order(program.reward) if node.op not in ("+", "-", "negate")}
    terms = [node for node in in_order(program.reward, leaves=not_sums) if node in not_sums]
    parts = [*terms, *conjuncts(program.feasible)]
    return [part for part in parts if not program.axes_of(part).isdisjoint(program.action_names)]


def branch_by_action(program: Program, branches: list[Program]) -> Array:
    """Return the position of the branch that holds each action, or -1 where none does.

    The result is shaped (actions,). Only the actions that are fixed at a constant count.
    """
    names = program.layout.choices
    positions = np.full([program.sizes[name] for name in names], -1, np.int32)
    for position, branch in enumerate(branches):
        selection: list[int | slice] = []
        for name in names:
            fixed = branch.fixed.get(name)
            is_constant = fixed is not None and fixed.state is None
            selection.append(int(fixed.indices) if fixed and is_constant else slice(None))
        positions[tuple(selection)] = position
    return positions.ravel()

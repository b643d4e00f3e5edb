"""The last step of a plan, which takes the best of the branches at each state.

It is a full search whose choices are the branches. A branch's score is the part of its reward that
varies with no action, plus the result of its own steps. A branch that has no steps reads the
expected values in place of such a result.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.tabulation import Table
from mdpcli.engine.planner.branch_plan import BranchPlan
from mdpcli.engine.planner.full_search import FullSearch
from mdpcli.engine.planner.inaction import Inaction
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.step import Keys, Later, positions_in
from mdpcli.engine.runtime import Array


class Branch(NamedTuple):
    """One branch on one date."""

    plan: BranchPlan
    first_keys: Keys  # into the expected values
    inaction: Inaction | None = None  # set for the branch that stays; the next one moves


def needs_comparison(program: Program, branches: Sequence[Branch]) -> bool:
    """Return whether the branches' own steps stop short of the value at each of the states."""
    plan = branches[0].plan
    if len(branches) > 1 or plan.of_state is not None:
        return True
    return plan.steps[-1].axes != program.layout.rows + program.layout.points


class Comparison:
    """The comparison of some branches.

    What it reads lies end to end: the result of each branch that has steps, and then the expected
    values if any branch has none.
    """

    def __init__(self, program: Program, branches: Sequence[Branch]) -> None:
        self._program = program
        self._branches = branches
        self._layout = program.layout._replace(choices=())
        plans = [branch.plan for branch in branches]
        inputs = [*[plan.of_state for plan in plans], *[len(plan.steps) for plan in plans]]
        self.step = reused(program, Comparison, inputs, self._make_step)

        keys = [self._keys_of(branch) for branch in branches]
        self.keys = reused(program, (Comparison, Keys), keys, lambda: self._joined(keys))

    def _make_step(self) -> FullSearch:
        tables = []
        numbers = []
        for branch in self._branches:
            plan = branch.plan
            of_state = np.zeros(()) if plan.of_state is None else plan.of_state
            tables.append(Table.of(self._program, self._layout, of_state, by_point=True))
            # The result of a branch's steps already holds the whole of each action's number.
            numbers.append(0 if plan.steps else int(plan.fixed_numbers))
        rewards = Rewards.from_table(self._program, self._layout, Table.side_by_side(tables))
        return FullSearch(rewards, np.array(numbers))

    def _keys_of(self, branch: Branch) -> Keys:
        if not branch.plan.steps:
            return branch.first_keys
        program = self._program
        axes = branch.plan.steps[-1].axes
        make = partial(Keys.of, program, self._layout, positions_in(program, axes), by_point=True)
        return reused(program, (Comparison, axes), (), make)

    def _joined(self, keys: Sequence[Keys]) -> Keys:
        plans = [branch.plan for branch in self._branches]
        sizes = [self._program.size(plan.steps[-1].axes) if plan.steps else 0 for plan in plans]
        starts = [sum(sizes[:k] if plan.steps else sizes) for k, plan in enumerate(plans)]
        return Keys(
            table=Table.side_by_side([each.table for each in keys]),
            by_row=np.hstack([each.by_row for each in keys]),
            by_choice=np.array(starts, np.int64),
        )

    def search_branches(self, expected: Array) -> Later:
        """Run each branch's steps from the discounted expected values, for this step to read."""
        results = [
            branch.plan.search(branch.first_keys, expected)
            for branch in self._branches
            if branch.plan.steps
        ]
        if not results and (np.diff(self.step.numbers) > 0).all():
            return Later(expected)  # the first of equal branches then has the lowest number
        values = [result.value for result in results]
        actions = [result.action for result in results]
        if len(results) < len(self._branches):
            values.append(expected)
            actions.append(np.zeros(len(expected), np.int32))
        if len(values) == 1:
            return Later(values[0], actions[0])
        return Later(np.concatenate(values), np.concatenate(actions))

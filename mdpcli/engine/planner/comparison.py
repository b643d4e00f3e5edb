"""The last step of a plan, which takes the best of the branches at each state.

It is a full search whose choices are the branches. A branch's score has two parts. One is
`plan.of_state`, the part of its reward that no action affects. The other is the result of its own
steps, or else the discounted expected value if it has nothing to choose, and so has no steps.

An action's *number* is its index among all the combinations of the model's actions. Of branches
that tie, the one whose action has the lowest number wins.

`reused(program, name, inputs, make)` calls `make` again only if the inputs have changed since the
last date.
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
    first_keys: Keys  # where it reads the expected values
    # A test such as `posted != price` makes two branches in a row. The first, which leaves the
    # state as it is, holds that split here.
    inaction: Inaction | None = None


def needs_comparison(program: Program, branches: Sequence[Branch]) -> bool:
    """Return False only if one branch's last step already gives the value at each of the states."""
    plan = branches[0].plan
    if len(branches) > 1 or plan.of_state is not None or not plan.steps:
        return True
    state_axes = program.layout.rows + program.layout.points
    return plan.steps[-1].axes != state_axes


class Comparison:
    """The comparison of some branches.

    Its step reads one flat array. That holds the result of each branch that has steps, followed by
    the expected values if any branch has none.
    """

    def __init__(self, program: Program, branches: Sequence[Branch]) -> None:
        self._program = program
        self._branches = branches
        self._layout = program.layout._replace(choices=())

        # The result of a branch's steps comes with the numbers of its actions. A branch without
        # steps has one action, whose number the comparison must add.
        plans = [branch.plan for branch in branches]
        self._numbers = [0 if plan.steps else int(plan.fixed_numbers) for plan in plans]
        rewards = [plan.of_state for plan in plans]
        self.step = reused(program, "comparison", [*rewards, *self._numbers], self._make_step)

        keys = [self._keys_of(branch) for branch in branches]
        self.keys = reused(program, "keys of the comparison", keys, partial(self._joined, keys))

    def _make_step(self) -> FullSearch:
        tables = []
        for branch in self._branches:
            of_state = np.zeros(()) if branch.plan.of_state is None else branch.plan.of_state
            tables.append(Table.of(self._program, self._layout, of_state, by_point=True))
        rewards = Rewards.from_table(self._program, self._layout, Table.side_by_side(tables))
        return FullSearch(rewards, np.array(self._numbers))

    def _keys_of(self, branch: Branch) -> Keys:
        """Return the position that each state reads, within this branch's part of the array."""
        if not branch.plan.steps:
            return branch.first_keys
        program = self._program
        axes = branch.plan.steps[-1].axes
        make = partial(Keys.of, program, self._layout, positions_in(program, axes), by_point=True)
        return reused(program, ("keys into a result", axes), (), make)

    def _joined(self, keys: Sequence[Keys]) -> Keys:
        """Return the keys of all the branches, each moved to where its part of the array starts."""
        starts = np.zeros(len(keys), np.int64)
        end_of_results = 0
        for position, branch in enumerate(self._branches):
            if branch.plan.steps:
                starts[position] = end_of_results
                end_of_results += self._program.size(branch.plan.steps[-1].axes)
        reads_expected_values = np.array([not branch.plan.steps for branch in self._branches])
        starts[reads_expected_values] = end_of_results
        return Keys(
            table=Table.side_by_side([each.table for each in keys]),
            by_row=np.hstack([each.by_row for each in keys]),
            by_choice=starts,
        )

    def search_branches(self, expected: Array) -> Later:
        """Run each branch's steps from the discounted expected values, for this step to read."""
        results = [
            branch.plan.search(branch.first_keys, expected)
            for branch in self._branches
            if branch.plan.steps
        ]
        # Without an array of actions a full search is quicker, and gives a tie to the first branch.
        # That is right if the branches' numbers rise.
        if not results and self._numbers == sorted(self._numbers):
            return Later(expected)
        values = [result.value for result in results]
        actions = [result.action for result in results]
        if len(results) < len(self._branches):
            values.append(expected)
            actions.append(np.zeros(len(expected), np.int32))
        if len(values) == 1:
            return Later(values[0], actions[0])
        return Later(np.concatenate(values), np.concatenate(actions))

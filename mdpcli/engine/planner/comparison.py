"""The last step of a plan, which takes the best of the branches at each state.

Take a worker who may retire, or work some hours. Each of the two is a *branch*, with a score at
every state:

    score = the part of the branch's reward that no action affects + the branch's future

Working is a *searched* branch: it has steps of its own, which choose the hours, and its future is
their result. Retiring is a *fixed* branch: it has nothing left to choose, and so has no steps. Its
future is the discounted expected value of where it leads.

The comparison is a `FullSearch` whose choices are the branches. Like any step, it reads all the
futures from one flat array, at positions that are called *keys*. That array is laid out as

    [result of the first searched branch | ... | result of the last | expected values]

The expected values are there only if some branch is fixed. Of branches that tie, the winner is the
one whose action has the lowest *number*, which is its index among all combinations of actions.
"""

from collections.abc import Sequence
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
    """One branch on one date.

    Attributes:
        plan: Its steps, and the part of its reward that no action affects.
        first_keys: The positions at which it reads the expected values.
        inaction: A test such as `posted != price` splits a branch into one that leaves the state
            as it is, and one that moves it. The first of the two holds that test here.
    """

    plan: BranchPlan
    first_keys: Keys
    inaction: Inaction | None = None

    @property
    def is_searched(self) -> bool:
        """Whether it has actions left to choose, and so has steps of its own."""
        return len(self.plan.steps) > 0

    @property
    def result_axes(self) -> tuple[str, ...]:
        """The axes over which a searched branch's result varies."""
        return self.plan.steps[-1].axes


def needs_comparison(program: Program, branches: Sequence[Branch]) -> bool:
    """Return whether a comparison is needed to get the value at every state.

    Even a lone branch needs one, unless its result has the whole reward and covers every state.
    """
    if len(branches) > 1:
        return True
    (branch,) = branches
    if not branch.is_searched or branch.plan.of_state is not None:
        return True
    state_axes = program.layout.rows + program.layout.points
    return branch.result_axes != state_axes


class Comparison:
    """The comparison of some branches on one date.

    To run it, call `step.search(keys, search_branches(expected))`.

    Attributes:
        step: The search whose choices are the branches.
        keys: The position of each branch's future in the flat array, at each state.
    """

    def __init__(self, program: Program, branches: Sequence[Branch]) -> None:
        self._program = program
        self._branches = branches
        self._state_layout = program.layout._replace(choices=())  # for an array over the states
        self._numbers = [_number_to_add(branch) for branch in branches]

        # Another date's step and keys serve again, if they were made from the same inputs.
        state_rewards = [branch.plan.of_state for branch in branches]
        self.step = reused(
            program, "comparison", inputs=[*state_rewards, *self._numbers], make=self._make_step
        )
        own_keys = [self._keys_within_own_part(branch) for branch in branches]
        self.keys = reused(
            program, "keys of the comparison", inputs=own_keys, make=lambda: self._join(own_keys)
        )

    def search_branches(self, expected: Array) -> Later:
        """Run the searched branches from the discounted expected values, and return the flat array.

        Beside each future is the number of the action that the branch's own steps chose.
        """
        searched = [branch for branch in self._branches if branch.is_searched]
        numbers_rise = self._numbers == sorted(self._numbers)
        if not searched and numbers_rise:
            # The search is quicker without actions. It then gives a tie to the first branch, which
            # here is the one with the lowest number.
            return Later(expected)

        values = []
        actions = []
        for branch in searched:
            best = branch.plan.search(branch.first_keys, expected)
            values.append(best.value)
            actions.append(best.action)
        has_fixed_branch = len(searched) < len(self._branches)
        if has_fixed_branch:
            values.append(expected)
            actions.append(np.zeros(len(expected), np.int32))
        if len(values) == 1:  # this spares a copy
            return Later(values[0], actions[0])
        return Later(np.concatenate(values), np.concatenate(actions))

    def _make_step(self) -> FullSearch:
        """Return the search whose rewards are the branches' parts that no action affects."""
        tables = []
        for branch in self._branches:
            reward = branch.plan.of_state
            if reward is None:
                reward = np.zeros(())
            tables.append(Table.of(self._program, self._state_layout, reward, by_point=True))
        rewards = Rewards.from_table(self._program, self._state_layout, Table.side_by_side(tables))
        return FullSearch(rewards, np.array(self._numbers))

    def _keys_within_own_part(self, branch: Branch) -> Keys:
        """Return where each state finds a branch's future, counted from the start of its part."""
        if not branch.is_searched:
            return branch.first_keys

        def make_keys() -> Keys:
            positions = positions_in(self._program, branch.result_axes)
            return Keys.of(self._program, self._state_layout, positions, by_point=True)

        name = ("keys into a result", branch.result_axes)
        return reused(self._program, name, inputs=(), make=make_keys)

    def _join(self, own_keys: Sequence[Keys]) -> Keys:
        """Return keys into the whole flat array, given each branch's keys within its own part."""
        return Keys(
            table=Table.side_by_side([keys.table for keys in own_keys]),
            by_row=np.hstack([keys.by_row for keys in own_keys]),
            by_choice=self._starts_of_parts(),
        )

    def _starts_of_parts(self) -> Array:
        """Return where each branch's part of the flat array starts, shaped (branches,)."""
        starts = np.zeros(len(self._branches), np.int64)
        next_start = 0
        for position, branch in enumerate(self._branches):
            if branch.is_searched:
                starts[position] = next_start
                next_start += self._program.size(branch.result_axes)
        # All the fixed branches share the expected values, which come last.
        for position, branch in enumerate(self._branches):
            if not branch.is_searched:
                starts[position] = next_start
        return starts


def _number_to_add(branch: Branch) -> int:
    """Return what the comparison must add to the action's number that comes with a future."""
    if branch.is_searched:
        return 0  # its steps give the whole number
    return int(branch.plan.fixed_numbers)

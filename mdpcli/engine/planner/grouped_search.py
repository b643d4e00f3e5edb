"""The steps for a payoff whose form proves nothing, so that its values must be looked at.

A *group* is a set of choices that lead to the same place, such as all the hours that go with one
amount saved. Its *members* differ only in their rewards, so the best of them can be found once for
the whole solve. A *survey* does that for every group at every cell. It also checks whether the
groups' best rewards have increasing differences. If they have, or if the user vouches that the best
choice rises with the state, the groups are searched by bisection.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas.codegen import Columns, load, name_of
from mdpcli.engine.formulas.noise import distinct
from mdpcli.engine.formulas.tabulation import Table
from mdpcli.engine.operators.bisection import compile_bisection
from mdpcli.engine.planner.full_search import FullSearch
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.step import Best, Keys, Later, Step, key_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import expanded, inlined, unsigned, variant
from mdpcli.engine.runtime.threads import run_on_threads

# A bisection takes about this many scores for each point, and each takes this many nanoseconds
# beside the time for its reward.
_SCORES_FOR_A_POINT = 12
_COST_OF_A_SCORE = 2.0


def group_choices(keys: Keys) -> Array:
    """Return the choices that have the same keys at every cell, shaped (groups, members).

    A short group is padded with repeats. The groups are in the order of their first members, so
    that ties go to the lowest.
    """
    table = keys.table
    # If the table differs only by choice, equal entries will do. Otherwise it must be the same one.
    varies_by_cell = table.step or table.by_row.any()
    in_table = table.by_choice if varies_by_cell else table.data[table.by_choice]
    group_of_choice, _ = distinct([keys.by_choice, in_table], keys.by_choice.shape)
    sizes = np.bincount(group_of_choice)
    by_group = np.argsort(group_of_choice, kind="stable").astype(np.int32)
    first_members = sizes.cumsum() - sizes
    members = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
    return np.asarray(by_group[first_members[:, None] + members])


class Survey(NamedTuple):
    best_rewards: Rewards | None  # a table whose choices are the groups, if it was asked for
    has_increasing_differences: bool  # False if it was not asked for


def survey(rewards: Rewards, members: Array, tabulates: bool, checks: bool) -> Survey:
    """Find each group's best reward at every cell, to keep it or to check it, or both."""
    program = rewards.program
    row_count = program.size(rewards.layout.rows)
    point_count = program.size(rewards.layout.points)
    group_count = len(members)
    table = np.empty((row_count if tabulates else 0, group_count, point_count))
    survey_cells = _compile(rewards.source).survey_cells
    verdicts = [checks]

    def survey_some(start: int, stop: int) -> None:
        scratch = np.empty((2, group_count))
        arguments = (rewards.columns, members, table, scratch, all(verdicts))
        verdicts.append(survey_cells(start, stop, *arguments))

    cell_count = row_count * point_count
    run_on_threads(survey_some, cell_count, (1 + rewards.cost) * cell_count * members.size)
    if not tabulates:
        return Survey(None, all(verdicts))
    by_row = group_count * point_count * np.arange(row_count)[:, None]
    best = Table(table.ravel(), by_row, point_count * np.arange(group_count), step=1)
    return Survey(Rewards.from_table(program, rewards.layout, best), all(verdicts))


class GroupedSearch(Step):
    """Finds the best group, and then that group's best member. It must be a branch's first step.

    If the groups' `best_rewards` are not given, they are computed as they are needed. That is done
    only for a bisection, which needs few of them.
    """

    depends_on_keys = True

    def __init__(
        self, rewards: Rewards, members: Array, best_rewards: Rewards | None, proof: str | None
    ) -> None:
        """`proof` says why bisection is exact. If it is None, every group is tried."""
        super().__init__(rewards)
        self._members = np.ascontiguousarray(members, np.int32)
        self._best_rewards = best_rewards
        self.is_monotone = proof is not None
        self._full_search = None
        self.method = f"monotone search{proof}"
        if proof is None:
            assert best_rewards is not None
            self._full_search = FullSearch(best_rewards, numbers=np.arange(len(members)))
            self.method = "full search"
        if members.shape[1] > 1:
            self.method = f"static actions maximised out, {self.method}"

    @property
    def cost(self) -> float:
        if self._full_search is not None:
            return self._full_search.cost
        if self._best_rewards is None:
            for_a_score = (_COST_OF_A_SCORE + self.rewards.cost) * self._members.shape[1]
        else:
            for_a_score = _COST_OF_A_SCORE + self._best_rewards.cost
        return float(_SCORES_FOR_A_POINT * for_a_score * self.row_count * self.point_count)

    def search(self, keys: Keys, later: Later) -> Best:
        first_members = self._members[:, 0]
        keys_of_groups = Keys(
            table=keys.table._replace(by_choice=keys.table.by_choice[first_members]),
            by_row=keys.by_row,
            by_choice=keys.by_choice[first_members],
        )
        if self._full_search is None:
            value, groups = self._bisect(keys_of_groups, later.value)
        else:
            value, groups = self._full_search.search(keys_of_groups, later)
        return Best(value, self.numbers[self._best_members(groups)])

    def _bisect(self, keys: Keys, later_value: Array) -> Best:
        """Return the best value, and in place of the action the best group."""
        rewards = self.rewards
        members = self._members
        if self._best_rewards is not None:
            rewards = self._best_rewards
            members = np.arange(len(members), dtype=np.int32).reshape(-1, 1)
        bisect_rows = _compile(rewards.source).bisect_rows
        best = self._empty_result()

        def bisect_some(start: int, stop: int) -> None:
            inputs = (rewards.columns, members, keys, later_value, self.point_count)
            bisect_rows(start, stop, *inputs, best, np.empty(len(members)))

        run_on_threads(bisect_some, self.row_count, self.cost)
        return best

    def _best_members(self, groups: Array) -> Array:
        """Return the best member of each cell's group. `groups` may be overwritten."""
        if self._members.shape[1] == 1:
            return np.asarray(self._members[:, 0][groups])
        pick_members = _compile(self.rewards.source).pick_members

        def pick_some(start: int, stop: int) -> None:
            pick_members(start, stop, self.rewards.columns, self._members, self.point_count, groups)

        cost = self.rewards.cost * self._members.shape[1] * len(groups)
        run_on_threads(pick_some, len(groups), cost)
        return groups


@inlined
def _feasible_run(rewards: Array) -> tuple[int, int]:
    """Return the first feasible choice, and the one past the last."""
    first = 0
    stop = len(rewards)
    while first < stop and rewards[first] == -np.inf:
        first += 1
    while first < stop and rewards[stop - 1] == -np.inf:
        stop -= 1
    return first, stop


@inlined
def _has_increasing_differences(below: Array, above: Array) -> bool:
    """Check the rewards of every choice at two neighbouring points.

    The feasible choices must form an unbroken run that does not move down, and the gain from the
    next higher choice must not fall.
    """
    first_below, stop_below = _feasible_run(below)
    first, stop = _feasible_run(above)
    holds = first < stop and first_below <= first and stop_below <= stop
    below = below[first:]
    above = above[first:]
    for j in range(stop - first):
        holds &= abs(above[j]) < np.inf
    for j in range(stop_below - first - 1):
        holds &= above[j + 1] - above[j] >= below[j + 1] - below[j]
    return holds


class _Kernels(NamedTuple):
    survey_cells: Callable[..., bool]
    bisect_rows: Callable[..., None]
    pick_members: Callable[..., None]


@cache
def _compile(source: str) -> _Kernels:
    name = name_of(source)
    offsets = load(source, "offsets")
    reward = load(source, "reward")

    @variant(name, inlined)
    def best_member(columns: Columns, row: int, i: int, group: Array) -> tuple[float, int]:
        """Return a group's best reward at a cell, and the member that has it."""
        best_reward = -np.inf
        best = group[0]
        for j in group:
            found = reward(columns, offsets(columns, unsigned(row), unsigned(j)), unsigned(i))
            if found > best_reward:
                best_reward = found
                best = j
        return best_reward, best

    @variant(name)
    def survey_cells(
        start: int,
        stop: int,
        columns: Columns,
        members: Array,
        table: Array,
        scratch: Array,
        holds: bool,
    ) -> bool:
        """Fill `table` (rows, groups, points) if it has rows, and check it while that `holds`.

        The two rows of `scratch` hold the groups' best rewards at this cell and at the one before.
        """
        for cell in range(max(0, start - 1), stop):
            if not holds and len(table) == 0:
                break
            row, i = divmod(cell, table.shape[2])
            current = scratch[cell % 2]
            for group in range(len(members)):
                current[group], _ = best_member(columns, row, i, members[group])
            if cell < start:
                continue
            below = scratch[(cell - 1) % 2] if i > 0 else current
            holds = holds and _has_increasing_differences(below, current)
            if len(table):
                for group in range(len(members)):
                    table[row, group, i] = current[group]
        return holds

    @expanded
    def choose_group(line: Any, i: int, _stride: int, low: int, high: int) -> int:
        """Return the best group from low to high at point i, and store its score in `value`."""
        columns, row, members, future, value = line
        best_score = -np.inf
        best_group = low
        for group in range(low, high + 1):
            found, _ = best_member(columns, row, i, members[unsigned(group)])
            score = found + future[unsigned(group)]
            best_group = group if score > best_score else best_group
            best_score = score if score > best_score else best_score
        value[i] = best_score
        return best_group

    bisect = compile_bisection(choose_group)

    @variant(name)
    def bisect_rows(
        start: int,
        stop: int,
        columns: Columns,
        members: Array,
        keys: Keys,
        later_value: Array,
        point_count: int,
        best: Best,
        future: Array,
    ) -> None:
        """Fill `best` for some rows. `future` is scratch space, shaped (groups,)."""
        for row in range(start, stop):
            for group in range(len(members)):
                future[group] = later_value[key_of(keys, unsigned(row), unsigned(group), 0)]
            value = best.value[row * point_count :]
            chosen = best.action[row * point_count : (row + 1) * point_count]
            bisect((columns, row, members, future, value), len(members), chosen)

    @variant(name)
    def pick_members(
        start: int, stop: int, columns: Columns, members: Array, point_count: int, groups: Array
    ) -> None:
        """Replace each cell's group by the best member of that group."""
        for cell in range(start, stop):
            row, i = divmod(cell, point_count)
            _, groups[cell] = best_member(columns, row, i, members[groups[cell]])

    return _Kernels(survey_cells, bisect_rows, pick_members)

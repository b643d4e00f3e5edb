"""What all the steps of a plan have in common.

A *step* maximises over some actions, its choices, at each of its *cells*, which are the points of
its rows. What it maximises is

    reward(row, choice, point) + later.value[key(row, choice, point)].

For a branch's first step, `later` holds the discounted expected values. For any other step it is
the result of the step before. An action's *number* is its index among all combinations of the
model's actions. Each step adds its own choice's part of that number to the part from `later`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.program import Layout, Program
from mdpcli.engine.formulas.tabulation import (
    Table,
    axes_in,
    flatten,
    offset_by_row,
    offsets_of,
    start_of,
    strides_of,
)
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned


class Best(NamedTuple):
    """The result of a step. Both arrays are shaped (cells,)."""

    value: Array
    action: Array  # the number of the best action; of equal ones, the lowest


class Later(NamedTuple):
    """What a step reads. It is a `Best`, or else expected values, which come with no action."""

    value: Array
    action: Array | None = None


class Keys(NamedTuple):
    """The position in `later` for each row, choice and point. It is a sum of three parts."""

    table: Table
    by_row: Array  # shaped like `Table.by_row`
    by_choice: Array

    @classmethod
    def of(
        cls, program: Program, layout: Layout, parts: Sequence[Array], by_point: bool = False
    ) -> "Keys":
        """Make keys that are the sum of some arrays on the mesh. `by_point` is as for a `Table`."""
        by_row = by_choice = rest = np.zeros((), np.int64)
        for part in parts:
            axes = axes_in(program, part)
            if axes.issubset(layout.rows):
                by_row = by_row + part
            elif axes.issubset(layout.choices):
                by_choice = by_choice + part
            else:
                rest = rest + part
        return cls(
            table=Table.of(program, layout, np.asarray(rest, np.uint32), by_point),
            by_row=flatten(program, np.asarray(by_row), layout.rows)[:, None],
            by_choice=flatten(program, np.asarray(by_choice), layout.choices),
        )


def positions_in(program: Program, axes: Sequence[str]) -> list[Array]:
    """Return arrays on the mesh, whose sum is each place's position in a flat array over `axes`."""
    return [stride * program.mesh[name] for name, stride in strides_of(program, axes).items()]


@inlined
def shift_of(keys: Keys, row: int, j: int) -> int:
    """Return the part of the keys of a row and a choice that is outside their table."""
    return int(offset_by_row(keys.by_row, row, j) + keys.by_choice[j])


@inlined
def key_of(keys: Keys, row: int, j: int, i: int) -> int:
    """Return the key of choice j at point i of a row."""
    entry = keys.table.data[unsigned(start_of(keys.table, row, j) + keys.table.step * np.int64(i))]
    return unsigned(shift_of(keys, row, j) + np.int64(entry))


class Step(ABC):
    """One maximum in a plan.

    Attributes:
        rewards: The part of the reward that this step adds.
        layout: Its rows, choices and points.
        numbers: Each choice's part of the action's number, shaped (choices,).
    """

    method: str  # how it searches, in words
    depends_on_keys = False  # whether it was fitted to the keys that it was made with

    def __init__(self, rewards: Rewards, numbers: Array | None = None) -> None:
        """`numbers` must be given if the choices are not the combinations of the layout's."""
        self.rewards = rewards
        self.program = program = rewards.program
        self.layout = layout = rewards.layout
        self.row_count = program.size(layout.rows)
        self.point_count = program.size(layout.points)
        if numbers is None:
            strides = strides_of(program, program.layout.choices)
            find_numbers = partial(offsets_of, program, layout.choices, strides)
            numbers = reused(program, ("numbers", layout.choices), (), find_numbers)
        self.numbers = numbers.astype(np.int32)
        self.choice_count = len(numbers)

    @property
    def axes(self) -> tuple[str, ...]:
        """The axes of its cells, with the last varying fastest."""
        return self.layout.rows + self.layout.points

    @property
    @abstractmethod
    def cost(self) -> float:
        """The rough time for one search, in nanoseconds."""

    @abstractmethod
    def search(self, keys: Keys, later: Later) -> Best:
        """Return the best choice at every cell."""

    def add_rewards(self, states: Array, actions: Array, total: Array) -> None:
        """Add this step's part of the reward of some state-action pairs to `total`."""
        self.rewards.add_at_pairs(states, actions, total)

    def _empty_result(self) -> Best:
        cell_count = self.row_count * self.point_count
        return Best(np.empty(cell_count), np.empty(cell_count, np.int32))

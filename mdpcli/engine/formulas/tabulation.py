"""Arrays on the mesh, laid out for kernels: an offset for each row of shocks and each action."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned

_MOST_ACTIONS_TAKEN_APART = 32
_FEWEST_ENTRIES_TAKEN_APART = 2e5


class Table(NamedTuple):
    """A pair's entry is at `by_row[row, j] + by_action[j] + step * i`, for the action j and the
    grid point i. `by_row` has one column if it is the same for all actions."""

    data: Array
    by_row: Array
    by_action: Array
    step: int

    def cells(self, points: int, states: Array, actions: Array) -> Array:
        cells = np.empty(len(states), np.int64)
        _cells(
            self,
            points,
            states.astype(np.int64, copy=False),
            actions.astype(np.int32, copy=False),
            cells,
        )
        return cells

    def tally(self, points: int, states: Array, actions: Array, mass: Array) -> tuple[Array, Array]:
        """The entries that some pairs have, and the mass that is on each."""
        sums = np.bincount(self.cells(points, states, actions), mass)
        held = np.flatnonzero(sums > 0)
        return self.data[held], sums[held]


@inlined
def line_of(table: Table, row: int, j: int) -> int:
    return int(table.by_row[row, min(np.int64(j), table.by_row.shape[1] - 1)] + table.by_action[j])


@kernel
def _cells(table: Table, points: int, states: Array, actions: Array, cells: Array) -> None:
    row = 0
    for k, state in enumerate(states):
        if not 0 <= state - row * points < points:
            row = state // points
        line = line_of(table, unsigned(row), unsigned(actions[k]))
        cells[k] = line + table.step * (state - row * points)


class Layout(NamedTuple):
    shape: tuple[int, ...]
    by_row: Array
    by_action: Array
    by_noise: list[int]
    step: int


def layout_of(program: Program, axes: frozenset[str]) -> Layout:
    """Of an array over these axes. If it has one state's, it has all, so that points adjoin."""
    if (Layout, axes) not in program.cache:
        shocks, actions, states = program.groups
        step = int(not axes.isdisjoint(states))
        held = axes.union(states) if step else axes
        shape = tuple(size if name in held else 1 for name, size in program.sizes.items())
        strides = {
            name: math.prod(shape[at + 1 :]) * (name in held)
            for at, name in enumerate(program.sizes)
        }

        def offsets(names: Sequence[str]) -> Array:
            found = np.zeros(1, np.int64)
            for name in names:
                found = (found[:, None] + strides[name] * np.arange(program.sizes[name])).ravel()
            return found

        by_noise = [strides[name] for name in program.noises]
        program.cache[Layout, axes] = Layout(
            shape, offsets(shocks), offsets(actions), by_noise, step
        )
    layout: Layout = program.cache[Layout, axes]
    return layout


def size_of(program: Program, axes: frozenset[str]) -> int:
    states = program.groups.states
    return program.size(axes if axes.isdisjoint(states) else axes.union(states))


def axes_in(program: Program, array: Array) -> frozenset[str]:
    sizes = zip(reversed(program.sizes), reversed(array.shape), strict=False)
    return frozenset(name for name, size in sizes if size > 1)


def table_of(program: Program, array: Array, by_point: bool = False) -> Table:
    """`by_point` gives it an entry for each grid point, even if they are all the same."""
    layout = layout_of(program, axes_in(program, array).union(program.groups.states * by_point))
    return Table(
        broadcast_flat(array, layout.shape), layout.by_row[:, None], layout.by_action, layout.step
    )


def _axes_given_action(scope: Scope, root: Node) -> frozenset[str]:
    """A branch on the action drops the shocks that only other branches use."""
    program, seen, stack = scope.program, set(), [root]
    settled, axes = {DATE, *program.groups.actions}, set(program.groups.states)
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        if node.op == "if" and program.axes_of(node.args[0]) <= settled:
            stack.append(node.args[1 if abs(scope.number(node.args[0]).item()) > 0 else 2])
        elif node.op == "mean" or not node.args:
            axes |= program.axes_of(node) - settled
        else:
            stack += node.args
    return frozenset(axes)


def tabulate(scope: Scope, node: Node, most: float) -> Table | None:
    """By point, if that takes at most this many entries. Few actions are taken one at a time."""
    program = scope.program
    whole = size_of(program, program.axes_of(node).union(program.groups.states))
    is_worth_trying = whole > min(most, _FEWEST_ENTRIES_TAKEN_APART) and not program.is_plain
    if is_worth_trying and program.actions <= _MOST_ACTIONS_TAKEN_APART:
        names = program.groups.actions
        scopes = [
            Scope(program, scope.date, program.mesh | dict(zip(names, action, strict=True)))
            for action in np.ndindex(*(program.sizes[name] for name in names))
        ]
        if sum(size_of(program, _axes_given_action(s, node)) for s in scopes) <= min(
            most, whole / 2
        ):
            parts = [
                table_of(program, scopes.pop(0).number(node), True) for _ in range(len(scopes))
            ]
            starts = np.cumsum([0, *(len(part.data) for part in parts[:-1])])
            by_row = np.hstack([part.by_row for part in parts])
            return Table(np.concatenate([part.data for part in parts]), by_row, starts, 1)
    return table_of(program, scope.number(node), True) if whole <= most else None

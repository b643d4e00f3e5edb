"""Arrays on the mesh, stored flat so that kernels can read them.

An array varies with only some of the axes, and is stored over those alone. A kernel finds an entry
by adding up *offsets*: one for the row, one for the choice and one for the point. `program`
explains the mesh, and `Layout` explains rows, choices and points.

A `Table` serves the search with one layout. A `PairIndex` serves state-action pairs of the model.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.interpreter import Value, broadcast_flat
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Layout, Leaf, Program
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned


def axes_in(program: Program, array: Array) -> frozenset[str]:
    """Return the axes along which an array on the mesh varies."""
    names_and_sizes = zip(reversed(program.sizes), reversed(array.shape), strict=False)
    return frozenset(name for name, size in names_and_sizes if size > 1)


def table_node(program: Program, array: Array) -> Node:
    """Return a formula that stands for an array on the mesh."""
    axes = program.in_mesh_order(axes_in(program, array))
    values = array.reshape([program.sizes[name] for name in axes])
    return Node("table", value=Leaf(Value.given(values), axes))


def flatten(program: Program, array: Array, axes: Sequence[str]) -> Array:
    """Return an array on the mesh in one dimension, over `axes` with the last varying fastest.

    The array must not vary along any other axis.
    """
    names = list(program.sizes)
    array = array.reshape((1,) * (len(names) - array.ndim) + array.shape)
    dimensions = [names.index(name) for name in axes]
    other_dimensions = [d for d in range(len(names)) if d not in dimensions]
    shape = [array.shape[d] for d in dimensions]
    array = array.transpose(dimensions + other_dimensions).reshape(shape)
    return broadcast_flat(array, tuple(program.sizes[name] for name in axes))


def strides_of(program: Program, axes: Sequence[str]) -> dict[str, int]:
    """Return the distance between neighbours along each axis, in a flat array over these axes."""
    strides = {}
    stride = 1
    for name in reversed(axes):
        strides[name] = stride
        stride *= program.sizes[name]
    return strides


def offsets_of(program: Program, axes: Sequence[str], strides: Mapping[str, int]) -> Array:
    """Return the offset of each combination of `axes`. An axis that has no stride adds nothing."""
    offsets = np.zeros(1, np.int64)
    for name in axes:
        along_axis = strides.get(name, 0) * np.arange(program.sizes[name])
        offsets = (offsets[:, None] + along_axis).ravel()
    return offsets


class Placement(NamedTuple):
    """Where the entries of an array over some axes are stored, for one layout."""

    axes: tuple[str, ...]  # those over which it is stored, with the last varying fastest
    by_row: Array  # (rows,): the offset of each row
    by_choice: Array  # (choices,)
    by_noise: list[int]  # the stride of each noise
    step: int  # the offset from one point to the next: 1, or 0 if it is the same at all points


def stored_axes(layout: Layout, axes: frozenset[str]) -> frozenset[str]:
    """Return the axes over which an array is stored, if it varies with `axes`.

    An array that varies with any axis of the points is stored over all of them, so that its points
    lie side by side and vector instructions can read them.
    """
    return axes if axes.isdisjoint(layout.points) else axes.union(layout.points)


def placement_of(program: Program, layout: Layout, axes: frozenset[str]) -> Placement:
    """Return the placement of an array that varies with these axes."""
    axes = stored_axes(layout, axes)
    cache_key = (Placement, layout, axes)
    if cache_key not in program.cache:
        every_axis = (*program.noises, *layout.rows, *layout.choices, *layout.points)
        ordered = tuple(name for name in every_axis if name in axes)
        strides = strides_of(program, ordered)
        program.cache[cache_key] = Placement(
            axes=ordered,
            by_row=offsets_of(program, layout.rows, strides),
            by_choice=offsets_of(program, layout.choices, strides),
            by_noise=[strides.get(name, 0) for name in program.noises],
            step=0 if axes.isdisjoint(layout.points) else 1,
        )
    placement: Placement = program.cache[cache_key]
    return placement


class Table(NamedTuple):
    """An array whose entry for choice j at point i is at `start_of(table, row, j) + step*i`."""

    data: Array
    by_row: Array  # (rows, choices), or (rows, 1) if the rows' offsets suit every choice
    by_choice: Array  # (choices,)
    step: int

    @classmethod
    def of(cls, program: Program, layout: Layout, array: Array, by_point: bool = False) -> "Table":
        """Store an array on the mesh. `by_point` stores every point, even if all are the same."""
        axes = axes_in(program, array)
        if by_point:
            axes = axes.union(layout.points)
        placement = placement_of(program, layout, axes)
        data = flatten(program, array, placement.axes)
        step = 1 if by_point else placement.step
        return cls(data, placement.by_row[:, None], placement.by_choice, step)

    @classmethod
    def side_by_side(cls, tables: Sequence["Table"]) -> "Table":
        """Make one table whose choice j is `tables[j]`. Each has one choice and every point."""
        lengths = [len(table.data) for table in tables]
        return cls(
            data=np.concatenate([table.data for table in tables]),
            by_row=np.hstack([table.by_row for table in tables]),
            by_choice=np.cumsum([0, *lengths[:-1]], dtype=np.int64),
            step=1,
        )

    def positions(self, point_count: int, cells: Array, choices: Array) -> Array:
        """Return the position in `data` for each of some cells, under its choice.

        A *cell* is a row and a point in one number, `row * point_count + point`. In the whole
        model's layout, the cells are the states.
        """
        positions = np.empty(len(cells), np.int64)
        cells = cells.astype(np.int64, copy=False)
        _find_positions(self, point_count, cells, choices.astype(np.int32, copy=False), positions)
        return positions


@inlined
def offset_by_row(by_row: Array, row: int, j: int) -> int:
    """Return a row's offset under choice j, from an array shaped like `Table.by_row`."""
    return int(by_row[row, unsigned(min(np.int64(j), by_row.shape[1] - 1))])


@inlined
def start_of(table: Table, row: int, j: int) -> int:
    """Return the position in `table.data` of a row's first point under choice j."""
    return int(offset_by_row(table.by_row, row, j) + table.by_choice[j])


@inlined
def row_of(cell: int, point_count: int, likely_row: int) -> int:
    """Return a cell's row. Cells mostly come in order, so trying the last row spares a division."""
    if 0 <= cell - likely_row * point_count < point_count:
        return likely_row
    return cell // point_count


@kernel
def _find_positions(
    table: Table, point_count: int, cells: Array, choices: Array, positions: Array
) -> None:
    row = 0
    for k, cell in enumerate(cells):
        row = row_of(cell, point_count, row)
        point = cell - row * point_count
        positions[k] = start_of(table, unsigned(row), unsigned(choices[k])) + table.step * point


class PairIndex(NamedTuple):
    """Finds the entry for a state-action pair of the model, in a flat array over any of its axes.

    The entry's position is the sum of three offsets, for the pair's shocks, grid point and action.
    """

    by_shocks: Array
    by_point: Array
    by_action: Array

    @classmethod
    def of(cls, program: Program, axes: Sequence[str]) -> "PairIndex":
        """Make the index of a flat array over these axes, with the last varying fastest."""
        cache_key = (PairIndex, *axes)
        if cache_key not in program.cache:
            strides = strides_of(program, axes)
            program.cache[cache_key] = cls(
                by_shocks=offsets_of(program, program.layout.rows, strides),
                by_point=offsets_of(program, program.layout.points, strides),
                by_action=offsets_of(program, program.layout.choices, strides),
            )
        index: PairIndex = program.cache[cache_key]
        return index

    def positions(self, states: Array, actions: Array) -> Array:
        """Return the position of each pair's entry."""
        shocks, points = np.divmod(states, len(self.by_point))
        return np.asarray(self.by_shocks[shocks] + self.by_point[points] + self.by_action[actions])


@inlined
def position_of(index: PairIndex, shocks: int, point: int, action: int) -> int:
    """Return the position of one pair's entry."""
    by_state = index.by_shocks[unsigned(shocks)] + index.by_point[unsigned(point)]
    return unsigned(by_state + index.by_action[unsigned(action)])


def at_pairs(program: Program, array: Array, states: Array, actions: Array) -> Array:
    """Return the entries of an array on the mesh at some state-action pairs."""
    index = PairIndex.of(program, program.in_mesh_order(axes_in(program, array)))
    return np.asarray(array.ravel()[index.positions(states, actions)])

"""The factor of one state whose next value has a `LinearForm`, with a lottery that is not listed.

Only the slopes and the offsets are computed on each date. They do not vary with the variable, so
they are far fewer than the lottery's entries. `unlisted_lottery` explains lines and points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.factors import Factor, lottery_of
from mdpcli.engine.formulas.interpolation import is_beyond
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat, joint_shape
from mdpcli.engine.formulas.linear_form import LinearForm, linear_form
from mdpcli.engine.formulas.noise import distinct, settled_parts
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.unlisted_lottery import Lines, UnlistedLottery, time_for_a_line
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array

# With fewer places times outcomes than this, listing them takes little more than Python's own time.
_MIN_ENTRIES = 2e4
# Every combination of the noises is gone through, whereas listing merges equal outcomes after each
# draw. With more combinations than this, that may save more than it costs.
_MAX_OUTCOMES = 500
# The rough time to list one outcome of one key, in nanoseconds.
_COST_OF_LISTING = 100.0
# A date takes one expectation for its values, and may take another to bound their error.
_EXPECTATIONS_ON_A_DATE = 2
# The numbers for several dates are computed together, as NumPy takes about as long for a table of
# this many entries as Python does to ask for one.
_ENTRIES_AT_ONCE = 2e4


@dataclass(frozen=True, eq=False)
class _Outline:
    """What is the same on every date."""

    form: LinearForm
    axis: str  # that of the variable
    line_axes: tuple[str, ...]
    noises: tuple[str, ...]
    probability: Node  # of an outcome of the noises
    survival: Node
    keys: Array  # on the mesh


class _Block(NamedTuple):
    """The arrays of `Lines` on some dates, in the order of its fields."""

    first_date: int
    by_point: Array  # (dates, 2, points)
    by_outcome: Array  # (dates, the other fields, one dimension for each noise, lines)


def linear_factor(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> Factor | None:
    """Return the factor, or None if it must be listed or is quicker so.

    `formulas` are as `independent_moves` gives them.
    """
    program = scope.program
    cache_key = (_Outline, states, *formulas)
    if cache_key not in program.cache:
        program.cache[cache_key] = _outline_of(scope, states, formulas)
    outline: _Outline | None = program.cache[cache_key]
    if outline is None:
        return None
    lines = _lines_of(program, outline, scope.date)
    if lines is None:
        return None

    (state,) = states
    grid = program.grids[state]
    list_rows = partial(_list_rows, program, scope.date, outline, states, formulas)
    line_shape = joint_shape(*(program.mesh[name] for name in outline.line_axes))
    return Factor(
        states=states,
        point_count=len(grid),
        keys=outline.keys,
        lottery=UnlistedLottery(lines, grid, list_rows),
        terms=program.size(outline.noises),
        beyond=_lines_beyond(lines, grid).reshape(line_shape),
    )


def _outline_of(scope: Scope, states: tuple[int, ...], formulas: Sequence[Node]) -> _Outline | None:
    program = scope.program
    if len(states) != 1 or len(program.grids[states[0]]) == 1:
        return None
    move = formulas[0]
    survival = formulas[1] if len(formulas) > 1 else program.linker.number(1)
    used = program.in_mesh_order(program.axes_of(*formulas))
    noises = tuple(name for name in used if name in program.noises)
    axes = [name for name in used if name not in program.noises]
    if not 1 < program.size(noises) <= _MAX_OUTCOMES or program.size(used) < _MIN_ENTRIES:
        return None
    if program.size(axes) > budget.MAX_INTERPRETED_ENTRIES:
        return None

    for axis in sorted(axes, key=lambda name: -program.sizes[name]):
        form = None if axis in program.axes_of(survival) else linear_form(program, move, axis)
        line_axes = tuple(name for name in axes if name != axis)
        table_entries = len(Lines._fields) * program.size(line_axes + noises)
        if form is None or table_entries > budget.ENTRIES:
            continue
        if _is_quicker_listed(scope, states[0], formulas, axis, line_axes):
            return None
        probability = program.chance(noises[0])
        for name in noises[1:]:
            probability = Node("*", (probability, program.chance(name)))
        keys = np.zeros((), np.int32)
        for name in (*line_axes, axis):
            keys = keys * program.sizes[name] + program.mesh[name]
        return _Outline(form, axis, line_axes, noises, probability, survival, keys)
    return None


def _is_quicker_listed(
    scope: Scope, state: int, formulas: Sequence[Node], axis: str, line_axes: tuple[str, ...]
) -> bool:
    """Return whether listing would pay: many places share a key, or many functions the lottery."""
    program = scope.program
    grid_size = len(program.grids[state])
    # There is one function on the grid for each value of the other states and the Markov shocks.
    function_count = program.space.shocks.post_states // grid_size
    for_a_function = program.size(line_axes) * time_for_a_line(program.sizes[axis], grid_size)
    time_unlisted = _EXPECTATIONS_ON_A_DATE * function_count * for_a_function

    parts = [value.number for value in scope(settled_parts(formulas, program.noises))]
    _, first_places = distinct(parts, joint_shape(*parts))
    return _COST_OF_LISTING * len(first_places) < time_unlisted


def _lines_of(program: Program, outline: _Outline, date: int) -> Lines | None:
    """Return the numbers on a date, or None if the variable turns back or there may be a fault.

    Listing then tells exactly which places are faulty.
    """
    block = _block_with(program, outline, date)
    by_point = block.by_point[date - block.first_date]
    by_outcome = _with_equal_outcomes_merged(block.by_outcome[date - block.first_date])
    lines = Lines(*by_point, *by_outcome)

    must_be_finite = (lines.variable, lines.slope, lines.offset, lines.weight)
    if not all(np.isfinite(array).all() for array in must_be_finite):
        return None
    steps = lines.variable[1:] - lines.variable[:-1]
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    has_limits = (lines.low <= lines.high).all()  # which fails only for NaN
    return lines if is_monotone and has_limits else None


def _block_with(program: Program, outline: _Outline, date: int) -> _Block:
    """Return the block that holds a date. The last one is kept for the dates beside it."""
    axes = outline.noises + outline.line_axes  # in the mesh's order
    date_count = max(1, min(program.dates, int(_ENTRIES_AT_ONCE / program.size(axes))))
    first_date = date - date % date_count
    block: _Block | None = program.cache.get(outline)
    if block is not None and block.first_date == first_date:
        return block

    # The dates are one more dimension, before those of the mesh.
    dates = first_date + np.arange(date_count).reshape(-1, *(1 for _ in program.mesh))
    if program.has_dated_parameters:  # the last block may run past their end
        dates = np.minimum(dates, program.dates - 1)
    scope = Scope(program, date, program.mesh | {DATE: dates})

    def stacked(arrays: Sequence[Array], names: Sequence[str]) -> Array:
        shape = joint_shape(dates, *(program.mesh[name] for name in names))
        return np.stack([np.broadcast_to(array, shape) for array in arrays], axis=1)

    variable, *parts = scope(outline.form)
    probability = scope.number(outline.probability)
    with np.errstate(invalid="ignore"):
        weight = np.where(probability > 0, probability * scope.number(outline.survival), 0.0)
    arrays = [array for value in parts for array in value]
    if not weight.all():  # an outcome that never happens does no harm, even if its values are NaN
        arrays = [np.where(weight == 0, 0.0, array) for array in arrays]
    noise_sizes = [program.sizes[name] for name in outline.noises]
    by_outcome = stacked([*arrays, weight], axes)
    block = _Block(
        first_date,
        by_point=stacked(variable, [outline.axis]).reshape(date_count, len(variable), -1),
        by_outcome=by_outcome.reshape(*by_outcome.shape[:2], *noise_sizes, -1),
    )
    program.cache[outline] = block
    return block


def _with_equal_outcomes_merged(tables: Array) -> Array:
    """Sum out each noise that has no effect on the move, as a wage has none after retirement.

    `tables` is shaped (tables, one dimension for each noise, lines), and the last table holds the
    weights. The result is shaped (tables, outcomes, lines).
    """
    for dimension in range(1, tables.ndim - 1):
        first = tables.take([0], axis=dimension)
        if (tables[:-1] == first[:-1]).all():
            first[-1] = tables[-1].sum(axis=dimension - 1, keepdims=True)
            tables = first
    return tables.reshape(len(tables), -1, tables.shape[-1])


def _lines_beyond(lines: Lines, grid: Array) -> Array:
    """Return whether each line may go beyond the grid. If it does, it does so at one end."""
    at_ends = lines.variable[[0, -1], None, None] * lines.slope + lines.offset
    at_ends = np.minimum(np.maximum(at_ends, lines.low), lines.high)
    return np.asarray((is_beyond(grid, Value(at_ends)) & (lines.weight > 0)).any(axis=(0, 1)))


def _list_rows(
    program: Program,
    date: int,
    outline: _Outline,
    states: tuple[int, ...],
    formulas: Sequence[Node],
    keys: Array,
) -> Lottery:
    """Return the lottery that has a row for each of these keys, from the formulas as written."""
    if len(keys) == 0:
        return Lottery.certain(keys)
    axes = (*outline.line_axes, outline.axis)
    indices = np.unravel_index(keys, [program.sizes[name] for name in axes])
    scope = Scope(program, date, dict(zip(axes, indices, strict=True)))
    draws = scope.draws(formulas, max_entries=math.inf)
    lottery, _ = lottery_of(program, states, draws, max_entries=math.inf)
    return lottery.take(broadcast_flat(draws.keys, keys.shape))

"""Evaluating `expect(x)` at state-action pairs, from its values at the post-decision states.

It is the mean of those values over where a pair leads. So it varies with the Markov shocks and with
whatever the moves vary with, and in a branch of the model, only with what that branch's moves do.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.factors import every_outcome
from mdpcli.engine.formulas.interpreter import Value, broadcast_flat
from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.program import DATE, Places, Program, Scope
from mdpcli.engine.formulas.tabulation import axes_in, strides_of
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import EPSILON, Array

# An expectation is a sum of many rounded terms. It is allowed this relative error, so that a test
# such as `expect(choice == repay) == 1` holds where repayment is certain.
_RELATIVE_ERROR = 64 * EPSILON
# Listing the moves of every pair pays if there are at most this many pairs for each one asked for.
_MAX_PAIRS_FOR_A_PLACE = 8


class _Listed(NamedTuple):
    """The moves of every pair, and where each finds its mean in the result of their `expect`."""

    transitions: Transitions
    positions: Array  # on the mesh
    axes: tuple[str, ...]  # those along which the positions vary


def expectation_in(scope: Scope, name: str) -> Value:
    """Return an expectation at a scope's places."""
    dates = np.asarray(scope.places[DATE])
    if dates.ndim == 0:
        means = _on_date(scope, name, int(dates))
    else:
        means = _on_own_dates(scope, name)
    return Value(means, _RELATIVE_ERROR * np.abs(means))


def _on_own_dates(scope: Scope, name: str) -> Array:
    """Return an expectation at places that each have a date of their own."""
    program = scope.program
    names = [DATE, *program.axes_of_future]
    shape = np.broadcast_shapes(*(np.shape(scope.places[axis]) for axis in names))
    places = {axis: broadcast_flat(np.asarray(scope.places[axis]), shape) for axis in names}
    dates = places.pop(DATE)
    if not program.dates:
        dates = np.zeros_like(dates)
    means = np.empty(len(dates))
    for date in np.unique(dates).tolist():
        rows = np.flatnonzero(dates == date)
        its_places = {DATE: date} | {axis: index[rows] for axis, index in places.items()}
        means[rows] = _on_date(Scope(program, date, its_places), name, date)
    return means.reshape(shape)


def _on_date(scope: Scope, name: str, date: int) -> Array:
    program = scope.program
    by_post_state = program.expectations.at_date(name, date)
    listed = _listed_moves(scope, date)
    if listed is None:
        return _place_by_place(Scope(program, date, {**scope.places, DATE: date}), by_post_state)
    positions = listed.positions
    if not scope.is_on_mesh:
        table = positions.reshape([program.sizes[axis] for axis in listed.axes])
        positions = table[tuple(scope.places[axis] for axis in listed.axes)]
    return np.asarray(listed.transitions.expect(by_post_state).take(positions))


def _listed_moves(scope: Scope, date: int) -> _Listed | None:
    """Return the moves of every pair, or None if it is better to find only those of the places."""
    program = scope.program
    if program.continuous:
        return None
    version = date if DATE in program.axes_of(*program.motion) else 0
    last_version, listed = program.cache.get(_Listed, (None, None))
    if last_version != version:
        axes = program.axes_of_future
        shape = np.broadcast_shapes(*(np.shape(scope.places[axis]) for axis in axes))
        if program.size(axes) > _MAX_PAIRS_FOR_A_PLACE * math.prod(shape):
            return None
        listed = _list_moves(program, date)
        program.cache[_Listed] = (version, listed)
    return listed  # type: ignore[no-any-return]


def _list_moves(program: Program, date: int) -> _Listed | None:
    if program.size(program.axes_of_future) > budget.ENTRIES:
        return None
    try:
        transitions = Transitions(Scope(program, date))
    except budget.TooLarge:
        return None
    row_starts = transitions.key_count * _markov_states(program, program.mesh)
    positions = np.asarray(sum(transitions.key_parts, start=row_starts))
    return _Listed(transitions, positions, program.in_mesh_order(axes_in(program, positions)))


def _markov_states(program: Program, places: Places) -> Array:
    """Return the number of the joint value of the Markov shocks at some places."""
    strides = strides_of(program, program.markov_shocks)
    return np.asarray(sum(stride * places[shock] for shock, stride in strides.items()))


def _place_by_place(scope: Scope, by_post_state: Array) -> Array:
    """Return the mean of an array over where each place leads, by listing each one's lottery."""
    program = scope.program
    shocks = program.space.shocks
    if not program.motion:
        return np.asarray(by_post_state[_markov_states(program, scope.places)])
    lottery = Lottery.stacked([piece for piece, _ in every_outcome(scope, merged=True)])
    rows = np.arange(lottery.rows).reshape(scope.shape_of(program.motion))
    rows, markov_states = np.broadcast_arrays(rows, _markov_states(program, scope.places))
    first_states = markov_states.ravel() * (shocks.states // shocks.markov_states)
    to_post_states = shocks.to_post_states(first_states, lottery.take(rows.ravel()))
    return to_post_states.expect(by_post_state).reshape(rows.shape)

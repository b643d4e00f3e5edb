"""Describe a policy's chain by its flows along the grid, and sweep those flows.

A *flow* is the mass that arrives in a period at each post-decision state (z, x), where z is the
Markov state and x the grid point. The *rising* flow comes from lower points, and the *falling*
flow from higher ones. Given one of them, a Gauss-Seidel *sweep* along the grid computes the other.

The grid is cut at a middle point, into a lower and an upper *side*. The *outward flow* is the one
that heads away from the middle: the falling flow on the lower side, and the rising flow on the
upper. A *round* starts from the outward flow, sweeps in from both ends to the middle, and then
sweeps back out, to give the next outward flow. The two sides can be swept at once. Mass that
crosses the middle on the way in is carried further by the other side's outward sweep. On a small
grid the whole grid is the lower side, so a round is one sweep up and one sweep down.

An outward flow determines the mass at every state. If a round leaves the flow unchanged, that mass
is the stationary distribution. Where the process can end, the mass that ends is kept in the last
entry of the falling flow.

A *stayer* is a state from which mass may stay at the same grid point. Its *return visits* are the
expected numbers of later periods that this mass spends there, in each Markov state, before leaving.
The `tables` hold the shocks' transition matrix, and below it each stayer's row of return visits.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.stationary.gauss_seidel import (
    FALLING,
    RISING,
    STAYING,
    Moves,
    count_return_visits,
    sort_moves,
    sweep,
)
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.lanes import LANE_BYTES
from mdpcli.engine.runtime.threads import pieces, run_on_threads

# The number of single-precision floats in a SIMD vector. Rows are padded to a multiple of this,
# which makes them a whole number of vectors in double precision too.
_VECTOR_LENGTH = LANE_BYTES // np.dtype(np.float32).itemsize
# A rule of thumb: a longer flow than this is swept from both ends, on two threads.
_MAX_SMALL_FLOW_SIZE = 2e5
# The table of return visits may always have this many entries.
_FREE_RETURN_ENTRIES = 1e7
# It may have this many more for each state. If it needs still more, sweeps are not used.
_MAX_RETURN_ENTRIES_PER_STATE = 4
# Entries up to this are set to zero in the single-precision tables, which need only be approximate.
_NEGLIGIBLE_IN_SINGLE_PRECISION = 1e-12

_LOWER_SIDE = 0
_UPPER_SIDE = 1
_SIDES = (_LOWER_SIDE, _UPPER_SIDE)
_INWARD = {_LOWER_SIDE: RISING, _UPPER_SIDE: FALLING}
_OUTWARD = {_LOWER_SIDE: FALLING, _UPPER_SIDE: RISING}


class Turnover(NamedTuple):
    """How agents exit and enter. Every agent who exits is replaced by an entrant."""

    ending: Array  # (z * x,): the probability of exiting from each state
    entry: Array  # (z * x,): an entrant's mass on post-decision states, less any that exits at once


class _Layout(NamedTuple):
    """How a flow is stored: flat, with a padded row of grid points for each Markov state."""

    markov_states: int
    first_point: int  # the lowest grid point of the recurrent class; no lower point is stored
    points: int  # the number of grid points from there to the class's highest point
    stride: int  # the length of a row, with its padding

    @classmethod
    def covering(cls, support: Array) -> "_Layout":
        """Return the layout for a class whose mask `support` has shape (z, x)."""
        occupied_points = np.flatnonzero(support.any(axis=0))
        first_point = int(occupied_points[0])
        points = int(occupied_points[-1]) + 1 - first_point
        vectors = points // _VECTOR_LENGTH + 1  # this leaves a spare entry, for the mass that ends
        # An odd number of vectors in a row keeps the rows from competing for the same cache slots.
        if vectors % 2 == 0:
            vectors += 1
        return cls(len(support), first_point, points, stride=vectors * _VECTOR_LENGTH)

    @property
    def size(self) -> int:
        return self.markov_states * self.stride


def build_flows(
    matrix: Array, draws: Array, lottery: Lottery, support: Array, turnover: Turnover | None
) -> "Flows | None":
    """Prepare a chain for sweeps, or return None if it cannot be swept.

    A chain cannot be swept if a move changes the Markov state, if it has too many stayers, or if
    mass hardly ever leaves some grid point.

    Args:
        matrix: The Markov shocks' joint transition matrix, of shape (z, z').
        draws: The probabilities of the IID draws, of shape (e,).
        lottery: The policy's moves, from states (z, e, x) to post-decision states (z, x').
        support: The mask of the recurrent class, of shape (z, x).
        turnover: Exit and entry, if the process can end.
    """
    layout = _Layout.covering(support)
    ending = np.empty(0) if turnover is None else turnover.ending
    capacity = len(lottery.targets) + len(ending)  # the most moves that there can be
    moves = Moves(
        offsets=np.empty((3, layout.points + 1), np.int64),  # rows RISING, FALLING and STAYING
        sources=np.empty(capacity, np.uint16),
        targets=np.empty(capacity, np.uint32),
        # These are zeroed, since unused entries are also converted to single precision.
        weights=np.zeros(capacity),
        stayers=np.empty(layout.size, np.uint16),
    )
    stay_probabilities = np.empty(layout.size)
    keeps_markov_state = sort_moves(
        lottery,
        draws,
        support,
        ending,
        layout.first_point,
        layout.stride,
        moves,
        stay_probabilities,
    )
    if not keeps_markov_state:
        return None
    tables = _build_tables(matrix, moves, stay_probabilities, layout)
    if tables is None:
        return None
    return Flows(support, turnover, layout, moves, tables)


def _build_tables(
    matrix: Array, moves: Moves, stay_probabilities: Array, layout: _Layout
) -> Array | None:
    """Return the shocks' matrix, with a row of return visits below it for each state that may stay.

    Return None if that would take too much memory, or if mass hardly ever leaves some point.
    """
    markov_states = layout.markov_states
    offsets = moves.offsets[STAYING]
    stayer_count = int(offsets[-1])
    width = math.ceil(markov_states / _VECTOR_LENGTH) * _VECTOR_LENGTH
    if stayer_count * width > _FREE_RETURN_ENTRIES + _MAX_RETURN_ENTRIES_PER_STATE * layout.size:
        return None

    tables = _aligned_zeros(markov_states + stayer_count, width, np.float64)
    padded_matrix = tables[:markov_states]
    padded_matrix[:, :markov_states] = matrix
    returns = tables[markov_states:]
    stayers = moves.stayers[:stayer_count]
    # Start each row as the probability of being at the same point, in each Markov state, one
    # period later. `count_return_visits` turns it into expected visits over all later periods.
    np.multiply(padded_matrix[stayers], stay_probabilities[:stayer_count, None], out=returns)
    cost = 0.1 * stayer_count * markov_states * width  # in rough nanoseconds
    for start, stop in pieces(layout.points, cost):  # short pieces, so that Ctrl-C can interrupt
        if not count_return_visits(start, stop, offsets, moves.stayers, returns):
            return None
    return tables


def _aligned_zeros(rows: int, width: int, dtype: type) -> Array:
    """Return zeros of shape (rows, width), whose memory starts on a SIMD vector's boundary."""
    memory: Array = np.zeros(rows * width + _VECTOR_LENGTH, dtype)
    bytes_to_boundary = -memory.ctypes.data % LANE_BYTES
    start = bytes_to_boundary // memory.itemsize
    return memory[start : start + rows * width].reshape(rows, width)


class Flows:
    """A chain that is ready to sweep, made by `build_flows`. Each flow has shape (`size`,)."""

    def __init__(
        self,
        support: Array,
        turnover: Turnover | None,
        layout: _Layout,
        moves: Moves,
        tables: Array,
    ) -> None:
        self.support = support
        self.size = layout.size
        self.is_large = self.size > _MAX_SMALL_FLOW_SIZE
        self._turnover = turnover
        self._layout = layout
        self._moves = moves
        self._tables = tables
        self._middle = layout.points // 2 if self.is_large else layout.points
        self._use_memory(np.empty((2, self.size)))

    def _use_memory(self, memory: Array) -> None:
        """Keep the two flows in `memory`, of shape (2, size), and work in its precision."""
        self._flows: dict[int, Array] = {RISING: memory[RISING], FALLING: memory[FALLING]}
        self._empty = np.empty(0, memory.dtype)  # stands for an array that a sweep is not given
        width = self._tables.shape[1]
        self._scratch = [
            _aligned_zeros(rows=4, width=width, dtype=memory.dtype.type) for _ in _SIDES
        ]

    def in_single_precision(self) -> Self:
        """Return a copy that sweeps in single precision, for corrections that are checked later."""
        single = copy(self)
        single._moves = self._moves._replace(weights=self._moves.weights.astype(np.float32))
        rows, width = self._tables.shape
        single._tables = _aligned_zeros(rows, width, np.float32)
        is_kept = self._tables > _NEGLIGIBLE_IN_SINGLE_PRECISION
        np.copyto(single._tables, self._tables, where=is_kept)
        # The copy's two flows fit in the memory of the original's rising flow. They can share it,
        # because the original keeps nothing there between rounds.
        single._use_memory(self._flows[RISING].view(np.float32).reshape(2, self.size))
        return single

    def outward_flow(self, mass: Array) -> Array:
        """Return the outward flow that this mass on (z, x) makes in one period."""
        padded_mass = np.empty(self.size)
        self._without_padding(padded_mass)[:] = self._at_stored_points(mass)
        for direction, flow in self._flows.items():
            flow.fill(0.0)
            for side in _SIDES:
                self._sweep(side, direction, opposite_flow=self._empty, mass=padded_mass)
        # Copy the result out of the flows, which the next sweep overwrites. `padded_mass` is no
        # longer needed, so its memory is reused.
        outward = padded_mass
        outward[:] = self._join_sides()
        return outward

    def sweep_round(self, outward: Array) -> Array:
        """Sweep in and back out, and return the next outward flow. A later call overwrites it."""

        def sweep_out(side: int) -> None:
            inward = self._flows[_INWARD[side]]
            self._sweep(side, _OUTWARD[side], opposite_flow=inward, mass=self._empty)

        self._sweep_in(outward, mass=self._empty)
        self._on_both_sides(sweep_out)
        return self._join_sides()

    def mass(self, outward: Array) -> Array:
        """Return the mass that goes with an outward flow. It is not scaled to sum to one.

        It is flat over (z, x), with one more entry for entrants if the process can end.
        """
        padded_mass = np.empty(self.size)
        self._sweep_in(outward, mass=padded_mass)
        if self._turnover is None:
            mass = np.zeros(self.support.size)
        else:
            mass = np.zeros(self.support.size + 1)
            mass[-1] = _entrant_mass(self._turnover, outward)
        self._at_stored_points(mass)[:] = self._without_padding(padded_mass)
        return mass

    def _sweep_in(self, outward: Array, mass: Array) -> None:
        """Compute the inward flow of each side, and fill `mass` too unless it is empty."""

        def sweep_side(side: int) -> None:
            direction = _INWARD[side]
            flow = self._flows[direction]
            flow.fill(0.0)
            if self._turnover is not None and direction == RISING:
                # Entrants count as part of the rising flow, wherever on the grid they arrive.
                entrants = _entrant_mass(self._turnover, outward)
                entry = self._at_stored_points(self._turnover.entry)
                self._without_padding(flow)[:] = entrants * entry
            self._sweep(side, direction, opposite_flow=outward, mass=mass)

        self._on_both_sides(sweep_side)

    def _on_both_sides(self, task: Callable[[int], None]) -> None:
        """Call `task(side)` for each side, on two threads if the chain is large."""
        if not self.is_large:
            for side in _SIDES:
                task(side)
            return

        def run_sides(start: int, stop: int) -> None:
            for side in _SIDES[start:stop]:
                task(side)

        rows, width = self._tables.shape
        stayer_count = rows - self._layout.markov_states
        multiplications = (self.size + stayer_count) * width
        cost = len(self._moves.targets) + 0.05 * multiplications  # in rough nanoseconds
        run_on_threads(run_sides, len(_SIDES), cost)

    def _sweep(self, side: int, direction: int, opposite_flow: Array, mass: Array) -> None:
        """Sweep one side, adding to the flow in this direction.

        If `opposite_flow` is empty, the mass at each point is read from `mass`. Otherwise it is
        computed from the two flows, and is written to `mass` unless that is empty.
        """
        if side == _LOWER_SIDE:
            start = 0
            stop = self._middle
        else:
            start = self._middle
            stop = self._layout.points
        if start == stop:
            return
        sweep(
            start,
            stop,
            direction,
            *self._moves,
            self._tables,
            self._layout.markov_states,
            self._scratch[side],
            opposite_flow,
            self._flows[direction],
            mass,
        )

    def _join_sides(self) -> Array:
        """Return the outward flow, which is assembled in the memory of the falling flow."""
        outward = self._flows[FALLING]
        if self.is_large:
            rising = self._without_padding(self._flows[RISING])
            self._without_padding(outward)[:, self._middle :] = rising[:, self._middle :]
        return outward

    def _at_stored_points(self, mass: Array) -> Array:
        """View mass on the whole grid as (z, x), for only the points that a flow covers."""
        whole_grid = mass.ravel()[: self.support.size].reshape(self.support.shape)
        first = self._layout.first_point
        return whole_grid[:, first : first + self._layout.points]

    def _without_padding(self, flow: Array) -> Array:
        """View a flow, or mass that is stored like one, as (z, x)."""
        layout = self._layout
        return flow.reshape(layout.markov_states, layout.stride)[:, : layout.points]


def _entrant_mass(turnover: Turnover, outward: Array) -> float:
    """Return the mass of entrants that replaces those who end, under an outward flow.

    It is more than the mass that ends, because some entrants end at once and are replaced in turn.
    """
    ended = outward[-1]
    share_that_survives = turnover.entry.sum()
    return float(ended / share_that_survives)

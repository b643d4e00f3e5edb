"""A chain as flows along its grid, and the round of sweeps that has them as its fixed point.

A flow is the mass that reaches each post-decision state from one side. A round sweeps in from both
ends of the grid to a middle, and then back out. The two sides can run at once, and what crosses the
middle goes on within the same round. On a small grid, the middle is the top.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.stationary.gauss_seidel import (
    FALLING,
    RISING,
    STAYING,
    Moves,
    count_returns,
    sort_moves,
    sweep,
)
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.lanes import LANE_BYTES
from mdpcli.engine.runtime.threads import pieces, spread

_VECTOR = LANE_BYTES // 4  # sizes are whole vectors in either precision
_LARGE = 2e5
_RETURNS_FOR_A_STATE, _RETURNS_FOR_FREE = 4, 1e7
_NEGLIGIBLE_IN_SINGLE_PRECISION = 1e-12


class Turnover(NamedTuple):
    """Each who ends is replaced by an entrant."""

    ending: Array  # the chance of it, on (z, x)
    entry: Array  # an entrant's mass on post-decision states


def _aligned(rows: int, width: int, dtype: type = np.float64) -> Array:
    spare: Array = np.zeros(rows * width + _VECTOR, dtype)
    skip = -spare.ctypes.data % LANE_BYTES // spare.itemsize
    return spare[skip : skip + rows * width].reshape(rows, width)


class Flows:
    """Of the chain that `lottery` and then `matrix` make, within its closed set `support`, which is
    (Markov state, point). What ends is the last entry of the falling flow.

    If it `can_sweep`, the stationary distribution is the `mass` of the outward flow that a `round`
    leaves unchanged.
    """

    def __init__(
        self,
        matrix: Array,
        draws: Array,
        lottery: Lottery,
        support: Array,
        turnover: Turnover | None = None,
    ) -> None:
        chains, self.support, self._turnover = len(matrix), support, turnover
        first, last = np.flatnonzero(support.any(axis=0))[[0, -1]].tolist()
        self._span, points = slice(first, last + 1), last + 1 - first
        # An odd number of vectors keeps the Markov states' rows from sharing cache sets.
        stride, width = ((points // _VECTOR + 1) | 1) * _VECTOR, -(-chains // _VECTOR) * _VECTOR
        self.size = chains * stride
        self.is_large = self.size > _LARGE
        self._points, self._middle = points, points // 2 if self.is_large else points

        ending = turnover.ending if turnover else np.empty(0)
        entries, stays = len(lottery.targets) + len(ending), np.empty(self.size)
        self._moves = moves = Moves(
            np.empty((3, points + 1), np.int64),
            np.empty(entries, np.uint16),
            np.empty(entries, np.uint32),
            np.zeros(entries),  # some go unused, and must still convert to single precision
            np.empty(self.size, np.uint16),
        )
        self.can_sweep = sort_moves(lottery, draws, support, ending, first, stride, moves, stays)
        staying = int(moves.edges[STAYING, -1]) if self.can_sweep else 0
        self.can_sweep &= staying * width <= _RETURNS_FOR_A_STATE * self.size + _RETURNS_FOR_FREE
        if not self.can_sweep:
            return
        self._tables = _aligned(chains + staying, width)
        padded, returns = self._tables[:chains], self._tables[chains:]
        padded[:, :chains] = matrix
        np.multiply(padded[moves.stayers[:staying]], stays[:staying, None], out=returns)
        self.can_sweep = all(
            count_returns(start, stop, moves.edges[STAYING], moves.stayers, returns)
            for start, stop in pieces(points, 0.1 * staying * chains * width)
        )
        self._cost = entries + 0.05 * (self.size + staying) * width
        self._use(np.empty((2, self.size)))

    def _use(self, flows: Array) -> None:
        self._flows: tuple[Array, Array] = flows[RISING], flows[FALLING]
        self._nothing = flows[0, :0]
        self._scratch = [_aligned(4, self._tables.shape[1], flows.dtype.type) for _ in range(2)]

    def in_single_precision(self) -> Self:
        """For corrections, which are checked afterwards."""
        single, tables = copy(self), self._tables
        single._moves = self._moves._replace(weights=self._moves.weights.astype(np.float32))
        single._tables = _aligned(len(tables), tables.shape[1], np.float32)
        np.copyto(single._tables, tables, where=tables > _NEGLIGIBLE_IN_SINGLE_PRECISION)
        single._use(self._flows[RISING].view(np.float32).reshape(2, -1))
        return single

    def outward(self, mass: Array) -> Array:
        """The flow that this mass on (z, x) makes in a period."""
        given = np.empty(self.size)
        self._within(given)[:] = self._spanned(mass)
        for direction, flow in enumerate(self._flows):
            flow.fill(0.0)
            for side in range(2):
                self._sweep(side, direction, self._nothing, given)
        given[:] = self._joined()
        return given

    def round(self, outward: Array) -> Array:
        """The next outward flow, which any later call overwrites."""
        self._inward(outward, self._nothing)

        def back_out(first: int, stop: int) -> None:
            for side in range(first, stop):
                self._sweep(side, 1 - side, self._flows[side], self._nothing)

        spread(back_out, 2, self._cost * self.is_large)
        return self._joined()

    def mass(self, outward: Array) -> Array:
        """On (z, x), and then that of any entrants. It is not scaled to sum to one."""
        padded, mass = np.empty(self.size), np.zeros(self.support.size + bool(self._turnover))
        self._inward(outward, padded)
        self._spanned(mass)[:] = self._within(padded)
        mass[self.support.size :] = self._entrants(outward)
        return mass

    def _inward(self, outward: Array, mass: Array) -> None:
        def sweep_in(first: int, stop: int) -> None:
            for side in range(first, stop):
                self._flows[side].fill(0.0)
                if self._turnover and side == RISING:
                    entering = self._entrants(outward) * self._spanned(self._turnover.entry)
                    self._within(self._flows[side])[:] = entering
                self._sweep(side, side, outward, mass)

        spread(sweep_in, 2, self._cost * self.is_large)

    def _sweep(self, side: int, direction: int, against: Array, mass: Array) -> None:
        """On the lower side, 0, or the upper."""
        start, stop = (self._middle, self._points) if side else (0, self._middle)
        if start < stop:
            given = *self._moves, self._tables, len(self.support), self._scratch[side]
            sweep(start, stop, direction, *given, against, self._flows[direction], mass)

    def _joined(self) -> Array:
        rising, falling = self._flows
        if self.is_large:
            self._within(falling)[:, self._middle :] = self._within(rising)[:, self._middle :]
        return falling

    def _entrants(self, outward: Array) -> float:
        """Some of them end at once, and are replaced in turn."""
        return float(outward[-1] / self._turnover.entry.sum()) if self._turnover else 0.0

    def _spanned(self, mass: Array) -> Array:
        return mass.ravel()[: self.support.size].reshape(self.support.shape)[:, self._span]

    def _within(self, flow: Array) -> Array:
        return flow.reshape(len(self.support), -1)[:, : self._points]

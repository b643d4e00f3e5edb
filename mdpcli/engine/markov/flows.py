"""A chain's moves sorted by direction along the grid, and Gauss-Seidel sweeps that follow them.

A sweep visits the grid points in one direction, and passes on the mass that moves that way. So it
carries mass for as many periods as it keeps its direction, however fine the grid is and whatever
the shocks do meanwhile. Mass that stays at a point is accounted for exactly.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.lanes import LANE_BYTES, add_multiple, load, prefetch, store, zeros_like
from mdpcli.engine.runtime.threads import pieces

_LANES = LANE_BYTES // 8
_AHEAD = 24  # grid points, in fetching memory
_RISING, _FALLING, _STAYING = 0, 1, 2
_LEAST_CHANCE_OF_LEAVING = 1e-6  # a point; it is found by subtraction, so less has too few digits
_RETURNS_FOR_A_STATE, _RETURNS_FOR_FREE = 4, 1e7


class Turnover(NamedTuple):
    """Each who ends is replaced by an entrant."""

    ending: Array  # the chance of it, on (z, x)
    entry: Array  # an entrant's mass on post-decision states


class _Moves(NamedTuple):
    """Rising moves fill the entries from the front, and falling ones from the back."""

    edges: Array  # (direction, point + 1): where one point's entries give way to the next one's
    sources: Array  # the Markov state
    targets: Array
    weights: Array
    stayers: Array  # the Markov states that may stay at each point


@kernel
def _sort(
    lottery: Lottery,
    draws: Array,
    support: Array,
    ending: Array,
    first: int,
    stride: int,
    moves: _Moves,
    stays: Array,
) -> None:
    (chains, points), (edges, sources, targets, weights, stayers) = support.shape, moves
    rising, falling, staying, u = 0, len(targets), 0, unsigned
    for x in range(edges.shape[1]):
        edges[_RISING, x], edges[_FALLING, x], edges[_STAYING, x] = rising, falling, staying
        for z in range(chains if x + 1 < edges.shape[1] else 0):
            stay = 0.0
            for draw in range(len(draws) if support[u(z), u(first + x)] else 0):
                state = (z * len(draws) + draw) * points + first + x
                for entry in range(lottery.starts[u(state)], lottery.starts[u(state + 1)]):
                    weight = draws[u(draw)] * lottery.weights[entry]
                    to = np.int64(lottery.targets[entry]) - z * points - first
                    if to == x:
                        stay += weight
                    elif weight > 0:
                        at = u(rising if to > x else falling - 1)
                        rising, falling = rising + (to > x), falling - (to < x)
                        sources[at], targets[at], weights[at] = z, z * stride + to, weight
            if len(ending) and support[z, first + x] and ending[z * points + first + x] > 0:
                falling -= 1
                sources[falling], targets[falling] = z, chains * stride - 1
                weights[falling] = ending[z * points + first + x]
            if stay > 0:
                stayers[u(staying)], stays[u(staying)] = z, stay
                staying += 1


@kernel
def _count_returns(start: int, stop: int, edges: Array, stayers: Array, returns: Array) -> bool:
    """Each state that may stay has a row: its chances of being at this point, in each Markov state,
    a period later. Make those its expected visits until it leaves; False if it hardly ever does."""
    for x in range(start, stop):
        for pivot in range(edges[x], edges[x + 1]):
            through, onward = stayers[pivot], returns[pivot]
            leaving = 1 - onward[through]
            if not leaving > _LEAST_CHANCE_OF_LEAVING:
                return False
            for k in range(edges[x], edges[x + 1]):
                row = returns[k]
                share = row[through] / leaving
                for z in range(0, len(row) if k != pivot else 0, _LANES):
                    store(row, z, add_multiple(load(row, z), share, load(onward, z)))
            for z in range(0, len(onward), _LANES):
                store(onward, z, add_multiple(zeros_like(onward), 1 / leaving, load(onward, z)))
    return True


@inlined
def _mix(weights: Array, count: int, rows: Array, low: int, high: int, out: Array) -> None:
    """`out = weights[:count] @ rows[:count]`, at least in the columns from `low` to `high`."""
    width = len(out)
    for column in range(low & -4, high + 1, 2 * _LANES):
        at = min(column, width - 2 * _LANES)
        # Two sums take turns, as each addition must wait for the one before it.
        even0 = even1 = odd0 = odd1 = zeros_like(out)
        for k in range(0, count - 1, 2):
            even, odd, row = weights[unsigned(k)], weights[unsigned(k + 1)], k * width + at
            even0 = add_multiple(even0, even, load(rows, row))
            even1 = add_multiple(even1, even, load(rows, row + _LANES))
            odd0 = add_multiple(odd0, odd, load(rows, row + width))
            odd1 = add_multiple(odd1, odd, load(rows, row + width + _LANES))
        if count & 1:
            odd, row = weights[unsigned(count - 1)], (count - 1) * width + at
            odd0 = add_multiple(odd0, odd, load(rows, row))
            odd1 = add_multiple(odd1, odd, load(rows, row + _LANES))
        store(out, at, add_multiple(even0, 1.0, odd0))
        store(out, at + _LANES, add_multiple(even1, 1.0, odd1))


@kernel
def _sweep(
    start: int,
    stop: int,
    falls: int,
    edges: Array,
    sources: Array,
    targets: Array,
    weights: Array,
    stayers: Array,
    matrix: Array,
    returns: Array,
    scratch: Array,
    against: Array,
    along: Array,
    mass: Array,
) -> None:
    """Add to `along` the flow into each state in this direction, given the flow `against` it.
    Fill `mass` too, unless it is empty; but if `against` is empty, the mass is what is given."""
    inflow, here, later, u = scratch[0], scratch[1], scratch[2], unsigned
    chains = len(matrix) // len(here)
    stride, ahead = len(along) // chains, -_AHEAD if falls else _AHEAD
    for step in range(start, stop):
        x = edges.shape[1] - 2 - step if falls else step
        begin, end = edges[falls, u(x + falls)], edges[falls, u(x + 1 - falls)]
        first, count = edges[_STAYING, u(x)], edges[_STAYING, u(x + 1)] - edges[_STAYING, u(x)]
        low, high = 0, chains - 1
        if not len(mass):  # only the Markov states that go this way matter, and those that stay
            if begin == end:
                continue
            one, other = sources[u(begin)], sources[u(end - 1)]
            low, high = min(one, other, high), max(one, other, low)
            if count:
                low, high = min(low, stayers[u(first)]), max(high, stayers[u(first + count - 1)])
        if len(against):
            for z in range(chains):
                inflow[z] = against[u(z * stride + x)] + along[u(z * stride + x)]
            for z in range(x & (_LANES - 1), chains, _LANES):  # more rows than hardware can follow
                prefetch(against, z * stride + x + ahead)
                prefetch(along, z * stride + x + ahead)
            _mix(inflow, chains, matrix, low, high, here)
            if count:
                for k in range(count):
                    inflow[k] = here[stayers[u(first + k)]]
                _mix(inflow, count, returns[first * len(here) :], low, high, later)
                for z in range(low & -_LANES, high + 1, _LANES):
                    store(here, z, add_multiple(load(here, z), 1.0, load(later, z)))
        for z in range(chains if len(mass) else 0):
            here[z] = here[z] if len(against) else mass[u(z * stride + x)]
            mass[u(z * stride + x)] = here[z]
        for entry in range(u(begin), u(end)):
            along[targets[entry]] += weights[entry] * here[sources[entry]]
            prefetch(along, targets[entry] + ahead)


def _aligned(rows: int, width: int) -> Array:
    spare = np.zeros(rows * width + _LANES)
    skip = -spare.ctypes.data % LANE_BYTES // spare.itemsize
    return spare[skip : skip + rows * width].reshape(rows, width)


class Flows:
    """Of the chain that `lottery` and then `matrix` make, within its closed set `support`, which is
    (Markov state, point). A flow is the mass that reaches each post-decision state from one side.
    What ends is the last entry of the falling flow, and comes back with the rising one.

    If it `can_sweep`, the stationary distribution is the `mass` of a falling flow that
    `there_and_back` leaves unchanged.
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
        ending = turnover.ending if turnover else np.empty(0)
        entries = len(lottery.targets) + len(ending)
        first, last = np.flatnonzero(support.any(axis=0))[[0, -1]].tolist()
        self._span, points = slice(first, last + 1), last + 1 - first
        # An odd number of vectors keeps the Markov states' rows from sharing cache sets.
        stride = ((points // _LANES + 1) | 1) * _LANES
        self.size = chains * stride
        moves = _Moves(
            np.empty((3, points + 1), np.int64),
            np.empty(entries, np.uint16),
            np.empty(entries, np.uint32),
            np.empty(entries),
            np.empty(self.size, np.uint16),
        )
        stays = np.empty(self.size)
        _sort(lottery, draws, support, ending, first, stride, moves, stays)
        staying, width = int(moves.edges[_STAYING, -1]), max(2, -(-chains // _LANES)) * _LANES
        self.can_sweep = staying * width <= _RETURNS_FOR_A_STATE * self.size + _RETURNS_FOR_FREE
        if not self.can_sweep:
            return
        tables = _aligned(3 + chains + staying, width)
        scratch, padded, returns = tables[:3], tables[3 : 3 + chains], tables[3 + chains :]
        padded[:, :chains] = matrix
        np.multiply(padded[moves.stayers[:staying]], stays[:staying, None], out=returns)
        self.can_sweep = all(
            _count_returns(start, stop, moves.edges[_STAYING], moves.stayers, returns)
            for start, stop in pieces(points, 0.1 * staying * chains * width)
        )
        self._given = *moves, padded.ravel(), returns.ravel(), scratch
        self._pieces = pieces(points, 2.0 * entries + 0.1 * (self.size + staying) * width)
        self._rising, self._falling, self._nothing = stays, np.empty(self.size), np.empty(0)

    def falling(self, mass: Array) -> Array:
        """The flow down the grid that this mass on (z, x) makes."""
        self._within(self._rising)[:] = self._spanned(mass)
        return self._swept(_FALLING, self._nothing, np.empty(self.size), self._rising)

    def there_and_back(self, falling: Array) -> Array:
        """The falling flow after a sweep up and a sweep down. The next call overwrites it."""
        rising = self._swept(_RISING, falling, self._rising, self._nothing)
        return self._swept(_FALLING, rising, self._falling, self._nothing)

    def mass(self, falling: Array) -> Array:
        """On (z, x), and then that of any entrants. It is not scaled to sum to one."""
        self._swept(_RISING, falling, self._rising, self._falling)
        mass = np.zeros(self.support.size + bool(self._turnover))
        self._spanned(mass)[:] = self._within(self._falling)
        mass[self.support.size :] = self._entrants(falling)
        return mass

    def _entrants(self, falling: Array) -> float:
        """Some of them end at once, and are replaced in turn."""
        return float(falling[-1] / self._turnover.entry.sum()) if self._turnover else 0.0

    def _spanned(self, mass: Array) -> Array:
        return mass.ravel()[: self.support.size].reshape(self.support.shape)[:, self._span]

    def _within(self, flow: Array) -> Array:
        return flow.reshape(len(self.support), -1)[:, : self._span.stop - self._span.start]

    def _swept(self, direction: int, against: Array, along: Array, mass: Array) -> Array:
        along.fill(0.0)
        if self._turnover and direction == _RISING:
            self._within(along)[:] = self._entrants(against) * self._spanned(self._turnover.entry)
        for start, stop in self._pieces:
            _sweep(start, stop, direction, *self._given, against, along, mass)
        return along

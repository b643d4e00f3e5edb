"""Kernels for Gauss-Seidel sweeps along the grid, in the direction in which mass flows.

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

RISING, FALLING, STAYING = 0, 1, 2
_LANES = LANE_BYTES // 8
_AHEAD = 32  # grid points, in fetching memory
_LEAST_CHANCE_OF_LEAVING = 1e-6  # a point; it is found by subtraction, so less has too few digits


class Moves(NamedTuple):
    """Rising moves fill the entries from the front, and falling ones from the back."""

    edges: Array  # (direction, point + 1): where one point's entries give way to the next one's
    sources: Array  # the Markov state
    targets: Array
    weights: Array
    stayers: Array  # the Markov states that may stay at each point


@kernel
def sort_moves(
    lottery: Lottery,
    draws: Array,
    support: Array,
    ending: Array,
    first: int,
    stride: int,
    moves: Moves,
    stays: Array,
) -> bool:
    """False if a move changes the Markov state, which is the shock's job."""
    (chains, points), (edges, sources, targets, weights, stayers) = support.shape, moves
    rising, falling, staying, u = 0, len(targets), 0, unsigned
    for x in range(edges.shape[1]):
        edges[RISING, x], edges[FALLING, x], edges[STAYING, x] = rising, falling, staying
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
                        if u(to) >= u(edges.shape[1] - 1):
                            return False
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
    return True


@kernel
def count_returns(start: int, stop: int, edges: Array, stayers: Array, returns: Array) -> bool:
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
    width, lanes, u = len(out), LANE_BYTES // out.itemsize, unsigned
    for column in range(low & -4, high + 1, lanes):
        at = min(column, width - lanes)
        # Four sums take turns, as each addition must wait for the one before it.
        sum0 = sum1 = sum2 = sum3 = zeros_like(out)
        for k in range(0, count - 3, 4):
            sum0 = add_multiple(sum0, weights[u(k)], load(rows, k * width + at))
            sum1 = add_multiple(sum1, weights[u(k + 1)], load(rows, (k + 1) * width + at))
            sum2 = add_multiple(sum2, weights[u(k + 2)], load(rows, (k + 2) * width + at))
            sum3 = add_multiple(sum3, weights[u(k + 3)], load(rows, (k + 3) * width + at))
        for k in range(count & -4, count):
            sum0 = add_multiple(sum0, weights[u(k)], load(rows, k * width + at))
        store(out, at, add_multiple(add_multiple(sum0, 1, sum1), 1, add_multiple(sum2, 1, sum3)))


@kernel
def sweep(
    start: int,
    stop: int,
    falls: int,
    edges: Array,
    sources: Array,
    targets: Array,
    weights: Array,
    stayers: Array,
    tables: Array,
    chains: int,
    scratch: Array,
    against: Array,
    along: Array,
    mass: Array,
) -> None:
    """Add to `along` the flow into each state in this direction, given the flow `against` it.
    Fill `mass` too, unless it is empty; but if `against` is empty, the mass is what is given.
    `tables` holds the shock's matrix, and below it the returns."""
    inflow, here, later, lanes = scratch[0], scratch[1], scratch[2], LANE_BYTES // tables.itemsize
    matrix, returns, u = tables, tables[chains:], unsigned
    stride, ahead = len(along) // chains, -_AHEAD if falls else _AHEAD
    for step in range(stop - start):
        x = stop - 1 - step if falls else start + step
        begin, end = edges[falls, u(x + falls)], edges[falls, u(x + 1 - falls)]
        first, count = edges[STAYING, u(x)], edges[STAYING, u(x + 1)] - edges[STAYING, u(x)]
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
            for z in range(x & (lanes - 1), chains, lanes):  # more rows than hardware can follow
                prefetch(against, z * stride + x + ahead)
                prefetch(along, z * stride + x + ahead)
            _mix(inflow, chains, matrix, low, high, here)
            if count:
                for k in range(count):
                    inflow[k] = here[stayers[u(first + k)]]
                _mix(inflow, count, returns[first:], low, high, later)
                for z in range(low & -lanes, high + 1, lanes):
                    store(here, z, add_multiple(load(here, z), 1, load(later, z)))
        for z in range(chains if len(mass) else 0):
            here[z] = here[z] if len(against) else mass[u(z * stride + x)]
            mass[u(z * stride + x)] = here[z]
        for entry in range(u(begin), u(end)):
            along[targets[entry]] += weights[entry] * here[sources[entry]]
            prefetch(along, targets[entry] + ahead)

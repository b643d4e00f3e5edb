"""Stationary distributions by state reduction (Grassmann, Taksar and Heyman, 1985) on a band.

It never subtracts, so every probability keeps its digits however nearly reducible the chain is,
and it does not iterate, so periodicity and slow mixing do not matter.
"""

from typing import Any

import numpy as np

from mdpcli.runtime import Array
from mdpcli.runtime.jit import kernel, summing_kernel
from mdpcli.runtime.threads import pieces


@kernel
def _band_width(starts: Array, columns: Array, place: Array) -> int:
    width = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            width = max(width, abs(place[row] - place[columns[entry]]))
    return width


def _inverse(order: Array) -> Array:
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    return place


def banded_order(matrix: Any) -> tuple[Array, int]:
    """An order of a CSR matrix's states that keeps entries near the diagonal, and how near."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    given = np.arange(matrix.shape[0])
    options = [(given, _band_width(matrix.indptr, matrix.indices, given))]
    if len(given) * options[0][1] ** 2 > 1000 * matrix.nnz:  # else reordering cannot pay
        order = reverse_cuthill_mckee(matrix)
        options.append((order, _band_width(matrix.indptr, matrix.indices, _inverse(order))))
    return min(options, key=lambda option: option[1])


@kernel
def _fill(
    starts: Array, columns: Array, weights: Array, place: Array, width: int, band: Array
) -> None:
    for state in range(len(place)):
        row = place[state]
        for entry in range(starts[state], starts[state + 1]):
            band[row, place[columns[entry]] - max(0, row - width)] += weights[entry]


@summing_kernel
def _censor(start: int, stop: int, width: int, band: Array, exits: Array) -> None:
    """Remove states from the last, passing what enters each on to where it leaves for."""
    for state in range(stop - 1, max(start, 1) - 1, -1):
        first = max(0, state - width)
        leaving, total = band[state, : state - first], 0.0
        for k in range(len(leaving)):
            total += leaving[k]
        exits[state] = total
        if total == 0:
            continue
        skip = 0
        while leaving[skip] == 0:
            skip += 1
        leaving = leaving[skip:]
        for k in range(len(leaving)):
            leaving[k] /= total
        for row in range(first, state):
            origin = max(0, row - width)
            entering, onward = band[row, state - origin], band[row, first + skip - origin :]
            if entering > 0:
                for k in range(len(leaving)):
                    onward[k] += entering * leaving[k]


@kernel
def _restore(width: int, band: Array, exits: Array, mass: Array, logs: Array) -> None:
    """Masses can differ by more than floats hold, so the window of those in use is rescaled as
    it moves, and each state records the logarithm of its mass."""
    mass[0], logs[0], log_scale = 1.0, 0.0, 0.0
    for state in range(1, len(mass)):
        first, inflow, largest = max(0, state - width), 0.0, 0.0
        for row in range(first, state):
            inflow += mass[row] * band[row, state - max(0, row - width)]
            largest = max(largest, mass[row])
        outflow = max(exits[state], 1e-250)
        mass[state] = inflow / outflow
        logs[state] = np.log2(mass[state]) + log_scale
        largest = max(largest, mass[state])
        if largest > 1e50 or 0 < largest < 1e-50:
            for row in range(first, state + 1):
                mass[row] /= largest
            log_scale += np.log2(largest)


def _reduce_band(band: Array, width: int) -> Array:
    count = len(band)
    exits, logs = np.zeros(count), np.empty(count)
    for start, stop in reversed(pieces(count, 0.3 * count * width**2)):
        _censor(start, stop, width, band, exits)
    _restore(width, band, exits, np.empty(count), logs)
    mass = np.exp2(logs - logs.max())
    return np.asarray(mass / mass.sum())


def reduce_states(matrix: Any, order: Array, width: int) -> Array:
    """The stationary distribution of an irreducible CSR matrix, given its `banded_order`."""
    place = _inverse(order)
    band = np.zeros((len(order), min(len(order), 2 * width + 1)))
    _fill(matrix.indptr, matrix.indices, matrix.data, place, width, band)
    mass: Array = _reduce_band(band, width)[place]
    return mass


def reduce_dense(matrix: Array) -> Array:
    """The stationary distribution of an irreducible dense matrix."""
    return _reduce_band(np.array(matrix, order="C"), len(matrix) - 1)

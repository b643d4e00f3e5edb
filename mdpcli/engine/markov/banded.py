"""Stationary distributions by state reduction (Grassmann, Taksar and Heyman, 1985) on a band.

It never subtracts, so every probability keeps its digits however nearly reducible the chain is,
and it does not iterate, so periodicity and slow mixing do not matter.
"""

from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, summing_kernel
from mdpcli.engine.runtime.threads import pieces
from mdpcli.errors import MDPError

_LEAST = 5e-324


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


@inlined
def _log_inflow(width: int, band: Array, logs: Array, state: int) -> float:
    """Term by term in logarithms, for flows too small to add up as they are."""
    top, total = -np.inf, 0.0
    for row in range(max(0, state - width), state):
        term = logs[row] + np.log2(band[row, state - max(0, row - width)])
        if term > top:
            top, total = term, total * np.exp2(top - term) + 1
        elif term > -np.inf:
            total += np.exp2(term - top)
    return float(top + np.log2(total))


@kernel
def _restore(width: int, band: Array, exits: Array, mass: Array, logs: Array) -> None:
    """Masses can differ by more than floats hold, so each state records its logarithm, and
    `mass` holds those in use on a common scale."""
    mass[0], logs[0], log_scale = 1.0, 0.0, 0.0
    for state in range(1, len(mass)):
        first, inflow = max(0, state - width), 0.0
        for row in range(first, state):
            inflow += mass[row] * band[row, state - max(0, row - width)]
        is_faint = inflow < 1e-150
        logs[state] = (
            _log_inflow(width, band, logs, state) if is_faint else np.log2(inflow) + log_scale
        )
        logs[state] -= np.log2(max(exits[state], _LEAST))
        mass[state] = np.exp2(logs[state] - log_scale)
        if is_faint or mass[state] > 1e50:
            log_scale = -1e300
            for row in range(first, state + 1):
                log_scale = max(log_scale, logs[row])
            for row in range(first, state + 1):
                mass[row] = np.exp2(logs[row] - log_scale)


def _reduce_band(band: Array, width: int) -> tuple[Array, Array]:
    """The base-2 logarithms of the masses, and each state's chance of reaching an earlier one."""
    count = len(band)
    exits, logs = np.ones(count), np.empty(count)
    for start, stop in reversed(pieces(count, 0.3 * count * width**2)):
        _censor(start, stop, width, band, exits)
    _restore(width, band, exits, np.empty(count), logs)
    return logs, exits


def _normalised(logs: Array) -> Array:
    mass = np.exp2(logs - logs.max())
    return np.asarray(mass / mass.sum())


def reduce_states(matrix: Any, order: Array, width: int, among: slice) -> Array:
    """The stationary distribution of an irreducible CSR matrix, given its `banded_order`, and
    conditional on the states `among`."""
    place = _inverse(order)
    band = np.zeros((len(order), min(len(order), 2 * width + 1)))
    _fill(matrix.indptr, matrix.indices, matrix.data, place, width, band)
    logs, exits = _reduce_band(band, width)
    wanted = place[among]
    # What a state's mass could be off by, had its inflow from the heaviest before it underflowed.
    heaviest = np.maximum.accumulate(np.append(-np.inf, logs[:-1]))
    doubt = heaviest + np.log2(_LEAST) - np.log2(np.maximum(exits, _LEAST))
    if not doubt[wanted].max() < logs[wanted].max() - 30:
        raise MDPError(
            "parts of this chain reach each other with chances below 1e-308, so its long-run "
            "distribution is beyond floating point; for a shock, use `method: rouwenhorst`"
        )
    return _normalised(logs[wanted])


def reduce_dense(matrix: Array) -> Array:
    """The stationary distribution of an irreducible dense matrix."""
    return _normalised(_reduce_band(np.array(matrix, order="C"), len(matrix) - 1)[0])

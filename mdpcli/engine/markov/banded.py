"""Compute stationary distributions by state reduction (Grassmann, Taksar and Heyman, 1985).

State reduction removes the states one at a time, from the last. When state s is removed, each
move i -> s is replaced by moves i -> j, in proportion to the probabilities of s -> j for j < s.
The stationary masses are then found from the first state on, because in each reduced chain the
last state's outflow to earlier states must equal its inflow from them.

The method never subtracts, so every probability stays accurate even if parts of the chain are
barely connected. It does not iterate, so periodicity and slow mixing do not matter.

The *width* of a matrix is the greatest distance of an entry from the diagonal. The matrix is stored
as a *band*, in which entry (row, column) is `band[row, column - max(0, row - width)]`. The *work*
of a reduction is the number of states times the width squared.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import SparseMatrix
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, summing_kernel
from mdpcli.engine.runtime.threads import pieces
from mdpcli.errors import MDPError

# A rule of thumb: this much work is too little to be worth avoiding by an iterative method.
MAX_QUICK_REDUCTION_WORK = 3e8
# Reordering the states is tried only if the work exceeds this times the number of nonzero entries.
_MAX_WORK_PER_ENTRY_UNORDERED = 1000
_NANOSECONDS_PER_WORK = 0.3  # roughly; it serves only to cut the work into interruptible pieces

_SMALLEST_FLOAT = 5e-324
# Masses are put on a new scale when an inflow falls below this, which is well before underflow.
_MIN_SCALED_INFLOW = 1e-150
# They are also put on a new scale when a mass rises above this, which is well before overflow.
_MAX_SCALED_MASS = 1e50
# The error that underflow may have caused must be below the largest mass divided by 2**this.
_MIN_SAFE_BITS = 30


class BandedOrder(NamedTuple):
    """An order of the states, and the width that the matrix has in that order."""

    order: Array  # (states,): the states, from first to last
    width: int


class _Reduction(NamedTuple):
    """The result of state reduction. Both arrays have shape (states,)."""

    log_mass: Array  # base-2 logarithms of the masses, which are not scaled to sum to one
    exits: Array  # the probability of moving to an earlier state, once later ones are removed


def banded_order(matrix: SparseMatrix) -> BandedOrder:
    """Return an order of a square CSR matrix's states that keeps its entries near the diagonal."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    original = np.arange(matrix.shape[0])
    original_width = _band_width(matrix.indptr, matrix.indices, original)
    work = len(original) * original_width**2
    if work > _MAX_WORK_PER_ENTRY_UNORDERED * matrix.nnz:
        order = reverse_cuthill_mckee(matrix)
        width = _band_width(matrix.indptr, matrix.indices, _positions_in(order))
        if width < original_width:
            return BandedOrder(order, width)
    return BandedOrder(original, original_width)


def reduce_states(matrix: SparseMatrix, order: Array, width: int, among: slice) -> Array:
    """Compute the stationary distribution of an irreducible CSR matrix of shape (n, n).

    `order` and `width` come from `banded_order`. The result has an entry for each of the states
    `among`, and is conditional on being in one of them. An `MDPError` is raised if underflow may
    have spoilt it.
    """
    positions = _positions_in(order)
    band_columns = min(len(order), 2 * width + 1)
    band = np.zeros((len(order), band_columns))
    _fill_band(matrix.indptr, matrix.indices, matrix.data, positions, width, band)
    log_mass, exits = _reduce_band(band, width)

    # A probability below the smallest float has become zero. So a state may have lost an inflow of
    # `largest earlier mass * smallest float`, and its mass may be off by that over its `exits`.
    log_heaviest_earlier = np.maximum.accumulate(np.append(-np.inf, log_mass[:-1]))
    log_lost_inflow = log_heaviest_earlier + np.log2(_SMALLEST_FLOAT)
    log_error = log_lost_inflow - np.log2(np.maximum(exits, _SMALLEST_FLOAT))
    wanted = positions[among]
    is_accurate = log_error[wanted].max() < log_mass[wanted].max() - _MIN_SAFE_BITS
    if not is_accurate:
        raise MDPError(
            "parts of this chain reach each other with chances below 1e-308, so its long-run "
            "distribution is beyond floating point; for a shock, use `method: rouwenhorst`"
        )
    return _distribution_from_logs(log_mass[wanted])


def stationary_of_dense_matrix(matrix: Array) -> Array:
    """Compute the stationary distribution, of shape (n,), of an irreducible dense matrix (n, n)."""
    band = np.array(matrix, order="C")  # at full width, the band is a plain copy of the matrix
    reduction = _reduce_band(band, width=len(matrix) - 1)
    return _distribution_from_logs(reduction.log_mass)


def _positions_in(order: Array) -> Array:
    """Return the position that each state has in `order`."""
    positions = np.empty(len(order), np.int64)
    positions[order] = np.arange(len(order))
    return positions


def _distribution_from_logs(log_mass: Array) -> Array:
    mass = np.exp2(log_mass - log_mass.max())
    return np.asarray(mass / mass.sum())


def _reduce_band(band: Array, width: int) -> _Reduction:
    """Remove all states but the first, and restore their masses. This overwrites the band."""
    size = len(band)
    exits = np.ones(size)
    cost = _NANOSECONDS_PER_WORK * size * width**2
    for start, stop in reversed(pieces(size, cost)):
        _remove_states(start, stop, width, band, exits)
    log_mass = np.empty(size)
    scratch = np.empty(size)
    _restore_masses(width, band, exits, scratch, log_mass)
    return _Reduction(log_mass, exits)


@kernel
def _band_width(starts: Array, columns: Array, positions: Array) -> int:
    """Return the width of a CSR matrix, if its states are moved to these positions."""
    width = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            width = max(width, abs(positions[row] - positions[columns[entry]]))
    return width


@kernel
def _fill_band(
    starts: Array, columns: Array, weights: Array, positions: Array, width: int, band: Array
) -> None:
    """Add a CSR matrix to a band of zeros, moving its states to these positions."""
    for state in range(len(positions)):
        row = positions[state]
        first_column = max(0, row - width)
        for entry in range(starts[state], starts[state + 1]):
            band[row, positions[columns[entry]] - first_column] += weights[entry]


@summing_kernel
def _remove_states(start: int, stop: int, width: int, band: Array, exits: Array) -> None:
    """Remove the states from `stop - 1` down to `start`, except state 0, and fill their `exits`."""
    for state in range(stop - 1, max(start, 1) - 1, -1):
        first = max(0, state - width)
        leaving = band[state, : state - first]  # the moves to earlier states, from `first` on
        total = 0.0
        for k in range(len(leaving)):
            total += leaving[k]
        exits[state] = total
        if total == 0:
            continue

        # Divide those probabilities by their total. Leading zeros are skipped, to save time below.
        zero_count = 0
        while leaving[zero_count] == 0:
            zero_count += 1
        leaving = leaving[zero_count:]
        for k in range(len(leaving)):
            leaving[k] /= total

        # Replace each move `row -> state` by moves from `row` to the destinations of `state`.
        # `onward[k]` and `leaving[k]` belong to the same column of the matrix.
        for row in range(first, state):
            first_column = max(0, row - width)
            entering = band[row, state - first_column]
            onward = band[row, first + zero_count - first_column :]
            if entering > 0:
                for k in range(len(leaving)):
                    onward[k] += entering * leaving[k]


@inlined
def _log_inflow(width: int, band: Array, log_mass: Array, state: int) -> float:
    """Return the base-2 logarithm of a state's inflow from earlier states, however small it is."""
    log_largest = -np.inf
    total = 0.0  # the sum so far, as a multiple of its largest term
    for row in range(max(0, state - width), state):
        first_column = max(0, row - width)
        log_term = log_mass[row] + np.log2(band[row, state - first_column])
        if log_term > log_largest:
            total = total * np.exp2(log_largest - log_term) + 1
            log_largest = log_term
        elif log_term > -np.inf:
            total += np.exp2(log_term - log_largest)
    return float(log_largest + np.log2(total))


@kernel
def _restore_masses(
    width: int, band: Array, exits: Array, scaled_mass: Array, log_mass: Array
) -> None:
    """Fill `log_mass`, from `mass[state] = inflow from earlier states / exits[state]`.

    The ratio of two masses can exceed the range of floats, so their logarithms are recorded. The
    scratch array `scaled_mass` holds `mass / 2**log_scale`. It is kept up to date only for the
    states within `width` of the current state, since no others flow into it.
    """
    scaled_mass[0] = 1.0
    log_mass[0] = 0.0
    log_scale = 0.0
    for state in range(1, len(log_mass)):
        first = max(0, state - width)
        inflow = 0.0
        for row in range(first, state):
            first_column = max(0, row - width)
            inflow += scaled_mass[row] * band[row, state - first_column]

        may_have_underflowed = inflow < _MIN_SCALED_INFLOW
        if may_have_underflowed:
            log_inflow = _log_inflow(width, band, log_mass, state)
        else:
            log_inflow = np.log2(inflow) + log_scale
        log_mass[state] = log_inflow - np.log2(max(exits[state], _SMALLEST_FLOAT))
        scaled_mass[state] = np.exp2(log_mass[state] - log_scale)

        if may_have_underflowed or scaled_mass[state] > _MAX_SCALED_MASS:
            # Rescale so that the largest recent mass is 1. The search for it starts from a finite
            # number, because `-inf - (-inf)` would be NaN if all those masses were zero.
            log_scale = -1e300
            for row in range(first, state + 1):
                log_scale = max(log_scale, log_mass[row])
            for row in range(first, state + 1):
                scaled_mass[row] = np.exp2(log_mass[row] - log_scale)

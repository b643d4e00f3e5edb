"""Kernels that take expectations over shocks, a cache-sized tile of grid points at a time.

A tile holds some grid points for every Markov state. It is filled (averaging over IID shocks on
the way), multiplied by each Markov matrix along that shock's axis, and written out. Memory is
thus crossed once a step, and no BLAS thread pool competes with ours.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.lanes import LANE_BYTES, add_multiple, load, store, zeros_like

_BLOCK = 5  # rows multiplied at once: their sums fit the registers of AVX2 and NEON alike
_TILE_BYTES = 2**18


class ShockMatrices(NamedTuple):
    matrices: Array  # (axis, row, column), padded with zeros
    bands: Array  # (axis, block of rows, 2): the columns where a block is not zero
    sizes: Array
    draws: Array  # the IID probabilities
    chain_states: int
    points: int
    width: int  # of a tile


def pack_matrices(
    matrices: Sequence[Array], draws: Array, points: int, dtype: Any
) -> ShockMatrices:
    sizes = [len(matrix) for matrix in matrices]
    largest, chain_states = max(sizes, default=1), 1
    blocks = -(-largest // _BLOCK)
    padded = np.zeros((len(sizes), blocks * _BLOCK, largest), dtype)
    for axis, matrix in enumerate(matrices):
        padded[axis, : len(matrix), : len(matrix)] = matrix
        chain_states *= len(matrix)
    used: Any = padded.reshape(len(sizes), blocks, _BLOCK, largest).any(axis=2)
    bands = np.empty((len(sizes), blocks, 2), np.int64)
    bands[..., 0], bands[..., 1] = used.argmax(axis=2), largest - used[..., ::-1].argmax(axis=2)
    lanes = LANE_BYTES // padded.itemsize
    # An odd number of vectors keeps the rows of a tile from sharing cache sets.
    vectors = min(-(-points // lanes), _TILE_BYTES // (LANE_BYTES * chain_states)) | 1
    axes = np.array(sizes, np.int64)
    return ShockMatrices(
        padded, bands, axes, draws.astype(dtype), chain_states, points, vectors * lanes
    )


def scratch_for(packed: ShockMatrices) -> Array:
    return np.empty(2 * packed.chain_states * packed.width + LANE_BYTES, packed.draws.dtype)


@inlined
def _two_tiles(packed: ShockMatrices, scratch: Array) -> tuple[Array, Array]:
    skip = -np.int64(scratch.ctypes.data) % LANE_BYTES // scratch.itemsize
    size = packed.chain_states * packed.width
    return scratch[skip : skip + size], scratch[skip + size : skip + 2 * size]


@inlined
def _multiply_block(
    rows: Array, band: Array, count: int, source: Array, stride: int, out: Array, used: int
) -> None:
    """`out[i] = sum over k of rows[i, k] * source[k]` for i < count, on rows `stride` apart."""
    for at in range(0, used, LANE_BYTES // source.itemsize):
        sum0 = sum1 = sum2 = sum3 = sum4 = zeros_like(source)
        for column in range(band[0], band[1]):
            values, k = load(source, column * stride + at), unsigned(column)
            sum0 = add_multiple(sum0, rows[0, k], values)
            sum1 = add_multiple(sum1, rows[1, k], values)
            sum2 = add_multiple(sum2, rows[2, k], values)
            sum3 = add_multiple(sum3, rows[3, k], values)
            sum4 = add_multiple(sum4, rows[4, k], values)
        store(out, at, sum0)
        if count > 1:
            store(out, stride + at, sum1)
        if count > 2:
            store(out, 2 * stride + at, sum2)
        if count > 3:
            store(out, 3 * stride + at, sum3)
        if count > 4:
            store(out, 4 * stride + at, sum4)


@inlined
def _multiply(packed: ShockMatrices, tile: Array, spare: Array, used: int) -> tuple[Array, Array]:
    """Apply every Markov matrix, and return the two tiles: first the one with the result."""
    inner = packed.chain_states
    for axis in range(len(packed.sizes)):
        size = packed.sizes[axis]
        inner //= size
        stride = inner * packed.width
        for line in range(packed.chain_states // size):
            origin = line // inner * size * stride + line % inner * packed.width
            for row in range(0, size, _BLOCK):
                rows, band = packed.matrices[axis, row:], packed.bands[axis, row // _BLOCK]
                out = spare[origin + row * stride :]
                _multiply_block(rows, band, size - row, tile[origin:], stride, out, used)
        tile, spare = spare, tile
    return tile, spare


@inlined
def _clear(row: Array, used: int) -> None:
    for at in range(0, used, LANE_BYTES // row.itemsize):
        store(row, at, zeros_like(row))


@inlined
def _write_row(row: Array, base: Array, out: Array, at: int, used: int) -> None:
    """`out[at:] = row + base[at:]`, where an empty base counts as zero."""
    out, lanes = out[at:], LANE_BYTES // out.itemsize
    whole = used - used % lanes
    for i in range(0, whole, lanes):
        values = load(row, i)
        store(out, i, add_multiple(values, 1, load(base, at + i)) if len(base) else values)
    if whole and whole < used:  # the last vector overlaps the one before it
        i = used - lanes
        values = load(row, i)
        store(out, i, add_multiple(values, 1, load(base, at + i)) if len(base) else values)
    elif not whole:
        for i in range(used):
            out[i] = row[i] + base[at + i] if len(base) else row[i]


@kernel
def average(
    start: int, stop: int, packed: ShockMatrices, values: Array, out: Array, scratch: Array
) -> None:
    """`out[z, x] = E[values[z', e', x] | z]`, for grid points x from start to stop."""
    tile, spare = _two_tiles(packed, scratch)
    for first in range(start, stop, packed.width):
        used = min(packed.width, stop - first)
        for state in range(packed.chain_states):
            row = tile[state * packed.width :]
            _clear(row, used)
            for draw, weight in enumerate(packed.draws):
                given = values[(state * len(packed.draws) + draw) * packed.points + first :]
                for i in range(used):
                    row[i] += weight * given[i]
        mixed, _ = _multiply(packed, tile, spare, used)
        for state in range(packed.chain_states):
            at = state * packed.points + first
            _write_row(mixed[state * packed.width :], out[:0], out, at, used)


@kernel
def follow(
    start: int,
    stop: int,
    steps: tuple[int, int],
    packed: ShockMatrices,
    policy: Array,
    shares: Array | None,
    tilts: tuple[Array, Array] | None,
    beta: float,
    initial: Array,
    base: Array,
    buffers: Array,
    scratch: Array,
) -> None:
    """Policy steps `h'[z, x] = base[z, x] + beta E[h[z', policy[z', e', x]] | z]`.

    Any `shares` go to the grid point above the policy's. Any `tilts` multiply each state's term,
    and then each expectation. Step t writes `buffers[t % 2]`.
    """
    (tile, spare), lanes = _two_tiles(packed, scratch), LANE_BYTES // scratch.itemsize
    for step in range(steps[0], steps[1]):
        source = buffers[1 - step % 2] if step else initial
        for first in range(start, stop, packed.width):
            used = min(packed.width, stop - first)
            for state in range(packed.chain_states):
                row = tile[state * packed.width :]
                store(row, (used - 1) // lanes * lanes, zeros_like(row))  # pad the last vector
                future = source[state * packed.points :]
                for draw, probs in enumerate(packed.draws):
                    at = (state * len(packed.draws) + draw) * packed.points + first
                    chosen, weight = policy[at:], row.dtype.type(beta * probs)
                    if shares is not None:
                        split, above = shares[at:], future[1:]
                        for i in range(used):
                            below = future[chosen[i]]
                            mean = weight * (below + split[i] * (above[chosen[i]] - below))
                            row[i] = row[i] + mean if draw else mean
                    elif tilts is not None:
                        own = tilts[0][at:]
                        for i in range(used):
                            term = weight * own[i] * future[chosen[i]]
                            row[i] = row[i] + term if draw else term
                    elif draw:
                        for i in range(used):
                            row[i] += weight * future[chosen[i]]
                    else:
                        for i in range(used):
                            row[i] = weight * future[chosen[i]]
            mixed, _ = _multiply(packed, tile, spare, used)
            for state in range(packed.chain_states):
                at = state * packed.points + first
                row = mixed[state * packed.width :]
                if tilts is not None:
                    own = tilts[1][at:]
                    for i in range(used):
                        row[i] *= own[i]
                _write_row(row, base, buffers[step % 2], at, used)

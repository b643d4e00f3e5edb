"""Kernels that take expectations over shocks, a cache-sized tile of grid points at a time.

A state is (z, e, x), stored flat in that order: the Markov shocks, the IID shocks and the grid
point. An expectation is indexed by (z, x), and z itself has one axis for each Markov shock.

A *tile* has a row of consecutive grid points for every z. It is filled (averaging over IID shocks
on the way), multiplied by each Markov matrix along that shock's axis, and written out. Memory is
thus crossed once a step, and no BLAS thread pool competes with ours.

`load`, `store` and `add_multiple` work on a SIMD *vector* of several floats, called *lanes*, at a
time. The rows of a tile are whole vectors, of which the first `used` entries hold grid points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.lanes import LANE_BYTES, add_multiple, load, store, zeros_like

# This many rows of a matrix are multiplied at once. Their sums fit the registers of AVX2 and NEON.
_BLOCK = 5
# A tile is about this large at most, so that it stays in the processor's cache.
_TILE_BYTES = 2**18
# A range of columns is stored as its first column, and one past its last.
_FIRST = 0
_STOP = 1


class ShockMatrices(NamedTuple):
    """The shocks' probabilities in the form that kernels take, made by `pack_matrices`."""

    matrices: Array  # (shock, row, column), padded with zeros to a common shape and whole blocks
    bands: Array  # (shock, block of rows, 2): the range of columns in which a block is not zero
    sizes: Array  # (shock,): the number of values of each Markov shock
    draws: Array  # (e,): the probabilities of the IID draws
    markov_states: int  # the number of values of z
    points: int  # the number of grid points
    width: int  # the length of a row in a tile


def pack_matrices(
    matrices: Sequence[Array], draws: Array, points: int, dtype: type
) -> ShockMatrices:
    """Pack the Markov shocks' square matrices, and the IID probabilities, in this precision."""
    sizes = [len(matrix) for matrix in matrices]
    markov_states = math.prod(sizes)
    largest = max(sizes, default=1)
    blocks = math.ceil(largest / _BLOCK)
    padded: Array = np.zeros((len(sizes), blocks * _BLOCK, largest), dtype)
    for shock, matrix in enumerate(matrices):
        padded[shock, : len(matrix), : len(matrix)] = matrix

    by_block = padded.reshape(len(sizes), blocks, _BLOCK, largest)
    is_column_used = np.asarray(by_block.any(axis=2))
    bands = np.empty((len(sizes), blocks, 2), np.int64)
    bands[..., _FIRST] = is_column_used.argmax(axis=2)
    bands[..., _STOP] = largest - is_column_used[..., ::-1].argmax(axis=2)

    lanes = LANE_BYTES // padded.itemsize
    vectors_in_grid = math.ceil(points / lanes)
    vectors_that_fit = _TILE_BYTES // (LANE_BYTES * markov_states)
    vectors = min(vectors_in_grid, vectors_that_fit)
    if vectors % 2 == 0:  # an odd number keeps the rows of a tile from sharing cache sets
        vectors += 1

    return ShockMatrices(
        matrices=padded,
        bands=bands,
        sizes=np.array(sizes, np.int64),
        draws=draws.astype(dtype),
        markov_states=markov_states,
        points=points,
        width=vectors * lanes,
    )


def scratch_for(packed: ShockMatrices) -> Array:
    """Return the scratch space that one thread needs: two tiles, and room to align them."""
    return np.empty(2 * packed.markov_states * packed.width + LANE_BYTES, packed.draws.dtype)


@inlined
def _two_tiles(packed: ShockMatrices, scratch: Array) -> tuple[Array, Array]:
    """Cut two flat tiles from the scratch space, each starting on a vector's boundary."""
    bytes_to_boundary = -np.int64(scratch.ctypes.data) % LANE_BYTES
    start = bytes_to_boundary // scratch.itemsize
    size = packed.markov_states * packed.width
    return scratch[start : start + size], scratch[start + size : start + 2 * size]


@inlined
def _multiply_block(
    rows: Array,
    first_column: int,
    stop_column: int,
    count: int,
    source: Array,
    stride: int,
    out: Array,
    used: int,
) -> None:
    """Set row i of `out` to the sum over k of `rows[i, k]` times row k of `source`.

    This is done for the first `count` rows, or for a block of five if that is fewer. The rows of
    `source` and of `out` are `stride` apart, and k runs from `first_column` to `stop_column`.
    """
    lanes = LANE_BYTES // source.itemsize
    for x in range(0, used, lanes):
        sum0 = sum1 = sum2 = sum3 = sum4 = zeros_like(source)
        for column in range(first_column, stop_column):
            values = load(source, column * stride + x)
            k = unsigned(column)
            sum0 = add_multiple(sum0, rows[0, k], values)
            sum1 = add_multiple(sum1, rows[1, k], values)
            sum2 = add_multiple(sum2, rows[2, k], values)
            sum3 = add_multiple(sum3, rows[3, k], values)
            sum4 = add_multiple(sum4, rows[4, k], values)
        store(out, x, sum0)
        if count > 1:
            store(out, stride + x, sum1)
        if count > 2:
            store(out, 2 * stride + x, sum2)
        if count > 3:
            store(out, 3 * stride + x, sum3)
        if count > 4:
            store(out, 4 * stride + x, sum4)


@inlined
def _apply_matrices(
    packed: ShockMatrices, tile: Array, spare: Array, used: int
) -> tuple[Array, Array]:
    """Multiply a tile by every Markov matrix. Return the tile with the result, and then the other.

    The two tiles take turns as input and output, so both are overwritten.
    """
    later_states = packed.markov_states  # the number of joint values of the shocks after this one
    for shock in range(len(packed.sizes)):
        size = packed.sizes[shock]
        later_states //= size
        stride = later_states * packed.width  # between rows that differ by one in this shock
        # A line is a set of the tile's rows in which only this shock varies.
        for line in range(packed.markov_states // size):
            earlier_index = line // later_states
            later_index = line % later_states
            line_start = earlier_index * size * stride + later_index * packed.width
            for row in range(0, size, _BLOCK):
                _multiply_block(
                    packed.matrices[shock, row:],
                    packed.bands[shock, row // _BLOCK, _FIRST],
                    packed.bands[shock, row // _BLOCK, _STOP],
                    size - row,
                    tile[line_start:],
                    stride,
                    spare[line_start + row * stride :],
                    used,
                )
        tile, spare = spare, tile
    return tile, spare


@inlined
def _clear(row: Array, used: int) -> None:
    """Set the first `used` entries of a tile's row to zero, and the rest of their last vector."""
    for x in range(0, used, LANE_BYTES // row.itemsize):
        store(row, x, zeros_like(row))


@inlined
def _write_vector(row: Array, x: int, base: Array, out: Array, offset: int) -> None:
    """Do the work of `_write_row` for the one vector that starts at `row[x]`."""
    values = load(row, x)
    if len(base) > 0:
        values = add_multiple(values, 1, load(base, offset + x))
    store(out, offset + x, values)


@inlined
def _write_row(row: Array, base: Array, out: Array, offset: int, used: int) -> None:
    """Set `out[offset + x] = row[x] + base[offset + x]` for x < used. An empty base counts as 0."""
    lanes = LANE_BYTES // out.itemsize
    if used < lanes:
        for x in range(used):
            out[offset + x] = row[x] + base[offset + x] if len(base) > 0 else row[x]
        return
    left_over = used % lanes
    for x in range(0, used - left_over, lanes):
        _write_vector(row, x, base, out, offset)
    if left_over > 0:  # the last vector overlaps the one before it, so as not to pass the end
        _write_vector(row, used - lanes, base, out, offset)


@kernel
def average(
    start: int, stop: int, packed: ShockMatrices, values: Array, out: Array, scratch: Array
) -> None:
    """Set `out[z, x] = E[values[z', e', x] | z]`, for the grid points x from start to stop.

    Both arrays are flat, and `scratch` comes from `scratch_for`.
    """
    tile, spare = _two_tiles(packed, scratch)
    no_base = out[:0]
    for first_point in range(start, stop, packed.width):
        used = min(packed.width, stop - first_point)
        for z in range(packed.markov_states):
            row = tile[z * packed.width :]
            _clear(row, used)
            for draw, probability in enumerate(packed.draws):
                first_state = (z * len(packed.draws) + draw) * packed.points + first_point
                drawn_values = values[first_state:]
                for x in range(used):
                    row[x] += probability * drawn_values[x]
        expected, _ = _apply_matrices(packed, tile, spare, used)
        for z in range(packed.markov_states):
            offset = z * packed.points + first_point
            _write_row(expected[z * packed.width :], no_base, out, offset, used)


@kernel
def take_policy_steps(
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
    """Take policy steps `h'[z, x] = base[z, x] + beta E[h[z', policy[z', e', x]] | z]`.

    Here h is the continuation value. All arrays are flat, except `buffers`.

    Args:
        start: The first grid point x to compute.
        stop: One past the last. Several steps in one call need the whole grid.
        steps: The number of the first step to take, and one past that of the last.
        packed: The shocks.
        policy: The grid point that is chosen at each state (z, e, x).
        shares: If not None, each state's weight on the grid point above the one that is chosen.
        tilts: If not None, two factors. The first, on (z, e, x), multiplies each term inside the
            expectation. The second, on (z, x), multiplies the expectation.
        beta: The discount factor.
        initial: The h on (z, x) from which step 0 starts.
        base: The constant term on (z, x), or an empty array for none.
        buffers: Two rows, each with room for an h. Step t writes row `t % 2` and reads the other.
        scratch: Space from `scratch_for`.
    """
    tile, spare = _two_tiles(packed, scratch)
    lanes = LANE_BYTES // scratch.itemsize
    first_step, stop_step = steps
    for step in range(first_step, stop_step):
        h = initial if step == 0 else buffers[1 - step % 2]
        for first_point in range(start, stop, packed.width):
            used = min(packed.width, stop - first_point)

            # Fill the tile with the discounted value of each choice, averaged over the IID draws.
            # The first draw sets a row and the others add to it, which saves clearing it first.
            for z in range(packed.markov_states):
                row = tile[z * packed.width :]
                last_vector = (used - 1) // lanes * lanes
                store(row, last_vector, zeros_like(row))  # its unused lanes must hold numbers too
                future = h[z * packed.points :]
                for draw, probability in enumerate(packed.draws):
                    first_state = (z * len(packed.draws) + draw) * packed.points + first_point
                    chosen = policy[first_state:]
                    weight = row.dtype.type(beta * probability)
                    if shares is not None:
                        share_above = shares[first_state:]
                        future_above = future[1:]
                        for x in range(used):
                            below = future[chosen[x]]
                            above = future_above[chosen[x]]
                            term = weight * (below + share_above[x] * (above - below))
                            row[x] = term if draw == 0 else row[x] + term
                    elif tilts is not None:
                        term_tilts, _ = tilts
                        tilt = term_tilts[first_state:]
                        for x in range(used):
                            term = weight * tilt[x] * future[chosen[x]]
                            row[x] = term if draw == 0 else row[x] + term
                    elif draw == 0:
                        for x in range(used):
                            row[x] = weight * future[chosen[x]]
                    else:
                        for x in range(used):
                            row[x] += weight * future[chosen[x]]

            # Take the expectation over the Markov shocks, and write it out.
            expected, _ = _apply_matrices(packed, tile, spare, used)
            for z in range(packed.markov_states):
                offset = z * packed.points + first_point
                row = expected[z * packed.width :]
                if tilts is not None:
                    _, expectation_tilts = tilts
                    tilt = expectation_tilts[offset:]
                    for x in range(used):
                        row[x] *= tilt[x]
                _write_row(row, base, buffers[step % 2], offset, used)

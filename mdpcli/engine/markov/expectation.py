"""Kernels that take expectations over shocks, a cache-sized tile of grid points at a time.

A state is (z, e, x), stored flat in that order: the Markov shocks, the IID shocks and the grid
point. An expectation is indexed by (z, x), and z itself has one axis for each Markov shock.

A *tile* is a flat scratch array with one row for each z. Every row covers the same run of
consecutive grid points. An expectation over that run takes three stages:

1. Fill the tile with values that are averaged over the *draws*, which are the values of e.
2. Multiply the tile by each Markov shock's transition matrix, along that shock's axis.
3. Write the tile to the output.

So an expectation makes only one pass over main memory. It does not call BLAS, whose threads would
compete with this package's threads.

`load`, `store` and `add_multiple` work on a SIMD *vector* of several floats, called *lanes*, at a
time. `add_multiple(a, factor, b)` is `a + factor * b`, and `zeros_like(array)` is one vector of
zeros. A tile's row is a whole number of vectors long. Only its first `used` entries hold grid
points. An index is made `unsigned` to spare numba's check for a negative one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import expanded, inlined, kernel, unsigned
from mdpcli.engine.runtime.lanes import LANE_BYTES, add_multiple, load, store, zeros_like

# A *block* is this many rows of a transition matrix, which are multiplied at once. Their sums fit
# the registers of AVX2 and NEON. `_multiply_block` is written out for exactly five rows.
_BLOCK_ROWS = 5
# A tile is about this large at most, so that it stays in the processor's cache.
_TILE_BYTES = 2**18
# The position, on the last axis of `ShockMatrices.bands`, of a range's first column.
_FIRST = 0
# The position there of the column that is one past the range's last.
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
    blocks = math.ceil(largest / _BLOCK_ROWS)
    padded: Array = np.zeros((len(sizes), blocks * _BLOCK_ROWS, largest), dtype)
    for shock, matrix in enumerate(matrices):
        padded[shock, : len(matrix), : len(matrix)] = matrix

    by_block = padded.reshape(len(sizes), blocks, _BLOCK_ROWS, largest)
    is_column_used = np.asarray(by_block.any(axis=2))
    bands = np.empty((len(sizes), blocks, 2), np.int64)
    leading_zero_columns = is_column_used.argmax(axis=2)  # `argmax` finds the first True
    trailing_zero_columns = is_column_used[..., ::-1].argmax(axis=2)
    bands[..., _FIRST] = leading_zero_columns
    bands[..., _STOP] = largest - trailing_zero_columns

    lanes = LANE_BYTES // padded.itemsize
    vectors_in_grid = math.ceil(points / lanes)
    vectors_that_fit = _TILE_BYTES // (LANE_BYTES * markov_states)
    vectors = min(vectors_in_grid, vectors_that_fit)
    # An odd number of vectors in a row keeps the rows from competing for the same cache slots.
    if vectors % 2 == 0:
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


@expanded
def _two_tiles(packed: ShockMatrices, scratch: Array) -> tuple[Array, Array]:
    """Cut two flat tiles from the scratch space, each starting on a vector's boundary."""
    bytes_to_boundary = -np.int64(scratch.ctypes.data) % LANE_BYTES
    start = bytes_to_boundary // scratch.itemsize
    size = packed.markov_states * packed.width
    return scratch[start : start + size], scratch[start + size : start + 2 * size]


@expanded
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


@expanded
def _apply_matrices(
    packed: ShockMatrices, tile: Array, spare: Array, used: int
) -> tuple[Array, Array]:
    """Multiply `tile` by every Markov matrix, and return (result, unused tile).

    `tile` and `spare` take turns as input and output. Both are overwritten, and either may end up
    holding the result.
    """
    later_states = packed.markov_states  # the number of joint values of the shocks after this one
    for shock in range(len(packed.sizes)):
        size = packed.sizes[shock]
        later_states //= size
        stride = later_states * packed.width  # between rows that differ by one in this shock
        # A line is a set of the tile's rows in which only this shock varies. It is fixed by the
        # joint value of the earlier shocks, and the joint value of the later shocks.
        for line in range(packed.markov_states // size):
            earlier_index = line // later_states
            later_index = line % later_states
            line_start = earlier_index * size * stride + later_index * packed.width
            for row in range(0, size, _BLOCK_ROWS):
                rows = packed.matrices[shock, row:]
                first_column = packed.bands[shock, row // _BLOCK_ROWS, _FIRST]
                stop_column = packed.bands[shock, row // _BLOCK_ROWS, _STOP]
                rows_left = size - row
                source = tile[line_start:]
                out = spare[line_start + row * stride :]
                _multiply_block(
                    rows, first_column, stop_column, rows_left, source, stride, out, used
                )
        tile, spare = spare, tile
    return tile, spare


@expanded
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


@expanded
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
    if left_over > 0:
        # Write one more vector that ends exactly at `used`. It rewrites some entries identically.
        _write_vector(row, used - lanes, base, out, offset)


@kernel
def average(
    start: int, stop: int, packed: ShockMatrices, values: Array, out: Array, scratch: Array
) -> None:
    """Set `out[z, x] = E[values[z', e', x] | z]`, for the grid points x from start to stop.

    Both arrays are flat, and `scratch` comes from `scratch_for`.
    """
    tile, spare = _two_tiles(packed, scratch)
    no_base = out[:0]  # an empty array, so that `_write_row` adds nothing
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

    The loops run over steps, then tiles, then Markov states z, then IID draws, and then the grid
    points x of the tile. The innermost loop is written out once for each form of its term, so that
    the form is not chosen again at every point. At most one of `shares` and `tilts` is given.

    Args:
        start: The first grid point x to compute.
        stop: One past the last grid point. To take several steps in one call, start and stop must
            cover the whole grid, since a step may read any point of the step before.
        steps: (first_step, stop_step). The steps in `range(first_step, stop_step)` are taken.
        packed: The shocks.
        policy: The grid point that is chosen at each state (z, e, x).
        shares: If not None, choices lie between grid points. A state goes to `policy + 1` with
            probability `shares`, and otherwise to `policy`.
        tilts: If not None, (term_tilts, expectation_tilts), which reweight the probabilities for
            a certainty equivalent. `term_tilts`, on (z, e, x), multiplies each term inside the
            expectation. `expectation_tilts`, on (z, x), multiplies the expectation.
        beta: The discount factor.
        initial: The h on (z, x) from which step 0 starts. For a single step its rows may be of any
            length, and `policy` then holds positions in them.
        base: The constant term on (z, x), or an empty array for none.
        buffers: Two rows, each with room for an h. Step t writes row `t % 2` and reads the other.
        scratch: Space from `scratch_for`.
    """
    tile, spare = _two_tiles(packed, scratch)
    lanes = LANE_BYTES // scratch.itemsize
    first_step, stop_step = steps
    for step in range(first_step, stop_step):
        written_buffer = step % 2
        h = initial if step == 0 else buffers[1 - written_buffer]
        for first_point in range(start, stop, packed.width):
            used = min(packed.width, stop - first_point)

            # Fill the tile with the discounted value of each choice, averaged over the IID draws.
            # The first draw sets a row and the others add to it, which saves clearing it first.
            for z in range(packed.markov_states):
                row = tile[z * packed.width :]
                # The row's last vector may reach past `used`. It is zeroed, so that the products
                # with the matrices never read uninitialised memory there.
                last_vector_start = (used - 1) // lanes * lanes
                store(row, last_vector_start, zeros_like(row))
                future = h[z * (len(h) // packed.markov_states) :]  # future[x'] is h[z, x']
                for draw, probability in enumerate(packed.draws):
                    first_state = (z * len(packed.draws) + draw) * packed.points + first_point
                    chosen = policy[first_state:]  # chosen[x] is the choice at the tile's point x
                    weight = row.dtype.type(beta * probability)  # cast to the tile's precision
                    if shares is not None:
                        # Interpolate between the chosen grid point and the next one up.
                        share_above = shares[first_state:]
                        future_above = future[1:]
                        for x in range(used):
                            below = future[chosen[x]]
                            above = future_above[chosen[x]]
                            term = weight * (below + share_above[x] * (above - below))
                            row[x] = term if draw == 0 else row[x] + term
                    elif tilts is not None:
                        # Reweight each term.
                        term_tilts, _ = tilts
                        tilt = term_tilts[first_state:]
                        for x in range(used):
                            term = weight * tilt[x] * future[chosen[x]]
                            row[x] = term if draw == 0 else row[x] + term
                    elif draw == 0:  # this branch and the next are the plain case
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
                _write_row(row, base, buffers[written_buffer], offset, used)

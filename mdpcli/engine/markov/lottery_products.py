"""Applying a lottery along one axis of an array, with vector instructions.

The array has the shape (earlier, targets, later), and the result (earlier, rows, later). Each entry
of the lottery multiplies a run of `later` neighbouring numbers, a SIMD *vector* of them at a time.
`runtime.lanes` explains `load`, `store` and `add_multiple`.
"""

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, row_mean
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned
from mdpcli.engine.runtime.lanes import LANE_BYTES, add_multiple, load, store, zeros_like
from mdpcli.engine.runtime.threads import run_on_threads

_LANES = LANE_BYTES // 8  # the doubles in a vector
# This many vectors are added up at once, so that one sum need not wait for another.
_VECTORS_AT_ONCE = 4
# Rough times in nanoseconds, for one multiplication and addition, and for storing one result.
_COST_OF_A_PRODUCT = 0.8
_COST_OF_A_PRODUCT_IN_A_VECTOR = 0.06
_COST_OF_A_RESULT = 0.5
# An array of at most this many entries is transposed in about the time that a kernel takes to call.
_MAX_ENTRIES_OF_A_SMALL_ARRAY = 4096


def time_to_multiply(lottery: Lottery, earlier_size: int, later_size: int) -> float:
    """Return the rough time that `multiply_along` takes, in nanoseconds."""
    uses_vectors = later_size >= _LANES or _is_worth_transposing(lottery, earlier_size, later_size)
    for_a_product = _COST_OF_A_PRODUCT_IN_A_VECTOR if uses_vectors else _COST_OF_A_PRODUCT
    for_a_line = for_a_product * len(lottery.targets) + _COST_OF_A_RESULT * lottery.rows
    return earlier_size * later_size * for_a_line


def _is_worth_transposing(lottery: Lottery, earlier_size: int, later_size: int) -> bool:
    """Return whether to swap the earlier axis to the end, so that it can fill the vectors.

    Swapping there and back takes about as long as two products for each result.
    """
    has_long_rows = len(lottery.targets) > 2 * lottery.rows
    return later_size < _LANES <= earlier_size * later_size and earlier_size > 1 and has_long_rows


def multiply_along(lottery: Lottery, values: Array) -> Array:
    """Apply a lottery along the middle axis of an array shaped (earlier, targets, later)."""
    earlier_size, target_count, later_size = values.shape
    if later_size >= _LANES:
        return _multiply(lottery, values)
    # Transposing a small array costs little, and can spare compiling a second kernel.
    is_small = values.size <= _MAX_ENTRIES_OF_A_SMALL_ARRAY and earlier_size >= _LANES
    if is_small or _is_worth_transposing(lottery, earlier_size, later_size):
        by_target = values.transpose(1, 0, 2).reshape(1, target_count, -1)
        by_row = _multiply(lottery, by_target).reshape(-1, earlier_size, later_size)
        return np.ascontiguousarray(by_row.transpose(1, 0, 2))
    if earlier_size == 1 and later_size == 1:
        return lottery.expect(values.ravel()).reshape(1, -1, 1)
    return _multiply(lottery, values)


def _multiply(lottery: Lottery, values: Array) -> Array:
    """Do the work of `multiply_along`, with the axes in the order that they have."""
    earlier_size, _, later_size = values.shape
    values = np.ascontiguousarray(values)
    means = np.empty((earlier_size, lottery.rows, later_size))
    multiply_lines = _multiply_by_vectors if later_size >= _LANES else _multiply_one_by_one

    def multiply_some(start: int, stop: int) -> None:
        multiply_lines(start, stop, lottery, values, means)

    cost = time_to_multiply(lottery, earlier_size, later_size)
    run_on_threads(multiply_some, earlier_size * lottery.rows, cost)
    return means


# A *line* is an index along each of the first two axes of `means`.


@kernel
def _multiply_one_by_one(
    start: int, stop: int, lottery: Lottery, values: Array, means: Array
) -> None:
    _, row_count, later_size = means.shape
    for earlier in range(start // row_count, (stop - 1) // row_count + 1):
        first_line = earlier * row_count
        first_row = unsigned(max(0, start - first_line))
        stop_row = unsigned(min(row_count, stop - first_line))
        for later in range(later_size):
            by_target = values[earlier, :, later]
            by_row = means[earlier, :, later]
            for row in range(first_row, stop_row):
                by_row[row] = row_mean(lottery, row, by_target)


@kernel
def _multiply_by_vectors(
    start: int, stop: int, lottery: Lottery, values: Array, means: Array
) -> None:
    _, row_count, later_size = means.shape
    block = _VECTORS_AT_ONCE * _LANES
    for line in range(start, stop):
        earlier, row = divmod(line, row_count)
        source = values[earlier, 0]  # `load` reads on past its end, into the other targets' runs
        out = means[earlier, row]
        entries = range(lottery.starts[row], lottery.starts[row + 1])
        for x in range(0, later_size - block + 1, block):
            sum0 = sum1 = sum2 = sum3 = zeros_like(source)
            for entry in entries:
                weight = lottery.weights[entry]
                at = np.int64(lottery.targets[entry]) * later_size + x
                sum0 = add_multiple(sum0, weight, load(source, at))
                sum1 = add_multiple(sum1, weight, load(source, at + _LANES))
                sum2 = add_multiple(sum2, weight, load(source, at + 2 * _LANES))
                sum3 = add_multiple(sum3, weight, load(source, at + 3 * _LANES))
            store(out, x, sum0)
            store(out, x + _LANES, sum1)
            store(out, x + 2 * _LANES, sum2)
            store(out, x + 3 * _LANES, sum3)
        for x in range(later_size - later_size % block, later_size, _LANES):
            # The last vector is moved back to end with the run. It rewrites some results the same.
            first = min(x, later_size - _LANES)
            total = zeros_like(source)
            for entry in entries:
                at = np.int64(lottery.targets[entry]) * later_size + first
                total = add_multiple(total, lottery.weights[entry], load(source, at))
            store(out, first, total)

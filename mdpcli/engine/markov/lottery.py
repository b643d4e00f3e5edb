"""Sparse rows of probabilities, in a form that compiled kernels can take.

A *lottery* is a sparse matrix L whose row i is a probability distribution over *targets*, which are
its columns. Most often the rows are states or state-action pairs, and the targets are the
post-decision states that they lead to. A row may sum to less than one, and `1 - sum` is then the
probability that the process ends there.

`run_on_threads(task, count, cost)` calls `task(start, stop)` on ranges that cover `range(count)`.
It uses several threads if the cost, in rough nanoseconds, is high enough.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import run_on_threads

SparseMatrix: TypeAlias = Any  # a `scipy.sparse` array, for which SciPy provides no types

# Targets are stored in 32 bits, and must also fit SciPy's signed indices.
MAX_INDEX = 2**31 - 1
# If `1 - sum` of a row is below this, it is taken as rounding error, and the process does not end.
MIN_ENDING_PROBABILITY = 1e-13
# In `_compose`, this marks a target that no entry has had yet.
_NO_ENTRY = -1


class Lottery(NamedTuple):
    """A sparse matrix of probabilities, stored by rows.

    Row i leads to `targets[k]` with probability `weights[k]`, for k from `starts[i]` up to
    `starts[i + 1]`. A target may occur more than once in a row. The number of columns is not
    stored. Indices are unsigned, which spares kernels a check for a negative one.
    """

    starts: Array  # (rows + 1,), uint64
    targets: Array  # (entries,), uint32
    weights: Array  # (entries,), float64

    @classmethod
    def of(cls, starts: Array, targets: Array, weights: Array) -> "Lottery":
        """Make a lottery from arrays of any numeric type, copying them only if necessary."""
        return cls(
            np.ascontiguousarray(starts, np.int64).view(np.uint64),
            np.ascontiguousarray(targets, np.int32).view(np.uint32),
            np.ascontiguousarray(weights, np.float64),
        )

    @classmethod
    def certain(cls, targets: Array) -> "Lottery":
        """Make the lottery in which row i leads to `targets[i]` for sure."""
        return cls.of(np.arange(len(targets) + 1), targets, weights=np.ones(len(targets)))

    @classmethod
    def from_table(cls, targets: Array, weights: Array) -> "Lottery":
        """Make a lottery from two arrays that broadcast to (rows, outcomes), dropping zeros."""
        targets, weights = np.broadcast_arrays(targets, weights)
        is_kept = weights > 0
        lengths = is_kept.sum(axis=1)
        return cls.of(starts_of(lengths), targets[is_kept], weights[is_kept])

    @classmethod
    def from_sparse(cls, matrix: SparseMatrix) -> "Lottery":
        """Make a lottery from a SciPy matrix, with which it may share memory."""
        by_row = matrix.tocsr()
        return cls.of(by_row.indptr, by_row.indices, by_row.data)

    @classmethod
    def stacked(cls, parts: Sequence["Lottery"]) -> "Lottery":
        """Make one lottery from the rows of several, in order."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.hstack([part.lengths for part in parts])
        targets = np.hstack([part.targets for part in parts])
        weights = np.hstack([part.weights for part in parts])
        return cls.of(starts_of(lengths), targets, weights)

    @property
    def is_certain(self) -> bool:
        """Whether every row leads to one target for sure."""
        return len(self.targets) == self.rows and bool((self.weights == 1).all())

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.starts) - 1

    @property
    def lengths(self) -> Array:
        """The number of entries in each row, of shape (rows,)."""
        return np.diff(self.starts.view(np.int64))

    def sparse(self, columns: int) -> SparseMatrix:
        """Return a copy as a CSR matrix (rows, columns), with repeats added and zeros dropped."""
        from scipy.sparse import csr_array

        index_type = np.int32 if len(self.targets) <= MAX_INDEX else np.int64
        targets = self.targets.astype(index_type)
        starts = self.starts.astype(index_type)
        matrix = csr_array((self.weights.copy(), targets, starts), shape=(self.rows, columns))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def expect(self, values: Array) -> Array:
        """Compute `L @ values`: each row's mean of `values`, which has one entry per target."""
        means = np.empty(self.rows)

        def fill_means(start: int, stop: int) -> None:
            _expect(start, stop, self, values, means)

        run_on_threads(fill_means, self.rows, cost=len(self.targets))
        return means

    def push(self, mass: Array, columns: int) -> Array:
        """Compute `mass @ L`: where mass of shape (rows,) goes. The result is (columns,)."""
        flows = self.weights * mass.repeat(self.lengths)
        arrivals = np.bincount(self.targets, weights=flows, minlength=columns)
        return arrivals.astype(np.float64, copy=False)  # with no entries, NumPy returns integers

    def without_zeros(self) -> "Lottery":
        """Return the same lottery without its entries of zero probability."""
        is_kept = self.weights != 0
        if is_kept.all():
            return self
        kept_before_entry = starts_of(is_kept)  # [k]: how many of the first k entries are kept
        starts = kept_before_entry[self.starts]
        return Lottery.of(starts, self.targets[is_kept], self.weights[is_kept])

    def then(self, later: "Lottery", columns: int) -> "Lottery":
        """Return this lottery followed by another, which is the matrix product `L @ later`.

        `columns` is the number of columns of `later`. Repeated targets are added up.
        """
        # The first pass is given a lottery with no room for entries, so it only fills `starts`.
        starts = np.zeros(self.rows + 1, np.uint64)
        _compose(self, later, np.full(columns, _NO_ENTRY), _allocate(starts))
        entries = int(starts[-1])
        _require_room(12.0 * entries)  # 4 bytes for a target, and 8 for a weight

        # The second pass fills in the entries.
        product = _allocate(starts)
        _compose(self, later, np.full(columns, _NO_ENTRY), product)
        return product

    def times(self, other: "Lottery", columns: int) -> "Lottery":
        """Return the joint lottery of this and an independent one, row by row.

        `columns` is the number of columns of `other`. Target i of `self` and target j of `other`
        make the joint target `i * columns + j`.
        """
        starts = starts_of(self.lengths * other.lengths)
        entries = int(starts[-1])
        _require_room(16.0 * entries)  # an entry takes 12 bytes, and the rest is a margin
        joint = _allocate(starts.view(np.uint64))

        def fill_rows(start: int, stop: int) -> None:
            _pair_up(start, stop, self, other, columns, joint)

        run_on_threads(fill_rows, self.rows, cost=2 * entries)
        return joint

    def take(self, rows: Array) -> "Lottery":
        """Return a lottery made of these rows, in this order. A row may be taken many times."""
        rows = np.ascontiguousarray(rows, np.int64)
        starts = np.empty(len(rows) + 1, np.uint64)
        _place_rows(self.starts, rows, starts)
        selection = _allocate(starts)

        def fill_rows(start: int, stop: int) -> None:
            _copy_rows(start, stop, self, rows, selection)

        run_on_threads(fill_rows, len(rows), cost=2 * len(selection.targets))
        return selection


def ending_probability(sums: Array) -> Array:
    """Return the probability of ending for rows that have these sums, in the same shape."""
    return np.where(sums < 1 - MIN_ENDING_PROBABILITY, 1 - sums, 0.0)


def starts_of(lengths: Array) -> Array:
    """Return where rows of these lengths start, and where the last ends: [2, 3] gives [0, 2, 5]."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def _allocate(starts: Array) -> Lottery:
    """Return a lottery with these starts, whose targets and weights are yet to be filled."""
    entries = int(starts[-1])
    return Lottery(starts, np.empty(entries, np.uint32), np.empty(entries))


def _require_room(size_in_bytes: float) -> None:
    require_memory(size_in_bytes, "listing the transitions", "use smaller grids, or less noise")


def _row_mean(lottery: Lottery, row: int, values: Array) -> float:
    """Return one row's mean of `values`. Kernels call this as `row_mean`."""
    total = 0.0
    for entry in range(lottery.starts[row], lottery.starts[np.int64(row) + 1]):
        total += lottery.weights[entry] * values[lottery.targets[entry]]
    return total


# `fused` lets the compiler turn each multiplication and addition into one instruction.
row_mean = inlined(_row_mean, fused=True)


@kernel
def _expect(start: int, stop: int, lottery: Lottery, values: Array, means: Array) -> None:
    for row in range(start, stop):
        means[row] = row_mean(lottery, row, values)


@kernel
def _place_rows(source_starts: Array, rows: Array, starts: Array) -> None:
    """Fill the `starts` of a lottery that is to hold these rows of another."""
    starts[0] = 0
    for row, source_row in enumerate(rows):
        length = source_starts[source_row + 1] - source_starts[source_row]
        starts[row + 1] = starts[row] + length


@kernel
def _copy_rows(start: int, stop: int, source: Lottery, rows: Array, out: Lottery) -> None:
    """Copy row `rows[i]` of the source to row i of `out`, for i from start to stop."""
    for row in range(start, stop):
        shift = source.starts[rows[row]] - out.starts[row]
        for entry in range(out.starts[row], out.starts[row + 1]):
            out.targets[entry] = source.targets[entry + shift]
            out.weights[entry] = source.weights[entry + shift]


@kernel
def _compose(first: Lottery, later: Lottery, last_entry: Array, out: Lottery) -> None:
    """Set `out = first @ later`. If `out` has no room for entries, fill only its starts.

    `last_entry` is scratch space, which the caller fills with `_NO_ENTRY`. `last_entry[target]` is
    the position of the latest entry of `out` that has this target.
    """
    fills_entries = len(out.targets) > 0
    count = 0  # the number of entries of `out` so far
    for row in range(len(first.starts) - 1):
        row_start = count
        for first_entry in range(first.starts[row], first.starts[row + 1]):
            middle = np.int64(first.targets[first_entry])
            for later_entry in range(later.starts[middle], later.starts[middle + 1]):
                target = later.targets[later_entry]
                is_new_in_row = last_entry[target] < row_start
                if is_new_in_row:
                    last_entry[target] = count
                    if fills_entries:
                        out.targets[count] = target
                        out.weights[count] = 0.0
                    count += 1
                if fills_entries:
                    weight = first.weights[first_entry] * later.weights[later_entry]
                    out.weights[last_entry[target]] += weight
        out.starts[row + 1] = count


@kernel
def _pair_up(
    start: int, stop: int, first: Lottery, second: Lottery, columns: int, out: Lottery
) -> None:
    """Fill the rows of `out` from start to stop with every pair of entries of two lotteries."""
    for row in range(start, stop):
        entry = np.int64(out.starts[row])
        for i in range(first.starts[row], first.starts[row + 1]):
            for j in range(second.starts[row], second.starts[row + 1]):
                out.targets[entry] = first.targets[i] * columns + second.targets[j]
                out.weights[entry] = first.weights[i] * second.weights[j]
                entry += 1

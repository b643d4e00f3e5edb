"""Sparse rows of probabilities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import spread

LARGEST_INDEX = 2**31 - 1
LEAST_CHANCE_OF_ENDING = 1e-13  # a row that lacks less of summing to one is taken as whole


class Lottery(NamedTuple):
    """Row i leads to `targets[k]` with probability `weights[k]`, for k from `starts[i]` up to
    `starts[i + 1]`. Indices are unsigned, which spares kernels a check on each. What a row
    lacks of summing to one is the chance that the process ends."""

    starts: Array  # uint64
    targets: Array  # uint32
    weights: Array

    @classmethod
    def of(cls, starts: Array, targets: Array, weights: Array) -> "Lottery":
        return cls(
            np.ascontiguousarray(starts, np.int64).view(np.uint64),
            np.ascontiguousarray(targets, np.int32).view(np.uint32),
            np.ascontiguousarray(weights, np.float64),
        )

    @classmethod
    def certain(cls, targets: Array) -> "Lottery":
        return cls.of(np.arange(len(targets) + 1), targets, np.ones(len(targets)))

    @classmethod
    def from_table(cls, targets: Array, weights: Array) -> "Lottery":
        """From rows of equal length, which broadcast together; zeros are dropped."""
        targets, weights = np.broadcast_arrays(targets, weights)
        kept = weights > 0
        return cls.of(starts_of(kept.sum(axis=1)), targets[kept], weights[kept])

    @classmethod
    def from_sparse(cls, matrix: Any) -> "Lottery":
        rows = matrix.tocsr()
        return cls.of(rows.indptr, rows.indices, rows.data)

    @classmethod
    def stacked(cls, parts: Sequence["Lottery"]) -> "Lottery":
        if len(parts) == 1:
            return parts[0]
        lengths, targets, weights = zip(*((p.lengths, *p[1:]) for p in parts), strict=True)
        return cls.of(starts_of(np.hstack(lengths)), np.hstack(targets), np.hstack(weights))

    @property
    def is_certain(self) -> bool:
        """Whether every row leads to one target for sure."""
        return len(self.targets) == self.rows and bool((self.weights == 1).all())

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts.view(np.int64))

    def sparse(self, columns: int) -> Any:
        """A copy as a SciPy matrix, with repeated targets added up and zeros dropped."""
        from scipy.sparse import csr_array

        index = np.int32 if len(self.targets) <= LARGEST_INDEX else np.int64
        parts = self.weights.copy(), self.targets.astype(index), self.starts.astype(index)
        matrix = csr_array(parts, shape=(self.rows, columns))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def expect(self, values: Array) -> Array:
        means = np.empty(self.rows)
        spread(lambda a, b: _expect(a, b, self, values, means), self.rows, len(self.targets))
        return means

    def push(self, mass: Array, columns: int) -> Array:
        """The transpose of `expect`: where mass on the rows goes."""
        flows = self.weights * mass.repeat(self.lengths)
        return np.bincount(self.targets, flows, columns).astype(np.float64, copy=False)

    def without_zeros(self) -> "Lottery":
        kept = self.weights != 0
        if kept.all():
            return self
        return Lottery.of(starts_of(kept)[self.starts], self.targets[kept], self.weights[kept])

    def then(self, later: "Lottery", columns: int) -> "Lottery":
        """This lottery followed by another, with repeated targets added up."""
        starts, empty = np.zeros(self.rows + 1, np.int64), (np.empty(0, np.uint32), np.empty(0))
        _compose(self, later, np.full(columns, -1), Lottery(starts.view(np.uint64), *empty))
        size = int(starts[-1])
        require_memory(12.0 * size, "listing the transitions", "use smaller grids, or less noise")
        both = Lottery(starts.view(np.uint64), np.empty(size, np.uint32), np.empty(size))
        _compose(self, later, np.full(columns, -1), both)
        return both

    def times(self, other: "Lottery", columns: int) -> "Lottery":
        """Row by row, with an independent lottery over `columns` as a further digit."""
        starts = starts_of(self.lengths * other.lengths)
        size = int(starts[-1])
        require_memory(16.0 * size, "listing the transitions", "use smaller grids, or less noise")
        both = Lottery(starts.view(np.uint64), np.empty(size, np.uint32), np.empty(size))
        spread(lambda a, b: _pair_up(a, b, self, other, columns, both), self.rows, 2 * size)
        return both

    def take(self, rows: Array) -> "Lottery":
        rows = np.ascontiguousarray(rows, np.int64)
        starts = np.empty(len(rows) + 1, np.uint64)
        _place_rows(self.starts, rows, starts)
        size = int(starts[-1])
        taken = Lottery(starts, np.empty(size, np.uint32), np.empty(size))
        spread(lambda a, b: _copy_rows(a, b, self, rows, taken), len(rows), 2 * size)
        return taken


def shortfall(sums: Array) -> Array:
    """The chance of ending, from the sums of some rows."""
    return np.where(sums < 1 - LEAST_CHANCE_OF_ENDING, 1 - sums, 0.0)


def starts_of(lengths: Array) -> Array:
    """Where each of rows with these lengths starts, and where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def _row_mean(lottery: Lottery, row: int, values: Array) -> float:
    total = 0.0
    for entry in range(lottery.starts[row], lottery.starts[np.int64(row) + 1]):
        total += lottery.weights[entry] * values[lottery.targets[entry]]
    return total


row_mean = inlined(_row_mean, fused=True)


@kernel
def _expect(start: int, stop: int, lottery: Lottery, values: Array, means: Array) -> None:
    for row in range(start, stop):
        means[row] = row_mean(lottery, row, values)


@kernel
def _place_rows(old_starts: Array, rows: Array, starts: Array) -> None:
    starts[0] = 0
    for new, old in enumerate(rows):
        starts[new + 1] = starts[new] + (old_starts[old + 1] - old_starts[old])


@kernel
def _copy_rows(start: int, stop: int, source: Lottery, rows: Array, copy: Lottery) -> None:
    for row in range(start, stop):
        shift = source.starts[rows[row]] - copy.starts[row]
        for entry in range(copy.starts[row], copy.starts[row + 1]):
            copy.targets[entry] = source.targets[entry + shift]
            copy.weights[entry] = source.weights[entry + shift]


@kernel
def _compose(first: Lottery, later: Lottery, places: Array, both: Lottery) -> None:
    """Fills only `both.starts` if it has no entries. `places` holds each target's last entry."""
    count = 0
    for row in range(len(first.starts) - 1):
        start = count
        for step in range(first.starts[row], first.starts[row + 1]):
            middle = np.int64(first.targets[step])
            for entry in range(later.starts[middle], later.starts[middle + 1]):
                target = later.targets[entry]
                if places[target] < start:
                    places[target], count = count, count + 1
                    if len(both.targets):
                        both.targets[places[target]], both.weights[places[target]] = target, 0.0
                if len(both.targets):
                    both.weights[places[target]] += first.weights[step] * later.weights[entry]
        both.starts[row + 1] = count


@kernel
def _pair_up(
    start: int, stop: int, first: Lottery, second: Lottery, columns: int, both: Lottery
) -> None:
    for row in range(start, stop):
        at = np.int64(both.starts[row])
        for i in range(first.starts[row], first.starts[row + 1]):
            for j in range(second.starts[row], second.starts[row + 1]):
                both.targets[at] = first.targets[i] * columns + second.targets[j]
                both.weights[at] = first.weights[i] * second.weights[j]
                at += 1

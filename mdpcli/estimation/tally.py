"""Count rows of data into cells, so that no later work grows with the number of rows.

A *cell* is one combination of values of the columns, with the number of rows that have it.
A *cluster* is all the rows of one id, which are resampled together.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.noise import distinct
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

# These names hold a space, so that no variable of a model can have them.
ID = "the id"  # the column of ids
BEFORE = "before "  # the prefix of the columns that hold the same id's previous period

# Roughly the memory for each number in a cell, including the copies that merging makes.
_BYTES_PER_NUMBER = 30.0


class Cells(NamedTuple):
    """A table of cells. Every array has the shape (cell,)."""

    columns: dict[str, Array]
    counts: Array
    lines: Array  # the line number, in the file, of each cell's first row


def _merge_equal(cells: Cells) -> tuple[Cells, Array]:
    """Return the cells with equal ones merged, and the new index of each old cell."""
    # Cells are compared bit by bit. Adding zero turns -0.0 into 0.0.
    floats = [column + 0.0 for column in cells.columns.values()]
    # `distinct` numbers the distinct combinations, and finds the first cell that has each one.
    new_indices, first_occurrences = distinct(floats, cells.counts.shape)
    merged = Cells(
        columns={name: column[first_occurrences] for name, column in cells.columns.items()},
        counts=np.bincount(new_indices, cells.counts),
        lines=cells.lines[first_occurrences],
    )
    return merged, new_indices


def concatenate_columns(tables: list[dict[str, Array]]) -> dict[str, Array]:
    """Return tables that have the same columns as one table, each below the last."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


class Tally:
    """The cells of the rows that have been added so far."""

    def __init__(self) -> None:
        self._parts: list[Cells] = []  # within a part, the cells are distinct

    @property
    def is_empty(self) -> bool:
        return not self._parts

    def add(self, columns: Mapping[str, Array], lines: Array) -> None:
        """Count one or more rows. Every array has the shape (row,)."""
        part, _ = _merge_equal(Cells(dict(columns), np.ones(len(lines)), lines))
        self._parts.append(part)

        # The first part is the result of the last merge. Merging again only when the later parts
        # together have more cells than it keeps the total work linear in the number of rows.
        first_size, *later_sizes = (len(part.counts) for part in self._parts)
        if sum(later_sizes) > first_size:
            numbers_per_cell = len(columns) + 2  # with its count and its line
            byte_count = _BYTES_PER_NUMBER * (first_size + sum(later_sizes)) * numbers_per_cell
            require_memory(
                byte_count, "counting these data", "use fewer rows, or round their values"
            )
            self._parts = [self.cells()]

    def cells(self) -> Cells:
        """Return the cells of all the rows, in order of first appearance."""
        stacked = Cells(
            columns=concatenate_columns([part.columns for part in self._parts]),
            counts=np.concatenate([part.counts for part in self._parts]),
            lines=np.concatenate([part.lines for part in self._parts]),
        )
        merged, _ = _merge_equal(stacked)
        return merged


class Clusters(NamedTuple):
    """A sparse table, which says that id `ids[k]` has `counts[k]` rows in cell `cells[k]`."""

    cells: Array
    ids: Array  # from 0, with no gaps
    counts: Array

    @property
    def size(self) -> int:
        """The number of ids."""
        return int(self.ids.max()) + 1

    def resample(self, random: np.random.Generator) -> Array:
        """Draw as many ids as there are, with replacement, and return each cell's count."""
        drawn_ids = random.integers(self.size, size=self.size)
        times_drawn = np.bincount(drawn_ids, minlength=self.size)
        return np.bincount(self.cells, self.counts * times_drawn[self.ids])

    def totals(self, by_cell: Array) -> Array:
        """Sum values of shape (cell, column) over each id's rows, to the shape (id, column)."""
        sums = [np.bincount(self.ids, self.counts * column[self.cells]) for column in by_cell.T]
        return np.column_stack(sums)


def split_off_ids(cells: Cells) -> tuple[Cells, Clusters | None]:
    """Return the cells merged across ids, and the clusters if there is a column of ids."""
    if ID not in cells.columns:
        return cells, None
    other_columns = {name: column for name, column in cells.columns.items() if name != ID}
    merged, new_indices = _merge_equal(cells._replace(columns=other_columns))
    _, ids = np.unique(cells.columns[ID], return_inverse=True)  # renumbered from 0, with no gaps
    return merged, Clusters(new_indices, ids, cells.counts)

"""Rows counted into cells of equal values, so that no later work grows with the data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.noise import distinct
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory

ID, BEFORE = "the id", "before "  # a cell's id, and the prefix of its previous period's columns


class Cells(NamedTuple):
    columns: dict[str, Array]
    counts: Array
    lines: Array  # of each one's first row

    def merged(self, without: str = "") -> tuple["Cells", Array]:
        """Also returns the new place of each."""
        columns = {name: column for name, column in self.columns.items() if name != without}
        if not len(self.counts):
            return self._replace(columns=columns), np.zeros(0, int)
        places, firsts = distinct([0.0 + x for x in columns.values()], self.counts.shape)
        kept = {name: column[firsts] for name, column in columns.items()}
        return Cells(kept, np.bincount(places, self.counts), self.lines[firsts]), places


class Tally:
    def __init__(self) -> None:
        self._parts: list[Cells] = []

    def add(self, columns: Mapping[str, Array], lines: Array) -> None:
        self._parts.append(Cells(dict(columns), np.ones(len(lines)), lines).merged()[0])
        first, *rest = (len(part.counts) for part in self._parts)
        if sum(rest) > first:
            size = 30.0 * (first + sum(rest)) * (len(columns) + 2)
            require_memory(size, "counting these data", "use fewer rows, or round their values")
            self._parts = [self.whole()]

    def whole(self) -> Cells:
        tables, counts, lines = zip(*self._parts, strict=True)
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return Cells(columns, np.concatenate(counts), np.concatenate(lines)).merged()[0]


class Clusters(NamedTuple):
    """How many rows each id has in each cell."""

    cells: Array
    ids: Array  # from 0
    counts: Array

    @property
    def size(self) -> int:
        return int(self.ids.max()) + 1

    def resampled(self, random: np.random.Generator) -> Array:
        """The cells' counts, among as many ids drawn with replacement."""
        times = np.bincount(random.integers(self.size, size=self.size), minlength=self.size)
        return np.bincount(self.cells, self.counts * times[self.ids])

    def totals(self, by_cell: Array) -> Array:
        """(id, column): sums over each id's rows."""
        weighted = (self.counts * column[self.cells] for column in by_cell.T)
        return np.column_stack([np.bincount(self.ids, column) for column in weighted])


def by_cluster(cells: Cells) -> tuple[Cells, Clusters | None]:
    if ID not in cells.columns:
        return cells, None
    merged, places = cells.merged(without=ID)
    ids = np.unique(cells.columns[ID], return_inverse=True)[1]
    return merged, Clusters(places, ids, cells.counts)

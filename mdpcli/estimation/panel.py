"""From rows of data to cells, each row with its previous period's where that is wanted."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.columns import Block, Columns
from mdpcli.estimation.tally import BEFORE, ID, Cells, Clusters, Tally, by_cluster

FOLLOWS = "follows"  # 1 in the cells that have a previous period

# Gives the columns to count. A row that does not count, and cannot be used, is NaN in one.
Encode = Callable[[Block], dict[str, Array]]


class Panel(NamedTuple):
    cells: Cells
    clusters: Clusters | None
    warnings: list[str]


class _OutOfOrder(Exception):
    pass


class _Linker:
    """Keeps only each id's latest row, which is enough while ids' periods come in order."""

    def __init__(self, columns: Columns) -> None:
        self._source, self._latest = columns.source, np.empty((0, 0))

    def previous(self, ids: Array, periods: Array, table: Array, lines: Array) -> Array:
        """For each row of the table, that of the same id's previous period; or NaN."""
        if not len(ids):
            return table
        ids, rows = ids.astype(np.int64), np.column_stack([periods, table])
        if (lacking := ids.max() + 1 - len(self._latest)) > 0:
            more = np.full((max(lacking, len(self._latest)), rows.shape[1]), np.nan)
            self._latest = np.vstack([self._latest.reshape(-1, rows.shape[1]), more])
        order = np.lexsort((periods, ids))
        ids, rows = ids[order], rows[order]
        is_first, before = np.append(True, ids[1:] != ids[:-1]), np.roll(rows, 1, axis=0)
        before[is_first] = self._latest[ids[is_first]]
        if (twice := before[:, 0] == rows[:, 0]).any():
            message = "this id has this period twice; keep one, or name the right `id` column"
            raise self._source.error(message, int(lines[order][twice].min()))
        if (before[:, 0] > rows[:, 0]).any():
            raise _OutOfOrder
        is_last = np.roll(is_first, -1)
        self._latest[ids[is_last]] = rows[is_last]
        found = np.empty_like(table)
        found[order] = np.where((before[:, 0] == rows[:, 0] - 1)[:, None], before[:, 1:], np.nan)
        return found


def _as_one(blocks: Iterable[Block]) -> Iterable[Block]:
    tables, counts, lines = zip(*blocks, strict=True)
    values = {role: np.concatenate([table[role] for table in tables]) for role in tables[0]}
    return [Block(values, np.concatenate(counts), np.concatenate(lines))]


def _counted(
    columns: Columns, blocks: Iterable[Block], encode: Encode, links: bool, by_id: bool
) -> Cells | None:
    tally, linker, is_empty = Tally(), _Linker(columns), True
    for block in blocks:
        found = encode(block)
        if links:
            ids, table = block.values.get("id", 0 * block.lines), np.column_stack([*found.values()])
            before = linker.previous(ids, block.values["period"], table, block.lines)
            follows = ~np.isnan(before).any(axis=1)
            earlier = zip(list(found), np.where(follows, before.T, 0.0), strict=True)
            found |= {BEFORE + name: column for name, column in earlier}
            found[FOLLOWS] = follows.astype(float)
        if by_id and "id" in block.values:
            found[ID] = block.values["id"]
        if block.counts.any():
            tally.add(
                {name: x[block.counts] for name, x in found.items()}, block.lines[block.counts]
            )
            is_empty = False
    return None if is_empty else tally.whole()


def read_panel(columns: Columns, encode: Encode, links: bool, by_id: bool) -> Panel:
    """Rows are kept in memory only if they are to be linked, and are out of order."""
    try:
        cells = _counted(columns, columns.blocks(), encode, links, by_id)
    except _OutOfOrder:
        cells = _counted(columns, _as_one(columns.blocks()), encode, links, by_id)
    dropped = f"{columns.dropped:,} row{'s' * (columns.dropped != 1)} with missing values"
    if cells is None:
        why = f", after dropping {dropped}" * bool(columns.dropped)
        raise columns.source.error(f"no row counts{why}; check the data, and `estimate.where`")
    warnings = columns.warnings + [f"dropped {dropped}"] * bool(columns.dropped)
    return Panel(*by_cluster(cells), warnings)

"""Turn rows of data into a panel of cells, and decide which rows a missing value rules out.

A *cell* is one combination of values, with the number of rows that have it. A likelihood needs
*complete* rows, which have every value. Moments keep a row that has any, since each moment uses
the rows that have its own columns.

Rows are read in *blocks*, with a column for each *role*: `id`, `period`, or a model's variable.
A *move* is the change of state from an id's previous period. *Clusters* count the cells by id.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.columns import Block, Columns
from mdpcli.estimation.linking import Linker, OutOfOrder
from mdpcli.estimation.tally import (
    BEFORE,
    ID,
    Cells,
    Clusters,
    Tally,
    concatenate_columns,
    split_off_ids,
)
from mdpcli.reporting.summaries import format_count

# The name of a column that is added if periods are linked and rows must be complete. It is 1 in
# the cells that have a complete previous period, and 0 in the others.
FOLLOWS = "follows"


class PanelDesign(NamedTuple):
    """What a kind of fit wants of the rows."""

    # Returns the columns to count, each of shape (row,). NaN marks what cannot be used.
    encode: Callable[[Block], dict[str, Array]]
    # Returns whether each row has the values that it needs in order to count.
    is_usable: Callable[[Block], Array]
    needs_complete_rows: bool  # whether a previous period is of use only if it has every value
    links_periods: bool  # whether each cell also holds its previous period's columns
    keeps_ids: bool  # whether to count by id too, for clustering or resampling


class Panel(NamedTuple):
    cells: Cells
    clusters: Clusters | None  # None if ids were not wanted, or the data have none
    warnings: list[str]


class _Counter:
    """One pass through the data, which counts the rows that are used and those that are lost."""

    def __init__(self, columns: Columns, design: PanelDesign, blocks: Iterable[Block]) -> None:
        self._design = design
        self._linker = Linker(columns.source)
        self.tally = Tally()
        self.dropped_row_count = 0
        self.dropped_move_count = 0
        for block in blocks:
            self._add(block)

    def _add(self, block: Block) -> None:
        # After a path ends, a simulation leaves its rows blank. They are not reported as dropped.
        is_observation = ~_is_blank(block)
        is_usable = self._design.is_usable(block) & is_observation
        # A row is undecided if a missing value left `estimate.where` neither true nor false.
        is_lost = block.is_undecided | (block.is_selected & ~is_usable)
        self.dropped_row_count += int(np.count_nonzero(is_lost & is_observation))

        # Uncounted rows stay in the block, as each may be the previous period of a counted row.
        is_counted = block.is_selected & is_usable
        block = block._replace(is_selected=is_counted)
        columns = self._design.encode(block)
        if self._design.links_periods:
            columns |= self._previous_period(block, columns)
        if self._design.keeps_ids and "id" in block.values:
            columns[ID] = block.values["id"]
        if is_counted.any():
            counted_columns = {name: column[is_counted] for name, column in columns.items()}
            self.tally.add(counted_columns, block.lines[is_counted])

    def _previous_period(self, block: Block, columns: dict[str, Array]) -> dict[str, Array]:
        """Return the `columns` as they were in each row's previous period, under new names."""
        values = np.column_stack(list(columns.values()))  # (row, column)
        previous = self._linker.previous(block, values)
        names = [BEFORE + name for name in columns]
        if not self._design.needs_complete_rows:
            return dict(zip(names, previous.values.T, strict=True))

        follows = ~np.isnan(previous.values).any(axis=1)
        is_lost = block.is_selected & previous.exists & ~follows
        self.dropped_move_count += int(np.count_nonzero(is_lost))
        # Rows without a usable previous period get zeros, which `FOLLOWS` marks as placeholders.
        previous_columns = np.where(follows, previous.values.T, 0.0)
        earlier = dict(zip(names, previous_columns, strict=True))
        earlier[FOLLOWS] = follows.astype(float)
        return earlier


def _is_blank(block: Block) -> Array:
    """Return whether each row lacks all of the model's variables.

    If only one variable is read, a row that lacks it counts as a missing value, and not as blank.
    """
    variables = [column for role, column in block.values.items() if role not in ("id", "period")]
    if len(variables) < 2:
        return np.zeros(len(block.lines), bool)
    return np.asarray(np.isnan(variables).all(axis=0))


def _as_one_block(blocks: list[Block]) -> Block:
    return Block(
        values=concatenate_columns([block.values for block in blocks]),
        is_selected=np.concatenate([block.is_selected for block in blocks]),
        is_undecided=np.concatenate([block.is_undecided for block in blocks]),
        lines=np.concatenate([block.lines for block in blocks]),
    )


def read_panel(columns: Columns, design: PanelDesign) -> Panel:
    """Read the data into cells.

    Rows are held in memory only if they are to be linked, and their periods are out of order.
    """
    try:
        counter = _Counter(columns, design, columns.blocks())
    except OutOfOrder:
        # Start again with all the rows in one block, since a block's rows may be in any order.
        whole_data = _as_one_block(list(columns.blocks()))
        counter = _Counter(columns, design, [whole_data])

    dropped_rows = f"{format_count(counter.dropped_row_count, 'row')} with missing values"
    if counter.tally.is_empty:
        cause = f", after dropping {dropped_rows}" if counter.dropped_row_count else ""
        raise columns.source.error(f"no row counts{cause}; check the data, and `estimate.where`")

    warnings = list(columns.warnings)
    if counter.dropped_row_count:
        warnings.append(f"dropped {dropped_rows}")
    if counter.dropped_move_count:
        warnings.append(
            f"left out {format_count(counter.dropped_move_count, 'move')} from a row that lacks a "
            "value, or has one that the model does not; the choice in the next row still counts"
        )
    cells, clusters = split_off_ids(counter.tally.cells())
    return Panel(cells, clusters, warnings)

"""Link each row of a panel to the row of the same id's previous period.

The data are read in *blocks* of consecutive rows. A block gives each id as a number from 0, and
has NaN where an id or a period is missing.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.columns import Block
from mdpcli.reading.observation_source import Source


class OutOfOrder(Exception):
    """An id's periods go back in time from one block to a later block."""


class Previous(NamedTuple):
    """The previous period of each row in a block."""

    exists: Array  # (row,): whether the data have a row for it
    values: Array  # (row, column): what that row holds, or NaN if there is none


class Linker:
    """Links blocks of rows as they come, and remembers only each id's latest row.

    Within a block, rows may be in any order. From one block to the next, an id's periods must
    rise, or else `OutOfOrder` is raised.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        # These hold NaN for an id that has not been seen.
        self._latest_periods = np.empty(0)  # (id,)
        self._latest_values = np.empty((0, 0))  # (id, column)

    def previous(self, block: Block, values: Array) -> Previous:
        """Return the previous period of each row, given the rows' `values` of shape (row, column).

        Without a column of ids, the rows are a single time series. A row that lacks its id or
        its period is linked to no other.
        """
        periods = block.values["period"]
        ids = block.values.get("id", np.zeros(len(periods)))
        previous = Previous(np.zeros(len(periods), bool), np.full(values.shape, np.nan))

        rows = np.flatnonzero(~np.isnan(ids) & ~np.isnan(periods))
        if len(rows) == 0:
            return previous
        rows = rows[np.lexsort((periods[rows], ids[rows]))]  # by id, and then by period
        ids = ids[rows].astype(np.int64)
        periods = periods[rows]
        values = values[rows]
        self._make_room(int(ids.max()) + 1, values.shape[1])

        # In this order, a row is preceded by the row above it, which `np.roll` moves down by one.
        # But an id's first row is preceded by the row that is remembered from earlier blocks.
        is_first_of_id = np.append(True, ids[1:] != ids[:-1])
        preceding_periods = np.roll(periods, 1)
        preceding_periods[is_first_of_id] = self._latest_periods[ids[is_first_of_id]]
        preceding_values = np.roll(values, 1, axis=0)
        preceding_values[is_first_of_id] = self._latest_values[ids[is_first_of_id]]

        is_repeated = preceding_periods == periods
        if is_repeated.any():
            message = "this id has this period twice; keep one, or name the right `id` column"
            raise self._source.error(message, int(block.lines[rows[is_repeated]].min()))
        if (preceding_periods > periods).any():
            raise OutOfOrder

        is_last_of_id = np.append(is_first_of_id[1:], True)
        self._latest_periods[ids[is_last_of_id]] = periods[is_last_of_id]
        self._latest_values[ids[is_last_of_id]] = values[is_last_of_id]

        follows = preceding_periods == periods - 1
        preceding_values[~follows] = np.nan
        previous.exists[rows] = follows
        previous.values[rows] = preceding_values
        return previous

    def _make_room(self, id_count: int, column_count: int) -> None:
        """Grow the memory to hold this many ids. It at least doubles, so it seldom grows."""
        capacity = len(self._latest_periods)
        if id_count <= capacity:
            return
        extra = max(id_count - capacity, capacity)
        self._latest_periods = np.append(self._latest_periods, np.full(extra, np.nan))
        # The reshape gives the initial empty array the right number of columns.
        old_values = self._latest_values.reshape(capacity, column_count)
        self._latest_values = np.vstack([old_values, np.full((extra, column_count), np.nan)])

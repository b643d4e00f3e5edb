"""Cutting clean rows into cells with array operations, exactly where `csv.reader` would.

`np.loadtxt` alone takes longer than all our reading, and treats spaces and blank rows otherwise.
"""

import csv
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array

_WIDEST_CELL = 256  # in bytes; every cell of a column is padded to the widest
_LF, _CR, _SPACE, _QUOTE = b'\n\r "'
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], "<u8")


class Grid(NamedTuple):
    """Where the cells are, by row and column."""

    content: bytes  # UTF-8, and then padding
    starts: Array
    lengths: Array
    lines: Array  # of each row, from 1
    line_count: int

    def is_narrow(self, columns: list[int]) -> bool:
        return all(self.lengths[:, at].max() <= _WIDEST_CELL for at in columns)

    def packed(self, columns: list[int], spare: int = 0) -> Array:
        """These columns' cells, row by row: each as 8-byte words, with `spare` or more zeros."""
        starts, lengths = (
            np.column_stack([part[:, at] for at in columns]).ravel()
            for part in (self.starts, self.lengths)
        )
        size = 8 * max(1, -(-(int(lengths.max()) + spare) // 8))
        kind = "<u8" if size == 8 else f"V{size}"
        windows = np.ndarray(len(self.content) - size, kind, self.content, strides=(1,))
        words: Array = windows[starts].view("<u8").reshape(len(starts), -1)
        masks = _FIRST_BYTES[np.clip(np.arange(size + 1)[:, None] - np.arange(0, size, 8), 0, 8)]
        words &= masks.take(lengths, axis=0)
        return words


def unpacked(words: Array) -> list[str]:
    cells = words.view(f"S{words.itemsize * words.shape[1]}").ravel().tolist()
    return b"\n".join(cells).decode().split("\n") if cells else []


def _past_spaces(chars: Array, starts: Array) -> None:
    cells = np.flatnonzero(chars[starts] == _SPACE)
    while len(cells):
        starts[cells] += 1
        cells = cells[chars[starts[cells]] == _SPACE]


def _all_rows_show(chars: Array, starts: Array, lengths: Array) -> bool:
    """Whether each row has a cell that starts with visible ASCII, and so is surely not blank."""
    shows = np.zeros(len(starts), bool)
    for at in range(starts.shape[1]):
        first = chars[starts[:, at]]
        shows |= (first > _SPACE) & (first < 127) & (lengths[:, at] > 0)
        if shows.all():
            return True
    return False


def cut(text: str, delimiter: str, width: int) -> Grid | None:
    """None unless all rows are as wide, and any quotes enclose whole cells within one line."""
    try:
        content = text.encode()
    except UnicodeError:
        return None
    if b"\0" in content:
        return None
    content += b"\n" * (not text.endswith(("\n", "\r"))) + bytes(2 * _WIDEST_CELL)
    chars = np.frombuffer(content, np.uint8)
    is_break, is_stop = (chars == _LF) | (chars == _CR), chars == ord(delimiter)
    quotes = 0
    if b'"' in content:
        is_quote = chars == _QUOTE
        quotes, is_inside = int(np.count_nonzero(is_quote)), np.logical_xor.accumulate(is_quote)
        if (is_inside & is_break).any():
            return None
        is_stop &= ~is_inside
    stops = np.flatnonzero(is_stop | is_break)
    starts, ends_row = np.append(-1, stops[:-1]), is_break.take(stops)
    starts += 1

    breaks = stops.compress(ends_row)
    lines = np.cumsum((chars[breaks] == _CR) | (chars[breaks - 1] != _CR), dtype=np.int32)
    line_count, spans = int(lines[-1]), np.diff(breaks, prepend=-1) - 1
    if not 0 < spans.max() < csv.field_size_limit():
        return None
    if not spans.all():  # empty lines, and the gap within CRLF
        kept = ~ends_row
        kept[ends_row] = spans > 0
        starts, stops, ends_row, lines = starts[kept], stops[kept], ends_row[kept], lines[spans > 0]
    count, rest = divmod(len(stops), len(lines))
    if rest or count < width or not ends_row[count - 1 :: count].all():
        return None

    if delimiter == " ":
        if (starts == stops).any():  # a run of spaces is one separator
            return None
    elif delimiter != "\t" and b" " in content:
        _past_spaces(chars, starts)
    lengths = stops - starts
    if quotes:
        is_quoted = (chars[starts] == _QUOTE) & (chars[stops - 1] == _QUOTE) & (lengths > 1)
        if 2 * np.count_nonzero(is_quoted) != quotes:
            return None
        starts += is_quoted
        lengths -= 2 * is_quoted
    grid = Grid(content, starts.reshape(-1, count), lengths.reshape(-1, count), lines, line_count)
    if grid.lengths[:, width:].any() or not _all_rows_show(chars, grid.starts, grid.lengths):
        return None
    return grid

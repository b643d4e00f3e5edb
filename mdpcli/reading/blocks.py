"""The rows below a header, a block at a time: quickly if it is clean, and otherwise tolerantly."""

import csv
import io
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import Any, TextIO

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.reading.cells import Labels, Numbers
from mdpcli.reading.clean_text import Grid, cut
from mdpcli.reading.headers import Header
from mdpcli.reading.packed_cells import LabelCache, packed_numbers

_LONGEST_LINE = 2**20
_CHARACTERS_AT_ONCE = 2**20
_FEWEST_CHARACTERS = 2**13  # that repay setting up the arrays
_ROWS_AT_ONCE = 512  # few enough that the garbage collector never sees them age

Block = tuple[dict[str, Array], Array]  # the columns, and the line of each row


def lines_of(text: TextIO) -> Iterator[str]:
    return iter(lambda: text.readline(_LONGEST_LINE), "")


class Pile:
    """Blocks put end to end as they come. Kept apart until the last, they would riddle the heap."""

    def __init__(self) -> None:
        self._columns: dict[str, tuple[bytearray, Any]] = {}
        self._lines = bytearray()

    def add(self, columns: Mapping[str, Array], lines: Array) -> None:
        for name, column in columns.items():
            content, _ = self._columns.setdefault(name, (bytearray(), column.dtype))
            content += np.ascontiguousarray(column).data
        self._lines += lines.data

    def whole(self) -> Block:
        columns = {name: np.frombuffer(*column) for name, column in self._columns.items()}
        return columns, np.frombuffer(self._lines, np.int32)


class BlockReader:
    """Both ways give the same columns, and leave the same in `numbers` and in the labels."""

    def __init__(
        self, header: Header, coding: Mapping[str, Labels | None], file: str, may_lack: bool = False
    ) -> None:
        self.numbers = Numbers(
            lambda message, name, line: InputError(message, name, file, line), may_lack
        )
        self._header, self._file = header, file
        self._line = header.line  # the last that has been read
        last = max(header.places.values())
        unnamed = (at for at, cell in enumerate(header.cells) if not cell.strip() and at > last)
        self._width = next(unnamed, len(header.cells))
        self._numeric = {name: header.places[name] for name in coding if coding[name] is None}
        # Columns that share labels are coded together, so that codes go row by row.
        self._coded = [
            (
                labels,
                LabelCache(labels),
                {n: header.places[n] for n in coding if coding[n] is labels},
            )
            for labels in {id(each): each for each in coding.values() if each is not None}.values()
        ]

    def blocks(self, start: str, text: TextIO) -> Iterator[Block]:
        """`start` is what has been read of the text already, below the header."""
        while part := start + text.read(_CHARACTERS_AT_ONCE) + text.readline(_LONGEST_LINE):
            start, is_long = "", len(part) >= _FEWEST_CHARACTERS
            grid = cut(part, self._header.delimiter, self._width) if is_long else None
            if block := (grid and self._quickly(grid)) or self._tolerantly(part, text):
                yield block

    def _quickly(self, grid: Grid) -> Block | None:
        if not grid.is_narrow(list(self._header.places.values())):
            return None
        columns, lines = {}, grid.lines + self._line
        try:
            for name, at in self._numeric.items():
                cells = grid.packed([at], spare=1)
                columns[name] = packed_numbers(self.numbers, self._heading(at), cells, lines)
        except InputError:  # of several mistakes, the tolerant way chooses which to name
            return None
        for _, cache, places in self._coded:
            codes = cache.codes(grid.packed(list(places.values())))
            columns.update(zip(places, codes.reshape(len(lines), -1).T.copy(), strict=True))
        self._line += grid.line_count
        return columns, lines

    def _tolerantly(self, part: str, rest: TextIO) -> Block | None:
        """A quoted cell may run on into the `rest`."""
        own, delimiter = list(lines_of(io.StringIO(part, newline=""))), self._header.delimiter
        reader = csv.reader(
            chain(own, lines_of(rest)), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        pile = Pile()
        while reader.line_num < len(own):
            rows, lines = self._rows(reader, len(own))
            if rows:
                pile.add(self._columns(rows, lines), lines)
        self._line += reader.line_num
        columns, lines = pile.whole()
        return (columns, lines) if len(lines) else None

    def _rows(self, reader: Any, last: int) -> tuple[list[list[str]], Array]:
        """A batch of rows that are not blank, each as wide as the header, and their lines."""
        rows, lines, width = [], [], self._width
        for row in islice(reader, _ROWS_AT_ONCE):
            if len(row) != width and "".join(row[width:]).strip():
                message = (
                    f"this row has {len(row)} values for {width} columns; a number or label "
                    "that contains the separator needs quotes"
                )
                raise InputError(message, file=self._file, line=self._line + reader.line_num)
            if row and (row[0].strip() or "".join(row).strip()):
                rows.append(row if len(row) == width else (row + [""] * width)[:width])
                lines.append(reader.line_num)
            if reader.line_num >= last:
                break
        return rows, np.array(lines, np.int32) + self._line

    def _columns(self, rows: list[list[str]], lines: Array) -> dict[str, Array]:
        cells = list(zip(*rows, strict=True))
        columns = {
            name: self.numbers.read(self._heading(at), cells[at], lines)
            for name, at in self._numeric.items()
        }
        for labels, _, places in self._coded:
            by_row = zip(*(cells[at] for at in places.values()), strict=True)
            codes = labels.codes(chain.from_iterable(by_row))
            columns.update(zip(places, codes.reshape(len(rows), -1).T, strict=True))
        return columns

    def _heading(self, at: int) -> str:
        return self._header.cells[at].strip()

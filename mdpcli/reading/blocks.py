"""Turn the rows below a table's header into columns, a block of rows at a time.

The text comes in *parts*, which are runs of whole lines in UTF-8, and each part gives one block.
There are two ways to read a part. The *tolerant* way uses `csv.reader`, and copes with anything.
The *quick* way uses pyarrow, and is taken for the clean parts of a large file. Both give the same
columns, the same codes for labels, and the same errors.

A part is *clean* if it is regular enough for pyarrow to cut it into the same cells. A *label* is a
cell that is kept as text, such as a state's name. A `Labels` gives each distinct label an integer
*code*, in order of first appearance. A *place* is the index of a cell within its row.
"""

import csv
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import thread_count
from mdpcli.errors import InputError
from mdpcli.reading import arrow_csv
from mdpcli.reading.arrow_csv import KnownLabels, Layout, ParsedPart, TextColumn
from mdpcli.reading.cells import UNKNOWN, Labels, NumberReader
from mdpcli.reading.headers import Header
from mdpcli.reading.text_parts import skips_padding, split_lines

# A file counts as large once it has a part of this size. Below that, the tolerant way takes less
# time than importing pyarrow does.
MIN_LARGE_PART_BYTES = 2_000_000

# More threads would gain little, since the main thread alone assigns the codes of labels, and each
# thread holds a part in memory. The number is a rule of thumb.
_MAX_THREADS = 4

# The tolerant way makes a Python list of each row. In batches this small, the lists are freed
# before the garbage collector moves them to an older generation.
_ROWS_AT_ONCE = 512


class Block(NamedTuple):
    """Some rows of a table. A column holds numbers (float64) or the codes of labels (int32)."""

    columns: dict[str, Array]
    lines: Array  # The line of each row in the file, as int32.


class BlockJoiner:
    """Join blocks end to end as they come, since keeping them all would fragment the heap.

    Room is made at the start for a few more than `expected_rows`, which may be an estimate. If
    that is not enough, everything is copied to larger arrays.
    """

    def __init__(self, expected_rows: int) -> None:
        self._columns: dict[str, Array] = {}
        spare_rows = expected_rows // 10
        self._lines: Array = np.empty(expected_rows + spare_rows, np.int32)
        self._row_count = 0

    def add(self, block: Block) -> None:
        start = self._row_count
        stop = start + len(block.lines)
        if stop > len(self._lines):
            self._enlarge(max(stop, 2 * len(self._lines)))
        self._lines[start:stop] = block.lines
        for name, column in block.columns.items():
            if name not in self._columns:
                self._columns[name] = np.empty(len(self._lines), column.dtype)
            self._columns[name][start:stop] = column
        self._row_count = stop

    def _enlarge(self, capacity: int) -> None:
        def enlarged(array: Array) -> Array:
            copy = np.empty(capacity, array.dtype)
            copy[: self._row_count] = array[: self._row_count]
            return copy

        self._lines = enlarged(self._lines)
        for name, column in self._columns.items():
            self._columns[name] = enlarged(column)

    def joined(self) -> Block:
        """Return all the rows that have been added, as one block."""
        columns = {name: column[: self._row_count] for name, column in self._columns.items()}
        return Block(columns, self._lines[: self._row_count])


class _LabelGroup(NamedTuple):
    """Columns that share their labels, as `state` and `next_state` do."""

    labels: Labels
    places: dict[str, int]  # The index of each column's cell within a row.
    known: KnownLabels  # Those of the labels that the quick way can find most quickly.


class _Part(NamedTuple):
    """A part, with pyarrow's work on it if the file is large."""

    text: bytes
    parsing: Future[ParsedPart | None] | None


class _LineSupply:
    """The lines of one part, followed by those of later parts if a quoted cell runs on."""

    def __init__(self, text: bytes, later_parts: Iterator[_Part]) -> None:
        self._first_lines = split_lines(text)
        self._later_parts = later_parts
        self.count = len(self._first_lines)  # The lines in all the parts begun so far.

    def __iter__(self) -> Iterator[str]:
        return chain(self._first_lines, self._later_lines())

    def _later_lines(self) -> Iterator[str]:
        for part in self._later_parts:
            lines = split_lines(part.text)
            self.count += len(lines)
            yield from lines


def _group_by_labels(coding: Mapping[str, Labels | None], header: Header) -> list[_LabelGroup]:
    """Group the columns of labels by the `Labels` object that they share."""
    groups: dict[int, _LabelGroup] = {}
    for name, labels in coding.items():
        if labels is not None:
            group = groups.setdefault(id(labels), _LabelGroup(labels, {}, KnownLabels()))
            group.places[name] = header.places[name]
    return list(groups.values())


def _code_labels(group: _LabelGroup, columns: list[TextColumn]) -> list[Array]:
    """Return the codes of each column. New labels are numbered as they appear, row by row."""
    distinct_codes = [_look_up(group, column) for column in columns]
    if any(UNKNOWN in codes for codes in distinct_codes):
        _add_new_labels(group.labels, columns, distinct_codes)
        distinct_codes = [_look_up(group, column) for column in columns]
    return [
        codes.take(column.indices) for column, codes in zip(columns, distinct_codes, strict=True)
    ]


def _look_up(group: _LabelGroup, column: TextColumn) -> Array:
    """Return the code of each of a column's distinct cells, or `UNKNOWN` for a new label."""
    codes = group.known.look_up(column)
    missed = np.flatnonzero(codes == UNKNOWN)
    codes[missed] = group.labels.look_up(column.distinct_at(missed))
    found = missed[codes[missed] != UNKNOWN]
    group.known.add(column, found, codes[found])
    return codes


def _add_new_labels(labels: Labels, columns: list[TextColumn], distinct_codes: list[Array]) -> None:
    """Give the `UNKNOWN` cells codes, in the order in which the tolerant way would meet them."""
    new_cells: list[str] = []
    positions: list[int] = []  # Of each new cell's first appearance, counting row by row.
    for column_number, column in enumerate(columns):
        new_indices = np.flatnonzero(distinct_codes[column_number] == UNKNOWN)
        if len(new_indices) > 0:
            new_cells += column.distinct_at(new_indices)
            first_rows = column.first_rows()[new_indices]
            positions += (first_rows * len(columns) + column_number).tolist()
    new_cells_in_order = [new_cells[index] for index in np.argsort(positions).tolist()]
    labels.codes(new_cells_in_order)  # Called for its effect, which is to add them to `labels`.


class BlockReader:
    """A reader of the rows below one header.

    `coding` names the columns to read. It gives the `Labels` that code a column, or None for a
    column of numbers. If `allows_missing`, a missing number is NaN and not an error.
    """

    def __init__(
        self, header: Header, coding: Mapping[str, Labels | None], file: str, allows_missing: bool
    ) -> None:
        self.numbers = NumberReader(file, allows_missing)
        self._header = header
        self._file = file
        self._last_line = header.line  # The last line that has been read.
        self._label_groups = _group_by_labels(coding, header)
        self._number_places = {name: header.places[name] for name in coding if coding[name] is None}
        self._layout = Layout(
            header.delimiter,
            header.width,
            number_places=list(self._number_places.values()),
            label_places=[header.places[name] for name in coding if coding[name] is not None],
            allows_missing=allows_missing,
        )

    def blocks(self, texts: Iterator[bytes]) -> Iterator[Block]:
        """Yield the rows of the parts below the header. No block is empty."""
        parts = self._parse_ahead(texts)
        for part in parts:
            parsed = part.parsing.result() if part.parsing else None
            block = self._read_quickly(parsed) if parsed else None
            if block is None:
                block = self._read_tolerantly(part.text, parts)
            if block is not None:
                yield block

    def _parse_ahead(self, texts: Iterator[bytes]) -> Iterator[_Part]:
        """Yield the parts in order. Once the file proves large, threads parse them in advance."""
        for text in texts:
            is_large = len(text) >= MIN_LARGE_PART_BYTES
            # With no column to read, pyarrow could not even count the rows.
            if is_large and self._header.places and arrow_csv.is_available():
                yield from self._parse_on_threads(chain([text], texts))
                return
            yield _Part(text, parsing=None)

    def _parse_on_threads(self, texts: Iterator[bytes]) -> Iterator[_Part]:
        threads = min(thread_count(), _MAX_THREADS)
        waiting: deque[_Part] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for text in texts:
                marks = frozenset(self.numbers.decimal_marks)
                parsing = pool.submit(arrow_csv.parse_part, text, self._layout, marks)
                waiting.append(_Part(text, parsing))
                if len(waiting) > threads:
                    yield waiting.popleft()
            yield from waiting

    def _heading(self, place: int) -> str:
        return self._header.cells[place].strip()

    def _read_quickly(self, parsed: ParsedPart) -> Block | None:
        """Return the block that pyarrow has parsed, or None if one of its numbers is faulty."""
        lines = parsed.lines + self._last_line
        columns = {}
        try:
            for name, place in self._number_places.items():
                columns[name] = self._parsed_numbers(parsed, place, lines)
        except InputError:
            # Let the tolerant way read this part, so that both ways report the same mistake.
            return None
        for group in self._label_groups:
            codes = _code_labels(group, [parsed.texts[place] for place in group.places.values()])
            columns.update(zip(group.places, codes, strict=True))
        self._last_line += parsed.line_count
        return Block(columns, lines)

    def _parsed_numbers(self, parsed: ParsedPart, place: int, lines: Array) -> Array:
        """Return one column of numbers, and note what its spelling shows of the decimal mark."""
        if place not in parsed.texts:
            return parsed.numbers[place]
        text = parsed.texts[place]
        first_lines = lines[text.first_rows()]
        if place in parsed.numbers:
            self.numbers.note_marks(self._heading(place), text.distinct(), first_lines)
            return parsed.numbers[place]
        distinct_numbers = self.numbers.read(self._heading(place), text.distinct(), first_lines)
        return np.asarray(distinct_numbers[text.indices])

    def _read_tolerantly(self, text: bytes, later_parts: Iterator[_Part]) -> Block | None:
        """Return the rows of a part, or None if all are blank.

        If a quoted cell runs on into the next part, that part is read too.
        """
        supply = _LineSupply(text, later_parts)
        delimiter = self._header.delimiter
        reader = csv.reader(supply, delimiter=delimiter, skipinitialspace=skips_padding(delimiter))
        joiner = BlockJoiner(supply.count)
        while reader.line_num < supply.count:
            rows, lines = self._next_rows(reader, supply)
            if rows:
                joiner.add(Block(self._to_columns(rows, lines), lines))
        self._last_line += reader.line_num
        block = joiner.joined()
        return block if len(block.lines) > 0 else None

    def _next_rows(self, reader: Any, supply: _LineSupply) -> tuple[list[list[str]], Array]:
        """Return a batch of rows that are not blank, each as wide as the header, and their lines.

        `reader` is a `csv.reader` of the supply.
        """
        width = self._layout.width
        rows = []
        lines = []
        for row in islice(reader, _ROWS_AT_ONCE):
            if len(row) != width:
                row = self._fit_to_header(row, self._last_line + reader.line_num)
            # Skip blank rows. Testing the first cell nearly always spares joining all the cells.
            if row[0].strip() or "".join(row).strip():
                rows.append(row)
                lines.append(reader.line_num)
            if reader.line_num >= supply.count:
                break
        return rows, np.array(lines, np.int32) + self._last_line

    def _fit_to_header(self, row: list[str], line: int) -> list[str]:
        """Return a short row padded with blanks, or a long one without its surplus blanks."""
        width = self._layout.width
        if "".join(row[width:]).strip():
            message = (
                f"this row has {len(row)} values for {width} columns; a number or label "
                "that contains the separator needs quotes"
            )
            raise InputError(message, file=self._file, line=line)
        padded = row + [""] * width
        return padded[:width]

    def _to_columns(self, rows: list[list[str]], lines: Array) -> dict[str, Array]:
        cells_by_place = list(zip(*rows, strict=True))
        columns = {}
        for name, place in self._number_places.items():
            columns[name] = self.numbers.read(self._heading(place), cells_by_place[place], lines)
        for labels, places, _known in self._label_groups:
            # The group's cells are coded row by row, so that codes follow the order of the file.
            group_cells = [cells_by_place[place] for place in places.values()]
            cells_row_by_row = chain.from_iterable(zip(*group_cells, strict=True))
            codes = labels.codes(cells_row_by_row)
            codes_by_column = codes.reshape(len(rows), len(places)).T
            columns.update(zip(places, codes_by_column, strict=True))
        return columns

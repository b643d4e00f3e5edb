"""Parse clean rows of delimited text with pyarrow, many times faster than `csv.reader` does.

The text comes in *parts*, which are runs of whole lines in UTF-8. A part is *clean* if pyarrow is
sure to cut it into the same rows and cells as the tolerant reader in `blocks.py`: all rows have
the same number of cells, no row consists of blank cells, and no cell spans lines. `parse_part`
returns None for any other part, and the tolerant reader then takes over.

Parsing keeps no state, so several parts can be parsed at once, on different threads.

A *place* is the index of a cell within its row. *Padding* is the spaces at the start of a cell, as
in `a, b`. The *decimal mark* is the point or comma before a number's fraction.
"""

import codecs
import csv
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.reading.cells import MISSING, UNKNOWN
from mdpcli.reading.text_parts import skips_padding, split_cells

_LINE_FEED = ord("\n")
_CARRIAGE_RETURN = ord("\r")
_SPACE = ord(" ")
_QUOTE = ord('"')
_LAST_VISIBLE = ord("~")
_LINE_BREAK = re.compile(rb"[\r\n]")
_FILLED_LINE = re.compile(rb"[^\r\n]+")

# `MISSING` has the ways to write a missing value, in lower case. pyarrow's matching is sensitive to
# case, so the usual capitals are listed too. A column with any other spelling is read as text,
# which is slower but gives the same result.
_MISSING_SPELLINGS = ["NaN", *MISSING, *map(str.upper, MISSING), *map(str.title, MISSING)]

# For each search, pyarrow first hashes all the known labels. That takes about this many times less
# for a label than finding one in a large Python dict, whose strings are scattered over memory.
_MAX_KNOWN_LABELS_FOR_A_CELL = 10


class Layout(NamedTuple):
    """What the header says of the rows. A place is the index of a cell within its row."""

    delimiter: str
    width: int  # Any cells beyond this many must be blank.
    number_places: list[int]
    label_places: list[int]
    allows_missing: bool  # Whether a number may be blank, or spelt like `NA`.


class TextColumn(NamedTuple):
    """A column of text, in which row i holds the distinct cell number `indices[i]`."""

    dictionary: Any  # The distinct cells, as a pyarrow array.
    indices: Array

    def distinct(self) -> list[str]:
        """Return the distinct cells."""
        cells: list[str] = self.dictionary.to_pylist()
        return cells

    def distinct_at(self, indices: Array) -> list[str]:
        """Return the distinct cells that have these indices."""
        cells: list[str] = self.dictionary.take(_from_indices(indices)).to_pylist()
        return cells

    def first_rows(self) -> Array:
        """Return the row at which each of the distinct cells first appears."""
        row_count = len(self.indices)
        first_rows = np.full(len(self.dictionary), row_count)
        np.minimum.at(first_rows, self.indices, np.arange(row_count))
        return first_rows


class KnownLabels:
    """The codes of some labels that earlier parts had, in a form that pyarrow can search.

    A column such as `next_state` may have most of the labels in every part. This finds their codes
    without making a Python string of each.
    """

    def __init__(self) -> None:
        self._cells: Any = None  # A pyarrow array, once there are any.
        self._codes: Array = np.empty(0, np.int32)

    def look_up(self, column: TextColumn) -> Array:
        """Return the code of each distinct cell, or `UNKNOWN` if it must be looked up elsewhere."""
        import pyarrow.compute

        codes = np.full(len(column.dictionary), UNKNOWN, np.int32)
        if self._cells is not None and self._is_worth_searching(column):
            positions = pyarrow.compute.index_in(column.dictionary, self._cells)
            is_known = _is_present(positions)
            codes[is_known] = self._codes[_view_values(positions, np.int32)[is_known]]
        return codes

    def add(self, column: TextColumn, indices: Array, codes: Array) -> None:
        """Remember the codes of the distinct cells with these indices, which were unknown."""
        import pyarrow

        if len(indices) == 0 or not self._is_worth_searching(column):
            return
        cells = column.dictionary.take(_from_indices(indices))
        self._cells = cells if self._cells is None else pyarrow.concat_arrays([self._cells, cells])
        self._codes = np.append(self._codes, codes)

    def _is_worth_searching(self, column: TextColumn) -> bool:
        return len(self._codes) <= _MAX_KNOWN_LABELS_FOR_A_CELL * len(column.dictionary)


class ParsedPart(NamedTuple):
    """The columns of a clean part, keyed by their places.

    A column of numbers is in `numbers` if pyarrow could convert it. It is in `texts` if pyarrow
    could not, and also if its spelling is needed to settle the file's decimal mark.
    """

    numbers: dict[int, Array]
    texts: dict[int, TextColumn]
    lines: Array  # The line of each row, counted from 1 within the part.
    line_count: int  # Empty lines included.


@cache
def is_available() -> bool:
    """Import pyarrow, and return whether that worked."""
    try:
        import pyarrow.compute
        import pyarrow.csv  # noqa: F401
    except ImportError:
        return False
    return True


def _as_array(part: bytes) -> Array:
    return np.frombuffer(part, np.uint8)


def _may_have_long_line(part: bytes) -> bool:
    """Return whether a line may be long enough to hold a cell that `csv.reader` refuses."""
    # Cut the part into windows of half the longest cell allowed. A line longer than that cell would
    # cover a whole window, which would then have no line break.
    window = csv.field_size_limit() // 2
    starts = range(0, len(part) - window, window)
    return not all(_LINE_BREAK.search(part, start, start + window) for start in starts)


def _find_cell_starts(chars: Array, delimiter: str) -> Array:
    """Return whether each character is the first of its line, or follows a delimiter."""
    previous = chars[:-1]
    is_start = np.ones(len(chars), bool)
    np.equal(previous, ord(delimiter), out=is_start[1:])
    is_start[1:] |= previous == _LINE_FEED
    is_start[1:] |= previous == _CARRIAGE_RETURN
    return is_start


def _may_have_padding(part: bytes, delimiter: str) -> bool:
    """Return whether a space starts a line or follows a delimiter, in quotes or not."""
    if not skips_padding(delimiter) or b" " not in part:
        return False
    chars = _as_array(part)
    before_spaces = chars[np.flatnonzero(chars[1:] == _SPACE)].tobytes()
    ends_of_cells = (ord(delimiter), _LINE_FEED, _CARRIAGE_RETURN)
    return part.startswith(b" ") or any(end in before_spaces for end in ends_of_cells)


def _remove_padding(part: bytes, delimiter: str) -> bytes | None:
    """Return the part without the spaces that start its cells, which pyarrow would keep.

    Return None if a stray quote makes it unclear which spaces are inside quoted cells.
    """
    if not _may_have_padding(part, delimiter):
        return part
    chars = _as_array(part)
    is_padding = _find_cell_starts(chars, delimiter) & (chars == _SPACE)

    # True where an odd number of quotes has been seen: from an opening quote up to its closing one.
    is_quoted = np.logical_xor.accumulate(chars == _QUOTE)
    is_padding &= ~is_quoted
    # Extend each run of padding by one space at a time.
    run_ends = np.flatnonzero(is_padding)
    while len(run_ends) > 0:
        following = run_ends[run_ends < len(chars) - 1] + 1
        run_ends = following[chars[following] == _SPACE]
        is_padding[run_ends] = True

    chars = chars[~is_padding]
    is_opening_quote = (chars == _QUOTE) & is_quoted[~is_padding]
    if (is_opening_quote & ~_find_cell_starts(chars, delimiter)).any():
        return None
    # Removing the spaces from CR, spaces, LF would turn two line breaks into a single CRLF.
    unpadded: bytes = chars.tobytes()
    return unpadded if _count_lines(unpadded) == _count_lines(part) else None


def _ends_inside_quotes(part: bytes, delimiter: str) -> bool:
    """Return whether the last row may open a quote that only a later part closes."""
    if b'"' not in part:
        return False
    ending = part[-csv.field_size_limit() :].rstrip(b"\r\n")
    start = max(ending.rfind(b"\n"), ending.rfind(b"\r")) + 1
    last_line = ending[start:].decode(errors="replace")
    try:
        next(csv.reader([last_line], delimiter=delimiter, strict=True))
    except csv.Error:
        return True
    return False


def _find_line_ends(part: bytes) -> Array:
    """Return whether each character is the last of its line."""
    chars = _as_array(part)
    is_end: Array = chars == _LINE_FEED
    if b"\r" in part:
        returns = np.flatnonzero(chars[:-1] == _CARRIAGE_RETURN)
        is_end[returns] = chars[returns + 1] != _LINE_FEED
    is_end[-1:] = True  # The last line may have no line break. A slice allows for an empty part.
    return is_end


def _count_lines(part: bytes) -> int:
    return int(np.count_nonzero(_find_line_ends(part)))


def _find_filled_lines(part: bytes) -> Array:
    """Return the numbers, counted from 1, of the lines that are not empty."""
    first_chars = _as_array(part)[_find_line_starts(part)]
    is_filled = (first_chars != _LINE_FEED) & (first_chars != _CARRIAGE_RETURN)
    return np.flatnonzero(is_filled).astype(np.int32) + 1


def _find_line_starts(part: bytes) -> Array:
    """Return the position of the first character of each line."""
    ends = np.flatnonzero(_find_line_ends(part))
    return np.append(0, ends[:-1] + 1)


def _count_visible_lines(part: bytes, delimiter: str) -> int:
    """Count the lines that have visible ASCII in some cell, and so are surely not blank rows."""
    chars = _as_array(part)
    is_visible = (chars > _SPACE) & (chars <= _LAST_VISIBLE)
    is_visible &= (chars != ord(delimiter)) & (chars != _QUOTE)
    line_has_visible = np.logical_or.reduceat(is_visible, _find_line_starts(part))
    return int(np.count_nonzero(line_has_visible))


def _read_columns(
    part: bytes, layout: Layout, cell_count: int, types: Mapping[int, Any], decimal_mark: str
) -> dict[int, Any] | None:
    """Return a pyarrow array for each place in `types`, or None if pyarrow refuses the part."""
    import pyarrow
    import pyarrow.csv

    names = [str(place) for place in range(cell_count)]
    read_options = pyarrow.csv.ReadOptions(
        column_names=names, use_threads=False, block_size=len(part) + 1
    )
    convert_options = pyarrow.csv.ConvertOptions(
        column_types={names[place]: kind for place, kind in types.items()},
        include_columns=[names[place] for place in types],
        null_values=_MISSING_SPELLINGS if layout.allows_missing else [],
        decimal_point=decimal_mark,
        check_utf8=False,  # Every part has been checked already.
    )
    parse_options = pyarrow.csv.ParseOptions(delimiter=layout.delimiter)
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(part), read_options, parse_options, convert_options
        )
    except pyarrow.ArrowInvalid:
        return None
    columns = {}
    for place, column in zip(types, table.columns, strict=True):
        columns[place] = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return columns


def _view_values(array: Any, dtype: type) -> Array:
    """Return a NumPy view of a pyarrow array. Its own `to_numpy` would import pandas."""
    _validity, values = array.buffers()
    return np.frombuffer(values, dtype)[array.offset : array.offset + len(array)]


def _from_indices(indices: Array) -> Any:
    """Return a pyarrow array of some indices. `pyarrow.array` would import pandas."""
    import pyarrow

    values = pyarrow.py_buffer(np.ascontiguousarray(indices, np.int64))
    return pyarrow.Array.from_buffers(pyarrow.int64(), len(indices), [None, values])


def _is_present(array: Any) -> Array:
    """Return whether each value of a pyarrow array is present, and not missing."""
    if array.null_count == 0:
        return np.ones(len(array), bool)
    validity, _values = array.buffers()
    # pyarrow keeps one bit for each value, which is 0 if the value is missing.
    bits = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)


def _to_numbers(array: Any) -> Array | None:
    """Convert a pyarrow array of floats to NumPy, with NaN for a missing value.

    Return None if pyarrow parsed some cell's text as NaN. It accepts more spellings of NaN than
    Python does, so such a column must be read again as text.
    """
    numbers = _view_values(array, np.float64)
    if array.null_count > 0:
        numbers = np.where(_is_present(array), numbers, np.nan)
    if np.count_nonzero(np.isnan(numbers)) > array.null_count:
        return None
    return numbers


def _parse_cells(
    part: bytes, layout: Layout, cell_count: int, decimal_marks: frozenset[str]
) -> tuple[dict[int, Array], dict[int, TextColumn]] | None:
    """Return the `numbers` and `texts` of a `ParsedPart`, or None if rows differ in length."""
    import pyarrow

    text_type = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    text_places = [*layout.label_places, *range(layout.width, cell_count)]
    text_types = dict.fromkeys(text_places, text_type)
    number_types = dict.fromkeys(layout.number_places, pyarrow.float64())
    mark = "," if decimal_marks == {","} else "."

    numbers = {}
    arrays = _read_columns(part, layout, cell_count, text_types | number_types, mark)
    if arrays is None:  # Perhaps only because a number is spelt like `1/3`.
        arrays = {}
    else:
        for place in layout.number_places:
            column = _to_numbers(arrays.pop(place))
            if column is not None:
                numbers[place] = column

    # Read again, as text, each column that is still lacking. If this part has a decimal mark that
    # no earlier part has confirmed, the caller needs the text of every column of numbers too.
    is_mark_in_doubt = mark not in decimal_marks and mark.encode() in part
    lacking = [place for place in text_places if place not in arrays]
    lacking += [place for place in number_types if is_mark_in_doubt or place not in numbers]
    if lacking:
        lacking_types = dict.fromkeys(lacking, text_type)
        reread_arrays = _read_columns(part, layout, cell_count, lacking_types, mark)
        if reread_arrays is None:
            return None
        arrays |= reread_arrays

    texts = {}
    for place, array in arrays.items():
        indices = _view_values(array.indices, np.int32)
        texts[place] = TextColumn(array.dictionary, indices)
    return numbers, texts


def _count_cells(part: bytes, delimiter: str) -> int:
    """Count the cells of the first row, or return 0 if there is no row."""
    first_row = _FILLED_LINE.search(part)
    if first_row is None:
        return 0
    return len(split_cells(first_row.group().decode(), delimiter))


def _count_rows(numbers: Mapping[int, Array], texts: Mapping[int, TextColumn]) -> int:
    """Return the length that all the columns have."""
    lengths = [len(column) for column in numbers.values()]
    lengths += [len(column.indices) for column in texts.values()]
    return max(lengths)


def parse_part(part: bytes, layout: Layout, decimal_marks: frozenset[str]) -> ParsedPart | None:
    """Return the columns of a part, or None if the part is not clean.

    `decimal_marks` are the marks that earlier parts have shown to be decimal.
    """
    if b"\0" in part or _may_have_long_line(part):
        return None
    text = _remove_padding(part, layout.delimiter)
    # pyarrow would drop a byte-order mark, which in the middle of a file belongs to a cell.
    if text is None or text.startswith(codecs.BOM_UTF8):
        return None
    cell_count = _count_cells(text, layout.delimiter)
    if cell_count < layout.width or _ends_inside_quotes(text, layout.delimiter):
        return None

    cells = _parse_cells(text, layout, cell_count, decimal_marks)
    if cells is None:
        return None
    numbers, texts = cells
    for place in range(layout.width, cell_count):
        text_beyond_header = "".join(texts[place].distinct())
        if text_beyond_header.strip():
            return None

    row_count = _count_rows(numbers, texts)
    line_count = _count_lines(text)
    if row_count == line_count:
        lines = np.arange(1, row_count + 1, dtype=np.int32)
    else:
        lines = _find_filled_lines(text)
    if len(lines) != row_count:  # A quoted cell spans lines.
        return None

    # A clean part has no blank rows. If some column has a number in every row, that is certain, and
    # the slower look at the text is not needed.
    all_have_a_number = any(not np.isnan(column).any() for column in numbers.values())
    if not all_have_a_number and _count_visible_lines(text, layout.delimiter) != row_count:
        return None
    return ParsedPart(numbers, texts, lines, line_count)

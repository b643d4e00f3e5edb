"""Read a vector or a matrix that is laid out as plain numbers, in a CSV or a workbook.

No header is needed. A title above the numbers and notes below them are passed over, and so are a
row of column labels and a column of row labels, as pandas and R write them:

    Transition probabilities
    ,good,bad
    good,0.9,0.1
    bad,0.2,0.8

The *corner* is the header's first cell, above the row labels. A *place* is the index of a cell
within its row. A *part* is a run of whole lines, as bytes. A note is *marked* if it starts like
`Source:` or `# `. A cell is *meant as a number* if it is one, or stands for one as `n/a` does.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.reading.cells import NumberReader, clean_label
from mdpcli.reading.headers import MAX_LINES_TO_HEADER, matching_places
from mdpcli.reading.notes import is_marked_note, is_meant_as_number
from mdpcli.reading.table_files import TableFile, open_table
from mdpcli.reading.tables.labels import find_labels
from mdpcli.reading.text_parts import split_cells, split_lines

# In order of preference. A comma comes late, as it may be a decimal mark.
_DELIMITERS = ";\t|, "
_PLAIN_NUMBER = re.compile(r"[+\-−]?(inf|[\d.,/]+(e[+-]?\d+)?\s?%?)", re.IGNORECASE)

# Each cell is a Python string for a while. At worst, a cell of two bytes then takes about sixty.
_MEMORY_FOR_A_BYTE = 30


class LabelledMatrix(NamedTuple):
    """The numbers of a file, with its labels. A list of labels is empty if the file has none."""

    values: Array  # Shaped (rows, columns).
    row_labels: list[str]
    column_labels: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]  # Without surrounding spaces, and without the blank cells at the end.

    @property
    def has_number(self) -> bool:
        return any(map(is_meant_as_number, self.cells)) and not is_marked_note(self.cells)


def _find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that cuts the first lines into the most numbers."""

    def count_numbers(delimiter: str) -> int:
        count = 0
        for line in lines[:MAX_LINES_TO_HEADER]:
            cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
            # A cell such as `0.9,0.1` is two numbers that this delimiter has failed to part.
            numbers = [cell for cell in cells if cell.count(".") + cell.count(",") <= 1]
            count += sum(1 for cell in numbers if _PLAIN_NUMBER.fullmatch(cell))
        return count

    return max(_DELIMITERS, key=count_numbers)


def _read_rows(parts: Iterator[bytes], is_workbook: bool, file: TableFile) -> list[_Row]:
    """Return the rows that are not blank."""
    lines: list[str] = []
    size = 0
    for part in parts:
        size += len(part)
        require_memory(_MEMORY_FOR_A_BYTE * size, f"reading {file.path}", "save it as a .npy file")
        lines += split_lines(part)

    delimiter = "," if is_workbook else _find_delimiter(lines)
    rows = []
    for number, line in enumerate(lines, 1):
        cells = [cell.strip() for cell in split_cells(line, delimiter)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(number, cells))
    return rows


def _has_numbers(sheet_parts: Iterator[bytes], file: TableFile) -> bool:
    """Return whether a workbook's sheet holds any numbers."""
    return any(row.has_number for row in _read_rows(sheet_parts, is_workbook=True, file=file))


def _drop_notes(rows: list[_Row]) -> list[_Row]:
    """Return the rows without the notes at their end.

    Unmarked text straight under the numbers may be a damaged row. It is kept, so that reading it
    as numbers reports an error. At least one of the `rows` must have a number.
    """
    end = len(rows)
    while not rows[end - 1].has_number:
        end -= 1
    if end == len(rows):
        return rows
    follows_blank = rows[end].line > rows[end - 1].line + 1
    if follows_blank or is_marked_note(rows[end].cells):
        return rows[:end]
    return rows


def _count_leading_blanks(row: _Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell)


def _split_header(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Return the cells of the header, if there is one, and the rows of numbers.

    Titles are dropped, and so are the blank columns to the left. The header has a cell for each
    column. Its first cell is blank if it stands above numbers that label the rows.
    """
    start = next(index for index, row in enumerate(rows) if row.has_number)
    margin = min(map(_count_leading_blanks, rows[start:]))
    body = [_Row(row.line, row.cells[margin:]) for row in rows[start:]]
    width = max(len(row.cells) for row in body)

    # The first row with numbers may be a header whose labels are numbers. It is one if its corner
    # is blank, or is a word above a number.
    if len(body) > 1:
        corner, *labels = body[0].cells
        is_above_numbers = is_meant_as_number(body[1].cells[0])
        if not corner or (is_above_numbers and not is_meant_as_number(corner)):
            return ["", *labels], body[1:]

    above = rows[start - 1].cells[margin:] if start > 0 else []
    if len(above) == width:
        return above, body
    # R and pandas may leave out the corner. Otherwise a short line is a title.
    first_column = [row.cells[0] for row in body]
    if len(above) == width - 1 and len(above) > 1 and _could_label_rows(first_column):
        return ["", *above], body
    return [], body


def _could_label_rows(cells: list[str]) -> bool:
    """Return whether these cells are all words, or else count from 0 or from 1."""
    counting_from_0 = [str(number) for number in range(len(cells))]
    counting_from_1 = [str(number + 1) for number in range(len(cells))]
    if cells in (counting_from_0, counting_from_1):
        return True
    return not any(map(is_meant_as_number, cells))


def _find_column(header: list[str], column: str, file: str) -> int:
    places = matching_places(column, header)
    if len(places) > 1:
        raise InputError(f"two columns mean {quoted(column)}; keep one", file=file)
    if not places:
        headings = [cell for cell in header if cell]
        remedy = suggest(column, headings) if headings else "the file has no header"
        raise InputError(f"no column is headed {quoted(column)}; {remedy}", file=file)
    return places[0]


def _to_matrix(
    header: list[str], body: list[_Row], column: str | None, file: str
) -> LabelledMatrix:
    width = max(len(header), *(len(row.cells) for row in body))
    first_column = [row.cells[0] for row in body]
    has_blank_corner = bool(header) and not header[0]
    starts_with_words = all(first_column) and not any(map(is_meant_as_number, first_column))
    has_row_labels = width > 1 and (has_blank_corner or starts_with_words)

    if column is not None:
        places = [_find_column(header, column, file)]
    else:
        first_place = 1 if has_row_labels else 0
        places = list(range(first_place, width))

    reader = NumberReader(file)
    lines = np.array([row.line for row in body])
    padded_rows = [row.cells + [""] * (width - len(row.cells)) for row in body]
    values = np.empty((len(body), len(places)))
    for index, place in enumerate(places):
        cells = [row[place] for row in padded_rows]
        values[:, index] = reader.read(f"column {place + 1}", cells, lines)
    reader.refuse_ambiguous()

    row_labels = [clean_label(cell) for cell in first_column] if has_row_labels else []
    column_labels = [clean_label(cell) for place, cell in enumerate(header) if place in places]
    return LabelledMatrix(values, row_labels, column_labels)


def read_matrix(file: TableFile, column: str | None = None, key: str = "") -> LabelledMatrix:
    """Return the numbers of a file, or only those under the heading `column`.

    `key` is the config's key for a vector. If a column has that heading, it alone is read.
    """
    with open_table(file, partial(_has_numbers, file=file)) as text:
        rows = _read_rows(text.parts, text.is_workbook, file)
        if not any(row.has_number for row in rows):
            raise InputError("there are no numbers here; check the path", file=str(file.path))
        header, body = _split_header(_drop_notes(rows))
        if column is None and key and matching_places(key, header):
            column = key
        matrix = _to_matrix(header, body, column, str(file.path))
    # If rows and columns have the same labels, as in a transition matrix, the order must match too.
    if set(matrix.row_labels) == set(matrix.column_labels):
        row_labels = np.array(matrix.row_labels)
        require_same_order(matrix.column_labels, row_labels, "columns", file.path, owner="its rows")
    return matrix


def require_same_order(
    labels: Sequence[str], points: Array, what: str, path: Path, owner: str = "the model"
) -> None:
    """Raise an error if a file's `labels` are the `points` in a different order.

    The `points` are the values that the rows or columns stand for, such as the states of a shock.
    Numbers are matched to points by position, so another order would be misread. Labels that are
    not points, such as `V1`, say nothing of the order and are let through.

    `what` is "rows" or "columns", and `owner` says whose points they are. Both are for the message.
    """
    if len(labels) != len(points):
        return
    point_of_label = find_labels(labels, points)  # -1 for a label that is not a point
    matched = np.flatnonzero(point_of_label >= 0)
    # If only some numeric labels are points, the labels are more likely to be row numbers.
    points_are_numbers = points.dtype.kind != "U"
    if points_are_numbers and len(matched) < len(points):
        return
    misplaced = matched[point_of_label[matched] != matched]
    if len(misplaced) > 0:
        first = misplaced[0]
        message = (
            f"its {what} are not in the order of {owner}: {quoted(labels[first])} stands in the "
            f"place of {quoted(points[first])}; put both in the same order"
        )
        raise InputError(message, file=str(path))


def read_bare_vector(file: TableFile) -> Array | None:
    """Return the numbers of a file that has one row or one column of them, and no header.

    Return None for a file of any other form.
    """
    with open_table(file, partial(_has_numbers, file=file)) as text:
        rows = _read_rows(text.parts, text.is_workbook, file)
        if not any(row.has_number for row in rows):
            return None
        header, body = _split_header(_drop_notes(rows))
        is_column = all(len(row.cells) == 1 for row in body)
        is_row = len(body) == 1 and is_meant_as_number(body[0].cells[0])
        if header or not (is_column or is_row):
            return None
        return _to_matrix(header, body, column=None, file=str(file.path)).values.ravel()

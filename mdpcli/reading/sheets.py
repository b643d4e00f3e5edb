"""Read the named columns of a table, from delimited text, the same in gzip, or a workbook.

The caller says which columns it wants. Each comes back as an array of numbers, or of the codes of
its labels. `read_sheet` reads all the rows at once, and `read_blocks` streams them.

A *label* is a cell that is kept as text, such as a state's name. A `Labels` gives each distinct
label an integer *code*. The file's text comes in *parts*, which are runs of whole lines, and each
part gives a *block* of rows. A *place* is the index of a cell within its row.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.blocks import Block, BlockJoiner, BlockReader
from mdpcli.reading.cells import Labels, is_spreadsheet_error
from mdpcli.reading.headers import MAX_LINES_TO_HEADER, Header, NoHeader, find_header
from mdpcli.reading.notes import NoteRemover
from mdpcli.reading.table_files import TableFile, TableText, open_table
from mdpcli.reading.text_parts import split_cells

EMPTY = "the value is empty; fill it in"

# The memory for a row's columns, and for sorting them into a model's table afterwards.
_BYTES_FOR_A_ROW = 130
# A file with decimal commas nearly always has one in its first lines.
_LINES_SEARCHED_FOR_A_DECIMAL_COMMA = 50


@dataclass(frozen=True)
class Column:
    """How to find and read one wanted column. Its name is its usual heading."""

    aliases: tuple[str, ...] = ()  # Other headings, which are as good as the name.
    labels: Labels | None = None  # Assigns the codes of labels. None for a column of numbers.
    required: bool = True
    fallbacks: tuple[str, ...] = ()  # Headings that count only if the others are absent.
    heading: str | None = None  # The user's own heading, in place of the name and the aliases.
    # A blank number is read as NaN. Allowing blanks in one column of numbers allows them in all.
    may_be_blank: bool = False


@dataclass
class Sheet:
    """Some or all rows of a table. `columns` has those wanted columns that the file has."""

    columns: dict[str, Array]
    lines: Array  # The line of each row in the file.
    warnings: list[str] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)  # Each column's heading in the file.
    ignored: list[str] = field(default_factory=list)  # Headings neither wanted nor expected.
    decimal_mark: str = ""  # Empty if the file does not show one.
    all_headings: list[str] = field(default_factory=list)  # In the order of the file.


class AnyHeading:
    """A container of every heading, for a caller that expects any other columns."""

    def __contains__(self, heading: object) -> bool:
        return True


def _read_header(
    parts: Iterator[bytes], wanted: Mapping[str, Column], file: str
) -> tuple[Header, Iterator[bytes]]:
    """Return the header, and the parts of the text below it."""
    lines: list[bytes] = []
    for part in parts:
        lines += part.splitlines(keepends=True)
        if len(lines) >= MAX_LINES_TO_HEADER:
            break

    headings = {}
    for name, column in wanted.items():
        users_own = [column.heading] if column.heading else []
        usual = [] if column.heading else [name, *column.aliases]
        headings[name] = (users_own, usual, column.fallbacks)  # In order of preference.
    required = [name for name, column in wanted.items() if column.required]
    first_lines = [line.decode() for line in lines[:MAX_LINES_TO_HEADER]]
    header = find_header(first_lines, headings, required, file)
    already_read_below_header = b"".join(lines[header.line :])
    return header, chain([already_read_below_header], parts)


def _has_header(parts: Iterator[bytes], wanted: Mapping[str, Column], file: str) -> bool:
    try:
        _read_header(parts, wanted, file)
    except NoHeader:
        return False
    return True


def _describe_header(header: Header, expected: Container[str], path: Path) -> Sheet:
    """Return a sheet with no rows, but with all that the header says."""
    all_headings = [cell.strip() for cell in header.cells]
    headings = {name: all_headings[place] for name, place in header.places.items()}
    ignored = []
    for place, heading in enumerate(all_headings):
        if heading and place not in header.places.values() and heading not in expected:
            ignored.append(heading)
    warnings = []
    if ignored:
        warnings.append(f"{path.name}: ignored the extra columns {', '.join(map(quoted, ignored))}")
    return Sheet(
        columns={},
        lines=np.empty(0, np.int32),
        warnings=warnings,
        headings=headings,
        ignored=ignored,
        all_headings=all_headings,
    )


def _refuse_blank_labels(block: Block, wanted: Mapping[str, Column], file: str) -> None:
    for name, codes in block.columns.items():
        column = wanted[name]
        if column.may_be_blank or column.labels is None or not column.labels.blanks:
            continue
        is_blank = np.isin(codes, column.labels.blanks)
        if is_blank.any():
            first_line = int(block.lines[is_blank.argmax()])
            raise InputError(EMPTY, key=name, file=file, line=first_line)


def _refuse_error_cells(sheet: Sheet, wanted: Mapping[str, Column], file: str) -> None:
    """Refuse a label such as `#REF!`. Among numbers, such a cell has been refused already."""
    for name, codes in sheet.columns.items():
        labels = wanted[name].labels or Labels()
        error_codes = [code for text, code in labels.items() if is_spreadsheet_error(text)]
        is_error = np.isin(codes, error_codes)
        if is_error.any():
            row = is_error.argmax()
            (text,) = labels.spellings_of(codes[[row]])
            message = f"{quoted(text)} is a spreadsheet's error; mend the formula in that cell"
            raise InputError(message, sheet.headings[name], file, int(sheet.lines[row]))


def _has_blanks(sheet: Sheet, wanted: Mapping[str, Column]) -> bool:
    for name, column in sheet.columns.items():
        labels = wanted[name].labels
        is_blank = np.isnan(column) if labels is None else np.isin(column, labels.blanks)
        if is_blank.any():
            return True
    return False


def _decimal_mark(shown_marks: set[str], delimiter: str) -> str:
    """Return the file's decimal mark as far as it is known, or an empty string."""
    if "," in shown_marks:
        return ","
    if "." in shown_marks or delimiter == ",":
        return "."
    return ""


def _stream_rows(
    text: TableText, wanted: Mapping[str, Column], expected: Container[str], path: Path
) -> Iterator[Sheet]:
    file = str(path)
    header, parts = _read_header(text.parts, wanted, file)
    description = _describe_header(header, expected, path)

    coding = {name: column.labels for name, column in wanted.items() if name in header.places}
    number_columns = [column for column in wanted.values() if column.labels is None]
    allows_missing = any(column.may_be_blank for column in number_columns)
    reader = BlockReader(header, coding, file, allows_missing)

    # Where there are labels, a line of words that fills every column may well be a row.
    has_labels = any(labels is not None for labels in coding.values())
    max_cells_in_note = header.width - 1 if has_labels else header.width
    notes = NoteRemover(header.delimiter, max_cells_in_note)

    # The columns that are not read may show a decimal comma, and so make `1.000` a thousand.
    first_part = next(parts)
    parts = chain([first_part], parts)
    first_lines = first_part.splitlines()[:_LINES_SEARCHED_FOR_A_DECIMAL_COMMA]
    for line in first_lines:
        reader.numbers.note_unread(split_cells(line.decode(errors="replace"), header.delimiter))

    has_rows = False
    for block in reader.blocks(notes.remove_from(parts)):
        has_rows = True
        columns = {name: block.columns[name] for name in header.places}  # In the file's order.
        _refuse_blank_labels(Block(columns, block.lines), wanted, file)
        warnings = description.warnings + text.warnings
        if notes.warning:
            warnings.append(f"{path.name}: {notes.warning}")
        mark = _decimal_mark(reader.numbers.decimal_marks, header.delimiter)
        yield replace(
            description,
            columns=columns,
            lines=block.lines,
            warnings=warnings,
            decimal_mark=mark,
        )
    reader.numbers.refuse_ambiguous()
    if not has_rows:
        raise InputError("there are no rows below the header", file=file, line=header.line)


def read_blocks(
    path: Path,
    wanted: Mapping[str, Column],
    code_page: str | None = None,
    expected: Container[str] = (),
    sheet: str | None = None,
    sheet_key: str | None = None,
) -> Iterator[Sheet]:
    """Yield the `wanted` columns of a table, some rows at a time, in bounded memory.

    Columns that are neither wanted nor `expected` earn a warning. The other arguments are those of
    `TableFile`. A workbook's error cell among labels comes as its text, such as `#REF!`.

    Read all the blocks before relying on any. Only the whole file shows whether `1,234` is a
    decimal, so the error about such a number is raised after the last block. For the same reason,
    only the last block's `decimal_mark` and `warnings` are final.
    """
    file = TableFile(path, code_page, sheet, sheet_key)
    with open_table(file, partial(_has_header, wanted=wanted, file=str(path))) as text:
        may_have_missed_errors = False
        for block in _stream_rows(text, wanted, expected, path):
            if text.hides_error_cells and _has_blanks(block, wanted):
                may_have_missed_errors = True
            if may_have_missed_errors:
                block.warnings.append(
                    f"{path.name} has blank cells, and in its format an error such as `#DIV/0!` "
                    "looks like one; save it as .xlsx to have such errors reported"
                )
            yield block


def read_sheet(
    path: Path,
    wanted: Mapping[str, Column],
    code_page: str | None = None,
    expected: Container[str] = (),
    sheet: str | None = None,
    sheet_key: str | None = None,
) -> Sheet:
    """Return all the rows of `read_blocks` as one sheet, and refuse a workbook's error cells."""
    file = TableFile(path, code_page, sheet, sheet_key)
    has_header = partial(_has_header, wanted=wanted, file=str(path))
    with open_table(file, has_header, _BYTES_FOR_A_ROW) as text:
        joiner = BlockJoiner(text.expected_rows)
        for latest_block in _stream_rows(text, wanted, expected, path):
            joiner.add(Block(latest_block.columns, latest_block.lines))
        columns, lines = joiner.joined()
        # The last block's warnings and decimal mark hold for the whole file.
        whole = replace(latest_block, columns=columns, lines=lines)
        if text.is_workbook:
            _refuse_error_cells(whole, wanted, str(path))
    return whole

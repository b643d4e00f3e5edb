"""Open a file that holds a table, and present it as delimited text whatever its format.

The file may be delimited text in any encoding, the same compressed with gzip, or a workbook. Its
text is given in *parts*, which are runs of whole lines in UTF-8.
"""

import csv
import gzip
import io
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted
from mdpcli.reading.files import open_bytes, read_chunks
from mdpcli.reading.formats import FALLBACK_ENCODING, GZIP, OFFICE, ZIP, first_bytes, text_encoding
from mdpcli.reading.text_parts import read_parts
from mdpcli.reading.workbooks import read_workbook

# The endings that mark a name as that of such a file. `.txt` is not one, as a config may have it.
# Once a file is opened, its format is told from its content.
TABLE_SUFFIXES = (".csv", ".tsv", ".gz", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")

# The number of rows in a file is estimated from this much of its beginning.
_SAMPLE_BYTES = 2**18


class TableFile(NamedTuple):
    """A file that holds a table, and what the user has said about how to read it."""

    path: Path
    code_page: str | None = None  # The encoding of text that is not Unicode.
    sheet: str | None = None  # The sheet of a workbook.
    sheet_key: str | None = None  # The config's key for the sheet, for messages to name.


class TableText(NamedTuple):
    """The text of an open table, and what opening it has shown."""

    parts: Iterator[bytes]
    warnings: list[str]
    is_workbook: bool
    expected_rows: int = 0  # An estimate, or 0 if none was made.
    hides_error_cells: bool = False  # Whether a cell such as `#DIV/0!` comes as a blank.


def _count_line_breaks(text: bytes) -> int:
    return max(text.count(b"\n"), text.count(b"\r"))


def _measure_text(stream: BinaryIO, path: Path, bytes_for_a_row: int) -> int:
    """Estimate the number of rows, and check that they will fit in memory."""
    sample = first_bytes(stream, _SAMPLE_BYTES)
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    rows = _count_line_breaks(sample) * size / max(1, len(sample))  # The sample may be empty.
    require_memory(bytes_for_a_row * rows, f"reading {path}", "use a smaller table")
    return int(rows)


def _measure_gzip(stream: BinaryIO, path: Path, bytes_for_a_row: int) -> int:
    """Count the rows by expanding the stream a little at a time, and check that they will fit.

    The size that gzip records is of no use: it wraps round at 4 GB, and if several gzip streams
    were joined into one file, it covers only the last.
    """
    purpose = f"reading even part of what {path} expands to"
    rows = 0
    bytes_needed = 0
    for text in read_chunks(stream):
        line_breaks = _count_line_breaks(text)
        rows += line_breaks
        bytes_needed += max(len(text), bytes_for_a_row * line_breaks)
        require_memory(bytes_needed, purpose, "use a smaller table")
    stream.seek(0)
    return rows


@contextmanager
def _open_text(stream: BinaryIO, file: TableFile, bytes_for_a_row: int) -> Iterator[TableText]:
    path = file.path
    if file.sheet is not None:
        message = f"this is not a workbook; delete `{file.sheet_key or 'sheet'}`"
        raise InputError(message, file=str(path))

    measure = _measure_text
    if first_bytes(stream).startswith(GZIP):
        stream = cast(BinaryIO, gzip.GzipFile(fileobj=stream))
        measure = _measure_gzip
    rows = measure(stream, path, bytes_for_a_row) if bytes_for_a_row > 0 else 0

    encoding = text_encoding(stream, path, "save the table as CSV or .xlsx", file.code_page)
    warnings = []
    if encoding == FALLBACK_ENCODING and file.code_page is None:
        warnings.append(
            f"{path.name} is not Unicode, and was read as Western European (cp1252); if a label "
            "comes out wrong, save it as UTF-8 or name its code page, as in `encoding: cp1251`, "
            "or `encoding: mac_roman` for Excel on a Mac"
        )
    try:
        yield TableText(
            read_parts(stream, encoding), warnings, is_workbook=False, expected_rows=rows
        )
    except UnicodeError:
        remedy = "correct its `encoding`" if file.code_page else "name its `encoding`"
        message = f"the text is not valid {encoding}; save it as UTF-8, or {remedy}"
        raise InputError(message, file=str(path)) from None


def _sheet_parts(text: str) -> Iterator[bytes]:
    return read_parts(io.BytesIO(text.encode()), "utf-8")


def _choose_sheet(
    texts: Mapping[str, str], file: TableFile, holds_table: Callable[[Iterator[bytes]], bool]
) -> str:
    """Return the name of the one sheet that holds the table.

    If none does, return the fullest sheet, so that reading it reports what is lacking.
    """
    names = [name for name, text in texts.items() if holds_table(_sheet_parts(text))]
    if not names:
        return max(texts, key=lambda name: len(texts[name]))
    if len(names) > 1:
        remedy = "hide or delete all but one"
        if file.sheet_key:
            remedy = f"name one under `{file.sheet_key}`"
        message = f"the sheets {', '.join(map(quoted, names))} each hold such a table; {remedy}"
        raise InputError(message, file=str(file.path))
    return names[0]


@contextmanager
def _open_sheet(
    stream: BinaryIO, file: TableFile, holds_table: Callable[[Iterator[bytes]], bool]
) -> Iterator[TableText]:
    # In Excel's binary formats, .xls and .xlsb, an error cell cannot be told from a blank one.
    is_binary = first_bytes(stream).startswith(OFFICE) or file.path.suffix.lower() == ".xlsb"
    texts = read_workbook(stream, file.path, file.sheet)
    name = _choose_sheet(texts, file, holds_table)
    try:
        yield TableText(
            _sheet_parts(texts[name]), warnings=[], is_workbook=True, hides_error_cells=is_binary
        )
    except InputError as error:
        mistakes = [
            replace(mistake, message=f"in sheet {quoted(name)}, {mistake.message}")
            for mistake in error.mistakes
        ]
        raise type(error)(mistakes) from None


@contextmanager
def open_table(
    file: TableFile, holds_table: Callable[[Iterator[bytes]], bool], bytes_for_a_row: int = 0
) -> Iterator[TableText]:
    """Open a table's text. Errors raised within the block are given the name of the sheet.

    `holds_table` takes the parts of a workbook's sheet, and returns whether it has the table.
    `bytes_for_a_row` is the memory that the caller will keep for each row of a text file. If it is
    0, the rows are not counted and the memory is not checked.
    """
    with open_bytes(file.path) as stream:
        if first_bytes(stream).startswith((ZIP, OFFICE)):
            opening = _open_sheet(stream, file, holds_table)
        else:
            opening = _open_text(stream, file, bytes_for_a_row)
        try:
            with opening as text:
                yield text
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            message = f"the compressed file is damaged ({error}); copy or save it again"
            raise InputError(message, file=str(file.path)) from None
        except csv.Error as error:
            message = f"the file is damaged ({error}); look for a quote that is never closed"
            raise InputError(message, file=str(file.path)) from None

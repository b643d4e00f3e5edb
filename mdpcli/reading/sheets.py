"""Tables as people save them, streamed into columns of numbers and of coded labels."""

import csv
import gzip
import io
import zlib
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import BinaryIO, TextIO, cast

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted
from mdpcli.reading.blocks import BlockReader, Pile, lines_of
from mdpcli.reading.cells import Labels
from mdpcli.reading.files import FALLBACK_ENCODING, open_bytes
from mdpcli.reading.formats import GZIP, OFFICE, ZIP, first_bytes, text_encoding
from mdpcli.reading.headers import LINES_BEFORE_HEADER, Header, NoHeader, find_header
from mdpcli.reading.workbooks import read_workbook

EMPTY = "the value is empty; fill it in"
_BYTES_FOR_A_ROW = 130  # the columns, and sorting them into a table afterwards


@dataclass(frozen=True)
class Column:
    aliases: tuple[str, ...] = ()
    labels: Labels | None = None  # None for numbers
    required: bool = True
    fallbacks: tuple[str, ...] = ()  # headings that count only where the others are absent
    heading: str | None = None  # the user's own, in place of the name and the aliases
    may_be_blank: bool = False  # if one column of numbers may be, all may, and hold NaN there


@dataclass
class Sheet:
    columns: dict[str, Array]
    lines: Array  # of each row, in the file
    warnings: list[str] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)  # of each column, as the file has it
    ignored: list[str] = field(default_factory=list)  # the other headings
    decimal_mark: str = ""  # if the file shows one


def _header(text: TextIO, wanted: Mapping[str, Column], file: str) -> tuple[Header, list[str]]:
    """Also returns the lines below it that were read in the search."""
    head = list(islice(lines_of(text), LINES_BEFORE_HEADER))
    headings = {
        name: ((c.heading,), (), c.fallbacks)
        if c.heading
        else ((), (name, *c.aliases), c.fallbacks)
        for name, c in wanted.items()
    }
    needed = [name for name, column in wanted.items() if column.required]
    header = find_header(head, headings, needed, file)
    return header, head[header.line :]


def _has_row_names(lines: list[str], header: Header) -> bool:
    """R's `write.table` starts each row with a name that has no heading: quoted, or a count.

    One stray separator also makes a row too long, so all the first rows must look that way.
    """
    lines = [line for line in lines if line.strip()]
    rows = list(csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True))
    return (
        all(len(row) == len(header.cells) + 1 for row in rows)
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
        and (
            all(line.startswith('"') for line in lines)
            or all(row[0].isdecimal() and not row[0].startswith("0") for row in rows)
        )
    )


def _parse(
    text: TextIO, wanted: Mapping[str, Column], expected: Container[str], file: str
) -> Iterator[Sheet]:
    header, below = _header(text, wanted, file)
    if _has_row_names(below, header):
        shifted = {name: at + 1 for name, at in header.places.items()}
        header = header._replace(cells=["", *header.cells], places=shifted)
    line, delimiter, cells, places = header
    headings = {name: cells[at].strip() for name, at in places.items()}
    unused = (cell.strip() for at, cell in enumerate(cells) if at not in places.values())
    ignored = [name for name in unused if name and name not in expected]
    extra = ", ".join(map(quoted, ignored))
    warnings = [f"{Path(file).name}: ignored the extra columns {extra}"] if extra else []
    may_lack = any(c.may_be_blank and c.labels is None for c in wanted.values())
    reader = BlockReader(
        header, {n: c.labels for n, c in wanted.items() if n in places}, file, may_lack
    )
    is_empty = True
    for columns, lines in reader.blocks("".join(below), text):
        for name in (name for name in places if not wanted[name].may_be_blank):
            labels = wanted[name].labels
            if labels and labels.blanks and (blank := np.isin(columns[name], labels.blanks)).any():
                raise InputError(EMPTY, name, file, int(lines[blank.argmax()]))
        mark = min(reader.numbers.decimal_marks, default="." if delimiter == "," else "")
        is_empty = False
        yield Sheet({n: columns[n] for n in places}, lines, [*warnings], headings, ignored, mark)
    reader.numbers.settle()
    if is_empty:
        raise InputError("there are no rows below the header", file=file, line=line)


def _line_ends(block: bytes) -> int:
    return max(block.count(b"\n"), block.count(b"\r"))


def _expanded(stream: BinaryIO, path: Path, bytes_for_a_row: int) -> BinaryIO:
    """The text's bytes, out of gzip if need be, once it is clear that the table will fit."""
    purpose, remedy = f"reading {path}", "use a smaller table"
    if not (sample := first_bytes(stream, 2**18)).startswith(GZIP):
        rows = _line_ends(sample) * stream.seek(0, io.SEEK_END) / max(1, len(sample))
        require_memory(bytes_for_a_row * rows, purpose, remedy)
    else:
        # Measured, as gzip's own record of the size wraps at 4 GB and covers only its last part.
        stream, needed = cast(BinaryIO, gzip.GzipFile(fileobj=stream)), 0
        while bytes_for_a_row and (block := stream.read(2**22)):
            needed += max(len(block), bytes_for_a_row * _line_ends(block))
            require_memory(needed, f"reading even part of what {path} expands to", remedy)
    stream.seek(0)
    return stream


def _from_text(
    stream: BinaryIO,
    path: Path,
    wanted: Mapping[str, Column],
    expected: Container[str],
    code_page: str | None,
) -> Iterator[Sheet]:
    encoding = text_encoding(stream, path, "save the table as CSV or .xlsx", code_page)
    guess = (
        f"{path.name} is not Unicode, and was read as Western European (cp1252); if a label "
        "comes out wrong, save it as UTF-8 or name its code page, as in `encoding: cp1251`, "
        "or `encoding: mac_roman` for Excel on a Mac"
    )
    try:
        with io.TextIOWrapper(stream, encoding, newline="") as text:
            for block in _parse(text, wanted, expected, str(path)):
                if encoding == FALLBACK_ENCODING and code_page is None:
                    block.warnings.append(guess)
                yield block
    except UnicodeError:
        message = f"the text is not valid {encoding}; save it as UTF-8, or name its `encoding`"
        raise InputError(message, file=str(path)) from None


def _from_workbook(
    texts: Mapping[str, str],
    path: Path,
    wanted: Mapping[str, Column],
    expected: Container[str],
    sheet_key: str | None,
) -> Iterator[Sheet]:
    """From the one sheet that has the header."""
    fitting = []
    for name, text in texts.items():
        with suppress(NoHeader):
            _header(io.StringIO(text), wanted, str(path))
            fitting.append(name)
    if len(fitting) > 1:
        remedy = f"name one under `{sheet_key}`" if sheet_key else "hide or delete all but one"
        message = f"the sheets {', '.join(map(quoted, fitting))} each hold such a table; {remedy}"
        raise InputError(message, file=str(path))
    name = fitting[0] if fitting else max(texts, key=lambda name: len(texts[name]))
    try:
        yield from _parse(io.StringIO(texts[name]), wanted, expected, str(path))
    except InputError as error:
        raise type(error)(
            replace(mistake, message=f"in sheet {quoted(name)}, {mistake.message}")
            for mistake in error.mistakes
        ) from None


def read_blocks(
    path: Path,
    wanted: Mapping[str, Column],
    code_page: str | None = None,
    expected: Container[str] = (),
    sheet: str | None = None,
    sheet_key: str | None = None,
    bytes_for_a_row: int = 0,
) -> Iterator[Sheet]:
    """Some rows at a time, from delimited text, the same in gzip, or a workbook's `sheet`.

    Columns that are neither wanted nor `expected` earn a warning. `sheet_key` is the config's key
    for the sheet, if there is one, for messages to name. `bytes_for_a_row` is what the caller will
    keep, for the memory check.

    Trust no block until the last has been read: only the whole file settles what `1,234` means, so
    that refusal comes at the end, and only the last block's `decimal_mark` is final.
    """
    with open_bytes(path) as stream:
        try:
            if first_bytes(stream).startswith((ZIP, OFFICE)):
                texts = read_workbook(stream, path, sheet)
                yield from _from_workbook(texts, path, wanted, expected, sheet_key)
            elif sheet is not None:
                message = f"this is not a workbook; delete `{sheet_key or 'sheet'}`"
                raise InputError(message, file=str(path))
            else:
                content = _expanded(stream, path, bytes_for_a_row)
                yield from _from_text(content, path, wanted, expected, code_page)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            message = f"the compressed file is damaged ({error}); copy or save it again"
            raise InputError(message, file=str(path)) from None
        except csv.Error as error:
            message = f"the file is damaged ({error}); look for a quote that is never closed"
            raise InputError(message, file=str(path)) from None


def read_sheet(
    path: Path,
    wanted: Mapping[str, Column],
    code_page: str | None = None,
    expected: Container[str] = (),
    sheet: str | None = None,
    sheet_key: str | None = None,
) -> Sheet:
    """All of `read_blocks` as one."""
    pile = Pile()
    for block in read_blocks(path, wanted, code_page, expected, sheet, sheet_key, _BYTES_FOR_A_ROW):
        pile.add(block.columns, block.lines)
    columns, lines = pile.whole()
    return replace(block, columns=columns, lines=lines)

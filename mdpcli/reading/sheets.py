"""CSV as spreadsheets save it, streamed into columns of numbers and of coded labels."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted
from mdpcli.reading.files import FALLBACK_ENCODING, detect_encoding, open_bytes
from mdpcli.reading.numbers import TWO_WAYS, tidy, to_float

_LINES_BEFORE_HEADER = 50
_LONGEST_LINE = 2**20
_ROWS_AT_ONCE = 512  # few enough that the garbage collector never sees them age
_BYTES_FOR_A_ROW = 130  # the columns, and sorting them into a table afterwards
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def shield(text: str) -> str:
    """A label as written to CSV: an apostrophe stops a spreadsheet from running it."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_SIGNS) else text


def clean_label(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip())


def _unshield(text: str) -> str:
    return text[1:] if text.startswith("'") and shield(text[1:]) == text else text


def header_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


class Labels(dict[str, int]):
    """Codes for the spellings met in some columns, in order of first appearance."""

    def __missing__(self, spelling: str) -> int:
        self[spelling] = code = len(self)
        return code

    def spellings(self) -> list[str]:
        return [_unshield(clean_label(spelling)) for spelling in self]


@dataclass(frozen=True)
class Column:
    aliases: tuple[str, ...] = ()
    labels: Labels | None = None  # None for numbers
    required: bool = True


@dataclass
class Sheet:
    columns: dict[str, Array]
    lines: Array  # of each row, in the file
    warnings: list[str] = field(default_factory=list)


class _Numbers:
    """Reads a file's numbers, and settles from the whole file what `1,234` and `1.234` mean."""

    def __init__(self, fail: Callable[[str, str, int], InputError]) -> None:
        self._fail = fail
        self._decimal_marks: set[str] = set()
        self._doubts: dict[str, tuple[str, str, int]] = {}

    def read(self, name: str, cells: tuple[str, ...], lines: Array) -> Array:
        joined = "".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self._decimal_marks:
                self._note(mark, name, cells, lines)
        try:
            plain = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            numbers = np.empty(len(cells))
            for row, cell in enumerate(cells):
                try:
                    numbers[row] = to_float(cell, decimal_comma=True)
                except ValueError as error:
                    raise self._fail(str(error), name, int(lines[row])) from None
            return numbers

    def _note(self, mark: str, name: str, cells: tuple[str, ...], lines: Array) -> None:
        for row, cell in enumerate(cells):
            if cell.count(mark) == 1 and cell.rfind(mark) == max(cell.rfind("."), cell.rfind(",")):
                if not TWO_WAYS.fullmatch(tidy(cell)):
                    self._decimal_marks.add(mark)
                    return
                self._doubts.setdefault(mark, (cell.strip(), name, int(lines[row])))

    def settle(self) -> None:
        for mark, (cell, name, line) in self._doubts.items():
            decimal = mark in self._decimal_marks or (mark == "." and not self._decimal_marks)
            if not decimal:
                raise self._fail(
                    f"`{cell}` could be a decimal or a number of thousands; write numbers without "
                    "separators between thousands, and with one kind of decimal mark",
                    name,
                    line,
                )


def _find_header(
    head: list[str], wanted: Mapping[str, Column], file: str
) -> tuple[int, str, list[str], dict[str, int]]:
    """The header's index among the lines, the delimiter, its cells, and each column's place."""
    names = {
        header_key(alias): name
        for name, column in wanted.items()
        for alias in (name, *column.aliases)
    }
    needed = [name for name, column in wanted.items() if column.required]
    nearest: tuple[list[str], int | None] = needed, None
    for index, line in enumerate(head):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            found = [cell if cell in wanted else names.get(header_key(cell)) for cell in cells]
            missing = [name for name in needed if name not in found]
            if not missing:
                for name in (name for name in wanted if found.count(name) > 1):
                    raise InputError(f"two columns mean `{name}`; keep one", None, file, index + 1)
                return index, delimiter, cells, {n: at for at, n in enumerate(found) if n}
            if len(missing) < len(nearest[0]):
                nearest = missing, index + 1
    message = (
        f"no column is headed {', '.join(nearest[0])}; the header must name {', '.join(needed)}"
    )
    raise InputError(message, file=file, line=nearest[1])


def _rows(
    reader: Any, offset: int, width: int, file: str
) -> Iterator[tuple[list[list[str]], Array]]:
    """Batches of rows that are not blank, each as wide as the header, and their lines."""
    while True:
        rows, lines, seen = [], [], reader.line_num
        for row in islice(reader, _ROWS_AT_ONCE):
            if len(row) != width or not row[0].strip():
                if not "".join(row).strip():
                    continue
                if "".join(row[width:]).strip():
                    message = (
                        f"this row has {len(row)} values for {width} columns; a number or label "
                        "that contains the separator needs quotes"
                    )
                    raise InputError(message, file=file, line=offset + reader.line_num)
                row = (row + [""] * width)[:width]
            rows.append(row)
            lines.append(reader.line_num)
        if reader.line_num == seen:
            return
        if rows:
            yield rows, np.array(lines, np.int32) + offset


def _parse(
    text: io.TextIOWrapper, wanted: Mapping[str, Column], expected: Collection[str], file: str
) -> Sheet:
    head = [text.readline(_LONGEST_LINE) for _ in range(_LINES_BEFORE_HEADER)]
    index, delimiter, header, places = _find_header(head, wanted, file)
    body = chain(filter(None, head[index + 1 :]), iter(lambda: text.readline(_LONGEST_LINE), ""))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    numbers = _Numbers(lambda message, name, line: InputError(message, name, file, line))
    parts: dict[str, list[Array]] = {name: [] for name in ("", *places)}
    unnamed = [
        at for at, cell in enumerate(header) if not cell.strip() and at > max(places.values())
    ]
    for rows, lines in _rows(reader, index + 1, min(unnamed, default=len(header)), file):
        cells = list(zip(*rows, strict=True))
        parts[""].append(lines)
        for name in (name for name in wanted if name in places):
            labels, column = wanted[name].labels, cells[places[name]]
            if labels is None:
                parts[name].append(numbers.read(name, column, lines))
            else:
                parts[name].append(
                    np.fromiter(map(labels.__getitem__, column), np.int32, len(rows))
                )
    numbers.settle()
    if not parts[""]:
        raise InputError("there are no rows below the header", file=file, line=index + 1)
    lines = np.concatenate(parts.pop(""))
    sheet = Sheet({name: np.concatenate(parts.pop(name)) for name in list(parts)}, lines)
    for name, codes in sheet.columns.items():
        blanks = [code for label, code in (wanted[name].labels or {}).items() if not label.strip()]
        if blanks and (blank := np.isin(codes, blanks)).any():
            raise InputError(
                "the value is empty; fill it in", name, file, int(lines[blank.argmax()])
            )
    unused = (cell.strip() for at, cell in enumerate(header) if at not in places.values())
    if extra := [quoted(name) for name in unused if name and name not in expected]:
        sheet.warnings.append(f"{Path(file).name}: ignored the extra columns {', '.join(extra)}")
    return sheet


def read_sheet(
    path: Path,
    wanted: Mapping[str, Column],
    code_page: str | None = None,
    expected: Collection[str] = (),
) -> Sheet:
    """Columns that are neither wanted nor `expected` earn a warning."""
    with open_bytes(path) as stream:
        sample, size = stream.read(2**18), stream.seek(0, io.SEEK_END)
        rows = max(sample.count(b"\n"), sample.count(b"\r")) * size / max(1, len(sample))
        require_memory(_BYTES_FOR_A_ROW * rows, f"reading {path}", "use a smaller table")
        if sample.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError("this is a workbook or an archive; save it as CSV", file=str(path))
        stream.seek(0)
        encoding = detect_encoding(stream, code_page)
        try:
            with io.TextIOWrapper(stream, encoding, newline="") as text:
                sheet = _parse(text, wanted, expected, str(path))
        except UnicodeError:
            message = f"the text is not valid {encoding}; save it as UTF-8, or name its `encoding`"
            raise InputError(message, file=str(path)) from None
        except csv.Error as error:
            message = f"the file is damaged ({error}); look for a quote that is never closed"
            raise InputError(message, file=str(path)) from None
    if encoding == FALLBACK_ENCODING and code_page is None:
        sheet.warnings.append(
            f"{path.name} is not Unicode, and was read as Western European (cp1252); if a label "
            "comes out wrong, save it as UTF-8 or name its code page, as in `encoding: cp1251`"
        )
    return sheet

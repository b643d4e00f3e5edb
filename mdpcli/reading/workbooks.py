"""The sheets of Excel's and LibreOffice's workbooks as CSV text, so that one parser reads all."""

import csv
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.reading.formats import ZIP, first_bytes

_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_XLSX_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_ODS_PART = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)([\s/][^>]*|)>")
_ODS_RUN = re.compile(rb'-repeated="(\d{1,9})"')
_BYTES_FOR_A_CELL = 80  # in the reader, as a Python object, and as text
_BYTES_FOR_A_BYTE_OF_XML = 8


def _xlsx_span(xml: bytes) -> tuple[int, int]:
    cells = _XLSX_FILLED_CELL.findall(xml) or [(b"", b"0")]
    last = max({letters for letters, _ in cells}, key=lambda text: (len(text), text))
    return int(cells[-1][1]), sum((letter - 64) * 26**at for at, letter in enumerate(last[::-1]))


def _ods_span(xml: bytes) -> tuple[int, int]:
    """Over all sheets. Rows and cells come in runs, and empty runs pad a sheet to its edges."""
    rows = columns = row = column = 0
    for kind, attributes in map(re.Match.groups, _ODS_PART.finditer(xml)):
        count = int(run[1]) if (run := _ODS_RUN.search(attributes)) else 1
        if kind != b"-cell":
            row, column = row + count if kind else 0, 0
            continue
        column += count
        if b"value-type" in attributes:
            rows, columns = max(rows, row), max(columns, column)
    return rows, columns


def _require_cells(rows: int, columns: int, path: Path) -> None:
    purpose = f"reading the {rows:,} rows by {columns:,} columns that {path} spans"
    size = float(_BYTES_FOR_A_CELL) * rows * columns
    require_memory(size, purpose, "delete cells far from the table")


def _check_archive(stream: BinaryIO, path: Path) -> None:
    """The reader fills a sheet's whole rectangle, and ends the process if that does not fit."""
    with zipfile.ZipFile(stream) as archive:
        if not _PARTS & set(archive.namelist()):
            message = "this is a zip archive, not a table; unpack it, or save the table as CSV"
            raise InputError(message, file=str(path))
        size = _BYTES_FOR_A_BYTE_OF_XML * sum(part.file_size for part in archive.infolist())
        require_memory(size, f"reading {path}", "use a smaller table, or save it as CSV")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") or name == "content.xml":
                span = _ods_span if name == "content.xml" else _xlsx_span
                _require_cells(*span(archive.read(name)), path)
    stream.seek(0)


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    if isinstance(value, bool):
        return str(value).upper()
    return " ".join(str(value).splitlines())  # so that a line's number is its row's


def _as_csv(sheet: Any, path: Path) -> str:
    rows, columns = sheet.end or (0, 0)
    _require_cells(rows + 1, columns + 1, path)
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in sheet.to_python(skip_empty_area=False))
    return text.getvalue()


def read_workbook(stream: BinaryIO, path: Path, only: str | None) -> dict[str, str]:
    """By name: the `only` sheet, or else every sheet that is not hidden."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if first_bytes(stream).startswith(ZIP):
            _check_archive(stream, path)
        book = CalamineWorkbook.from_filelike(stream)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if only is None:
            names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        else:
            names = [s.name for s in sheets if s.name.strip().casefold() == only.casefold()]
        if not names:
            remedy = suggest(only or "", (sheet.name for sheet in sheets))
            lack = f"is named {quoted(only)}" if only else "is visible"
            raise InputError(f"no sheet {lack}; {remedy}", file=str(path))
        return {name: _as_csv(book.get_sheet_by_name(name), path) for name in names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as e:
        message = (
            f"this is not a workbook, or is damaged, or has a password ({e}); "
            "save the table again as .xlsx or CSV"
        )
        raise InputError(message, file=str(path)) from None

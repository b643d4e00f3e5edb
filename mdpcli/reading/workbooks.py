"""Turn the sheets of Excel's and LibreOffice's workbooks into CSV text, so one parser reads all.

The library python-calamine does the reading. Two things are done before it sees a workbook. The
size of each sheet is checked, because the library fills a sheet's whole rectangle and ends the
process if that does not fit. And error cells such as `#DIV/0!` are exposed, because the library
gives them as blanks. That cannot be done in Excel's binary formats, .xls and .xlsb.

An .xlsx or .ods file is a zip archive, whose *members* hold the sheets as XML.
"""

import csv
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.reading.formats import ZIP, first_bytes

_XLSX_SHEETS = "xl/worksheets/"
_ODS_SHEETS = "content.xml"
# An archive is a workbook if it has one of these members: .xlsx, .xlsb and .ods in turn.
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", _ODS_SHEETS}

# A cell's tag that does not close itself, with the column's letters and the row's number.
_XLSX_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
# A cell's tag up to the attribute t="e", which gives its type as an error.
_XLSX_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\b[^>]*\st=)["']e["']""")
# The tag of a table, a row or a cell, with its attributes.
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)([\s/][^>]*|)>")
# The attribute that says how many rows or cells a tag stands for.
_ODS_REPEATS = re.compile(rb'-repeated="(\d{1,9})"')
# The tag of a cell that holds an error.
_ODS_ERROR_TAG = re.compile(rb'<table:table-cell\s[^<]*?calcext:value-type="error"[^<]*>')
# The attributes that hold a cell's stored value and its type.
_ODS_VALUE = re.compile(rb'\soffice:(?:string-value|value-type|value)="[^"]*"')

_BYTES_FOR_A_CELL = 80  # In the library, as a Python object, and as text.
_BYTES_FOR_A_BYTE_OF_XML = 8  # The memory allowed for each byte of the unzipped workbook.

# Whole numbers below this are written without a point, as they may be labels.
_MAX_WHOLE_NUMBER = 1e18


class _Extent(NamedTuple):
    """The size of the rectangle from a sheet's first cell to its last filled one."""

    rows: int
    columns: int


def _column_number(letters: bytes) -> int:
    """Return the number of a spreadsheet's column: A is 1, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _xlsx_extent(xml: bytes) -> _Extent:
    cells = _XLSX_FILLED_CELL.findall(xml)
    if not cells:
        return _Extent(0, 0)
    _letters, last_row = cells[-1]
    columns = {letters for letters, _row in cells}
    return _Extent(int(last_row), max(map(_column_number, columns)))


def _ods_extent(xml: bytes) -> _Extent:
    """Return the most rows, and the most columns, that any sheet of an .ods file fills.

    One tag may stand for a run of rows or cells, and empty runs pad each sheet to its edges.
    """
    extent = _Extent(0, 0)
    row = 0
    column = 0
    for tag in _ODS_TAG.finditer(xml):
        kind, attributes = tag.groups()
        repeats = _ODS_REPEATS.search(attributes)
        count = int(repeats.group(1)) if repeats else 1
        if kind == b"-cell":
            column += count
            is_filled = b"value-type" in attributes
            if is_filled:
                extent = _Extent(max(extent.rows, row), max(extent.columns, column))
        elif kind == b"-row":
            row += count
            column = 0
        else:  # A new sheet begins.
            row = 0
            column = 0
    return extent


def _require_room_for(extent: _Extent, path: Path) -> None:
    purpose = f"reading the {extent.rows:,} rows by {extent.columns:,} columns that {path} spans"
    size = float(_BYTES_FOR_A_CELL) * extent.rows * extent.columns
    require_memory(size, purpose, "delete cells far from the table")


def _expose_xlsx_errors(xml: bytes) -> bytes:
    """Return a sheet's XML with the type of each error cell changed to text."""
    if b'"e"' not in xml and b"'e'" not in xml:
        return xml
    return _XLSX_ERROR_TYPE.sub(rb'\1"str"', xml)


def _expose_ods_errors(xml: bytes) -> bytes:
    """Return the XML with each error cell's stored value removed, so that its text is read."""

    def as_text_cell(tag: re.Match[bytes]) -> bytes:
        without_value = _ODS_VALUE.sub(b"", tag.group())
        return without_value.replace(b'calcext:value-type="error"', b'office:value-type="string"')

    if b'value-type="error"' not in xml:
        return xml
    return _ODS_ERROR_TAG.sub(as_text_cell, xml)


def _copy_archive(archive: zipfile.ZipFile, replacements: dict[str, bytes]) -> BinaryIO:
    """Return a copy of an archive in memory, with some members replaced."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, replacements.get(name) or archive.read(name))
    stream.seek(0)
    return stream


def _prepare_archive(stream: BinaryIO, path: Path) -> BinaryIO:
    """Check that a zipped workbook will fit, and return it with its error cells exposed."""
    with zipfile.ZipFile(stream) as archive:
        if _WORKBOOK_MEMBERS.isdisjoint(archive.namelist()):
            message = "this is a zip archive, not a table; unpack it, or save the table as CSV"
            raise InputError(message, file=str(path))
        size = _BYTES_FOR_A_BYTE_OF_XML * sum(member.file_size for member in archive.infolist())
        require_memory(size, f"reading {path}", "use a smaller table, or save it as CSV")

        replacements = {}
        for name in archive.namelist():
            if name == _ODS_SHEETS:
                xml = archive.read(name)
                _require_room_for(_ods_extent(xml), path)
                exposed = _expose_ods_errors(xml)
            elif name.startswith(_XLSX_SHEETS):
                xml = archive.read(name)
                _require_room_for(_xlsx_extent(xml), path)
                exposed = _expose_xlsx_errors(xml)
            else:
                continue
            if exposed != xml:
                replacements[name] = exposed
        if replacements:
            return _copy_archive(archive, replacements)
    stream.seek(0)
    return stream


def _format_cell(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < _MAX_WHOLE_NUMBER:
        return str(int(value))
    if isinstance(value, bool):
        return str(value).upper()
    # Line breaks become spaces, so that the number of a line is that of its row.
    return " ".join(str(value).splitlines())


def _to_csv(sheet: Any, path: Path) -> str:
    """Return the text of one of python-calamine's sheets."""
    last_row, last_column = sheet.end or (0, 0)
    _require_room_for(_Extent(last_row + 1, last_column + 1), path)
    text = io.StringIO()
    writer = csv.writer(text)
    for row in sheet.to_python(skip_empty_area=False):
        writer.writerow(map(_format_cell, row))
    return text.getvalue()


def _select_sheets(book: Any, only: str | None, path: Path) -> list[str]:
    """Return the name of the `only` sheet of a `CalamineWorkbook`, or those of all visible ones."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    all_names = [sheet.name for sheet in sheets]
    if only is None:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        fault = "no sheet is visible"
    elif only in all_names:
        return [only]
    else:
        names = [name for name in all_names if name.strip().casefold() == only.casefold()]
        fault = f"no sheet is named {quoted(only)}"
    if not names:
        raise InputError(f"{fault}; {suggest(only or '', all_names)}", file=str(path))
    return names


def read_workbook(stream: BinaryIO, path: Path, only: str | None) -> dict[str, str]:
    """Return the CSV text of the `only` sheet, or else of every visible sheet, by name."""
    from python_calamine import CalamineError, CalamineWorkbook

    damage = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
    try:
        if first_bytes(stream).startswith(ZIP):
            stream = _prepare_archive(stream, path)
        book = CalamineWorkbook.from_filelike(stream)
        names = _select_sheets(book, only, path)
        return {name: _to_csv(book.get_sheet_by_name(name), path) for name in names}
    except damage as error:
        message = (
            f"this is not a workbook, or is damaged, or has a password ({error}); "
            "save the table again as .xlsx or CSV"
        )
        raise InputError(message, file=str(path)) from None

"""Making the content of JSON, `.npz` and CSV files. Nothing here touches the disk.

A file's `Content` is its bytes, or, if it may be large, a function that writes them to a stream.
"""

import codecs
import csv
import io
import json
import math
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import IO, Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.reading.cells import escape_formula

Content = bytes | Callable[[IO[bytes]], None]

_CsvRow = Sequence[Any]

# Rows of a long CSV become Python objects in batches, to bound memory. The size is a rule of thumb.
_ROWS_PER_BATCH = 20_000
_LAST_ASCII_CODE = 127


def as_bytes(content: Content) -> bytes:
    """Return a file's whole content in memory."""
    if isinstance(content, bytes):
        return content
    stream = io.BytesIO()
    content(stream)
    return stream.getvalue()


def strict_json(document: Any, indent: int | None = 2) -> str:
    """Return a document as standard JSON, which has no infinity or NaN: those become null."""
    try:
        # Most documents have no infinity or NaN, and so need not be copied.
        return json.dumps(document, indent=indent, allow_nan=False)
    except ValueError:  # it has an infinity or a NaN
        return json.dumps(_replace_non_finite(document), indent=indent, allow_nan=False)


def _replace_non_finite(value: Any) -> Any:
    """Return a copy of a document with None in place of each infinity and NaN."""
    if isinstance(value, Mapping):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replace_non_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def json_file(document: Any, indent: int | None = 2) -> bytes:
    """Return the content of a JSON file."""
    return f"{strict_json(document, indent)}\n".encode()


def npz_file(arrays: Mapping[str, Any]) -> Content:
    """Return the content of an `.npz` file, which `numpy.load` can read without pickle."""

    def write(stream: IO[bytes]) -> None:
        # Not `numpy.savez`, whose own keywords would clash with a user's name such as `file`.
        with zipfile.ZipFile(stream, "w", allowZip64=True) as archive:
            for name, values in arrays.items():
                array = np.asarray(values, order="C")
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    return write


def csv_records(records: Sequence[Mapping[str, Any]]) -> Content:
    """Return a CSV with a row for each record, and a column for each key that any of them has."""
    all_names = chain.from_iterable(records)
    header = list(dict.fromkeys(all_names))  # without duplicates, in order of first appearance
    rows = []
    for record in records:
        rows.append([_to_cell(record.get(name)) for name in header])
    text_cells = [cell for cell in chain.from_iterable(rows) if isinstance(cell, str)]
    return _csv_file(header, batches=[rows], rows_are_ascii="".join(text_cells).isascii())


def _to_cell(value: Any) -> Any:
    if isinstance(value, list | dict | bool):
        return json.dumps(value)
    if isinstance(value, str):
        return escape_formula(value)  # so that a spreadsheet does not run it as a formula
    return value


def csv_long(columns: Mapping[str, Array]) -> Content:
    """Return a CSV with a column for each array. They are broadcast together and flattened."""
    arrays = np.broadcast_arrays(*columns.values())
    is_ascii = all(_is_ascii(array) for array in columns.values())
    return _csv_file(list(columns), _batches_of_rows(arrays), rows_are_ascii=is_ascii)


def _is_ascii(array: Array) -> bool:
    """Return whether an array is of numbers, or of text that is all ASCII."""
    if array.dtype.kind != "U":
        return True
    character_codes = np.ravel(array).view(np.uint32)  # NumPy stores text as UTF-32
    return bool(character_codes.max(initial=0) <= _LAST_ASCII_CODE)


def _batches_of_rows(arrays: Sequence[Array]) -> Iterator[Iterable[_CsvRow]]:
    """Yield the rows of arrays of one shape, a batch at a time, in the order of `ravel`."""
    for start in range(0, arrays[0].size, _ROWS_PER_BATCH):
        columns = []
        for array in arrays:
            cells = array.flat[start : start + _ROWS_PER_BATCH].tolist()
            if array.dtype.kind == "U":
                cells = [escape_formula(label) for label in cells]
            columns.append(cells)
        yield zip(*columns, strict=True)


def _csv_file(
    header: Sequence[str], batches: Iterable[Iterable[_CsvRow]], rows_are_ascii: bool
) -> Content:
    """Return the content of a CSV in UTF-8, given its rows in batches."""
    # Without a byte-order mark, Excel takes the file to be in the system's own encoding, not UTF-8.
    needs_byte_order_mark = not (rows_are_ascii and "".join(header).isascii())

    def write(stream: IO[bytes]) -> None:
        if needs_byte_order_mark:
            stream.write(codecs.BOM_UTF8)
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        try:
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(escape_formula(name) for name in header)
            for rows in batches:
                writer.writerows(rows)
        finally:
            text.detach()  # otherwise the wrapper would close the caller's stream

    return write

"""File contents: each function returns bytes, or a function that streams them."""

import codecs
import csv
import io
import json
import math
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.reading.cells import shield

Content = bytes | Callable[[IO[bytes]], None]

_ROWS_AT_ONCE = 20_000


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def strict_json(document: Any, indent: int | None = 2) -> str:
    """Strict JSON has no infinity or NaN: those become null."""
    try:
        return json.dumps(document, indent=indent, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(document), indent=indent, allow_nan=False)


def json_file(document: Any, indent: int | None = 2) -> bytes:
    return f"{strict_json(document, indent)}\n".encode()


def npz_file(arrays: Mapping[str, Any]) -> Content:
    def write(stream: IO[bytes]) -> None:
        # Not `numpy.savez`, whose own keywords would clash with a user's name such as `file`.
        with zipfile.ZipFile(stream, "w", allowZip64=True) as archive:
            for name in arrays:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(
                        member, np.asarray(arrays[name], order="C"), allow_pickle=False
                    )

    return write


def csv_rows(
    header: Sequence[str], batches: Iterable[Iterable[Sequence[Any]]], is_ascii: bool
) -> Content:
    """Without a byte-order mark, Excel reads what is not ASCII in the system's code page."""
    mark = b"" if is_ascii and "".join(header).isascii() else codecs.BOM_UTF8

    def write(stream: IO[bytes]) -> None:
        stream.write(mark)
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        try:
            writer = csv.writer(text, lineterminator="\n")
            writer.writerow(shield(name) for name in header)
            for rows in batches:
                writer.writerows(rows)
        finally:
            text.detach()

    return write


def csv_records(records: Sequence[Mapping[str, Any]]) -> Content:
    def cell(value: Any) -> Any:
        if isinstance(value, list | dict | bool):
            return json.dumps(value)
        return shield(value) if isinstance(value, str) else value

    header = list(dict.fromkeys(name for record in records for name in record))
    rows = [[cell(record.get(name)) for name in header] for record in records]
    is_ascii = all(text.isascii() for row in rows for text in row if isinstance(text, str))
    return csv_rows(header, [rows], is_ascii)


def csv_long(columns: Mapping[str, Array]) -> Content:
    """A row for each entry of some arrays that broadcast together."""
    arrays = np.broadcast_arrays(*columns.values())

    def cells(array: Array, first: int) -> list[Any]:
        part: list[Any] = array.flat[first : first + _ROWS_AT_ONCE].tolist()
        return [shield(label) for label in part] if array.dtype.kind == "U" else part

    firsts = range(0, arrays[0].size, _ROWS_AT_ONCE)
    words = (np.ravel(array) for array in columns.values() if array.dtype.kind == "U")
    is_ascii = all(array.view(np.uint32).max(initial=0) < 128 for array in words)
    batches = (zip(*(cells(a, first) for a in arrays), strict=True) for first in firsts)
    return csv_rows(list(columns), batches, is_ascii)


def as_bytes(content: Content) -> bytes:
    if isinstance(content, bytes):
        return content
    stream = io.BytesIO()
    content(stream)
    return stream.getvalue()

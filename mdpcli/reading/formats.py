"""What a file is, told from its first bytes and not from its name."""

import re
from pathlib import Path
from typing import BinaryIO

from mdpcli.errors import InputError
from mdpcli.reading.files import detect_encoding

GZIP, ZIP, OFFICE = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_KINDS = {
    re.escape(GZIP): "a gzip archive",
    re.escape(ZIP): "a workbook or a zip archive",
    re.escape(OFFICE): "an Office document",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"(?s).{257}ustar[ \0]": "a tar archive",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file",
    rb"PAR1[\0-\x1f]": "a Parquet file",
    rb"ARROW1\0": "a Feather file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"<stata_dta>": "a Stata data set",
    rb"\$FL[23]@": "an SPSS data set",
    rb"(RDX\d\n)?X\n\0\0": "an R data file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"%PDF-": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "an image",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def first_bytes(stream: BinaryIO, count: int = 4096) -> bytes:
    head = stream.read(count)
    stream.seek(0)
    return head


def text_encoding(stream: BinaryIO, path: Path, remedy: str, code_page: str | None = None) -> str:
    """The encoding of a text file. A binary file is refused as what it is."""
    head = first_bytes(stream)
    kind = next((kind for start, kind in _KINDS.items() if re.match(start, head)), None)
    if kind is None:
        encoding = detect_encoding(stream, code_page)
        text = head.decode(encoding, "replace")
        # Text may hold a stray control character; one random byte in twelve is one.
        if len(_CONTROL.findall(text)) <= 2 + len(text) / 50:
            return encoding
    raise InputError(f"this is {kind or 'binary data'}, not a text file; {remedy}", file=str(path))

"""Tell what a file is, and how its text is encoded, from its bytes and not from its name.

A *code page* is an encoding that is not Unicode, such as cp1252.
"""

import codecs
import re
from pathlib import Path
from typing import BinaryIO

from mdpcli.errors import InputError
from mdpcli.reading.files import read_chunks

# Text that is not Unicode is most often from Windows in Western Europe or the Americas.
FALLBACK_ENCODING = "cp1252"

# The first bytes of the binary formats that can hold a table.
GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"  # which includes .xlsx and .ods
OFFICE = b"\xd0\xcf\x11\xe0"  # the older Office formats, such as .xls

# A pattern for the start of each kind of binary file, and what a message calls that kind.
_BINARY_KINDS = {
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

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# In UTF-16, half the bytes of Western text are zero. Asking for a quarter allows for other scripts.
_MIN_SHARE_OF_ZEROS_IN_UTF16 = 1 / 4

# These are rare in text, whereas about one random byte in twelve is one of them.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
# Text of any length may have this many control characters.
_MAX_STRAY_CONTROLS = 2
# Beyond those, this share of its characters may be control characters.
_MAX_SHARE_OF_CONTROLS = 1 / 50


def first_bytes(stream: BinaryIO, count: int = 4096) -> bytes:
    """Return the first bytes of a stream that is at its start, and leave it there."""
    head = stream.read(count)
    stream.seek(0)
    return head


def _count_utf8(stream: BinaryIO) -> tuple[int, int]:
    """Count the valid UTF-8 characters beyond ASCII in a whole stream, and the invalid ones."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    valid = 0
    invalid = 0
    for chunk in read_chunks(stream):
        unfinished_character, _flags = decoder.getstate()
        if chunk.isascii() and not unfinished_character:
            continue
        text = decoder.decode(chunk)
        beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
        replaced = text.count("\ufffd")
        valid += beyond_ascii - replaced
        invalid += replaced
    invalid += len(decoder.decode(b"", final=True))
    stream.seek(0)
    return valid, invalid


def _detect_encoding(stream: BinaryIO, code_page: str | None) -> str:
    """Return a Unicode encoding if the bytes show one, and otherwise a code page."""
    head = first_bytes(stream)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > _MIN_SHARE_OF_ZEROS_IN_UTF16 * len(head):
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"

    valid, invalid = _count_utf8(stream)
    if invalid == 0:
        return "utf-8"
    if code_page:
        return code_page
    # A stray byte among good UTF-8 is damage. Taking it for a code page would garble the rest.
    return "utf-8" if invalid < valid else FALLBACK_ENCODING


def text_encoding(stream: BinaryIO, path: Path, remedy: str, code_page: str | None = None) -> str:
    """Return the encoding of a text file. For a binary file, raise an error ending in `remedy`.

    `code_page` is the user's choice of encoding for text that is not Unicode.
    """
    head = first_bytes(stream)
    for pattern, kind in _BINARY_KINDS.items():
        if re.match(pattern, head):
            raise InputError(f"this is {kind}, not a text file; {remedy}", file=str(path))

    encoding = _detect_encoding(stream, code_page)
    text = head.decode(encoding, "replace")
    control_count = len(_CONTROL_CHARACTER.findall(text))
    if control_count > _MAX_STRAY_CONTROLS + _MAX_SHARE_OF_CONTROLS * len(text):
        raise InputError(f"this is binary data, not a text file; {remedy}", file=str(path))
    return encoding

"""Split a text file into parts, so that a file of any size can be read in bounded memory.

A *part* is a run of whole lines, as UTF-8 bytes, whatever the encoding of the file. A line ends
with LF, CRLF or a lone CR.
"""

import codecs
import csv
import io
from collections.abc import Iterator
from typing import BinaryIO

# About the size of a part. Longer parts are quicker, since the distinct cells of each part are
# looked up again. But several parts are in memory at once, so this size is a compromise.
BYTES_AT_ONCE = 2**22

# The first part is short. It holds the header, and its rows usually show which decimal mark the
# file uses, which makes the later parts quicker to parse.
_FIRST_BYTES = 2**15

# No table has a line as long as this, and a line must fit in memory whole.
_MAX_LINE_BYTES = 2**24


def _utf8_chunks(stream: BinaryIO, encoding: str) -> Iterator[bytes]:
    """Yield the stream's text as UTF-8, in chunks that may end anywhere."""
    is_utf8 = encoding in ("utf-8", "utf-8-sig")
    if encoding == "utf-8-sig":  # The file starts with a byte order mark.
        stream.read(len(codecs.BOM_UTF8))
    decoder = codecs.getincrementaldecoder(encoding)()

    # Tests make `BYTES_AT_ONCE` tiny, and the first chunk must then be tiny too.
    chunk = stream.read(min(_FIRST_BYTES, BYTES_AT_ONCE))
    while chunk:
        yield chunk if is_utf8 else decoder.decode(chunk).encode()
        chunk = stream.read(BYTES_AT_ONCE)
    decoder.decode(b"", final=True)  # Raises if the file ends in the middle of a character.


def _end_of_last_line(chunk: bytes) -> int:
    """Return the position just after the chunk's last line break, or 0 if it has none."""
    last_line_feed = chunk.rfind(b"\n")
    # A CR in the very last place does not count, as the next chunk may bring its LF.
    last_carriage_return = chunk.rfind(b"\r", last_line_feed + 1, len(chunk) - 1)
    return max(last_line_feed, last_carriage_return) + 1


def _require_utf8(part: bytes) -> bytes:
    """Return the part, or raise `UnicodeError` if it is not valid UTF-8."""
    if not part.isascii():
        part.decode()  # Called only for the error that it may raise.
    return part


def read_parts(stream: BinaryIO, encoding: str) -> Iterator[bytes]:
    """Yield the parts of a stream of text. None of them is empty."""
    unfinished_line = b""
    for chunk in _utf8_chunks(stream, encoding):
        end = _end_of_last_line(chunk)
        if end > 0:
            whole_lines = memoryview(chunk)[:end]  # A view spares a copy.
            yield _require_utf8(unfinished_line + whole_lines)
            unfinished_line = b""
        unfinished_line += chunk[end:]
        if len(unfinished_line) > _MAX_LINE_BYTES:
            raise csv.Error(f"a line is longer than {_MAX_LINE_BYTES // 2**20} MB")
    if unfinished_line:
        yield _require_utf8(unfinished_line)


def split_lines(part: bytes) -> list[str]:
    """Return the lines of a part, each with its line break."""
    return io.StringIO(part.decode(), newline="").readlines()


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line. An empty line has none."""
    rows = csv.reader([line], delimiter=delimiter, skipinitialspace=skips_padding(delimiter))
    return next(rows, [])


def skips_padding(delimiter: str) -> bool:
    """Return whether spaces at the start of a cell are dropped, as in `a, "b"`."""
    return delimiter != "\t"

"""Recognise the notes that people write under a table, so that they are not read as rows.

A note is *marked* if it starts like `Source:` or `Note:`, or is a lone cell that starts with `# `
or `*`. Any other text counts as a note only if a blank row parts it from the table, and then it
earns a warning, as it might be a damaged row. No row of the table may follow a note.
"""

import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto

from mdpcli.errors import quoted
from mdpcli.reading.cells import MISSING, is_spreadsheet_error, to_number
from mdpcli.reading.text_parts import split_cells

# Notes are sought in this much of the end of a file, which is several pages of text.
_MAX_NOTE_BYTES = 2**14

_NOTE_WORD = re.compile(
    r"(data )?(sources?|(foot)?notes?|notas?|quellen?|anmerkung(en)?|fuentes?|fonte)\s?:",
    re.IGNORECASE,
)
_NOTE_SIGNS = ("# ", "*")
_LETTER = re.compile(r"[^\W\d_]")
_MISTYPED_NUMBER = re.compile(r"[+\-−]?[.,]?\d\S*")


class _Line(Enum):
    """What a line near the end of a file appears to be."""

    ROW = auto()
    BLANK = auto()
    MARKED_NOTE = auto()
    UNMARKED_TEXT = auto()


def is_meant_as_number(cell: str) -> bool:
    """Return whether a cell holds a number, or stands for one as `n/a`, `#REF!` and `0.1x` do."""
    text = cell.strip()
    if not text:
        return False
    if text.lower() in MISSING or is_spreadsheet_error(text) or _MISTYPED_NUMBER.fullmatch(text):
        return True
    try:
        to_number(text)
    except ValueError:
        return False
    return True


def is_marked_note(cells: Sequence[str]) -> bool:
    """Return whether a row announces itself as a note."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if not filled:
        return False
    if _NOTE_WORD.match(filled[0]):
        return True
    return len(filled) == 1 and filled[0].startswith(_NOTE_SIGNS)


class NoteRemover:
    """A filter that takes the notes off the end of a table's text.

    `max_cells` is the most cells that an unmarked note may fill. A line with more is a row. The
    *tail* of some text is its lines after the last one that is surely a row.
    """

    def __init__(self, delimiter: str, max_cells: int) -> None:
        self._delimiter = delimiter
        self._max_cells = max_cells
        self.warning: str | None = None  # It is set before the last part is yielded.

    def remove_from(self, parts: Iterator[bytes]) -> Iterator[bytes]:
        """Yield the parts of the text, which are runs of whole lines, without the notes."""
        # Rows are yielded one part late, so that `warning` is set before the last ones go out.
        latest_rows = b""
        tail = b""  # The lines after the latest rows, which are notes unless more rows follow.
        for part in parts:
            text = tail + part
            end_of_rows = len(text) - self._measure_tail(text)
            tail = text[end_of_rows:]
            if end_of_rows > 0:
                if latest_rows:
                    yield latest_rows
                latest_rows = text[:end_of_rows]
        latest_rows += self._cut_notes(tail)
        if latest_rows:
            yield latest_rows

    def _classify(self, line: bytes) -> _Line:
        if line.count(b'"') % 2 == 1:  # It belongs to a quoted cell that spans lines.
            return _Line.ROW
        cells = split_cells(line.decode(), self._delimiter)
        filled = [cell for cell in cells if cell.strip()]
        if not filled:
            return _Line.BLANK
        if is_marked_note(cells):
            return _Line.MARKED_NOTE
        if len(filled) > self._max_cells or any(map(is_meant_as_number, filled)):
            return _Line.ROW
        return _Line.UNMARKED_TEXT if _LETTER.search(filled[0]) else _Line.ROW

    def _measure_tail(self, text: bytes) -> int:
        """Return the number of bytes after the last line that is surely a row."""
        lines = text[-_MAX_NOTE_BYTES:].splitlines(keepends=True)
        if len(text) > _MAX_NOTE_BYTES:
            del lines[0]  # The slice above may have cut off the start of this line.
        length = 0
        for line in reversed(lines):
            if self._classify(line) is _Line.ROW:
                break
            length += len(line)
        return length

    def _cut_notes(self, tail: bytes) -> bytes:
        """Return the lines of the file's tail that come before its notes."""
        length = 0
        follows_blank = False
        for line in tail.splitlines(keepends=True):
            kind = self._classify(line)
            if kind is _Line.MARKED_NOTE:
                break
            if kind is _Line.UNMARKED_TEXT and follows_blank:
                text = line.decode().strip().strip(self._delimiter)
                self.warning = f"ignored the text under the table, from {quoted(text)} on"
                break
            follows_blank = kind is _Line.BLANK
            length += len(line)
        return tail[:length]

"""Interpret the cells of a table: labels, truth values, and numbers with either decimal mark.

A *label* is a cell that is kept as text, such as a state's name. A *mark* is a point or a comma in
a number. It is either the *decimal mark* or a separator between thousands.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.numbers import AMBIGUOUS_NUMBER, normalise_signs, to_float

# How a missing observation is written, in lower case. The point is Stata's mark. The word `none` is
# not among them, because it is an ordinary answer in a survey.
MISSING = frozenset(["", ".", "na", "nan", "n/a", "<na>", "null"])

# The code that `Labels.look_up` gives for a label that it has not met.
UNKNOWN = -1

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")

# What a spreadsheet shows where a formula has failed. `Err:502` is LibreOffice's form.
_SPREADSHEET_ERROR = re.compile(
    r"""
    \#\S+[!?]                         # such as #DIV/0!, #NAME? and the German #WERT!
    | \#(N/[ABD]|NV|Н/Д|GETTING_DATA) # the errors without a closing mark, such as #N/A
    | \#{3,}                          # a number that did not fit its column
    | Err:\d{3}                       # LibreOffice's own errors
    """,
    re.VERBOSE | re.IGNORECASE,
)

# Finds a number such as `1,234` in many cells at once, if they have been joined by spaces.
_AMBIGUOUS_DIGITS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}[.,]\d{3}(?![\d.,])")

_DECIMAL_WITH_COMMA = re.compile(r"[+\-−]?\d+,\d+")

# The words for true that programs write, followed by those of spreadsheets in other languages.
_TRUE_WORDS = "true t yes y np.true_ wahr vrai verdadero verdadeiro vero waar sant prawda истина"
# The words for false, from the same sources.
_FALSE_WORDS = "false f no n np.false_ falsch faux falso onwaar falskt fałsz ложь"
_TRUTHS = dict.fromkeys(_TRUE_WORDS.split(), True) | dict.fromkeys(_FALSE_WORDS.split(), False)


def _needs_escaping(text: str) -> bool:
    """Return whether a label starts like a formula, once any apostrophes have been passed over.

    So `'=a` is escaped as well as `=a`. Otherwise both would be written `'=a`, and read as `=a`.
    """
    after_apostrophes = text.lstrip("'")
    return after_apostrophes.startswith(_FORMULA_SIGNS)


def escape_formula(text: str) -> str:
    """Return a label as it is written to CSV: an apostrophe stops a spreadsheet from running it."""
    if _needs_escaping(text):
        return f"'{text}"
    return text


def _unescape_formula(text: str) -> str:
    """Return a label without the apostrophe that `escape_formula` added, if it added one."""
    if _needs_escaping(text):
        return text.removeprefix("'")
    return text


def clean_label(text: str) -> str:
    """Return a label without surrounding spaces, and with its accents in one standard form."""
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip())


def is_spreadsheet_error(text: str) -> bool:
    """Return whether a cell shows the error of a failed formula, such as `#DIV/0!`."""
    return _SPREADSHEET_ERROR.fullmatch(text.strip()) is not None


def truth_of(text: str) -> bool | None:
    """Return what a cell such as `yes` or `0` says, or None if it is neither true nor false.

    The text must have been stripped already, as those from `Labels.spellings` are.
    """
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return _TRUTHS.get(text.lower())
    if number in (0, 1):
        return bool(number)
    return None


def to_number(text: str) -> float:
    """Return the number in a cell, taking a lone comma as decimal, or raise `ValueError`."""
    if is_spreadsheet_error(text):
        raise ValueError(
            f"{quoted(text.strip())} is not a number but a spreadsheet's error; mend the formula "
            "in that cell"
        )
    return to_float(_unescape_formula(text), decimal_comma=True)


def number_or_missing(text: str) -> float:
    """Return the number in an observation's cell: NaN if it is missing, 1 for yes, and 0 for no."""
    word = text.strip().lower()
    if word in MISSING:
        return np.nan
    if word in _TRUTHS:
        return float(_TRUTHS[word])
    return to_number(text)


class Labels(dict[str, int]):
    """The code of each spelling that has been met in some columns.

    Codes count from 0, in order of first appearance. The keys are the cells exactly as they were
    read, so two codes may stand for spellings that are the same once they have been cleaned.
    """

    def __init__(self) -> None:
        super().__init__()
        self.blanks: list[int] = []  # The codes of the spellings that are empty or only spaces.
        self._by_code: list[str] = []

    def codes(self, cells: Iterable[str]) -> Array:
        """Return the code of each cell, giving the next free code to each new spelling."""
        # This is `[self.setdefault(cell, len(self)) for cell in cells]`, with the loop run in C for
        # speed. The iterator calls len(self) afresh for each cell, and so gives the next free code.
        next_free_codes = iter(self.__len__, None)  # endless, as a length is never None
        codes = np.fromiter(map(self.setdefault, cells, next_free_codes), np.int32)

        # A dict keeps its keys in order of insertion, so the new spellings are its last keys.
        new_count = len(self) - len(self._by_code)
        new_spellings = list(islice(reversed(self), new_count))
        new_spellings.reverse()
        self._by_code += new_spellings
        self.blanks += [self[spelling] for spelling in new_spellings if not spelling.strip()]
        return codes

    def look_up(self, cells: Sequence[str]) -> Array:
        """Return the code of each cell, or `UNKNOWN` for a spelling that has not been met."""
        return np.fromiter(map(self.get, cells, repeat(UNKNOWN)), np.int32, len(cells))

    def spellings_of(self, codes: Array) -> list[str]:
        """Return the cleaned spellings of some codes."""
        return [_unescape_formula(clean_label(self._by_code[code])) for code in codes.tolist()]

    def spellings(self) -> list[str]:
        """Return the cleaned spellings of all the codes, in order."""
        all_text = "".join(self)
        if all_text.isascii() and "'" not in all_text:  # Then stripping is all there is to do.
            return list(map(str.strip, self))
        return [_unescape_formula(clean_label(spelling)) for spelling in self]


class _AmbiguousCell(NamedTuple):
    """A cell such as `1,234`, whose mark may be decimal or may separate thousands."""

    text: str
    heading: str
    line: int


def _is_ambiguous(cell: str) -> bool:
    """Return whether a cell is like `1,234` or `1.234`."""
    return AMBIGUOUS_NUMBER.fullmatch(normalise_signs(cell)) is not None


def _shows_decimal(mark: str, cell: str) -> bool:
    """Return whether a cell shows that a mark is decimal, as `0,5` does for the comma."""
    if cell.count(mark) != 1:
        return False
    if cell.strip() == mark:  # Stata writes a point for a missing value.
        return False
    after_mark = cell.partition(mark)[2]
    if "." in after_mark or "," in after_mark:  # Then it separates thousands, as in `1,234.5`.
        return False
    return not _is_ambiguous(cell)


class NumberReader:
    """A reader of the numbers in one file, which settles what `1,234` and `1.234` mean.

    Such a cell is read as a decimal for the time being. Once the whole file has been read,
    `refuse_ambiguous` raises an error unless the cell's mark is the file's decimal mark.

    `allows_missing` lets a blank or a word such as `NA` stand for NaN. The cells `nan` and `inf`
    are read as floats even without it. The caller checks those, as it does for arrays, because it
    knows which are allowed: a reward may be `-inf`, but a probability may not.
    """

    def __init__(self, file: str, allows_missing: bool = False) -> None:
        self._file = file
        self._convert = number_or_missing if allows_missing else to_number
        self.decimal_marks: set[str] = set()  # Those that some cell has shown to be decimal.
        self._first_ambiguous: dict[str, _AmbiguousCell] = {}  # Keyed by mark.
        self._has_comma_elsewhere = False  # Whether `note_unread` has met a decimal comma.

    def read(self, heading: str, cells: Sequence[str], lines: Array) -> Array:
        """Return the numbers in some cells of one column. `lines` has the line of each cell."""
        self.note_marks(heading, cells, lines)
        with_points = cells
        if "," in "".join(cells):
            with_points = [cell.replace(",", ".") for cell in cells]
        try:
            return np.fromiter(map(float, with_points), np.float64, len(cells))
        except ValueError:
            numbers = [
                self._read_cell(heading, cell, line)
                for cell, line in zip(cells, lines.tolist(), strict=True)
            ]
            return np.array(numbers, np.float64)

    def _read_cell(self, heading: str, cell: str, line: int) -> float:
        try:
            # Try `float` first, as `read` does for a whole column. A cell then has the same value
            # whether or not another cell sent its column down this slower path.
            return float(cell.replace(",", "."))
        except ValueError:
            pass  # It may still be a fraction, a percentage or a missing value.
        try:
            return self._convert(cell)
        except ValueError as error:
            raise InputError(str(error), key=heading, file=self._file, line=line) from None

    def note_marks(self, heading: str, cells: Sequence[str], lines: Array) -> None:
        """Record what some cells show of the decimal mark. `read` does this too."""
        all_text = "".join(cells)
        for mark in ".,":
            if mark not in all_text or self._is_settled(mark):
                continue
            if mark not in self.decimal_marks and any(_shows_decimal(mark, cell) for cell in cells):
                self.decimal_marks.add(mark)
            if not self._is_settled(mark):
                self._note_first_ambiguous(mark, heading, cells, lines)

    def note_unread(self, cells: Sequence[str]) -> None:
        """Record whether any of some cells, which may be of other columns, has a decimal comma."""
        for cell in cells:
            if _DECIMAL_WITH_COMMA.fullmatch(cell.strip()) and not _is_ambiguous(cell):
                self._has_comma_elsewhere = True

    def _is_settled(self, mark: str) -> bool:
        """Return whether a mark will be the file's decimal mark, whatever the later cells hold."""
        # A comma is never settled, because a later `0.5` would make the point the decimal mark.
        return mark == "." and mark in self.decimal_marks

    def _note_first_ambiguous(
        self, mark: str, heading: str, cells: Sequence[str], lines: Array
    ) -> None:
        """Record the earliest ambiguous cell that has this mark."""
        # These two tests nearly always spare the slow loop below.
        earlier = self._first_ambiguous.get(mark)
        if earlier is not None and earlier.line <= lines.min():
            return
        if not _AMBIGUOUS_DIGITS.search(" ".join(cells)):
            return
        for cell, line in zip(cells, lines.tolist(), strict=True):
            is_earliest = earlier is None or line < earlier.line
            if is_earliest and mark in cell and _is_ambiguous(cell):
                earlier = _AmbiguousCell(cell.strip(), heading, line)
                self._first_ambiguous[mark] = earlier

    def refuse_ambiguous(self) -> None:
        """Raise an error if an ambiguous cell has a mark that is not the file's decimal mark."""
        # The decimal mark is the point, unless the file shows decimal commas and no decimal points.
        doubtful_mark = "." if self.decimal_marks == {","} else ","
        cell = self._first_ambiguous.get(doubtful_mark)
        if cell is None and not self.decimal_marks and self._has_comma_elsewhere:
            cell = self._first_ambiguous.get(".")
        if cell is not None:
            message = (
                f"`{cell.text}` could be a decimal or a number of thousands; write numbers "
                "without separators between thousands, and with one kind of decimal mark"
            )
            raise InputError(message, cell.heading, self._file, cell.line)

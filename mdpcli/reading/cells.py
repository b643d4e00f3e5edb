"""What a table's cells hold: labels, truths, and numbers with either decimal mark."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import filterfalse, islice

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.reading.numbers import TWO_WAYS, tidy, to_float

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
# As programs write them, and then as spreadsheets do in other languages.
_TRUE = "true t yes y np.true_ wahr vrai verdadero verdadeiro vero waar sant prawda истина"
_FALSE = "false f no n np.false_ falsch faux falso onwaar falskt fałsz ложь"
_TRUTHS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
MISSING = frozenset(["", ".", "na", "nan", "n/a", "#n/a", "<na>", "none", "null"])


def shield(text: str) -> str:
    """A label as written to CSV: an apostrophe stops a spreadsheet from running it."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_SIGNS) else text


def clean_label(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip())


def truth_of(text: str) -> bool | None:
    """None if the cell holds neither true nor false."""
    try:
        return {0.0: False, 1.0: True}.get(float(text.replace(",", ".")))
    except ValueError:
        return _TRUTHS.get(text.lower())


def number_or_missing(text: str) -> float:
    """For observations, where NaN is a missing value, and a truth is 0 or 1."""
    if (word := text.strip().lower()) in MISSING:
        return np.nan
    return (
        float(_TRUTHS[word]) if word in _TRUTHS else to_float(_unshield(text), decimal_comma=True)
    )


def _unshield(text: str) -> str:
    return text[1:] if text.startswith("'") and shield(text[1:]) == text else text


class Labels(dict[str, int]):
    """Codes for the spellings met in some columns, in order of first appearance, row by row."""

    def __init__(self) -> None:
        self.blanks: list[int] = []
        self._listed: list[str] = []

    def codes(self, cells: Iterable[str]) -> Array:
        known, next_code = len(self), iter(self.__len__, -1)
        codes = np.fromiter(map(self.setdefault, cells, next_code), np.int32)
        new = islice(reversed(self), len(self) - known)
        self.blanks += [self[blank] for blank in filterfalse(str.strip, new)]
        return codes

    def spelt(self, codes: Array) -> list[str]:
        """The spellings of a few, without going through all."""
        self._listed += list(islice(reversed(self), len(self) - len(self._listed)))[::-1]
        return [_unshield(clean_label(self._listed[code])) for code in codes.tolist()]

    def spellings(self) -> list[str]:
        if (text := "".join(self)).isascii() and "'" not in text:
            return list(map(str.strip, self))
        return [_unshield(clean_label(spelling)) for spelling in self]


class Numbers:
    """Reads a file's numbers, and settles from the whole file what `1,234` and `1.234` mean."""

    def __init__(self, fail: Callable[[str, str, int], InputError], may_lack: bool = False) -> None:
        self._fail, self._may_lack = fail, may_lack
        self.decimal_marks: set[str] = set()
        self._doubts: dict[str, tuple[str, str, int]] = {}

    @property
    def open_marks(self) -> list[str]:
        """Those that no cell has yet shown to be decimal."""
        return [mark for mark in ".," if mark not in self.decimal_marks]

    def read(self, name: str, cells: Sequence[str], lines: Array) -> Array:
        self.note_marks(name, cells, lines)
        plain = [cell.replace(",", ".") for cell in cells] if "," in "".join(cells) else cells
        try:
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            numbers = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                numbers[row] = float(plain[row])  # first, so that no cell depends on its neighbours
            except ValueError:
                try:
                    numbers[row] = (
                        number_or_missing(cell)
                        if self._may_lack
                        else to_float(_unshield(cell), decimal_comma=True)
                    )
                except ValueError as error:
                    raise self._fail(str(error), name, int(lines[row])) from None
        return numbers

    def note_marks(self, name: str, cells: Sequence[str], lines: Array) -> None:
        for mark in filter("".join(cells).__contains__, self.open_marks):
            self._note(mark, name, cells, lines)

    def _note(self, mark: str, name: str, cells: Sequence[str], lines: Array) -> None:
        for row, cell in enumerate(cells):
            if cell.count(mark) == 1 and cell.rfind(mark) == max(cell.rfind("."), cell.rfind(",")):
                if cell.strip() == mark:  # Stata's missing value
                    continue
                if not TWO_WAYS.fullmatch(tidy(cell)):
                    self.decimal_marks.add(mark)
                    return
                if mark not in self._doubts or lines[row] < self._doubts[mark][2]:
                    self._doubts[mark] = cell.strip(), name, int(lines[row])

    def settle(self) -> None:
        for mark, (cell, name, line) in sorted(self._doubts.items()):
            decimal = mark in self.decimal_marks or (mark == "." and not self.decimal_marks)
            if not decimal:
                raise self._fail(
                    f"`{cell}` could be a decimal or a number of thousands; write numbers without "
                    "separators between thousands, and with one kind of decimal mark",
                    name,
                    line,
                )

"""Columns of observations that may hold words, and what each of their cells means.

A cell may be a label such as `female`, a number, a mark for a missing value such as `NA`, or
the text of a spreadsheet's error such as `#DIV/0!`. The rules here serve every file format.
"""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.reading.cells import MISSING, Labels, number_or_missing
from mdpcli.reading.numbers import AMBIGUOUS_NUMBER

_WHOLE_WITH_ZEROS = re.compile(r"(?P<whole>-?\d+)[.,]0*")  # such as 7.0
_WITH_EXPONENT = re.compile(r"-?\d(\.\d+)?[eE]\+\d\d")  # R writes 100000 as 1e+05


class Words(NamedTuple):
    """Some rows of one column. Each distinct cell is listed once, in order of appearance."""

    # The two lists differ only for Stata, which may store a code such as 2 and show it as `female`.
    texts: list[str]  # each distinct cell as it is shown
    stored: list[str]  # each distinct cell as it is stored
    places: Array  # (row,): the index of each row's cell in those lists

    @classmethod
    def from_codes(cls, codes: Array, labels: Labels) -> "Words":
        """Return the column whose rows have these codes among the `labels`."""
        distinct_codes, places = np.unique(codes, return_inverse=True)
        texts = labels.spellings_of(distinct_codes)
        return cls(texts=texts, stored=texts, places=places)

    def by_row(self, by_cell: Iterable[object]) -> Array:
        """Return an array of shape (row,), given one value for each distinct cell."""
        distinct_values = np.array(list(by_cell))
        return np.asarray(distinct_values[self.places])

    def text_at(self, row: int) -> str:
        return self.texts[int(self.places[row])]


def is_missing(text: str) -> bool:
    """Return whether a cell is empty, or holds a mark for a missing value."""
    return text.lower() in MISSING


def may_be_thousands(text: str, decimal_mark: str) -> bool:
    """Return whether a cell is like `1,234`, with a mark that is not the file's decimal mark.

    An empty `decimal_mark` means that the file shows none, and then a point is assumed.
    """
    return AMBIGUOUS_NUMBER.fullmatch(text) is not None and (decimal_mark or ".") not in text


def number_in(text: str, decimal_mark: str) -> float:
    """Return the number that a cell holds, or NaN if it holds none. A yes is 1 and a no is 0."""
    if text.lower() in MISSING or may_be_thousands(text, decimal_mark):
        return np.nan
    try:
        return number_or_missing(text)
    except ValueError:
        return np.nan


def standard_spelling(text: str, decimal_mark: str) -> str:
    """Return a whole number as plain digits, so that `7` and `7.0` are the same id or label.

    Any other text is returned as it is. So `07` stays apart from `7`, and `1.10` from `1.1`,
    because ids such as these are codes and not amounts.
    """
    if text.isdecimal() or may_be_thousands(text, decimal_mark):
        return text
    with_zeros = _WHOLE_WITH_ZEROS.fullmatch(text)
    if with_zeros:
        return with_zeros["whole"]
    if _WITH_EXPONENT.fullmatch(text):
        number = Decimal(text)
        if number == int(number):
            return str(int(number))
    return text

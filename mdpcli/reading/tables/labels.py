"""States and actions by their labels: numbers in order, or words as they first appear."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.numbers import TWO_WAYS, tidy, ungrouped

LONGEST_LABEL = 200
_WHOLE = re.compile(r"([+-]?[0-9]{1,18})(?:[.,]0{0,2})?")
# More digits than an integer holds make a code, which a float would garble.
_NUMBER = re.compile(r"[+-]?(\d{1,18}([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_SPOILT_NUMBER = re.compile(r".*\d.*|#.*|[+-]?(inf|nan|n/?a|null)", re.IGNORECASE)


class Numbering(NamedTuple):
    labels: Array  # distinct, and in order
    places: Array  # each spelling's index among them


def _whole_number(spelling: str) -> int | None:
    """Spreadsheets write 3 as 3.0 too."""
    match = _WHOLE.fullmatch(spelling) or _WHOLE.fullmatch(tidy(spelling))
    return int(match[1]) if match else None


def _value(text: str, mark: str) -> int | float | None:
    if (whole := _whole_number(text)) is not None:
        return whole
    is_doubtful = TWO_WAYS.fullmatch(text) and not (mark and mark in text)
    if (
        is_doubtful
        or not _NUMBER.fullmatch(text := ungrouped(text))
        or ("," in text and mark != ",")
    ):
        return None
    exact = Decimal(text.replace(",", "."))
    if abs(exact) < 10**18 and exact == int(exact):
        return int(exact)
    return float(exact) if math.isfinite(exact) else None


def _values(spellings: Sequence[str], mark: str, otherwise: str = "") -> list[int | float | None]:
    """None for a word. `1,2` is one among decimal points, and so is a doubtful `1,200`.

    If the file showed no `mark`, the labels themselves may.
    """
    texts = [s if s.isascii() else tidy(unicodedata.normalize("NFKC", s)) for s in spellings]
    shown = (
        m for m in ",." for s in texts if m in s and m in ungrouped(s) and not TWO_WAYS.fullmatch(s)
    )
    mark = mark or next(shown, otherwise)
    return [_value(text, mark) for text in texts]


def _whole_numbers(spellings: Sequence[str]) -> list[int] | None:
    text = "".join(spellings)
    if text.isascii() and text.isdecimal() and all(spellings) and max(map(len, spellings)) <= 18:
        return list(map(int, spellings))
    numbers = []
    for spelling in spellings:
        if (number := _whole_number(spelling)) is None:
            return None
        numbers.append(number)
    return numbers


def as_integers_or_words(spellings: Sequence[str]) -> Numbering:
    """Words keep their order."""
    if (numbers := _whole_numbers(spellings)) is not None:
        return Numbering(*np.unique(np.array(numbers, np.int64), return_inverse=True))
    if len(longest := max(spellings, key=len)) > LONGEST_LABEL:
        raise InputError(f"a label may have at most {LONGEST_LABEL} characters: {quoted(longest)}")
    distinct = set(spellings)
    if "\0" in "".join(spellings):  # arrays drop it from the end, so two could get one name
        for text, count in Counter(text.rstrip("\0") for text in distinct).items():
            if count > 1:
                raise InputError(f"{quoted(text)} is also spelt with a NUL after it; delete those")
    if len(distinct) == len(spellings):
        return Numbering(np.array(spellings), np.arange(len(spellings)))
    ranks: dict[str, int] = {}
    places = [ranks.setdefault(spelling, len(ranks)) for spelling in spellings]
    return Numbering(np.array(list(ranks)), np.array(places))


def _may_be_numbers(labels: Array) -> bool:
    """Spares a large table of plain words the parsing."""
    return labels.dtype.kind == "U" and bool(np.char.isalpha(labels.astype("U1")).mean() <= 0.5)


def by_value(labels: Array, decimal_mark: str) -> Numbering | None:
    """Words sorted and merged as the numbers that they spell, if they all do."""
    if not _may_be_numbers(labels) or None in (values := _values(labels.tolist(), decimal_mark)):
        return None
    return Numbering(*np.unique(np.array(values), return_inverse=True))


def spoilt_number(labels: Array, decimal_mark: str) -> str | None:
    """A label such as `n/a` or a doubtful `1,200`, if only such keep the labels as words."""
    texts = labels.tolist() if _may_be_numbers(labels) else []
    if not all(map(_SPOILT_NUMBER.fullmatch, texts)):
        return None
    words = [
        t for t, value in zip(texts, _values(texts, decimal_mark), strict=True) if value is None
    ]
    is_odd = 2 * len(words) <= len(texts) or all(map(TWO_WAYS.fullmatch, words))
    return str(words[0]) if words and is_odd else None


def find_labels(spellings: Sequence[str], labels: Array, decimal_mark: str = "") -> Array:
    """Each spelling's index among the labels, or -1."""
    if not len(spellings):
        return np.empty(0, np.int64)
    places = {label: at for at, label in enumerate(labels.tolist())}
    keys = spellings if labels.dtype.kind == "U" else _values(spellings, decimal_mark, ".")
    return np.array([places.get(key, -1) for key in keys], np.int64)


def spelt_among(spellings: Sequence[str], names: Sequence[str], decimal_mark: str) -> Array:
    """Whether each spelling is one of the names, or the same number as one."""
    known = {*names, *_values(names, decimal_mark, "."), *_values(names, "", ".")} - {None}
    values = _values(spellings, decimal_mark, ".")
    return np.array(
        [not known.isdisjoint(both) for both in zip(spellings, values, strict=True)], bool
    )


def places_among(ours: Array, theirs: Array) -> Array:
    """Each of our labels' index among another result's, where either has words.

    It is -1 for a label that they lack, or that two of their words spell.
    """
    if ours.dtype.kind == "U":
        return find_labels(ours.tolist(), theirs)
    among_ours = find_labels(theirs.tolist(), ours)
    (known,) = np.nonzero(among_ours >= 0)
    places = np.full(len(ours), -1)
    places[among_ours[known]] = known
    return np.where(np.bincount(among_ours[known], minlength=len(ours)) == 1, places, -1)

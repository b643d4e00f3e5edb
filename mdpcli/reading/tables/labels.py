"""Number the states and actions of a user's table by their labels, and look labels up.

A *spelling* is the text of a cell. Several spellings may be one *label*, as `3` and `3.0` are.
Labels that are all numbers go in increasing order. Otherwise they are all *words*, and go in order
of first appearance. An array of labels holds either numbers or strings.

A *place* is an index into an array of labels. The *decimal mark* is a point or a comma, or an empty
string if it is not known. A number is *ambiguous* if it is like `1,200` or `1.200`, whose mark may
be decimal or may separate thousands.
"""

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
from mdpcli.reading.numbers import AMBIGUOUS_NUMBER, normalise_signs, remove_grouping

# In a NumPy array of strings, every label takes as much memory as the longest, hence this limit.
MAX_LABEL_LENGTH = 200

# An int64 holds this many digits. A label with more stays a word, since a float would round it.
_MAX_DIGITS = 18

# A whole number, which spreadsheets may write as 3, 3.0 or 3.00. Not 3.000, which may mean 3000.
_WHOLE = re.compile(rf"([+-]?[0-9]{{1,{_MAX_DIGITS}}})(?:[.,]0{{0,2}})?")
_NUMBER = re.compile(
    rf"[+-]?(\d{{1,{_MAX_DIGITS}}}([.,]\d*)?|[.,]\d+)([eE][+-]?\d{{1,3}})?", re.ASCII
)
# Anything with a digit, a spreadsheet's error, or a word for a missing or infinite number.
_NUMBER_LIKE = re.compile(r".*\d.*|#.*|[+-]?(inf|nan|n/?a|null)", re.IGNORECASE)


class Numbering(NamedTuple):
    """The labels that some spellings stand for."""

    labels: Array  # Distinct, and in order.
    places: Array  # Each spelling's index into `labels`.


def _are_words(labels: Array) -> bool:
    return labels.dtype.kind == "U"


def _parse_whole(spelling: str) -> int | None:
    match = _WHOLE.fullmatch(spelling) or _WHOLE.fullmatch(normalise_signs(spelling))
    return int(match.group(1)) if match else None


def _parse_number(spelling: str, decimal_mark: str) -> int | float | None:
    """Return the number that a spelling stands for, or None if it is a word.

    `1,2` is a word unless the decimal mark is a comma, and so is an ambiguous `1,200`.
    """
    whole = _parse_whole(spelling)
    if whole is not None:
        return whole
    has_decimal_mark = decimal_mark != "" and decimal_mark in spelling
    if AMBIGUOUS_NUMBER.fullmatch(spelling) and not has_decimal_mark:
        return None
    text = remove_grouping(spelling)
    if not _NUMBER.fullmatch(text) or ("," in text and decimal_mark != ","):
        return None
    exact = Decimal(text.replace(",", "."))
    if abs(exact) < 10**_MAX_DIGITS and exact == int(exact):
        return int(exact)
    return float(exact) if math.isfinite(exact) else None


def _find_decimal_mark(spellings: Sequence[str]) -> str:
    """Return a mark that some spelling shows to be decimal, or an empty string."""
    for mark in ",.":
        for text in spellings:
            if mark not in text:
                continue
            separates_thousands = mark not in remove_grouping(text)
            if not separates_thousands and not AMBIGUOUS_NUMBER.fullmatch(text):
                return mark
    return ""


def _to_ascii_digits(spelling: str) -> str:
    """Return a spelling with plain digits and signs in place of wide or typographic ones."""
    if spelling.isascii():
        return spelling
    return normalise_signs(unicodedata.normalize("NFKC", spelling))


def _parse_numbers(
    spellings: Sequence[str], file_mark: str, default_mark: str = ""
) -> list[int | float | None]:
    """Return the number that each spelling stands for, or None for a word.

    The decimal mark is the file's. Failing that it is what the spellings show, or the default.
    """
    texts = list(map(_to_ascii_digits, spellings))
    mark = file_mark or _find_decimal_mark(texts) or default_mark
    return [_parse_number(text, mark) for text in texts]


def _parse_all_whole(spellings: Sequence[str]) -> list[int] | None:
    """Return the whole number that each spelling stands for, or None if any is something else."""
    all_text = "".join(spellings)
    are_digits = all_text.isascii() and all_text.isdecimal() and all(spellings)
    if are_digits and max(map(len, spellings)) <= _MAX_DIGITS:  # The usual case, done quickly.
        return list(map(int, spellings))
    numbers = []
    for spelling in spellings:
        number = _parse_whole(spelling)
        if number is None:
            return None
        numbers.append(number)
    return numbers


def _check_words(spellings: Sequence[str]) -> None:
    """Refuse words that an array of strings cannot hold."""
    longest = max(spellings, key=len)
    if len(longest) > MAX_LABEL_LENGTH:
        raise InputError(
            f"a label may have at most {MAX_LABEL_LENGTH} characters: {quoted(longest)}"
        )
    # An array drops a NUL from the end of a string, so two labels could get one name.
    if "\0" in "".join(spellings):
        counts = Counter(text.rstrip("\0") for text in set(spellings))
        for text, count in counts.items():
            if count > 1:
                raise InputError(f"{quoted(text)} is also spelt with a NUL after it; delete those")


def number_as_integers_or_words(spellings: Sequence[str]) -> Numbering:
    """Number spellings by value if all are whole numbers, and otherwise as they first appear."""
    numbers = _parse_all_whole(spellings)
    if numbers is not None:
        labels, places = np.unique(np.array(numbers, np.int64), return_inverse=True)
        return Numbering(labels, places)

    _check_words(spellings)
    words = list(dict.fromkeys(spellings))
    if len(words) == len(spellings):
        return Numbering(np.array(words), np.arange(len(words)))
    place_of = {word: place for place, word in enumerate(words)}
    return Numbering(np.array(words), np.array([place_of[text] for text in spellings]))


def _may_spell_numbers(labels: Array) -> bool:
    """Return whether labels are words of which at most half start with a letter.

    This spares a large table of plain words the time to parse them.
    """
    if not _are_words(labels):
        return False
    first_characters = labels.astype("U1")
    return bool(np.char.isalpha(first_characters).mean() <= 0.5)


def number_by_value(labels: Array, decimal_mark: str) -> Numbering | None:
    """Read labels that are words as numbers, sort them, and merge those that are equal.

    Return None if the labels are numbers already, or if any of them does not spell a number.
    """
    if not _may_spell_numbers(labels):
        return None
    numbers = _parse_numbers(labels.tolist(), decimal_mark)
    if None in numbers:
        return None
    distinct, places = np.unique(np.array(numbers), return_inverse=True)
    return Numbering(distinct, places)


def find_spoilt_number(labels: Array, decimal_mark: str) -> str | None:
    """Return a label that keeps otherwise numeric labels from being read as numbers, or None.

    For example, among `1`, `2` and `n/a` that is `n/a`. An ambiguous `1,200` is another such label.
    """
    if not _may_spell_numbers(labels):
        return None
    texts: list[str] = labels.tolist()
    if not all(map(_NUMBER_LIKE.fullmatch, texts)):
        return None
    numbers = _parse_numbers(texts, decimal_mark)
    words = [text for text, number in zip(texts, numbers, strict=True) if number is None]
    # If most are words, such as `(0, 1)`, then they are meant to be.
    are_exceptions = len(words) <= len(texts) / 2
    if words and (are_exceptions or all(map(AMBIGUOUS_NUMBER.fullmatch, words))):
        return words[0]
    return None


def find_labels(spellings: Sequence[str], labels: Array, decimal_mark: str = "") -> Array:
    """Return each spelling's index among the labels, or -1 if it is none of them."""
    if len(spellings) == 0:
        return np.empty(0, np.int64)
    place_of = {label: place for place, label in enumerate(labels.tolist())}
    keys = (
        spellings
        if _are_words(labels)
        else _parse_numbers(spellings, decimal_mark, default_mark=".")
    )
    return np.array([place_of.get(key, -1) for key in keys], np.int64)


def is_among(spellings: Sequence[str], names: Sequence[str], decimal_mark: str) -> Array:
    """Return whether each spelling is one of the names, or is the same number as one of them.

    The names are from a config, and may have the file's `decimal_mark` or their own.
    """
    with_file_mark = _parse_numbers(names, file_mark=decimal_mark, default_mark=".")
    with_own_mark = _parse_numbers(names, file_mark="", default_mark=".")
    named_numbers = {*with_file_mark, *with_own_mark}
    named_numbers.discard(None)
    named_words = set(names)
    numbers = _parse_numbers(spellings, decimal_mark, default_mark=".")
    is_named = [
        text in named_words or number in named_numbers
        for text, number in zip(spellings, numbers, strict=True)
    ]
    return np.array(is_named, bool)


def places_among(labels: Array, other_labels: Array) -> Array:
    """Return the index of each of `labels` in `other_labels`. One of the two arrays must be words.

    The index is -1 if `other_labels` lacks the label, or has it twice, as the words `1.5` and
    `1.50`.
    """
    if _are_words(labels):
        return find_labels(labels.tolist(), other_labels)
    matches = find_labels(other_labels.tolist(), labels)
    matched_others = np.flatnonzero(matches >= 0)
    matched_labels = matches[matched_others]
    places = np.full(len(labels), -1)
    places[matched_labels] = matched_others
    match_counts = np.bincount(matched_labels, minlength=len(labels))
    return np.where(match_counts == 1, places, -1)

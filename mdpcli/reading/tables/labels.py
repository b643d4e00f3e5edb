"""States and actions by their labels: whole numbers in order, or words as they first appear."""

import re
from collections.abc import Sequence

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.reading.numbers import tidy

LONGEST_LABEL = 200
_WHOLE = re.compile(r"([+-]?[0-9]{1,18})(?:[.,]0{0,2})?")


def whole_number(spelling: str) -> int | None:
    """Spreadsheets write 3 as 3.0 too."""
    match = _WHOLE.fullmatch(spelling) or _WHOLE.fullmatch(tidy(spelling))
    return int(match[1]) if match else None


def number_labels(spellings: Sequence[str], first_seen: Array) -> tuple[Array, Array]:
    """The distinct labels in order, and each spelling's index among them."""
    numbers = [whole_number(spelling) for spelling in spellings]
    if None not in numbers:
        return np.unique(np.array(numbers, np.int64), return_inverse=True)
    if len(longest := max(spellings, key=len)) > LONGEST_LABEL:
        raise InputError(f"a label may have at most {LONGEST_LABEL} characters: {quoted(longest)}")
    ranks: dict[str, int] = {}
    for code in np.argsort(first_seen, kind="stable").tolist():
        ranks.setdefault(spellings[code], len(ranks))
    return np.array(list(ranks)), np.array([ranks[spelling] for spelling in spellings])


def find_labels(spellings: Sequence[str], labels: Array) -> Array:
    """Each spelling's index among the labels, or -1."""
    places = {label: at for at, label in enumerate(labels.tolist())}
    keys = spellings if labels.dtype.kind == "U" else [whole_number(text) for text in spellings]
    return np.array([places.get(key, -1) for key in keys], np.int64)

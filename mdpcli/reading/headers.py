"""Finding a table's header: its line, its separator, and the cell that heads each column."""

import csv
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from mdpcli.errors import InputError

LINES_BEFORE_HEADER = 50
# A title has spaces too, so they separate only where nothing else gives a header.
_DELIMITERS = (",;\t|", " ")

Headings = Mapping[str, Sequence[Sequence[str]]]
"""For each column, ranks of headings. A rank counts only if those before it are absent."""


class NoHeader(InputError):
    """So that a caller can look in another sheet, or add a remedy of its own."""


class Header(NamedTuple):
    line: int  # from 1
    delimiter: str
    cells: list[str]
    places: dict[str, int]


@lru_cache(maxsize=1024)  # the same names are tried against every line
def header_key(name: str) -> str:
    primed = re.sub(r"^([^'‘’]+)['’′]$", r"\1prime", name.strip())  # s' is not s
    return re.sub(r"[\W_]", "", primed.casefold())


def _meanings(cells: Sequence[str], headings: Headings) -> list[str | None]:
    found: list[str | None] = [None] * len(cells)
    keys = [header_key(cell) for cell in cells]
    for rank in zip(*headings.values(), strict=True):
        left = {
            name: texts for name, texts in zip(headings, rank, strict=True) if name not in found
        }
        exact = {texts[0]: name for name, texts in left.items() if texts}
        loose = {header_key(text): name for name, texts in left.items() for text in texts}
        loose.pop("", None)
        found = [
            known or exact.get(cell.strip()) or loose.get(key)
            for known, cell, key in zip(found, cells, keys, strict=True)
        ]
    return found


def find_header(
    head: Sequence[str], headings: Headings, needed: Sequence[str], file: str
) -> Header:
    nearest: tuple[Sequence[str], int | None] = needed, None
    tries = ((n, line, d) for kind in _DELIMITERS for n, line in enumerate(head, 1) for d in kind)
    for number, line, delimiter in tries:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        found = _meanings(cells, headings)
        missing = [name for name in needed if name not in found]
        if not missing:
            for name in (name for name in headings if found.count(name) > 1):
                raise InputError(f"two columns mean `{name}`; keep one", None, file, number)
            return Header(number, delimiter, cells, {n: at for at, n in enumerate(found) if n})
        if len(missing) < len(nearest[0]):
            nearest = missing, number

    def listed(names: Sequence[str]) -> str:
        return ", ".join(next(texts[0] for texts in headings[name] if texts) for name in names)

    message = f"no column is headed {listed(nearest[0])}; the header must name {listed(needed)}"
    raise NoHeader(message, file=file, line=nearest[1])

"""Find a table's header: its line, its delimiter, and the cell that heads each wanted column.

A column has a *name*, by which the program knows it, and a *heading*, which is the text in the
file. Headings match *loosely*, without regard to case, spaces and punctuation, but an exact
match wins: life tables have both `lx` and `Lx`.

A *place* is the index of a cell within its row.
"""

import csv
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from mdpcli.errors import InputError, quoted

# Room for a title and notes above the header. The number is a rule of thumb.
MAX_LINES_TO_HEADER = 50

# Two groups of delimiters. Every line is tried with the first group before any line is tried with a
# space, because a title above the header has spaces too.
_DELIMITERS_BY_PREFERENCE = ([",", ";", "\t", "|"], [" "])

# A name that ends in a prime, such as s'.
_PRIMED_NAME = re.compile(r"^([^'‘’]+)['’′]$")
_DECIMAL_COMMA_OR_WHOLE = re.compile(r"[+\-−]?\d+(,\d+)?([eE][+-]?\d+)?\s?%?")

Headings = Mapping[str, Sequence[Sequence[str]]]
"""For each column's name, its possible headings in *ranks*: groups, in order of preference.
With `{"state": (["state", "from_state"], ["s"])}`, the heading `s` counts only if the file has
neither `state` nor `from_state`. Every column has the same number of ranks."""


class NoHeader(InputError):
    """No line has all the required headings. A caller may look elsewhere, or add a remedy."""


class Header(NamedTuple):
    """The header of a table, and where the wanted columns are."""

    line: int  # Counted from 1.
    delimiter: str
    cells: list[str]
    places: dict[str, int]  # The index in `cells` of each wanted column that the file has.

    @property
    def width(self) -> int:
        """The number of columns, up to the first blank heading after all the wanted ones."""
        last_wanted = max(self.places.values(), default=0)
        for place in range(last_wanted + 1, len(self.cells)):
            if not self.cells[place].strip():
                return place
        return len(self.cells)


@lru_cache(maxsize=1024)  # The same names are tried against every line.
def header_key(name: str) -> str:
    """Return the form in which headings are compared loosely: `Next State` is `nextstate`."""
    with_prime_spelt = _PRIMED_NAME.sub(r"\1prime", name.strip())  # s' must differ from s.
    return re.sub(r"[\W_]", "", with_prime_spelt.casefold())


def matching_places(heading: str, cells: Sequence[str]) -> list[int]:
    """Return the places of the cells that are exactly this heading, or else of loose matches."""
    exact = [place for place, cell in enumerate(cells) if cell.strip() == heading]
    key = header_key(heading)
    if exact or not key:
        return exact
    return [place for place, cell in enumerate(cells) if header_key(cell) == key]


def _name_cells(cells: Sequence[str], headings: Headings) -> dict[int, str]:
    """Return the name of the column that each cell heads, by place. Other cells are left out."""
    cell_keys = set(map(header_key, cells))
    names: dict[int, str] = {}
    rank_count = max((len(ranks) for ranks in headings.values()), default=0)
    for rank in range(rank_count):
        candidates = []
        for name, ranks in headings.items():
            is_found = name in names.values()
            if not is_found:
                candidates += [
                    (name, text) for text in ranks[rank] if header_key(text) in cell_keys
                ]

        # A cell that is exactly one column's heading is not open to another's loose match.
        exact_names: dict[int, str] = {}
        loose_names: dict[int, str] = {}
        for name, text in candidates:
            for place in matching_places(text, cells):
                if cells[place].strip() == text:
                    exact_names[place] = name
                else:
                    loose_names[place] = name
        # An exact match overrides a loose one, and a match at an earlier rank overrides both.
        names = loose_names | exact_names | names
    return dict(sorted(names.items()))


def _to_places(
    names: Mapping[int, str], cells: Sequence[str], file: str, line: int
) -> dict[str, int]:
    """Return the place of each name, and refuse a name that two cells claim."""
    places: dict[str, int] = {}
    for place, name in names.items():
        if name in places:
            first = quoted(cells[places[name]].strip())
            second = quoted(cells[place].strip())
            message = f"two columns mean `{name}`; keep one of {first} and {second}"
            raise InputError(message, file=file, line=line)
        places[name] = place
    return places


def _list_headings(names: Sequence[str], headings: Headings) -> str:
    """Return the preferred heading of each of these columns, for a message."""
    preferred = []
    for name in names:
        best_rank = next(rank for rank in headings[name] if rank)
        preferred.append(best_rank[0])
    return ", ".join(preferred)


def _search(lines: Sequence[str], headings: Headings, required: Sequence[str], file: str) -> Header:
    """Return the first line that has all the required headings, or raise `NoHeader`."""
    fewest_missing = required
    nearest_line = None
    for delimiters in _DELIMITERS_BY_PREFERENCE:
        for number, line in enumerate(lines, 1):
            for delimiter in delimiters:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                names = _name_cells(cells, headings)
                missing = [name for name in required if name not in names.values()]
                if not missing:
                    return Header(number, delimiter, cells, _to_places(names, cells, file, number))
                if len(missing) < len(fewest_missing):
                    fewest_missing = missing
                    nearest_line = number
    message = (
        f"no column is headed {_list_headings(fewest_missing, headings)}; "
        f"the header must name {_list_headings(required, headings)}"
    )
    raise NoHeader(message, file=file, line=nearest_line)


def _are_row_numbers(cells: Sequence[str]) -> bool:
    """Return whether these cells could number rows, from 0 as pandas does or from 1 as R does.

    Rows may have been dropped or sorted since, so the numbers need not be consecutive.
    """
    return all(re.fullmatch(r"0|[1-9][0-9]*", cell) for cell in cells)


def _has_row_names(header: Header, lines: Sequence[str]) -> bool:
    """Return whether each row starts with a name that has no heading, as R's `write.table` writes.

    One stray delimiter also makes a row too long, so all these lines must look that way.
    """
    rows = list(csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True))
    if not all(len(row) == len(header.cells) + 1 for row in rows):
        return False
    if not any(row[-1].strip() for row in rows):  # The rows merely end with a delimiter.
        return False
    row_names = [row[0] for row in rows]
    if len(set(row_names)) < len(row_names):
        return False
    names_are_quoted = all(line.startswith('"') for line in lines)  # as R writes them
    return names_are_quoted or _are_row_numbers(row_names)


def _fit_to_rows(header: Header, lines: Sequence[str], file: str) -> Header:
    """Return the header, corrected by what the first rows below it, `lines`, show.

    Rows that start with an unheaded name shift every column by one. A single column of numbers such
    as `0,5` is given another delimiter, so that its commas are read as decimal marks.
    """
    has_row_names = _has_row_names(header, lines)

    # A lone heading does not show the delimiter, so commas below it may be decimal.
    is_lone_heading = len(header.cells) == 1 and header.delimiter == ","
    has_commas = any("," in line for line in lines)
    are_numbers = all(_DECIMAL_COMMA_OR_WHOLE.fullmatch(line.strip()) for line in lines)
    if is_lone_heading and has_commas and are_numbers:
        if has_row_names:
            message = (
                f"{quoted(lines[0].strip())} could be a decimal, or a row's number and its "
                "value; write decimals with a point, or give the row numbers a heading"
            )
            raise InputError(message, key=header.cells[0].strip(), file=file, line=header.line + 1)
        # Any delimiter but a comma keeps `0,5` in one cell.
        return header._replace(delimiter=";")

    if has_row_names:
        shifted_places = {name: place + 1 for name, place in header.places.items()}
        return header._replace(cells=["", *header.cells], places=shifted_places)
    return header


def find_header(
    lines: Sequence[str], headings: Headings, required: Sequence[str], file: str
) -> Header:
    """Return the header among a file's first lines. It must head all the `required` columns."""
    header = _search(lines, headings, required, file)
    first_rows = [line for line in lines[header.line :] if line.strip()]
    return _fit_to_rows(header, first_rows, file)

"""Finding the values of some unknowns at which as many conditions hold, or saying why they do not.

A *block* holds those unknowns and conditions, and a *point* holds a value for each unknown. The
answer depends neither on the units in which the conditions are written (see `residuals.py`), nor on
how wide the bounds of the unknowns are (see `coordinates.py`).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.coordinates import Point
from mdpcli.equilibria.one_unknown import solve_for_one_unknown
from mdpcli.equilibria.search import Block, Search, SearchFinished
from mdpcli.equilibria.several_unknowns import solve_for_several_unknowns
from mdpcli.errors import InputError


class Root(NamedTuple):
    """The best point that a search found."""

    point: Point
    # Each condition's error there is `abs(left - right) / max(abs(left), abs(right), floor)`.
    floors: Array
    failure: str | None  # why the conditions do not hold there; None if they do


def find_root(block: Block) -> Root:
    """Search for a root of a block's conditions. Raises `InputError` if no start can be used."""
    # Far from the root, overflow and NaN are ordinary, and the methods step back from them.
    with np.errstate(all="ignore"):
        search = Search(block)
        explanation = None
        with suppress(SearchFinished):  # raised as soon as a good enough root is recorded
            start = _first_usable_start(search)
            if len(block.unknowns) == 1:
                explanation = solve_for_one_unknown(search, start)
            else:
                explanation = solve_for_several_unknowns(search, start)
    failure = None if search.has_root else explanation
    best = search.best
    return Root(best, search.sides_at[best].floors, failure)


def _first_usable_start(search: Search) -> Point:
    """Return the first of the search's starts at which the conditions can be evaluated."""
    for point in search.starts():
        if search.evaluate(point) is not None:
            return point
    first_start = next(iter(search.failure_at))
    reason = search.failure_at[first_start]
    message = f"no start can be used; at {search.describe_point(first_start)}: {reason}"
    raise InputError(message, "equilibrium.unknowns")

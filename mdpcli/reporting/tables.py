"""Builds the tables of text that a report holds, for the terminal and the web page to show."""

import math
from collections.abc import Sequence
from typing import Any

# A number this large is written with an exponent, because a float has only about 16 true digits.
_MAX_WRITTEN_IN_FULL = 1e15


def format_number(value: float | None, digits: int = 7) -> str:
    """Write a number to `digits` significant digits, or a large one in full, as in 123,456,789.

    None and NaN give an empty string.
    """
    if value is None or math.isnan(value):
        return ""
    if 10**digits <= abs(value) < _MAX_WRITTEN_IN_FULL:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding 0.0 turns -0.0 into 0.0


def table(
    title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]
) -> list[dict[str, Any]]:
    """Return a list with one `summaries.Table`, or an empty list if there are no rows."""
    if not rows:
        return []
    return [{"title": title, "headings": list(headings), "rows": list(rows)}]

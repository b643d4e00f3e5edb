"""Tables as text, which a report holds for the terminal and the page to show."""

from collections.abc import Sequence
from typing import Any


def figure(value: float | None, digits: int = 7) -> str:
    if value is None or value != value:
        return ""
    return f"{value + 0.0:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value + 0.0:.{digits}g}"


def table(
    title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]
) -> list[dict[str, Any]]:
    """None at all if there are no rows."""
    return [{"title": title, "headings": list(headings), "rows": list(rows)}] if rows else []

"""Pieces of figures that models share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.reporting.charts import Chart, Line, Panel, Style

PANELS_IN_A_FIGURE = 6
_MOST_FIGURES = 4
MOST_SHARES = 6


def brief(value: object) -> str:
    if isinstance(value, float | np.floating):
        if 999.5 <= abs(float(value)) < 1e4:
            return f"{value:,.5g}"
        return f"{value:,.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{value + 0.0:.3g}"
    return str(value)


def tidy(values: Array) -> Array:
    """Without the 3e-15 that rounding leaves of a zero. Not for values: they may be chances."""
    if values.dtype.kind != "f":
        return values
    sizes = np.abs(values)
    sample = sizes.flat[:: 1 + sizes.size // 1000]
    known = np.sort(sample[np.isfinite(sample)])
    usual = known[len(known) // 2] if len(known) else 0
    return np.where(sizes < 1e-12 * max(1, usual), 0.0, values)


def point(axis: Axis, index: int) -> str:
    """With the digits that it takes to tell it from its neighbours."""
    if axis.values.dtype.kind != "f":
        return str(axis.values[index])
    value, near = float(axis.values[index]), axis.values[max(0, index - 1) : index + 2].tolist()
    gap = min((abs(other - value) for other in near if other != value), default=abs(value))
    if abs(value) <= 1e-13 * gap:
        return "0"
    texts = [brief(value), *(f"{value:.{digits}g}" for digits in range(4, 18))]
    return next(text for text in texts if abs(float(text.replace(",", "")) - value) < gap / 2)


def alike(first: Array, second: Array) -> bool:
    are_floats = first.dtype.kind == second.dtype.kind == "f"
    return (first.dtype.kind == "U") == (second.dtype.kind == "U") and np.array_equal(
        first, second, equal_nan=are_floats
    )


def varies(array: Array, place: int) -> bool:
    return not alike(array, np.broadcast_to(array.take([0], place), array.shape))


def is_whole(values: Array) -> bool:
    """Gaps and formulas turn whole numbers into floats."""
    if values.dtype.kind != "f":
        return bool(values.dtype.kind in "iu")
    return not (values[np.isfinite(values)] % 1).any()


def words(name: str) -> str:
    return name.replace("_", " ")


def middle_index(axis: Axis) -> int:
    """For a shock, the point of its median value; given values may be in any order."""
    count = len(axis.values)
    if not axis.is_numeric:  # labels have no middle, and the first is mostly the usual one
        return 0
    return int(np.argsort(axis.values, kind="stable")[count // 2]) if axis.is_shock else count // 2


def held_at(axis: Axis, at: Mapping[str, int] | None) -> int:
    return at[axis.name] if at and axis.name in at else middle_index(axis)


def section(space: Space, array: Array, along: str, at: Mapping[str, int] | None = None) -> Array:
    """An array along one axis, with the others at their middle unless `at` says otherwise."""
    return array[tuple(slice(None) if a.name == along else held_at(a, at) for a in space.axes)]


def plane(space: Space, array: Array, x: str, y: str, at: Mapping[str, int] | None = None) -> Array:
    """Likewise over two axes, in the order given."""
    found = array[tuple(slice(None) if a.name in (x, y) else held_at(a, at) for a in space.axes)]
    return found if space.names.index(x) < space.names.index(y) else found.T


def held_fixed(space: Space, *free: str | None, at: Mapping[str, int] | None = None) -> str:
    """Where the axes that a panel does not show are held, for its title."""
    others = (axis for axis in space.axes if axis.name not in free and len(axis.values) > 1)
    places = [f"{words(axis.name)} {point(axis, held_at(axis, at))}" for axis in others]
    return "at " + ", ".join(places) if places else ""


def style_for(axis: Axis) -> Style:
    if not axis.is_numeric:
        return "points"
    return "dotted" if len(axis.values) <= 25 else "line"


def curves(
    space: Space,
    array: Array,
    along: str,
    label: str,
    by: str | None = None,
    levels: int = 3,
    style: Style | None = None,
    beside: Sequence[Line] = (),
    at: Mapping[str, int] | None = None,
) -> Panel:
    """An array along one axis: a line each for low to high values of the axis `by`."""
    axis, at = space[along], at or {}
    by = by or next((a.name for a in space.axes if a.name != along and len(a.values) > 1), None)
    style = style or style_for(axis)
    lines = [Line(axis.values, section(space, array, along, at), "solution" * bool(beside), style)]
    if by and len(values := space[by].values) > 1:
        count = len(values) if len(values) <= MOST_SHARES and values.dtype.kind == "U" else levels
        ranks = np.unique(np.ceil(np.linspace(0, len(values) - 1, count)).astype(int))
        slices: list[tuple[Array, list[str]]] = []
        for k in np.argsort(values, kind="stable")[ranks].tolist():
            y = section(space, array, along, {**at, by: k})
            # Slices that tie would hide one another, so they share a line.
            if not (tied := [places for other, places in slices if alike(y, other)]):
                slices.append((y, []))
            (tied[0] if tied else slices[-1][1]).append(point(space[by], k))
        if len(slices) > 1 or varies(array, space.names.index(by)):
            lines = [
                Line(axis.values, y, f"{words(by)} {' and '.join(places)}", style)
                for y, places in slices
            ]
    return Panel(words(along), label, [*lines, *beside], title=held_fixed(space, along, by, at=at))


def pages(name: str, title: str, panels: Sequence[Panel]) -> list[Chart]:
    """As many figures as the panels need, within reason."""
    size = 9 if len(panels) <= 9 else PANELS_IN_A_FIGURE  # so that no panel is left by itself
    firsts = range(0, len(panels), size)[:_MOST_FIGURES]
    return [
        Chart(f"{name}_{page + 1}" if page else name, title, panels[k : k + size])
        for page, k in enumerate(firsts)
    ]


def diagonal(axis: Axis) -> Line:
    return Line(axis.values, axis.values, "45° line", "reference")


def change_panels(policy: Panel) -> list[Panel]:
    """The change in a state, if its policy is too close to the 45° line to be read."""
    lines = [line for line in policy.lines if line.style != "reference"]
    if not lines or any(line.y.dtype.kind == "U" for line in lines):
        return []
    grid, changes = lines[0].x, [replace(line, y=tidy(line.y - line.x)) for line in lines]
    if not all((np.nan_to_num(np.abs(line.y)) < 0.15 * np.ptp(grid)).all() for line in changes):
        return []
    zero = Line(grid, 0.0 * grid, style="reference")
    return [replace(policy, y_label=f"change in {policy.x_label}", lines=[*changes, zero])]


def runs(values: Array) -> list[tuple[int, int]]:
    """The first and last index of each stretch on which the values are the same."""
    firsts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
    return list(zip(firsts.tolist(), [*(firsts[1:] - 1).tolist(), len(values) - 1], strict=True))


def stretch(axis: Axis, first: int, last: int) -> str:
    low, high = point(axis, first), point(axis, last)
    return low if first == last else f"{low} to {high}"

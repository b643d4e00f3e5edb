"""Builds the panels of curves that models share, and divides panels among figures.

A *panel* is one pair of axes in a figure. A *slice* of an array over the states runs along one axis
and *holds* each of the others at one point. `at` maps the name of an axis to the index at which to
hold it, and an axis that it leaves out is held at its middle.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.reporting.charts import Chart, Line, Panel, Style
from mdpcli.reporting.formatting import remove_rounding_noise
from mdpcli.reporting.labels import Phrase, join_phrases, name_in_words
from mdpcli.reporting.slices import (
    HeldAt,
    are_equal,
    describe_slice,
    point_text,
    slice_along,
    varies_along,
)

# These are all rules of thumb for what a reader can take in.
MAX_LINES = 6  # in a panel; this is also the number of colours in the palette
DEFAULT_LEVELS = 3  # lines for the low, middle and high points of a second axis
MAX_MARKED_POINTS = 25  # a line with at most this many points gets a marker at each
PANELS_PER_FIGURE = 6  # when panels are divided among several figures
_MAX_PANELS_IN_SOLE_FIGURE = 9  # a few more are better than a second figure that is nearly empty
MAX_FIGURES = 4  # of one kind, such as `policy`, `policy_2`, ...
# A policy that moves its state by less than this share of the grid looks like the 45° line.
_MIN_VISIBLE_CHANGE = 0.15


class _Curve(NamedTuple):
    """A slice of an array, and the points of a second axis at which the array has that slice."""

    y: Array
    points: list[str]


def style_for(axis: Axis) -> Style:
    """Return the style that suits a line along this axis."""
    if not axis.is_numeric:
        return "points"
    return "dotted" if len(axis.values) <= MAX_MARKED_POINTS else "line"


def curves_panel(
    space: Space,
    array: Array,
    along: str,
    y_label: str,
    *,
    by: str | None = None,
    levels: int = DEFAULT_LEVELS,
    style: Style | None = None,
    guides: Sequence[Line] = (),
    at: HeldAt | None = None,
) -> Panel:
    """Return a panel that shows an array, shaped like `space`, along one axis.

    `levels` is the number of lines. Each is drawn at another point of the axis `by`, from the
    lowest point to the highest. By default, `by` is the first axis other than `along` that has
    several points. Any further axes are held as `at` says. `guides` are extra lines to compare
    with, such as a closed form.
    """
    at = at or {}
    x = space[along].values
    style = style or style_for(space[along])
    by = by or _first_other_axis(space, along)

    if by and varies_along(array, space.names.index(by)):
        lines = []
        for curve in _distinct_curves(space, array, along, space[by], levels, at):
            label = Phrase(name_in_words(by), " ", join_phrases(" and ", curve.points))
            lines.append(Line(x, curve.y, label, style))
    else:
        y = slice_along(space, array, along, at)
        label_beside_guides = "solution" if guides else ""  # a lone line needs no legend
        lines = [Line(x, y, label_beside_guides, style)]

    title = describe_slice(space, along, by, at=at)
    return Panel(name_in_words(along), y_label, [*lines, *guides], title=title)


def _first_other_axis(space: Space, along: str) -> str | None:
    for axis in space.axes:
        if axis.name != along and len(axis.values) > 1:
            return axis.name
    return None


def _distinct_curves(
    space: Space, array: Array, along: str, by: Axis, levels: int, at: HeldAt
) -> list[_Curve]:
    """Slice an array at some points of `by`. Equal slices would hide each other, so are merged."""
    curves: list[_Curve] = []
    for index in _low_to_high(by, levels):
        y = slice_along(space, array, along, {**at, by.name: index})
        equal_curve = next((curve for curve in curves if are_equal(y, curve.y)), None)
        if equal_curve is not None:
            equal_curve.points.append(point_text(by, index))
        else:
            curves.append(_Curve(y, [point_text(by, index)]))
    return curves


def _low_to_high(axis: Axis, levels: int) -> list[int]:
    """Return the indices of `levels` points of an axis, from its lowest value to its highest.

    With `levels` of 3, they are the lowest, the median and the highest. If the axis has only a few
    points and they are names, all of them are returned.
    """
    count = len(axis.values)
    if axis.values.dtype.kind == "U" and count <= MAX_LINES:
        levels = count
    fractional_ranks = np.linspace(0, count - 1, levels)
    ranks = np.unique(np.ceil(fractional_ranks).astype(int))
    index_of_rank = np.argsort(axis.values, kind="stable")
    indices: list[int] = index_of_rank[ranks].tolist()
    return indices


def diagonal_line(axis: Axis) -> Line:
    """Return the 45° line, on which a state's next value equals its current one."""
    return Line(axis.values, axis.values, label="45° line", style="reference")


def change_panels(policy: Panel) -> list[Panel]:
    """Return a panel of the change in a state, if its policy is too near the 45° line to read.

    `policy` shows the state's next value against its current value. The result is a list with one
    panel, or an empty list if `policy` can be read as it is.
    """
    lines = [line for line in policy.lines if line.style != "reference"]
    if not lines or any(line.y.dtype.kind == "U" for line in lines):
        return []
    grid = lines[0].x
    changes = [replace(line, y=remove_rounding_noise(line.y - line.x)) for line in lines]
    # NaN marks a gap in a line, and counts as no change.
    largest_change = max(np.nan_to_num(np.abs(line.y)).max() for line in changes)
    if largest_change >= _MIN_VISIBLE_CHANGE * np.ptp(grid):
        return []
    zero = Line(grid, 0.0 * grid, style="reference")
    return [replace(policy, y_label=Phrase("change in ", policy.x_label), lines=[*changes, zero])]


def paginate(name: str, title: str, panels: Sequence[Panel]) -> list[Chart]:
    """Divide panels among charts called `name`, `name_2` and so on, up to `MAX_FIGURES`."""
    per_figure = PANELS_PER_FIGURE
    if len(panels) <= _MAX_PANELS_IN_SOLE_FIGURE:
        per_figure = _MAX_PANELS_IN_SOLE_FIGURE
    charts = []
    for number, first in enumerate(range(0, len(panels), per_figure), start=1):
        file_name = name if number == 1 else f"{name}_{number}"
        charts.append(Chart(file_name, title, panels[first : first + per_figure]))
    return charts[:MAX_FIGURES]

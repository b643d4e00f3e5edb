"""Figures as plain data. Models describe them with these classes, and `drawing` draws them.

A chart is one figure. It has panels, and a panel has lines or a surface. Coordinates are arrays of
numbers or of strings, in which NaN or an empty string leaves a gap. Any text in a panel may be a
`labels.Phrase`, so that the user's labels can replace the names in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mdpcli.engine.runtime import Array

Style = Literal[
    "line",
    "step",
    "points",  # markers alone
    "dotted",  # a line with a marker at each point
    "reference",  # a thin black guide, such as the 45° line
    "bars",
    "bins",  # a histogram: `x` holds the edges, so it has one more entry than `y`
    "band",  # `y` has shape (2, points), and the area from `y[0]` up to `y[1]` is filled
]


@dataclass(frozen=True)
class Line:
    """One series in a panel, drawn in any of the styles."""

    x: Array
    y: Array
    label: str = ""  # for the legend, which leaves out a line that has none
    style: Style = "line"
    shade: float | None = None  # its place, from 0 to 1, among lines that form a sequence


@dataclass(frozen=True)
class Surface:
    """A quantity over two axes, shown by colour."""

    x: Array
    y: Array
    z: Array  # shape (len(x), len(y))
    label: str
    smooth: bool = False  # whether to draw contours instead of cells
    regions: Sequence[str] = ()  # if given, `z` holds indices into these names


@dataclass(frozen=True)
class Panel:
    """One pair of axes, and what is drawn on it."""

    x_label: str
    y_label: str
    lines: Sequence[Line] = ()
    surface: Surface | None = None
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    legend_outside: bool = False
    is_path: bool = False  # a simulated path, whose first point is never cropped as an outlier


@dataclass(frozen=True)
class Chart:
    """One figure."""

    name: str  # the name of its file, without the extension
    title: str
    panels: Sequence[Panel]
    stacked: bool = False  # whether the panels stand one above the other and share their x axis

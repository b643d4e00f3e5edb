"""Figures as plain data. Models describe them with these classes, and `drawing` draws them.

A chart is one figure. It has panels, and a panel has lines or a surface. Coordinates are arrays of
numbers or of strings, in which NaN or an empty string leaves a gap. Any text in a panel may be a
`labels.Phrase`: a string that remembers which of its words are names in the model, so that the
user's `output.labels` can replace those words.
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
    label: str = ""  # the text in the legend; if it is empty, the line is not in the legend
    style: Style = "line"
    # For lines that form a sequence, such as one for each date: 0 for the first line and 1 for the
    # last. It picks the colour from a gradient. If it is None, the line gets an ordinary colour.
    shade: float | None = None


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
    # Whether this shows a simulated path. In other panels, a curve's first point is left out of
    # view if it lies far below all the other points.
    is_path: bool = False


@dataclass(frozen=True)
class Chart:
    """One figure."""

    name: str  # the name of its file, without the extension
    title: str
    panels: Sequence[Panel]
    stacked: bool = False  # whether the panels stand one above the other and share their x axis

"""Figures as plain data. Models describe them, and `drawing` draws them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mdpcli.engine.runtime import Array

# `bins` has one more x than y: the edges. A `band` fills from `y[0]` up to `y[1]`.
Style = Literal["line", "step", "points", "dotted", "reference", "bars", "bins", "band"]


@dataclass(frozen=True)
class Line:
    x: Array
    y: Array
    label: str = ""
    style: Style = "line"
    shade: float | None = None  # from 0 to 1, for lines that form a sequence


@dataclass(frozen=True)
class Surface:
    x: Array
    y: Array
    z: Array  # (x, y)
    label: str
    smooth: bool = False  # contours, as against cells
    regions: Sequence[str] = ()  # if z holds indices into these labels


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    lines: Sequence[Line] = ()
    surface: Surface | None = None
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    legend_outside: bool = False


@dataclass(frozen=True)
class Chart:
    name: str  # of its file
    title: str
    panels: Sequence[Panel]
    stacked: bool = False  # one above the other, sharing x

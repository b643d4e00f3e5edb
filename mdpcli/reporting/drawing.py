"""Draws charts with matplotlib: the style, the fonts and the layout of a whole figure.

`panel_drawing` draws what is inside each panel. matplotlib is slow to import, so import this module
only where a figure is drawn.
"""

import io
import logging
import math
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mdpcli.engine.runtime import Array
from mdpcli.reporting.charts import Chart, Panel

# Without a writable home, matplotlib uses a temporary folder on import. It need not say so.
logging.getLogger("matplotlib").setLevel(logging.ERROR)

import matplotlib  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

from mdpcli.reporting.fonts import choose_fonts, describe_missing  # noqa: E402
from mdpcli.reporting.panel_drawing import draw_panel, printable  # noqa: E402

SCREEN_DPI = 120

# Sizes in inches, chosen by eye. A figure has a sole panel, or a grid of panels, or a stack of
# panels that stand one above the other.
_SOLE_PANEL_WIDTH = 6.4
_SOLE_PANEL_HEIGHT = 4.3
_GRID_PANEL_WIDTH = 4.8
_GRID_PANEL_HEIGHT = 3.6
_GRID_MARGIN = 0.4  # for the title
_STACK_WIDTH = 7.2
_STACK_PANEL_HEIGHT = 1.8
_STACK_MARGIN = 0.9  # for the title and the shared axis
_MIN_STACK_HEIGHT = 3.8
_MAX_STACK_HEIGHT = 9.9
_OUTSIDE_LEGEND_WIDTH = 1.5

_MAX_COLUMNS = 3
# The characters that fit on one line of a panel's title, in a figure with one column.
_WIDE_TITLE_LENGTH = 70
# The characters that fit on one line of a panel's title, in a figure with several columns.
_NARROW_TITLE_LENGTH = 46

_STYLE: dict[Any, Any] = {
    "font.size": 11,
    "axes.titlesize": 10.5,
    "axes.titlecolor": "0.3",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.8,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # embed fonts as TrueType
    "svg.hashsalt": "mdp",  # without a fixed salt, an SVG's ids are random
    "text.parse_math": False,  # users' labels are text, dollar signs and all
    "text.usetex": False,
}
# Files carry no date, so that the same chart always gives the same bytes.
_METADATA = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}

# matplotlib's settings and Python's warning filters are global. If two threads drew at once, the
# second would save the first one's temporary settings, and might be the last to restore them.
_DRAWING_LOCK = threading.Lock()


class _Layout(NamedTuple):
    rows: int
    columns: int
    width: float  # in inches
    height: float


class _NotebookFigure(Figure):
    """A figure that a notebook can show. A plain one is shown only once pyplot has started."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=SCREEN_DPI)
        return stream.getvalue()


def figure_of(chart: Chart) -> Figure:
    """Return a figure for the user to restyle. pyplot does not hold it, so it needs no closing."""
    with _style_for(chart):
        return _draw_figure(chart, _NotebookFigure)


def render(chart: Chart, kind: str, dpi: int | None = None) -> bytes:
    """Return the content of a chart's file. `kind` is "png", "pdf" or "svg"."""
    stream = io.BytesIO()
    with _style_for(chart):
        figure = _draw_figure(chart, Figure)
        if kind == "png":  # the other formats measure text in their own ways
            _lay_out_once(figure, dpi or matplotlib.rcParams["savefig.dpi"])
        figure.savefig(stream, format=kind, metadata=_METADATA.get(kind), dpi=dpi)
    return stream.getvalue()


def font_warnings(charts: Iterable[Chart]) -> list[str]:
    """Return a warning if the charts have characters that no installed font can draw."""
    text = "".join(_text_in(chart) for chart in charts)
    with _DRAWING_LOCK:
        missing = choose_fonts(text).missing
    return [describe_missing(missing)] if missing else []


@contextmanager
def _style_for(chart: Chart) -> Iterator[None]:
    """Give matplotlib our style and the fonts that a chart needs, for the length of a block."""
    with _DRAWING_LOCK, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # matplotlib warns of an axis whose two limits are equal, which is harmless. It also warns
        # of each character that its fonts lack, which `font_warnings` reports better.
        warnings.simplefilter("ignore", UserWarning)
        fonts = choose_fonts(_text_in(chart))
        matplotlib.rcParams["font.family"] = [*matplotlib.rcParams["font.family"], *fonts.fallbacks]
        if fonts.has_postscript_outlines:
            # Our usual PDF font type, 42, is for TrueType outlines. Type 3 takes any outlines.
            matplotlib.rcParams["pdf.fonttype"] = 3
        yield


def _text_in(chart: Chart) -> str:
    """Return all the words of a chart, run together."""
    texts = [chart.title]
    coordinates: list[Array] = []
    for panel in chart.panels:
        texts += [panel.title, panel.x_label, panel.y_label]
        for line in panel.lines:
            texts.append(line.label)
            coordinates += [line.x, line.y]
        if panel.surface:
            texts += [panel.surface.label, *panel.surface.regions]
            coordinates += [panel.surface.x, panel.surface.y]
    for values in coordinates:
        if values.dtype.kind == "U":  # strings, which are written at the ticks
            texts += values.tolist()
    return printable("".join(texts))


def _draw_figure(chart: Chart, figure_class: type[Figure]) -> Figure:
    layout = _choose_layout(chart)
    figure = figure_class(figsize=(layout.width, layout.height), layout="constrained")
    grid = figure.subplots(layout.rows, layout.columns, sharex=chart.stacked, squeeze=False).ravel()
    title_length = _WIDE_TITLE_LENGTH if layout.columns == 1 else _NARROW_TITLE_LENGTH

    last_legend: list[object] = []  # the entries of the last legend that was drawn
    for axes, panel in zip(grid, chart.panels, strict=False):
        legend = _legend_entries(panel)
        # A legend that only repeats the last one, or the start of it, would needlessly hide curves.
        start_of_last_legend = last_legend[: len(legend)]
        needs_legend = legend != start_of_last_legend
        if needs_legend:
            last_legend = legend
        draw_panel(axes, panel, title_length, needs_legend)
        if chart.stacked:
            axes.label_outer()
    for unused_axes in grid[len(chart.panels) :]:
        unused_axes.remove()
    figure.suptitle(printable(chart.title), fontsize=13)
    figure.align_ylabels()
    return figure


def _lay_out_once(figure: Figure, dpi: float) -> None:
    """Fit a figure's margins for this resolution, and then fix them.

    If this is left to `savefig`, it goes through the whole drawing an extra time to do so.
    """
    engine = figure.get_layout_engine()
    if engine is not None:
        figure.set_dpi(dpi)
        engine.execute(figure)
        figure.set_layout_engine(None)


def _legend_entries(panel: Panel) -> list[object]:
    """Return what a panel's legend would show, in a form that can be compared with another's."""
    return [(line.label, line.style, line.shade) for line in panel.lines if line.label]


def _choose_layout(chart: Chart) -> _Layout:
    """Arrange a chart's panels in a stack or a grid, and give the figure room for them."""
    count = len(chart.panels)
    has_outside_legend = any(_has_outside_legend(panel) for panel in chart.panels)
    legend_width = _OUTSIDE_LEGEND_WIDTH if has_outside_legend else 0.0
    if chart.stacked:
        height = _STACK_MARGIN + _STACK_PANEL_HEIGHT * count
        height = min(max(height, _MIN_STACK_HEIGHT), _MAX_STACK_HEIGHT)
        return _Layout(rows=count, columns=1, width=_STACK_WIDTH + legend_width, height=height)
    if count == 1:
        width = _SOLE_PANEL_WIDTH + legend_width
        return _Layout(rows=1, columns=1, width=width, height=_SOLE_PANEL_HEIGHT)
    columns = 2 if count == 4 else min(count, _MAX_COLUMNS)  # four panels make a square
    rows = math.ceil(count / columns)
    width = _GRID_PANEL_WIDTH * columns + legend_width
    height = _GRID_MARGIN + _GRID_PANEL_HEIGHT * rows
    return _Layout(rows, columns, width, height)


def _has_outside_legend(panel: Panel) -> bool:
    is_region_map = panel.surface is not None and len(panel.surface.regions) > 0
    return panel.legend_outside or is_region_map

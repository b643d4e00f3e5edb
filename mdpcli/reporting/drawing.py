"""Drawing charts. Lines differ by dash as well as by colour, for print and colour-blind readers."""

import io
import logging
import re
import textwrap
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.reporting.charts import Chart, Line, Panel, Surface

# Without a writable home, matplotlib falls back to a temporary folder, and need not say so.
logging.getLogger("matplotlib").setLevel(logging.ERROR)

import matplotlib  # noqa: E402
from matplotlib.colors import CenteredNorm, ListedColormap  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.patches import Patch  # noqa: E402
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter  # noqa: E402

from mdpcli.reporting.fonts import choose_fonts, describe_missing  # noqa: E402

_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"  # Okabe and Ito's
# For areas: softer, and dark and light by turns, so that neighbours differ in grey too.
_REGIONS = "#4477AA", "#EEDD88", "#CC6677", "#AADDEE", "#117733", "#BBBB55", "#882255", "#CCCCCC"
_DASHES = "-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (2, 1)), (0, (8, 2))
_MARKERS = "os^Dv"
_MOST_POINTS = 4000
_MOST_CELLS_ACROSS = 600
_MOST_TICK_LABELS = 20
SCREEN_DPI = 120
_OUTSIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
# Settings and warning filters are global: a second thread would save ours, and put them back last.
_ONE_AT_A_TIME = threading.Lock()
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
    "pdf.fonttype": 42,
    "svg.hashsalt": "mdp",
    "text.parse_math": False,  # users' labels are text, dollar signs and all
    "text.usetex": False,
}


def _text(label: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", str(label))


class _Scale:
    """Places the values of one axis, which may be labels. An empty label leaves a gap."""

    def __init__(self) -> None:
        self.labels: dict[str, int] = {}
        self.is_whole = True
        self.has_ticks = False

    def place(self, values: Array) -> Array:
        if values.dtype.kind != "U":
            known = np.isfinite(values)  # gaps turn whole numbers into floats
            self.is_whole &= values.dtype.kind in "iu" or not (
                known.all() or (values[known] % 1).any()
            )
            return np.where(known, values, np.nan)
        return np.array(
            [
                self.labels.setdefault(text, len(self.labels)) if text else np.nan
                for text in values.tolist()
            ]
        )

    def mark(self, axis: Any) -> None:
        if self.labels:
            names = list(self.labels)[:: 1 + len(self.labels) // _MOST_TICK_LABELS]
            texts = [_text(name if len(name) <= 24 else name[:23] + "…") for name in names]
            slanted = axis.axis_name == "x" and sum(map(len, texts)) > 45
            layout = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
            axis.set_ticks([self.labels[name] for name in names], texts, **layout)
            if len(self.labels) <= 6:
                getattr(axis.axes, f"set_{axis.axis_name}lim")(-0.5, len(self.labels) - 0.5)
        elif self.is_whole and not self.has_ticks:
            axis.set_major_locator(
                MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            )


def _draw_line(axes: Any, line: Line, turn: int, x: Array, y: Array) -> Any:
    colour = _COLOURS[turn % len(_COLOURS)]
    if line.style == "bins":
        return axes.stairs(y, x, fill=True, color=colour, alpha=0.85)
    if len(x) > _MOST_POINTS:
        kept = np.linspace(0, len(x) - 1, _MOST_POINTS).astype(int)
        x, y = x[kept], y[..., kept]
    if line.style == "bars":
        gaps = np.diff(np.unique(x))
        width = (0.85 if len(x) <= 60 else 1) * (gaps.min() if len(gaps) else 1)
        is_measure = line.x.dtype.kind == "f" and len(gaps)  # a wide bar would suggest a range
        return axes.bar(x, y, min(width, gaps.sum() / 20) if is_measure else width, color=colour)
    if line.style == "band":
        return axes.fill_between(x, y[0], y[1], color=_COLOURS[5], alpha=0.35, linewidth=0)
    look: dict[str, Any] = {"color": colour, "linestyle": _DASHES[turn % len(_DASHES)]}
    if line.shade is not None:
        look = {"color": matplotlib.colormaps["viridis"](0.88 * line.shade), "linewidth": 1.4}
    if line.style == "reference":
        look = {"color": "0.15", "linestyle": (0, (1, 1.6)), "linewidth": 1.2, "zorder": 3}
    elif np.isfinite(y).sum() == 1 and line.style != "points":  # a line would not show it
        look |= {"marker": "o"}
    elif line.style == "step" or (line.y.dtype.kind == "U" and line.style != "points"):
        look["drawstyle"] = "steps-mid"
    elif line.style in ("points", "dotted"):
        look |= {
            "marker": _MARKERS[turn % len(_MARKERS)],
            "markersize": 5.5 if len(x) < 40 else 2.5,
        }
        look |= {"linestyle": "none"} if line.style == "points" else {}
    return axes.plot(x, y, **look)[0]


def _draw_regions(axes: Any, surface: Surface, x: Array, y: Array, z: Any) -> None:
    count = len(surface.regions)
    many = matplotlib.colormaps["turbo"](np.linspace(0, 1, count))
    colours = ListedColormap(_REGIONS[:count] if count <= len(_REGIONS) else many)
    axes.pcolormesh(x, y, z, cmap=colours, vmin=-0.5, vmax=count - 0.5, rasterized=True)
    keys = np.unique(z.compressed()).astype(int).tolist()[:_MOST_TICK_LABELS]
    axes.legend(
        [Patch(color=colours(key)) for key in keys],
        [_text(surface.regions[key]) for key in keys],
        title=_text(surface.label),
        handlelength=1.2,
        alignment="left",
        **_OUTSIDE,
    )


def _draw_surface(axes: Any, surface: Surface, across: _Scale, up: _Scale) -> None:
    x, y = across.place(surface.x), up.place(surface.y)
    columns, rows = (np.argsort(a)[:: 1 + len(a) // _MOST_CELLS_ACROSS] for a in (x, y))
    x, y, z = x[columns], y[rows], np.ma.masked_invalid(surface.z[np.ix_(columns, rows)]).T
    axes.grid(visible=False)
    if surface.smooth and min(z.shape) > 1 and z.count() and z.max() > z.min():
        image = axes.contourf(x, y, z, levels=10, cmap="viridis")
        axes.contour(image, colors="white", linewidths=0.4)
        axes.figure.colorbar(image, ax=axes).set_label(_text(surface.label))
        return
    for axis, scale, values in ((axes.xaxis, across, x), (axes.yaxis, up, y)):
        if len(values) <= 10:
            axis.set_ticks(values, [f"{value + 0.0:.4g}" for value in np.round(values, 12)])
            scale.has_ticks = True
    if surface.regions:
        _draw_regions(axes, surface, x, y, z)
        return
    low, high = (float(z.min()), float(z.max())) if z.count() else (0, 0)
    is_signed = min(-low, high) > 0.1 * (high - low)  # so that zero, which parts the two, is white
    look = {"cmap": "RdBu_r", "norm": CenteredNorm()} if is_signed else {"cmap": "viridis"}
    bar = axes.figure.colorbar(axes.pcolormesh(x, y, z, rasterized=True, **look), ax=axes)
    bar.set_label(_text(surface.label))
    if high > low and not (z.compressed() % 1).any():
        bar.locator = MaxNLocator(integer=True)


def _crop_plunge(axes: Any, panel: Panel) -> None:
    """Utility near zero can put a curve's first point so far down that it flattens the rest."""
    curves = [line.y for line in panel.lines if line.style in ("line", "reference")]
    if any(y.dtype.kind != "f" or len(y) < 50 for y in curves):
        return
    if not (curves := [known for y in curves if len(known := y[np.isfinite(y)]) > 1]):
        return
    rest, first = np.concatenate([y[1:] for y in curves]), min(y[0] for y in curves)
    low, high = rest.min(), rest.max()
    if panel.x_label != "period" and low - first > high - low > 0:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.05 * (high - low))


def _make_logarithmic(axis: Any) -> None:
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def _draw_panel(axes: Any, panel: Panel, room: int) -> None:
    across, up = _Scale(), _Scale()
    if surface := panel.surface:
        _draw_surface(axes, surface, across, up)
    turn, legend = 0, []
    for line in panel.lines:
        drawn = _draw_line(axes, line, turn, across.place(line.x), up.place(line.y))
        turn += line.style not in ("reference", "band")
        if line.label:
            legend.append((drawn, _text(line.label)))
    _crop_plunge(axes, panel)
    across.mark(axes.xaxis)
    up.mark(axes.yaxis)
    for axis, is_log in ((axes.xaxis, panel.log_x), (axes.yaxis, panel.log_y)):
        if is_log:
            _make_logarithmic(axis)
    title = textwrap.fill(_text(panel.title), room)
    axes.set(xlabel=_text(panel.x_label), ylabel=_text(panel.y_label), title=title)
    if legend:
        crowded = panel.legend_outside or len(legend) > 6
        axes.legend(*zip(*legend, strict=True), **_OUTSIDE if crowded else {"loc": "best"})


def _layout(chart: Chart) -> tuple[int, int, tuple[float, float]]:
    count = len(chart.panels)
    extra = 1.5 * any(p.legend_outside or (p.surface and p.surface.regions) for p in chart.panels)
    if chart.stacked:
        return count, 1, (7.2 + extra, max(3.8, 0.9 + min(1.8 * count, 9)))
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    return (
        rows,
        columns,
        (6.4 + extra, 4.3) if count == 1 else (4.8 * columns + extra, 0.4 + 3.6 * rows),
    )


class _Shown(Figure):
    """Notebooks show a plain figure only once pyplot has been started."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=SCREEN_DPI)
        return stream.getvalue()


def _text_in(chart: Chart) -> str:
    """Return all the words of a chart, run together."""
    texts = [chart.title]
    arrays: list[Array] = []
    for panel in chart.panels:
        texts += [panel.title, panel.x_label, panel.y_label]
        for line in panel.lines:
            texts.append(line.label)
            arrays += [line.x, line.y]
        if panel.surface:
            texts += [panel.surface.label, *panel.surface.regions]
            arrays += [panel.surface.x, panel.surface.y]
    for array in arrays:
        if array.dtype.kind == "U":
            texts += array.tolist()
    return _text("".join(texts))


def font_warnings(charts: Iterable[Chart]) -> list[str]:
    """Return a warning if the charts have characters that no installed font can draw."""
    with _ONE_AT_A_TIME:
        missing = choose_fonts("".join(map(_text_in, charts))).missing
    return [describe_missing(missing)] if missing else []


@contextmanager
def _styled(chart: Chart) -> Iterator[None]:
    with _ONE_AT_A_TIME, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a missing glyph, or a flat range
        fonts = choose_fonts(_text_in(chart))
        matplotlib.rcParams["font.family"] = [*matplotlib.rcParams["font.family"], *fonts.fallbacks]
        if fonts.has_postscript_outlines:
            matplotlib.rcParams["pdf.fonttype"] = 3
        yield


def _draw(chart: Chart, kind: type[Figure]) -> Figure:
    rows, columns, size = _layout(chart)
    figure = kind(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, sharex=chart.stacked, squeeze=False).ravel()
    explained: list[Any] = []
    for axes, panel in zip(grid, chart.panels, strict=False):
        _draw_panel(axes, panel, 70 if columns == 1 else 46)
        keys = [(line.label, line.style, line.shade) for line in panel.lines if line.label]
        if keys and keys == explained[: len(keys)]:  # a second legend would only cover curves
            axes.get_legend().remove()
        elif keys:
            explained = keys
        if chart.stacked:
            axes.label_outer()
    for axes in grid[len(chart.panels) :]:
        axes.remove()
    figure.suptitle(_text(chart.title), fontsize=13)
    figure.align_ylabels()
    return figure


def figure_of(chart: Chart) -> Figure:
    """For the user to restyle. pyplot does not hold it, so it needs no window and no closing."""
    with _styled(chart):
        return _draw(chart, _Shown)


def render(chart: Chart, kind: str, dpi: int | None = None) -> bytes:
    """The content of a png, pdf or svg file."""
    stream, undated = io.BytesIO(), {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
    with _styled(chart):
        _draw(chart, Figure).savefig(stream, format=kind, metadata=undated.get(kind), dpi=dpi)
    return stream.getvalue()

"""Draws one panel of a chart on matplotlib's axes: its lines or its map, its ticks and its legend.

Lines differ by dash as well as by colour, for print and for colour-blind readers.

A *map* shows a quantity over two axes by colour, with a *cell* for each pair of points. Coordinates
are arrays of numbers, or of *names*, which are strings and have the dtype kind "U".
"""

import math
import re
import textwrap
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mdpcli.engine.runtime import Array
from mdpcli.reporting.charts import Line, Panel, Surface

# Okabe and Ito's palette.
_LINE_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_BAND_COLOUR = "#56B4E9"
# Areas get softer colours, dark and light by turns, so that neighbours differ in grey too.
_AREA_COLOURS = (
    "#4477AA", "#EEDD88", "#CC6677", "#AADDEE", "#117733", "#BBBB55", "#882255", "#CCCCCC",
)  # fmt: skip
# A solid line, and then matplotlib's dash patterns: (offset, (length drawn, length skipped, ...)).
_DASHES = "-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (2, 1)), (0, (8, 2))
_MARKERS = "o", "s", "^", "D", "v"
_REFERENCE_LOOK = {"color": "0.15", "linestyle": (0, (1, 1.6)), "linewidth": 1.2, "zorder": 3}
# Shaded lines use only this share of the colour map, because its yellow end is hard to see.
_LIGHTEST_SHADE = 0.88
_LEGEND_OUTSIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}

# A line is thinned to this many points. More would take longer to draw, and hardly be seen.
_MAX_POINTS_ON_LINE = 4000
# A map is thinned to at most this many cells along each axis, for the same reason.
_MAX_CELLS_ACROSS = 600

# A tick at a map's cell has at least this many significant digits, and at most as many as a float.
_MIN_TICK_DIGITS = 4
_MAX_TICK_DIGITS = 17

# The rest are rules of thumb for what stays readable.
_MAX_NAMES_SHOWN = 20  # on an axis, or in the legend of a map
_MAX_NAME_LENGTH = 24  # a longer name on an axis is cut short
_MAX_UPRIGHT_CHARACTERS = 45  # if the names on an x axis have more in total, they are slanted
_MAX_NAMES_WITH_MARGIN = 6  # an axis with at most this many gets half a step of room at each end
_MAX_TICKED_CELLS = 10  # a map with at most this many cells along an axis gets a tick at each
_MAX_LEGEND_ENTRIES_INSIDE = 6  # a longer legend goes beside the panel
_MIN_POINTS_FOR_SMALL_MARKERS = 40  # a line with fewer points gets large markers
_MAX_SEPARATED_BARS = 60  # more bars than this touch each other
_MIN_BARS_ACROSS = 20  # where x holds floats, a bar's width is at most (range of x) / this
_MIN_POINTS_TO_CROP = 50  # on a coarser grid, the first point is too much of the curve to lose
# A map is coloured by sign if more than this share of its range lies on each side of zero.
_MIN_SHARE_OF_EACH_SIGN = 0.1
# A log axis has ticks at 1, 2, 5, 10, ... if high / low is below this, and else at 1, 10, 100, ...
_MAX_RATIO_FOR_FINE_LOG_TICKS = 1e3


def printable(text: object) -> str:
    """Return text with spaces in place of control characters, which no font can draw."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", str(text))


def _are_integers(numbers: Array) -> bool:
    """Return whether an array holds integers, or did so before NaN was put in its gaps."""
    if numbers.dtype.kind in "iu":
        return True
    is_finite = np.isfinite(numbers)
    if is_finite.all():
        return False  # no gap forced these to be floats, so even 1.0 and 2.0 are amounts
    has_fractions = (numbers[is_finite] % 1).any()
    return not has_fractions


class _Scale:
    """Turns the values on one of a panel's two axes into positions, and then sets its ticks.

    A number is its own position. Names get the positions 0, 1, 2, ... in order of appearance.
    """

    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        self._position_of_name: dict[str, int] = {}
        self._is_whole = True  # whether all the numbers placed so far are whole
        self._has_ticks = False  # whether `tick_each_cell` has already set the ticks

    def place(self, values: Array) -> Array:
        """Return the position of each value, or NaN for an empty name or an infinite number.

        This also records what kind of values they are, for `finish_ticks`.
        """
        if values.dtype.kind == "U":
            return np.array([self._place_name(name) for name in values.tolist()])
        if not _are_integers(values):
            self._is_whole = False
        return np.where(np.isfinite(values), values, np.nan)

    def _place_name(self, name: str) -> float:
        if not name:
            return np.nan
        return self._position_of_name.setdefault(name, len(self._position_of_name))

    def tick_each_cell(self, positions: Array) -> None:
        """Put a tick at each of a map's cells, if they are few."""
        if len(positions) <= _MAX_TICKED_CELLS:
            self._axis.set_ticks(positions, _tick_texts(positions))
            self._has_ticks = True

    def finish_ticks(self) -> None:
        """Set ticks that suit all the values that were placed."""
        if self._position_of_name:
            self._tick_names()
        elif self._is_whole and not self._has_ticks:
            locator = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            self._axis.set_major_locator(locator)

    def _tick_names(self) -> None:
        count = len(self._position_of_name)
        stride = math.ceil(count / _MAX_NAMES_SHOWN)
        names = list(self._position_of_name)[::stride]
        positions = [self._position_of_name[name] for name in names]
        texts = [printable(_shorten(name)) for name in names]
        is_horizontal = isinstance(self._axis, XAxis)
        if is_horizontal and sum(map(len, texts)) > _MAX_UPRIGHT_CHARACTERS:
            self._axis.set_ticks(positions, texts, rotation=40, ha="right", rotation_mode="anchor")
        else:
            self._axis.set_ticks(positions, texts)
        if count <= _MAX_NAMES_WITH_MARGIN:
            axes = self._axis.axes
            set_limits = axes.set_xlim if is_horizontal else axes.set_ylim
            set_limits(-0.5, count - 0.5)


def _tick_texts(positions: Array) -> list[str]:
    """Return the text of each tick, with enough digits that different numbers look different."""
    # Rounding turns an error such as -3e-17 into -0.0, and adding 0.0 then removes the sign.
    numbers = (np.round(positions, 12) + 0.0).tolist()
    for digits in range(_MIN_TICK_DIGITS, _MAX_TICK_DIGITS + 1):
        texts = [f"{number:.{digits}g}" for number in numbers]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts


def _shorten(name: str) -> str:
    if len(name) <= _MAX_NAME_LENGTH:
        return name
    return name[: _MAX_NAME_LENGTH - 1] + "…"


def draw_panel(axes: Axes, panel: Panel, title_length: int, with_legend: bool) -> None:
    """Draw a panel, wrapping its title at `title_length` characters."""
    x_scale = _Scale(axes.xaxis)
    y_scale = _Scale(axes.yaxis)
    if panel.surface:
        _draw_surface(axes, panel.surface, x_scale, y_scale)

    legend_artists = []
    legend_texts = []
    palette_index = 0  # counts the lines that take a colour of the palette
    for line in panel.lines:
        x = x_scale.place(line.x)
        y = y_scale.place(line.y)
        artist = _draw_line(axes, line, palette_index, x, y)
        if line.style not in ("reference", "band"):
            palette_index += 1
        if line.label:
            legend_artists.append(artist)
            legend_texts.append(printable(line.label))

    if not panel.is_path:
        _crop_first_point(axes, panel)
    x_scale.finish_ticks()
    y_scale.finish_ticks()
    if panel.log_x:
        axes.set_xscale("log")
        _set_log_ticks(axes.xaxis)
    if panel.log_y:
        axes.set_yscale("log")
        _set_log_ticks(axes.yaxis)

    axes.set_xlabel(printable(panel.x_label))
    axes.set_ylabel(printable(panel.y_label))
    axes.set_title(textwrap.fill(printable(panel.title), title_length))
    if with_legend:
        if panel.legend_outside or len(legend_texts) > _MAX_LEGEND_ENTRIES_INSIDE:
            axes.legend(legend_artists, legend_texts, **_LEGEND_OUTSIDE)
        else:
            axes.legend(legend_artists, legend_texts, loc="best")


def _draw_line(axes: Axes, line: Line, palette_index: int, x: Array, y: Array) -> Any:
    """Draw a line at the positions `x` and `y`, and return what stands for it in a legend.

    `palette_index` picks its colour, its dashes and its marker.
    """
    colour = _LINE_COLOURS[palette_index % len(_LINE_COLOURS)]
    if line.style == "bins":
        return axes.stairs(y, x, fill=True, color=colour, alpha=0.85)
    if line.style == "bars":
        if len(x) > _MAX_POINTS_ON_LINE:
            return _draw_tallest_bars(axes, x, y, colour)
        return axes.bar(x, y, _bar_width(line, x), color=colour)
    if len(x) > _MAX_POINTS_ON_LINE:
        kept = np.linspace(0, len(x) - 1, _MAX_POINTS_ON_LINE).astype(int)
        x = x[kept]
        y = y[..., kept]  # a band's `y` has two rows
    if line.style == "band":
        bottom, top = y
        return axes.fill_between(x, bottom, top, color=_BAND_COLOUR, alpha=0.35, linewidth=0)
    (curve,) = axes.plot(x, y, **_curve_look(line, palette_index, colour, y))
    return curve


def _draw_tallest_bars(axes: Axes, x: Array, y: Array, colour: str) -> Artist:
    """Draw only the tallest bar of each group of neighbours, when there are too many to draw all.

    Evenly spaced bars would not do, since they could miss the one bar that has all the mass.
    """
    heights = np.nan_to_num(np.abs(y))
    groups = np.array_split(np.argsort(x), _MAX_POINTS_ON_LINE)
    tallest = [group[heights[group].argmax()] for group in groups]
    # Lines stay visible, whereas so many rectangles would each be narrower than a pixel.
    return axes.vlines(x[tallest], 0, y[tallest], color=colour)


def _bar_width(line: Line, x: Array) -> float:
    """Return a width at which bars at the positions `x` do not overlap."""
    gaps = np.diff(np.unique(x))
    width = float(gaps.min()) if len(gaps) else 1.0
    if len(x) <= _MAX_SEPARATED_BARS:
        width *= 0.85  # leave some space between the bars
    if line.x.dtype.kind == "f" and len(gaps):  # a wide bar would suggest a range of values
        x_range = gaps.sum()
        width = min(width, x_range / _MIN_BARS_ACROSS)
    return width


def _curve_look(line: Line, palette_index: int, colour: str, y: Array) -> dict[str, Any]:
    """Return the keyword arguments for `Axes.plot` that give a line its style."""
    if line.style == "reference":
        return _REFERENCE_LOOK
    look: dict[str, Any]
    if line.shade is None:
        look = {"color": colour, "linestyle": _DASHES[palette_index % len(_DASHES)]}
    else:
        shade = matplotlib.colormaps["viridis"](_LIGHTEST_SHADE * line.shade)
        look = {"color": shade, "linewidth": 1.4}
    markers = {
        "marker": _MARKERS[palette_index % len(_MARKERS)],
        "markersize": 2.5 if len(y) >= _MIN_POINTS_FOR_SMALL_MARKERS else 5.5,
    }

    if line.style == "points":
        look.update(markers, linestyle="none")
    elif np.isfinite(y).sum() == 1:  # a line through one point would not show
        look["marker"] = "o"
    elif line.style == "step" or line.y.dtype.kind == "U":
        look["drawstyle"] = "steps-mid"
    elif line.style == "dotted":  # this means a marker at each point, and not a pattern of dashes
        look.update(markers)
    return look


def _crop_first_point(axes: Axes, panel: Panel) -> None:
    """Leave the curves' first point out of view if it is so far down that it flattens the rest.

    That happens to a value function when consumption is near zero at the bottom of the grid.
    """
    curves = [line.y for line in panel.lines if line.style in ("line", "reference")]
    # Cropping changes the view of every curve, so one unsuitable curve rules it out.
    for curve in curves:
        is_fine_grid_of_floats = curve.dtype.kind == "f" and len(curve) >= _MIN_POINTS_TO_CROP
        if not is_fine_grid_of_floats:
            return
    finite_parts = [curve[np.isfinite(curve)] for curve in curves]
    curves = [curve for curve in finite_parts if len(curve) > 1]
    if not curves:
        return
    lowest_first_point = min(curve[0] for curve in curves)
    rest = np.concatenate([curve[1:] for curve in curves])
    range_of_rest = rest.max() - rest.min()
    drop = rest.min() - lowest_first_point
    if range_of_rest > 0 and drop > range_of_rest:
        # Show the rest, with a small margin below and above.
        axes.set_ylim(rest.min() - 0.1 * range_of_rest, rest.max() + 0.05 * range_of_rest)


def _set_log_ticks(axis: Axis) -> None:
    """Mark a logarithmic axis with plain numbers, in place of powers of ten."""
    low, high = axis.get_view_interval()
    multiples = (1, 2, 5) if high < _MAX_RATIO_FOR_FINE_LOG_TICKS * low else (1,)
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def _draw_surface(axes: Axes, surface: Surface, x_scale: _Scale, y_scale: _Scale) -> None:
    """Draw a surface as contours, as regions or as a heat map."""
    x = x_scale.place(surface.x)
    y = y_scale.place(surface.y)
    columns = _cells_to_draw(x)
    rows = _cells_to_draw(y)
    x = x[columns]
    y = y[rows]
    # From here on, `z` has matplotlib's shape, (len(y), len(x)), and its gaps are masked.
    z = np.ma.masked_invalid(surface.z[np.ix_(columns, rows)]).T
    axes.grid(visible=False)

    if surface.smooth and _has_contours(z):
        contours = axes.contourf(x, y, z, levels=10, cmap="viridis")
        axes.contour(contours, colors="white", linewidths=0.4)
        axes.figure.colorbar(contours, ax=axes).set_label(printable(surface.label))
        return
    x_scale.tick_each_cell(x)
    y_scale.tick_each_cell(y)
    if surface.regions:
        _draw_regions(axes, surface, x, y, z)
    else:
        _draw_heat_map(axes, surface, x, y, z)


def _cells_to_draw(positions: Array) -> Array:
    """Return the indices of a map's cells along one axis, in increasing order, thinned if many."""
    stride = math.ceil(len(positions) / _MAX_CELLS_ACROSS)
    return np.argsort(positions)[::stride]


def _has_contours(z: np.ma.MaskedArray) -> bool:
    """Return whether `z` has two or more rows and columns, and unmasked entries that differ."""
    return bool(min(z.shape) > 1 and z.count() > 0 and z.max() > z.min())


def _draw_regions(axes: Axes, surface: Surface, x: Array, y: Array, z: np.ma.MaskedArray) -> None:
    """Draw a map with a colour for each region, and a legend of the regions that occur."""
    count = len(surface.regions)
    if count <= len(_AREA_COLOURS):
        colours = ListedColormap(_AREA_COLOURS[:count])
    else:
        colours = ListedColormap(matplotlib.colormaps["turbo"](np.linspace(0, 1, count)))
    # `z` holds the index of each cell's region. These limits give index k the k-th colour.
    axes.pcolormesh(x, y, z, cmap=colours, vmin=-0.5, vmax=count - 0.5, rasterized=True)
    occurring_regions = np.unique(z.compressed()).astype(int)
    indices = occurring_regions[:_MAX_NAMES_SHOWN].tolist()
    patches: list[Artist] = [Patch(color=colours(index)) for index in indices]
    axes.legend(
        patches,
        [printable(surface.regions[index]) for index in indices],
        title=printable(surface.label),
        handlelength=1.2,
        alignment="left",
        **_LEGEND_OUTSIDE,
    )


def _draw_heat_map(axes: Axes, surface: Surface, x: Array, y: Array, z: np.ma.MaskedArray) -> None:
    """Draw a map of numbers, with a colour bar."""
    values = z.compressed()  # the entries that are not masked
    low = float(values.min()) if len(values) else 0.0
    high = float(values.max()) if len(values) else 0.0
    has_both_signs = min(-low, high) > _MIN_SHARE_OF_EACH_SIGN * (high - low)
    if has_both_signs:  # blue and red, with white at zero
        cells = axes.pcolormesh(x, y, z, rasterized=True, cmap="RdBu_r", norm=CenteredNorm())
    else:
        cells = axes.pcolormesh(x, y, z, rasterized=True, cmap="viridis")
    colour_bar = axes.figure.colorbar(cells, ax=axes)
    colour_bar.set_label(printable(surface.label))
    has_fractions = (values % 1).any()
    if high > low and not has_fractions:
        colour_bar.locator = MaxNLocator(integer=True)

"""Builds the charts of a simulation that models share: paths, distributions and profiles.

A *profile* shows the distribution of a series date by date, under a finite horizon. Throughout,
`mass` holds the probability of each point of an axis.

A *series* is a quantity that is simulated, such as a state, an action or the reward. A distribution
is drawn either as *bars*, one for each grid point, or as *bins*, which each cover several points.
A `Phrase` is a string in which the user's own labels can later replace each `Name`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.markov.weighted import describe, lorenz, quantile
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import SimulationView
from mdpcli.reporting.charts import Chart, Line, Panel, Style
from mdpcli.reporting.formatting import format_brief, remove_rounding_noise
from mdpcli.reporting.labels import Name, Phrase, join_phrases, name_in_words
from mdpcli.reporting.panels import MAX_LINES, paginate
from mdpcli.reporting.slices import is_whole

# These are all rules of thumb for what can be seen in a figure.
PERIODS_SHOWN = 300  # a longer path is cut off after this many
_FEW_POINTS = 12  # a smaller grid gets a bar for each point, however unevenly they are spaced
_MAX_BARS = 60  # a larger grid is put in about this many bins
_MAX_BARS_FOR_INTEGERS = 150  # integers get bars if the mass is within this many adjacent points
_MAX_BARS_FOR_SPIKE = 3  # floats get bars if the mass is within this many adjacent points
_TAIL_MASS = 1e-4  # bins leave out this much at each end, since it would only stretch the axis
_BIN_MARGIN = 3  # grid points that are shown beyond those ends
_MIN_VISIBLE_BAR = 1e-5  # as a share of the tallest
_BAR_MARGIN = 2  # grid points that are shown beyond the last visible bars
_MIN_MEAN_IN_SDS = 1e-7  # a mean within this many standard deviations of 0 is written as 0

_MIN_BIN_WIDTH = 1e-300  # repeated grid points make a bin of no width, which we must not divide by


class Histogram(NamedTuple):
    """A distribution as bars or bins."""

    line: Line
    measure: str  # what the heights are: "probability" for bars, "density" for bins


def path_line(values: Array, label: str = "", style: Style = "line") -> Line:
    """Return the first periods of a path as a line. Names and whole numbers always get steps."""
    shown = remove_rounding_noise(values[:PERIODS_SHOWN])
    if shown.dtype.kind == "U" or is_whole(shown):
        style = "step"
    return Line(np.arange(len(shown)), shown, label, style)


def path_chart(simulation: SimulationView, *names: str, style: Style = "line") -> Chart:
    """Return a chart of the first simulated path, with a panel for each series named."""
    primitives = simulation.primitives
    panels = []
    for name in names:
        line = path_line(primitives.as_shown(name, simulation.path[name]), style=style)
        if name in primitives.conditional_series:
            # This action may apply in lone periods, which a line would not show.
            line = replace(line, style="points")
        y_label = name_in_words(primitives.noun_for(name))
        panels.append(Panel(x_label="period", y_label=y_label, lines=[line], is_path=True))
    return Chart("path", "A simulated path", panels, stacked=True)


def histogram(axis: Axis, mass: Array) -> Histogram:
    """Return the distribution over an axis, with a bar for each point if there is room."""
    if not axis.is_numeric or _has_room_for_bars(axis.values):
        return Histogram(Line(axis.values, mass, style="bars"), measure="probability")
    order = np.argsort(axis.values, kind="stable")
    return Histogram(
        _density_bins(axis.values[order].astype(float), mass[order]), measure="density"
    )


def _has_room_for_bars(values: Array) -> bool:
    """Return whether bars could be seen, given that each is as narrow as the smallest gap."""
    if len(values) < _FEW_POINTS:
        return True
    if len(values) > _MAX_BARS:
        return False
    gaps = np.diff(np.sort(values))
    # A bar may be half as wide as it would be among `_MAX_BARS` evenly spaced ones.
    min_visible_width = gaps.sum() / (2 * _MAX_BARS)
    return bool(gaps.min() >= min_visible_width)


def _density_bins(values: Array, mass: Array) -> Line:
    """Return the density of a distribution on increasing `values`, in bins of about equal width.

    Bins end halfway between grid points. If all bins had exactly the same width, some would catch
    one point more than others, and show false spikes.
    """
    low_quantile = quantile(values, mass, _TAIL_MASS)
    high_quantile = quantile(values, mass, 1 - _TAIL_MASS)
    # The indices of the first and the last grid point between those quantiles.
    lowest = np.searchsorted(values, low_quantile)
    highest = np.searchsorted(values, high_quantile, side="right") - 1
    first_edge = max(0, int(lowest) - _BIN_MARGIN)
    last_edge = min(len(values), int(highest) + 1 + _BIN_MARGIN)

    # Point k lies between edges k and k + 1. The outer edges are half a step beyond the grid.
    one_step_below = 2 * values[0] - values[1]
    one_step_above = 2 * values[-1] - values[-2]
    padded = np.concatenate([[one_step_below], values, [one_step_above]])
    edges = (padded[1:] + padded[:-1]) / 2
    width = (edges[last_edge] - edges[first_edge]) / _MAX_BARS
    cuts = [first_edge]  # the indices of the edges that part the bins
    while cuts[-1] < last_edge:
        ideal_end = edges[cuts[-1]] + width
        next_cut = int(np.searchsorted(edges, ideal_end))
        next_cut = max(next_cut, cuts[-1] + 1)  # a bin holds at least one point
        cuts.append(min(next_cut, last_edge))

    mass_below_edge = np.append(0, np.cumsum(mass))
    widths = np.maximum(np.diff(edges[cuts]), _MIN_BIN_WIDTH)
    mass_in_bin = np.diff(mass_below_edge[cuts])
    return Line(edges[cuts], mass_in_bin / widths, style="bins")


def _close_up_histogram(axis: Axis, mass: Array) -> Histogram:
    """Return bars for just the part of the grid that has mass, if that part is small enough.

    Otherwise return `histogram(axis, mass)`. Bars are preferred because a density would mislead for
    whole numbers, or for mass that sits on a few points.
    """
    if axis.is_numeric and len(mass) > _FEW_POINTS:
        visible = np.flatnonzero(mass > _MIN_VISIBLE_BAR * mass.max())
        point_count = visible[-1] - visible[0] + 1
        max_bars = _MAX_BARS_FOR_INTEGERS if axis.values.dtype.kind in "iu" else _MAX_BARS_FOR_SPIKE
        if point_count <= max_bars:
            shown = slice(max(0, visible[0] - _BAR_MARGIN), visible[-1] + 1 + _BAR_MARGIN)
            return Histogram(
                Line(axis.values[shown], mass[shown], style="bars"), measure="probability"
            )
    return histogram(axis, mass)


def _distribution_panel(simulation: SimulationView, name: str) -> Panel:
    """Return a panel of the distribution over an axis. Its title gives the mean of an amount."""
    axis = simulation.primitives.space[name]
    mass = simulation.marginals[name]
    line, measure = _close_up_histogram(axis, mass)
    statistics = describe(axis.values[mass > 0], mass[mass > 0])
    title = ""
    # Names have no mean. Nor do `codes`, which are numbers that only stand for options.
    if "mean" in statistics and name not in simulation.primitives.codes:
        mean = statistics["mean"]
        if abs(mean) <= _MIN_MEAN_IN_SDS * statistics["sd"]:
            mean = 0.0
        title = Phrase(Name("mean"), f" {format_brief(mean)}")
    return Panel(name_in_words(name), measure, [line], title=title)


def distribution_chart(simulation: SimulationView, *names: str) -> Chart:
    """Return a chart of the exact distribution, with a panel for each axis named."""
    panels = [_distribution_panel(simulation, name) for name in names]
    kind = simulation.when  # such as "stationary distribution"
    return Chart("distribution", f"The {kind}", panels)


def inequality_charts(simulation: SimulationView, name: str) -> list[Chart]:
    """Return the distribution over an axis, and its Lorenz curve if it has a Gini coefficient."""
    distribution = distribution_chart(simulation, name)
    has_mass = simulation.marginals[name] > 0
    values = simulation.primitives.space[name].values[has_mass]
    mass = simulation.marginals[name][has_mass]
    gini = describe(values, mass).get("gini")
    if gini is None:  # some values are negative
        return [distribution]

    gini_text = Phrase(Name("Gini"), f" {gini:.2f}")
    (panel,) = distribution.panels
    panel = replace(panel, title=join_phrases(", ", [panel.title, gini_text]))

    population_shares, total_shares = lorenz(values, mass)
    ends = np.array([0.0, 1.0])
    lorenz_panel = Panel(
        x_label="share of households, poorest first",
        y_label=Phrase("share of ", Name(name)),
        lines=[
            Line(population_shares, total_shares, name),
            Line(ends, ends, label="equality", style="reference"),
        ],
        title=gini_text,
    )
    return [
        replace(distribution, panels=[panel]),
        Chart("lorenz", "The Lorenz curve", [lorenz_panel]),
    ]


def profile_panel(name: str, by_date: Mapping[str, Any]) -> Panel:
    """Return the profile of a series.

    For a discrete choice, `by_date` is {"shares": {option: [...]}}. For a number, it includes
    {"mean": [...], "quantiles": {"0.1": [...], "0.9": [...]}}. Each list has an entry for each
    date, which is None once the process has ended for everyone.
    """
    if "shares" in by_date:
        return _shares_profile(name, by_date["shares"])
    mean = remove_rounding_noise(np.array(by_date["mean"], float))
    quantiles = by_date["quantiles"]
    band = remove_rounding_noise(np.array([quantiles["0.1"], quantiles["0.9"]], float))
    dates = np.arange(len(mean))
    is_yes_or_no = np.isin(band[~np.isnan(band)], (0, 1)).all()
    if is_yes_or_no:  # the mean is then the share of ones, and a band would add nothing
        return Panel(
            x_label="date", y_label=name_in_words(name), lines=[Line(dates, mean)], title="mean"
        )
    lines = [Line(dates, mean, label="mean"), Line(dates, band, label="10% to 90%", style="band")]
    return Panel(x_label="date", y_label=name_in_words(name), lines=lines)


def _shares_profile(name: str, shares_by_option: Mapping[str, list[float | None]]) -> Panel:
    """Return a panel with a line for the share of each of a choice's commonest options."""
    shares = {option: np.array(dated, float) for option, dated in shares_by_option.items()}
    commonest_first = sorted(shares, key=lambda option: -np.nansum(shares[option]))
    commonest = commonest_first[:MAX_LINES]
    lines = [
        Line(np.arange(len(share)), share, option)
        for option, share in shares.items()
        if option in commonest
    ]
    return Panel(x_label="date", y_label=Phrase("share, by ", name_in_words(name)), lines=lines)


def with_dates_from(first_date: int, chart: Chart, burn_in: int) -> Chart:
    """Return a chart whose paths and profiles count time from `first_date`, and not from 0.

    A path is shown only after its `burn_in`.
    """
    if first_date == 0:
        return chart
    panels = []
    for panel in chart.panels:
        if panel.is_path or panel.x_label == "date":
            start = first_date + burn_in if panel.is_path else first_date
            panel = replace(panel, lines=[replace(line, x=start + line.x) for line in panel.lines])
        panels.append(panel)
    return replace(chart, panels=panels)


def profile_charts(simulation: SimulationView) -> list[Chart]:
    """Return the profiles of the states, the actions and the model's own series.

    The list is empty if the model has no horizon.
    """
    primitives = simulation.primitives
    shocks = [axis.name for axis in primitives.space.axes if axis.is_shock]
    # A redundant series only repeats another one, as next wealth repeats wealth.
    skipped = {"reward", *shocks, *primitives.redundant_series}
    panels = [
        profile_panel(primitives.noun_for(name), by_date)
        for name, by_date in simulation.by_date.items()
        if name not in skipped
    ]
    if simulation.surviving:  # by date, the probability that the process has not yet ended
        surviving = np.array(simulation.surviving)
        line = Line(np.arange(len(surviving)), surviving)
        panels.append(Panel(x_label="date", y_label="share still there", lines=[line]))
    return paginate("profiles", "The exact distribution, date by date", panels)

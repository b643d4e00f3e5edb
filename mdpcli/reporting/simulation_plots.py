"""Figures of paths and distributions that models share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mdpcli.engine.markov.inequality import lorenz, moments
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import SimulationView
from mdpcli.reporting.charts import Chart, Line, Panel, Style
from mdpcli.reporting.plots import MOST_SHARES, brief, is_whole, pages, tidy, words

PERIODS_SHOWN = 300
_FEW_BARS = 12
_MOST_BARS = 60
_MOST_WHOLE_BARS = 150


def path_line(values: Array, label: str = "", style: Style = "line") -> Line:
    shown = tidy(values[:PERIODS_SHOWN])
    is_stepped = shown.dtype.kind == "U" or is_whole(shown)
    return Line(np.arange(len(shown)), shown, label, "step" if is_stepped else style)


def path_chart(simulation: SimulationView, *names: str, style: Style = "line") -> Chart:
    primitives = simulation.primitives
    panels = [
        Panel(
            "period",
            words(primitives.noun_for(name)),
            [path_line(primitives.as_shown(name, simulation.path[name]), style=style)],
        )
        for name in names
    ]
    return Chart("path", "A simulated path", panels, stacked=True)


def _has_room_for_bars(values: Array) -> bool:
    """Bars are as wide as the least gap."""
    gaps = np.diff(np.sort(values))
    return len(values) < _FEW_BARS or bool(gaps.min() >= gaps.sum() / (2 * _MOST_BARS))


def histogram(axis: Axis, mass: Array) -> tuple[Line, str]:
    """The distribution over an axis, and what its heights are."""
    values = axis.values
    if not axis.is_numeric or (len(values) <= _MOST_BARS and _has_room_for_bars(values)):
        return Line(values, mass, style="bars"), "probability"
    order = np.argsort(values, kind="stable")
    values, sums = values[order].astype(float), np.append(0, np.cumsum(mass[order]))
    first, last = np.searchsorted(sums, [1e-4 * sums[-1], (1 - 1e-4) * sums[-1]])
    first, last = max(0, first - 4), min(len(values), last + 3)
    padded = np.concatenate([[2 * values[0] - values[1]], values, [2 * values[-1] - values[-2]]])
    edges = (padded[1:] + padded[:-1]) / 2
    # Bins are about equally wide, but end between grid points: else they would show false spikes.
    width, cuts = (edges[last] - edges[first]) / _MOST_BARS, [first]
    while cuts[-1] < last:
        cuts.append(min(last, max(cuts[-1] + 1, np.searchsorted(edges, edges[cuts[-1]] + width))))
    density = np.diff(sums[cuts]) / np.maximum(np.diff(edges[cuts]), 1e-300)
    return Line(edges[cuts], density, style="bins"), "density"


def distribution_panel(simulation: SimulationView, name: str) -> Panel:
    axis, mass = simulation.primitives.space[name], simulation.marginals[name]
    line, height = histogram(axis, mass)
    if axis.is_numeric and len(mass) > _FEW_BARS:
        held = np.flatnonzero(mass > 1e-5 * mass.max())
        near = slice(max(0, held[0] - 2), held[-1] + 3)
        # Of whole numbers, or of a few points, a density would be the wrong measure.
        if held[-1] - held[0] < (_MOST_WHOLE_BARS if axis.values.dtype.kind in "iu" else 3):
            line, height = Line(axis.values[near], mass[near], style="bars"), "probability"
    found = moments(axis.values[mass > 0], mass[mass > 0])
    has_mean = "mean" in found and name not in simulation.primitives.codes
    title = (
        f"mean {brief(found['mean'] * (abs(found['mean']) > 1e-7 * found['sd']))}"
        if has_mean
        else ""
    )
    return Panel(words(name), height, [line], title=title)


def distribution_chart(simulation: SimulationView, *names: str) -> Chart:
    panels = [distribution_panel(simulation, name) for name in names]
    return Chart("distribution", f"The {simulation.when}", panels)


def profile_panel(name: str, dated: Mapping[str, Any]) -> Panel:
    """From a series' moments, each a list by date."""
    if "shares" in dated:
        shares = {label: np.array(found, float) for label, found in dated["shares"].items()}
        largest = sorted(shares, key=lambda label: -np.nansum(shares[label]))[:MOST_SHARES]
        lines = [Line(np.arange(len(shares[k])), shares[k], k) for k in shares if k in largest]
        return Panel("date", f"share, by {words(name)}", lines)
    mean = tidy(np.array(dated["mean"], float))
    band = tidy(np.array([dated["quantiles"][level] for level in ("0.1", "0.9")], float))
    dates = np.arange(len(mean))
    if np.isin(band[~np.isnan(band)], (0, 1)).all():  # of a yes or no, the mean says all
        return Panel("date", words(name), [Line(dates, mean)], title="mean")
    return Panel(
        "date", words(name), [Line(dates, mean, "mean"), Line(dates, band, "10% to 90%", "band")]
    )


def profile_charts(simulation: SimulationView) -> list[Chart]:
    """Of all that decisions bear on; there are none without a horizon."""
    primitives = simulation.primitives
    skipped = {axis.name for axis in primitives.space.axes if axis.is_shock}
    skipped |= {"reward", *primitives.repeats}
    panels = [
        profile_panel(primitives.noun_for(name), dated)
        for name, dated in simulation.by_date.items()
        if name not in skipped
    ]
    if surviving := simulation.surviving:
        line = Line(np.arange(len(surviving)), np.array(surviving))
        panels.append(Panel("date", "share still there", [line]))
    return pages("profiles", "The exact distribution, date by date", panels)


def inequality_charts(simulation: SimulationView, name: str) -> list[Chart]:
    values, mass = simulation.primitives.space[name].values, simulation.marginals[name]
    values, mass = values[mass > 0], mass[mass > 0]
    gini = moments(values, mass).get("gini")
    if gini is None:
        return [distribution_chart(simulation, name)]
    panel, ends = distribution_panel(simulation, name), np.array([0.0, 1.0])
    lines = [Line(*lorenz(values, mass), name), Line(ends, ends, "equality", "reference")]
    labels = "share of households, poorest first", f"share of {name}"
    return [
        Chart(
            "distribution",
            f"The {simulation.when}",
            [replace(panel, title=f"{panel.title}, Gini {gini:.2f}")],
        ),
        Chart(
            "lorenz",
            "The Lorenz curve",
            [Panel(*labels, lines, title=f"Gini {gini:.2f}")],
        ),
    ]

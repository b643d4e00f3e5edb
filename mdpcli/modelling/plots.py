"""Pieces of figures that models share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdpcli.engine.markov.inequality import lorenz, moments
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.figures.charts import Chart, Line, Panel, Style
from mdpcli.modelling.views import SimulationView

PERIODS_SHOWN = 300
_MOST_BARS = 60


def brief(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 999.5 <= abs(float(value)) < 1e9 else f"{value:.3g}"
    return str(value)


def words(name: str) -> str:
    return name.replace("_", " ")


def middle_index(axis: Axis) -> int:
    """For a shock, the point of its median value; given values may be in any order."""
    count = len(axis.values)
    if not axis.is_numeric:  # labels have no middle, and the first is mostly the usual one
        return 0
    return int(np.argsort(axis.values, kind="stable")[count // 2]) if axis.is_shock else count // 2


def section(space: Space, array: Array, along: str, at: Mapping[str, int] | None = None) -> Array:
    """An array along one axis, with the others at their middle unless `at` says otherwise."""
    given: dict[str, int | slice] = {**(at or {}), along: slice(None)}
    return array[tuple(given[a.name] if a.name in given else middle_index(a) for a in space.axes)]


def held_fixed(space: Space, *free: str | None) -> str:
    """Where the axes that a panel does not show are held, for its title."""
    others = (axis for axis in space.axes if axis.name not in free and len(axis.values) > 1)
    places = [f"{words(axis.name)} {brief(axis.values[middle_index(axis)])}" for axis in others]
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
) -> Panel:
    """An array along one axis: a line each for low to high values of the axis `by`."""
    axis = space[along]
    by = by or next((a.name for a in space.axes if a.name != along and len(a.values) > 1), None)
    style = style or style_for(axis)
    lines = [Line(axis.values, section(space, array, along), "solution" if beside else "", style)]
    if by and len(values := space[by].values) > 1:
        ranks = np.unique(np.ceil(np.linspace(0, len(values) - 1, levels)).astype(int))
        lines = [
            Line(
                axis.values,
                section(space, array, along, {by: k}),
                f"{words(by)} {brief(values[k])}",
                style,
            )
            for k in np.argsort(values, kind="stable")[ranks]
        ]
    return Panel(words(along), label, [*lines, *beside], title=held_fixed(space, along, by))


def diagonal(axis: Axis) -> Line:
    return Line(axis.values, axis.values, "45° line", "reference")


def path_line(values: Array, label: str = "", style: Style = "line") -> Line:
    shown = values[:PERIODS_SHOWN]
    return Line(np.arange(len(shown)), shown, label, style if shown.dtype.kind in "fiu" else "step")


def path_chart(simulation: SimulationView, *names: str, style: Style = "line") -> Chart:
    panels = [
        Panel("period", words(name), [path_line(simulation.path[name], style=style)])
        for name in names
    ]
    return Chart("path", "A simulated path", panels, stacked=True)


def histogram(axis: Axis, mass: Array) -> tuple[Line, str]:
    """The distribution over an axis, and what its heights are."""
    values = axis.values
    if not axis.is_numeric or len(values) <= _MOST_BARS:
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
    found = moments(axis.values[mass > 0], mass[mass > 0])
    title = f"mean {brief(found['mean'])}" if "mean" in found else ""
    return Panel(words(name), height, [line], title=title)


def distribution_chart(simulation: SimulationView, *names: str) -> Chart:
    panels = [distribution_panel(simulation, name) for name in names]
    return Chart("distribution", f"The {simulation.when}", panels)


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
            f"The Lorenz curve of {name}",
            [Panel(*labels, lines, title=f"Gini {gini:.2f}")],
        ),
    ]


def runs(values: Array) -> list[tuple[int, int]]:
    """The first and last index of each stretch on which the values are the same."""
    firsts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
    return list(zip(firsts.tolist(), [*(firsts[1:] - 1).tolist(), len(values) - 1], strict=True))


def stretch(axis: Axis, first: int, last: int) -> str:
    low, high = brief(axis.values[first]), brief(axis.values[last])
    return low if first == last else f"{low} to {high}"

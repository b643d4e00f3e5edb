"""Builds a sweep's charts: its points overlaid, and its results against the varied keys.

A sweep solves a model at several *points*, each with other values of the varied keys. Its table has
a *row* for each point. A point's *curves* are the few arrays that the overlays need, which are
stored so that a sweep can be resumed. An *overlay* is a chart with one line for each point.

A model's *main axis* is the state variable that its figures are drawn against. Its *companion* is
a series that is shown beside each simulated path of that variable. `Name` and `Phrase` are strings
that remember which of their parts are names, so that the user's own labels can replace those.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.problems.stored_values import view_of
from mdpcli.reporting.charts import Chart, Line, Panel, Style, Surface
from mdpcli.reporting.labels import (
    Name,
    Phrase,
    join_phrases,
    name_in_words,
    text_from_json,
    text_to_json,
)
from mdpcli.reporting.panels import MAX_LINES, MAX_MARKED_POINTS, paginate
from mdpcli.reporting.simulation_plots import PERIODS_SHOWN, histogram, path_line
from mdpcli.reporting.slices import describe_slice, slice_along, spaced_indices
from mdpcli.statistics.simulation import Simulation
from mdpcli.sweeps.points import short_name

# A curve is thinned to this many grid points, which is more than a figure can show.
_MAX_POINTS_IN_CURVE = 2000
# A result counts as constant if max - min <= this * max(1, largest absolute value).
_MIN_RELATIVE_RANGE = 1e-9
# These columns describe the solve, and are not results of the model.
_NOT_RESULTS = ("converged", "error_bound", "iterations", "states")

Row = Mapping[str, Any]
Curves = Mapping[str, Array]  # as `curves_of` makes them
Item = TypeVar("Item")


class _Captions(NamedTuple):
    """The words that go with a point's curves."""

    axis: str  # the model's main axis
    policy: str  # what the policy curve shows
    measure: str  # what the distribution's heights are: "probability" or "density"
    held_at: str  # the values at which the other state variables are held fixed
    distribution: str  # which distribution it is, such as "stationary distribution"


def spaced(items: Sequence[Item]) -> list[Item]:
    """Return as many items as one panel has lines for, evenly spaced from the first to the last."""
    return [items[index] for index in spaced_indices(len(items), MAX_LINES)]


def point_label(values: Mapping[str, object]) -> Phrase:
    """Describe a point, given its value for each varied key, as in "beta = 0.9, gamma = 2"."""
    settings = [_describe_setting(Name(short_name(key)), value) for key, value in values.items()]
    return join_phrases(", ", settings)


def _describe_setting(name: str, value: object) -> Phrase:
    return Phrase(name, " = ", Name(value) if isinstance(value, str) else str(value))


def curves_of(simulation: Simulation) -> dict[str, Any]:
    """Return what the overlays need of one point, small enough to be stored for every point."""
    problem = simulation.solution.problem
    model = problem.config.model
    space = problem.space
    axis = space[model.main_axis(space)]
    view = simulation.view()  # the first simulated path, and the distribution over states
    solution_view = view_of(problem, simulation.solution.arrays)
    policy_label, policy = model.main_policy(solution_view)
    mass = view.marginals[axis.name]
    bars, measure = histogram(axis, mass)
    captions = _Captions(
        axis=name_in_words(axis.name),
        policy=policy_label,
        measure=measure,
        held_at=describe_slice(space, axis.name),
        distribution=view.when,
    )
    spaced_positions = np.linspace(0, len(axis.values) - 1, _MAX_POINTS_IN_CURVE)
    shown = np.unique(spaced_positions.astype(int))  # the indices of the grid points to keep
    # Separate bars have their centres in `x`, while a histogram's bins have their edges there.
    centres = bars.x if bars.style == "bars" else (bars.x[1:] + bars.x[:-1]) / 2
    curves = {
        # The captions are stored twice: as plain text, and with their names marked.
        "labels": list(captions),
        "phrases": json.dumps([text_to_json(caption) for caption in captions]),
        "grid": axis.values[shown],
        "policy": slice_along(space, policy, axis.name)[shown],
        "cumulative": np.cumsum(mass)[shown],
        "support": centres,
        "height": bars.y,
        "path": view.path[axis.name][:PERIODS_SHOWN],
    }
    if model.COMPANION:
        curves["companion"] = view.path[model.COMPANION][:PERIODS_SHOWN]
        curves["companion_label"] = model.COMPANION
    return curves


def _captions_of(curves: Curves) -> _Captions:
    """Read a point's captions. Older results have them only as plain text."""
    if "phrases" not in curves:
        return _Captions(*curves["labels"].tolist())
    stored_phrases = json.loads(str(curves["phrases"]))
    return _Captions(*map(text_from_json, stored_phrases))


def overlay_charts(points: Mapping[str, Curves]) -> list[Chart]:
    """Return charts with a line for each point, given its curves by its `point_label`."""
    first_curves = next(iter(points.values()))
    captions = _captions_of(first_curves)
    policies = _overlaid_lines(points, "grid", "policy")
    policy_panel = Panel(captions.axis, captions.policy, policies, title=captions.held_at)
    distribution_panels = _distribution_panels(points, captions)
    path_panels = _path_panels(points, captions)
    return [
        Chart("sweep_policies", "Optimal policies", [policy_panel]),
        Chart("sweep_distributions", f"The {captions.distribution}", distribution_panels),
        Chart("sweep_paths", "Paths under the same random draws", path_panels, stacked=True),
    ]


def _overlaid_lines(points: Mapping[str, Curves], x: str, y: str) -> list[Line]:
    """Return a line for each point, of its curve called `y` against the one called `x`."""
    return [
        Line(curves[x], curves[y], label, _style_for(curves[x], curves[y]))
        for label, curves in points.items()
    ]


def _style_for(x: Array, y: Array) -> Style:
    has_text = x.dtype.kind == "U" or y.dtype.kind == "U"
    if has_text:
        return "points"
    return "dotted" if len(x) <= MAX_MARKED_POINTS else "line"


def _distribution_panels(points: Mapping[str, Curves], captions: _Captions) -> list[Panel]:
    """Return a panel of the points' distributions, one of their cumulative ones, or both."""
    measures = {_captions_of(curves).measure for curves in points.values()}
    panels = []
    if len(measures) == 1:  # probabilities and densities cannot share an axis
        lines = _overlaid_lines(points, "support", "height")
        panels.append(Panel(captions.axis, captions.measure, lines))
    # Mass at a single grid point makes densities hard to compare, so add cumulative distributions.
    if "density" in measures:
        lines = _overlaid_lines(points, "grid", "cumulative")
        panels.append(Panel(captions.axis, "share at or below", lines))
    return panels


def _path_panels(points: Mapping[str, Curves], captions: _Captions) -> list[Panel]:
    """Return one panel with all the paths, or a panel for each point if there is a companion."""

    def panel(lines: list[Line], title: str = "") -> Panel:
        return Panel("period", captions.axis, lines, title=title, legend_outside=True, is_path=True)

    if not all("companion" in curves for curves in points.values()):
        return [panel([path_line(curves["path"], label) for label, curves in points.items()])]
    panels: list[Panel] = []
    for label, curves in points.items():
        has_legend = not panels  # the first panel's legend serves for all
        path = path_line(curves["path"], captions.axis if has_legend else "")
        companion_label = str(curves["companion_label"]) if has_legend else ""
        companion = path_line(curves["companion"], companion_label)
        panels.append(panel([path, companion], title=label))
    return panels


def varying_columns(rows: Sequence[Row], keys: Sequence[str]) -> list[str]:
    """Return the numeric results that differ between points, with the most informative first.

    `keys` are the varied keys, which are columns too, but are not results.
    """
    all_columns = dict.fromkeys(name for row in rows for name in row)  # in order, each once
    results = [name for name in all_columns if name not in (*keys, *_NOT_RESULTS)]
    # An equilibrium's unknowns are known by their position, before the column `converged`. The row
    # of a failed point lacks them, so look at the row that has the most columns.
    fullest_row = max(rows, key=len)
    columns = list(fullest_row)
    unknowns = columns[: columns.index("converged")]

    def rank(name: str) -> int:
        """Put unknowns first, then moments, then other results, and minor moments last."""
        if name in unknowns:
            return 0
        # The action's and the reward's moments mostly repeat the state's, or mean little.
        if name.startswith(("action_", "reward_")) or name.endswith("_median"):
            return 3
        return 1 if name.endswith(("_mean", "_sd", "_gini")) else 2

    return sorted((name for name in results if _varies(rows, name)), key=rank)


def _varies(rows: Sequence[Row], column: str) -> bool:
    """Return whether a column has numbers that differ. In a table of one row, any number counts."""
    numbers = [row[column] for row in rows if _is_number(row.get(column))]
    if not numbers:
        return False
    size = max(1, *map(abs, numbers))
    return len(rows) == 1 or bool(max(numbers) - min(numbers) > _MIN_RELATIVE_RANGE * size)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def moment_charts(rows: Sequence[Row], keys: Sequence[str]) -> list[Chart]:
    """Return charts of each result against the key that has the most values.

    Each line holds the other varied keys fixed. If there are too many such lines, only some are
    drawn. If exactly two keys vary, each result also gets a heat map.
    """
    values_by_key = {key: _distinct_values(rows, key) for key in keys}
    varied = [key for key in keys if len(values_by_key[key]) > 1]
    if not varied:
        return []
    varied.sort(key=lambda key: len(values_by_key[key]), reverse=True)
    x_key, *other_keys = varied
    names = {key: name_in_words(short_name(key)) for key in keys}
    x_values = values_by_key[x_key]
    x = _as_coordinates(x_values)

    def describe(settings: Mapping[str, object]) -> Phrase:
        """Describe the values that a row has for the other keys."""
        parts = [_describe_setting(names[key], settings[key]) for key in other_keys]
        return join_phrases(", ", parts)

    # A group makes one line. It has the rows with the same values of the other keys:
    # groups[description of those values][value of `x_key`] is a row.
    groups: dict[str, dict[object, Row]] = {}
    for row in rows:
        group = groups.setdefault(describe(row), {})
        group[row[x_key]] = row

    curve_panels: list[Panel] = []
    map_panels = []
    for column in varying_columns(rows, keys):
        results = {
            label: _results_in([group[value] for value in x_values], column)
            for label, group in groups.items()
        }
        has_legend = not curve_panels  # the first panel's legend serves for all
        lines = [
            Line(x, results[label], label if has_legend else "", _style_for(x, results[label]))
            for label in spaced(list(results))
        ]
        curve_panels.append(Panel(names[x_key], name_in_words(column), lines))
        if len(other_keys) == 1:
            (y_key,) = other_keys
            y_values = values_by_key[y_key]
            line_labels = [describe({y_key: value}) for value in y_values]
            z = np.column_stack([results[label] for label in line_labels])  # (x, y)
            surface = Surface(x, _as_coordinates(y_values), z, label="")
            title = name_in_words(column)
            map_panels.append(Panel(names[x_key], names[y_key], surface=surface, title=title))

    varied_names = " and ".join(names[key] for key in varied)
    return [
        *paginate("sweep_moments", f"Results against {names[x_key]}", curve_panels),
        *paginate("sweep_heatmap", f"Results by {varied_names}", map_panels),
    ]


def _distinct_values(rows: Sequence[Row], key: str) -> list[Any]:
    """Return a key's distinct values: in increasing order if they are numbers, or else as given."""
    values = list(dict.fromkeys(row[key] for row in rows))
    return sorted(values) if all(map(_is_number, values)) else values


def _as_coordinates(values: Sequence[object]) -> Array:
    """Return a key's values as an array of numbers, or else of text."""
    coordinates = np.array(values)
    is_numeric = coordinates.dtype.kind in "fi"  # floats or integers
    return coordinates if is_numeric else coordinates.astype(str)


def _results_in(rows: Sequence[Row], column: str) -> Array:
    """Return a result for each row, with NaN where it is missing or the solve did not converge."""
    return np.array([row.get(column) if row["converged"] else None for row in rows], float)

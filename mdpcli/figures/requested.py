"""Checks and builds the figures that a user asks for, in `output.figures` or through `plot`.

A figure shows *series*: the value, actions, definitions and so on. Its key `of` says whether they
are those of the "solution", of a simulated "path", or of the "profile" of distributions by date.

A figure of the solution gives the model's axes these roles:

- `x` runs across, and `y` runs up if the figure is a map.
- `by` has a line for each of several of its points.
- `at` holds other axes at the points that the user typed, as in {"income": ["1.2"]}.

A `Mistake` is an error message with the config key that it is about. The user's *labels*, under
`output.labels`, are the words to print in place of the model's names.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

from mdpcli.config.figure_settings import FigureSettings
from mdpcli.config.loading import section_from
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.figures.schedules import action_axes, runs_along_action, schedule_panels
from mdpcli.figures.solution_panels import (
    DATE,
    MAX_NAMES_SEARCHED,
    figure_axes,
    index_of_point,
    solution_panels,
)
from mdpcli.modelling.views import SimulationView
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import model_series_names
from mdpcli.reading.numbers import to_finite
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.formatting import format_point
from mdpcli.reporting.labels import label_chart, name_in_words
from mdpcli.reporting.simulation_plots import path_chart, profile_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A point in `at` gets a warning if it lies outside its axis by more than this times the axis's
# range. The allowance is for a user who types a rounded end point.
_MAX_OVERSHOOT = 0.01
# A rule of thumb for how alike two names must be, from 0 to 1, for one to be a typo for the other.
_MIN_TYPO_SIMILARITY = 0.75


def check_figures(problem: Problem) -> None:
    """Raise an InputError for any mistakes in `output.figures`.

    This needs no solution, so a typo can be reported before any time is spent on solving.
    """
    mistakes: list[Mistake] = []
    for name, figure in problem.config.output.figures.items():
        mistakes += _find_mistakes(problem, figure, prefix=f"output.figures.{name}.")
    if mistakes:
        with_line_numbers = problem.config.source.locate(mistakes)
        raise InputError(with_line_numbers)


def _series_names(problem: Problem, of: str) -> list[str]:
    """Return the series that a figure of a solution, a path or a profile may show."""
    primitives = problem.primitives
    if primitives.action_components:  # a custom model, whose actions the user named
        actions = list(primitives.action_components)
    elif primitives.actions.name == "action":
        actions = ["action"]
    else:  # a built-in model, whose action has a name such as "next_wealth"; either name will do
        actions = [primitives.actions.name, "action"]
    others = ["value"] if of == "solution" else [*problem.space.names, "reward"]
    return [*actions, *model_series_names(problem), *others]


def _find_mistakes(problem: Problem, figure: FigureSettings, prefix: str = "") -> Iterator[Mistake]:
    """Yield a mistake for each thing that a figure asks for and the model lacks.

    `prefix` is the start of each mistake's key, such as "output.figures.mine.". It is empty for a
    call of `plot`, whose arguments are not in the config.
    """
    axes = figure_axes(problem)
    if figure.of == "profile" and DATE not in axes:
        yield Mistake("a profile by date needs a `horizon`; try `path`", f"{prefix}of")

    known_series = _series_names(problem, figure.of)
    for name in figure.series:
        if name not in known_series:
            suggestion = suggest(name, known_series)
            message = f"{quoted(name)} is not a series of a {figure.of}; {suggestion}"
            yield Mistake(message, f"{prefix}series")

    if runs_along_action(problem, figure):
        axes |= action_axes(problem)
        for name in figure.series:
            if name in known_series and name not in model_series_names(problem):
                message = f"{quoted(name)} is not under `define`, so `x` cannot be an action"
                yield Mistake(message, f"{prefix}series")
    yield from _find_axis_mistakes(figure, axes, prefix)


def _find_axis_mistakes(
    figure: FigureSettings, axes: Mapping[str, Axis], prefix: str
) -> Iterator[Mistake]:
    """Yield the mistakes in a figure's `x`, `y`, `by` and `at`."""
    # Each key of the figure that can name an axis, with the axis that it names, or None.
    axis_by_key = {"x": figure.x, "y": figure.y, "by": figure.by}
    for name in figure.at:
        axis_by_key[f"at.{name}"] = name
    for key, axis_name in axis_by_key.items():
        if axis_name and axis_name not in axes:
            remedy = "it needs a `horizon`" if axis_name == DATE else suggest(axis_name, axes)
            yield Mistake(f"{quoted(axis_name)} is not an axis; {remedy}", prefix + key)

    for name, points in figure.at.items():
        if name not in axes:  # that mistake was yielded above
            continue
        try:
            for point in points:
                index_of_point(axes[name], point)  # called only to see whether it raises
        except ValueError as error:
            yield Mistake(str(error), f"{prefix}at.{name}")

    free_axes = axes.keys() - {*figure.at, figure.y, figure.by}
    if figure.of == "solution" and not figure.x and not free_axes:
        figure_key = prefix.rstrip(".") or None
        yield Mistake("no axis is left to run across; free one, for `x`", figure_key)


def figure_warnings(problem: Problem) -> list[str]:
    """Return warnings of misspelt labels, and of points in `at` that lie outside their axes.

    Such a point is not an error, so that a config still runs with a smaller grid or horizon.
    """
    messages = _label_typo_warnings(problem)
    for figure_name, figure in problem.config.output.figures.items():
        for axis, point in _points_out_of_range(figure, figure_axes(problem)):
            nearest = format_point(axis, index_of_point(axis, point))
            messages.append(
                f"output.figures.{figure_name}: {axis.name} {point} is outside its range, so "
                f"it is drawn at {nearest}"
            )
    return messages


def _points_out_of_range(
    figure: FigureSettings, axes: Mapping[str, Axis]
) -> Iterator[tuple[Axis, str]]:
    """Yield (axis, point as typed) for each number in a figure's `at` that is outside its axis."""
    for name, points in figure.at.items():
        if name not in axes or not axes[name].is_numeric:
            continue
        low = axes[name].values.min()
        high = axes[name].values.max()
        for point in points:
            try:
                value = to_finite(point)
            except ValueError:  # `check_figures` reports that
                continue
            distance_outside = max(low - value, value - high)  # negative for a point inside
            if distance_outside > _MAX_OVERSHOOT * (high - low):
                yield axes[name], point


def _label_typo_warnings(problem: Problem) -> list[str]:
    """Warn of each key of `output.labels` that names nothing, but is close to a name.

    An unknown key that is close to no name gets no warning. It may be meant for another command,
    which prints names that are not known here, such as the keys that a sweep varies.
    """
    labels = problem.config.output.labels
    if not labels:
        return []
    known_names = _names_to_label(problem)
    messages = []
    for name in labels:
        if name in known_names:
            continue
        matches = get_close_matches(name, sorted(known_names), n=1, cutoff=_MIN_TYPO_SIMILARITY)
        if matches:
            messages.append(
                f"output.labels: nothing is called {quoted(name)}; did you mean `{matches[0]}`?"
            )
    return messages


def _names_to_label(problem: Problem) -> set[str]:
    """Return every name that a label could replace.

    These are the model's series, keys and parameters, and those points of its axes and actions that
    are words, such as "employed".
    """
    model = problem.config.model
    primitives = problem.primitives
    names = {"value", "cost", DATE, "period", *_series_names(problem, of="path")}
    names.update(vars(model))  # the keys of the config's `model` section
    names.update(getattr(model, "parameters", ()))  # only a custom model has them
    grids = [axis.values for axis in (*problem.space.axes, primitives.actions)]
    for values in (*grids, *primitives.action_components.values()):
        if values.dtype.kind == "U":  # an array of strings
            names.update(values.flat[:MAX_NAMES_SEARCHED].tolist())
    return names


def settings_for_plot(
    problem: Problem, name: str | Sequence[str], charts: Sequence[Chart], keys: Mapping[str, Any]
) -> FigureSettings:
    """Return the checked settings for a call of `plot(name, **keys)` that names one or more series.

    `charts` are the ready-made figures, whose names are suggested if `name` is misspelt.
    """
    # The section's name is empty, because these settings come from a call and not from a config.
    figure = section_from(FigureSettings, name="", content={"series": name, **keys})
    known_names = [*(chart.name for chart in charts), *_series_names(problem, figure.of)]
    if isinstance(name, str) and charts and name not in known_names:
        distinct_names = list(dict.fromkeys(known_names))  # "value" is both a chart and a series
        suggestion = suggest(name, distinct_names)
        raise InputError(f"{quoted(name)} is no figure or series; {suggestion}")
    mistakes = list(_find_mistakes(problem, figure))
    if mistakes:
        raise InputError(mistakes)
    return figure


def solution_chart(
    problem: Problem, arrays: Mapping[str, Array], name: str, figure: FigureSettings
) -> Chart:
    """Return the chart that a user asks for of a solution, given the solution's stored arrays."""
    panels_of = schedule_panels if runs_along_action(problem, figure) else solution_panels
    return Chart(name, _title(problem, figure), panels_of(problem, arrays, figure))


def simulation_chart(
    problem: Problem, view: SimulationView, name: str, figure: FigureSettings
) -> Chart:
    """Return the chart that a user asks for of a simulation's path or profile."""
    title = _title(problem, figure)
    # As in a figure of the solution, each distinct name that the user typed gets a panel.
    distinct_names = list(dict.fromkeys(figure.series))
    # The names have been checked. The only one that `view.path` can lack is a built-in model's own
    # name for its action, such as "next_wealth", which a simulation keeps under "action".
    keys = [series if series in view.path else "action" for series in distinct_names]
    if figure.of == "profile":
        panels = [profile_panel(view.primitives.noun_for(key), view.by_date[key]) for key in keys]
        return Chart(name, title, panels)
    return replace(path_chart(view, *keys), name=name, title=title)


def _title(problem: Problem, figure: FigureSettings) -> str:
    """Return the user's title for a figure, or else list its series."""
    if figure.title:
        return figure.title
    labels = problem.config.output.labels
    return ", ".join(labels.get(name, name_in_words(name)) for name in figure.series)


def merge_charts(charts: Sequence[Chart], requested: Sequence[Chart]) -> list[Chart]:
    """Return both lists as one. A requested chart replaces a standard chart of the same name."""
    by_name = {chart.name: chart for chart in (*charts, *requested)}
    return list(by_name.values())


def draw_labelled(chart: Chart, problem: Problem) -> "Figure":
    """Draw a chart with the user's labels, for `plot` to return."""
    from mdpcli.reporting.drawing import figure_of, font_warnings

    chart = label_chart(chart, problem.config.output.labels)
    for message in font_warnings([chart]):
        warnings.warn(message, stacklevel=2)
    return figure_of(chart)

"""Builds the panels for the slice of a solution that a figure's settings ask for.

Under a finite horizon the date is an axis like any other: a figure can run along it, or hold it.

A figure's settings give the axes these roles. `x` runs across, `y` runs up if the figure is a map,
and `by` has a line for each of several of its points. Every other axis is *held* at one point,
which the user can choose in `at`. A *series* is the value, an action or another quantity with an
entry at each state. A *view* is the solution at one date, built from the stored `arrays`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdpcli.config.figure_settings import FigureSettings
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.errors import quoted, suggest
from mdpcli.modelling.views import SolutionView
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import view_of
from mdpcli.reading.numbers import to_finite
from mdpcli.reporting.charts import Panel
from mdpcli.reporting.panels import DEFAULT_LEVELS
from mdpcli.reporting.series_panels import PanelRequest, requested_panel
from mdpcli.reporting.slices import describe_point, held_index, spaced_indices

DATE = "date"
# A rule of thumb for how many dates to show when each date has a line of its own.
DATES_AS_LINES = 5
# A rule of thumb for how many dates to show along an axis of a figure.
MAX_DATES = 200
# The search for a misspelt name is slow, so it tries only this many of an axis's names.
MAX_NAMES_SEARCHED = 1000


def figure_axes(problem: Problem) -> dict[str, Axis]:
    """Return the axes that a figure may use, by name: the model's, and then any dates."""
    axes = {axis.name: axis for axis in problem.space.axes}
    horizon = problem.config.model.horizon
    if horizon:
        axes[DATE] = Axis(DATE, problem.config.output.first_date + np.arange(horizon))
    return axes


def index_of_point(axis: Axis, text: str) -> int:
    """Return the index of the point that a user typed. On a numeric axis, take the nearest point.

    Raise a ValueError, with a message for the user, if a numeric axis is not given a number, or if
    an axis of names does not have this name.
    """
    if axis.is_numeric:
        return axis.nearest(to_finite(text))
    names: list[str] = axis.values.tolist()
    if text not in names:
        suggestion = suggest(text, names[:MAX_NAMES_SEARCHED])
        raise ValueError(f"{quoted(text)} is not one of its labels; {suggestion}")
    return names.index(text)


def solution_panels(
    problem: Problem,
    arrays: Mapping[str, Array],
    figure: FigureSettings,
    max_dates: int = MAX_DATES,
) -> list[Panel]:
    """Return a panel for each of a figure's series, given a solution's stored arrays."""
    axes = figure_axes(problem)
    by = figure.lines_by
    x = figure.x or _default_x(problem, figure)
    shown_axes = (x, figure.y, by)
    shows_dates = DATE in shown_axes

    # The indices to keep on some axes. The other axes are kept whole.
    selection = {}
    for name, points in figure.at.items():
        selection[name] = sorted({index_of_point(axes[name], point) for point in points})
    if shows_dates and DATE not in selection:
        count = DATES_AS_LINES if by == DATE else max_dates
        selection[DATE] = spaced_indices(len(axes[DATE].values), count)
    elif DATE in axes and DATE not in selection:
        selection[DATE] = [0]
    dates = selection.get(DATE, [0])
    first_view = view_of(problem, arrays, dates[0])
    if shows_dates:
        # Every state at every date might not fit in memory. So select the one held point of each
        # axis that is not shown now, before any series is computed.
        for name, axis in axes.items():
            if name not in shown_axes and name not in selection:
                selection[name] = [held_index(axis, first_view.held_indices)]

    # `held_indices` gives the default index of some axes. A selection takes its place.
    still_to_hold = {
        name: index for name, index in first_view.held_indices.items() if name not in selection
    }
    request = PanelRequest(
        # With dates, the other axes were cut down above, so `x` is settled. Without dates, an `x`
        # of None lets each series have the axis that suits it.
        x=x if shows_dates else figure.x,
        y=figure.y,
        by=by,
        levels=len(selection[by]) if by in selection else DEFAULT_LEVELS,
        at=still_to_hold,
        held_points=describe_selection(axes, selection),
    )

    indices = {}  # for every axis, the indices to keep
    reduced_axes = []
    for name, axis in axes.items():
        all_indices = range(len(axis.values))
        indices[name] = np.array(selection.get(name, all_indices))
        reduced_axes.append(replace(axis, values=axis.values[indices[name]]))
    space = Space(*reduced_axes)
    series = _select_series(problem, arrays, first_view, figure.series, indices)
    return [
        requested_panel(first_view, name, space, array, request) for name, array in series.items()
    ]


def _default_x(problem: Problem, figure: FigureSettings) -> str:
    """Return the axis to run across: the model's main axis if it is free, or the first free one.

    An axis is free unless the figure names it in `at`, `y` or `by`.
    """
    taken = (*figure.at, figure.y, figure.lines_by)
    free = [name for name in figure_axes(problem) if name not in taken]
    main = problem.config.model.main_axis(problem.space)
    return main if main in free else free[0]


def describe_selection(axes: Mapping[str, Axis], selection: Mapping[str, list[int]]) -> list[str]:
    """Describe the axes of which just one point out of several is selected, as in "date 3"."""
    points: list[str] = []
    for name, axis in axes.items():
        selected = selection.get(name, [])
        if len(selected) == 1 and len(axis.values) > 1:
            points.append(describe_point(axis, selected[0]))
    return points


def _select_series(
    problem: Problem,
    arrays: Mapping[str, Array],
    first_view: SolutionView,
    names: Sequence[str],
    indices: Mapping[str, Array],
) -> dict[str, Array]:
    """Return each series at the given indices of each axis, with any dates as the last dimension.

    `first_view` is the solution at the first of the dates. It is passed in so that it need not be
    computed again, which can be costly.
    """
    states = np.ix_(*(indices[name] for name in problem.space.names))
    at_first_date = {name: first_view.shown(name, states) for name in names}
    if DATE not in indices:
        return at_first_date
    by_date = {name: [array] for name, array in at_first_date.items()}
    for date in indices[DATE][1:].tolist():
        view = view_of(problem, arrays, date)
        for name, dated_arrays in by_date.items():
            dated_arrays.append(view.shown(name, states))
    return {name: np.stack(dated_arrays, axis=-1) for name, dated_arrays in by_date.items()}

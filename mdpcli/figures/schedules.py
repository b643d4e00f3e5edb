"""Builds the panels of a *schedule*: a definition at each value of an action, chosen or not.

An example is a bond's price at each amount that might be borrowed. The figure's `x` is then an
action, and its `y`, `by` and `at` may name actions too. Any axis that the figure does not name is
held at one point, as in other figures, and any other action at its first value.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mdpcli.config.figure_settings import FigureSettings
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.figures.solution_panels import (
    DATE,
    DATES_AS_LINES,
    describe_selection,
    figure_axes,
    index_of_point,
)
from mdpcli.modelling.primitives import with_blanks
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import view_of
from mdpcli.reporting.charts import Panel
from mdpcli.reporting.panels import DEFAULT_LEVELS
from mdpcli.reporting.series_panels import PanelRequest, requested_panel
from mdpcli.reporting.slices import held_index, spaced_indices


def action_axes(problem: Problem) -> dict[str, Axis]:
    """Return the grid of each named action, in the order written."""
    return {axis.name: axis for axis in problem.primitives.component_axes}


def runs_along_action(problem: Problem, figure: FigureSettings) -> bool:
    is_an_action = figure.x in action_axes(problem) and figure.x not in figure_axes(problem)
    return figure.of == "solution" and is_an_action


def schedule_panels(
    problem: Problem, arrays: Mapping[str, Array], figure: FigureSettings
) -> list[Panel]:
    """Return a panel for each of a figure's definitions, given a solution's stored arrays."""
    view = view_of(problem, arrays)
    actions = action_axes(problem)
    axes = actions | figure_axes(problem)
    by = figure.lines_by

    selection: dict[str, list[int]] = {}  # the indices to keep on each axis
    for name, axis in axes.items():
        size = len(axis.values)
        if name in figure.at:
            selection[name] = sorted({index_of_point(axis, point) for point in figure.at[name]})
        elif name == by == DATE:
            selection[name] = spaced_indices(size, DATES_AS_LINES)
        elif name in (figure.x, figure.y, by):
            selection[name] = list(range(size))
        elif name in actions or name == DATE:
            selection[name] = [0]
        else:
            selection[name] = [held_index(axis, view.held_indices)]

    is_chosen_by_user = by in figure.at or by == DATE
    request = PanelRequest(
        x=figure.x,
        y=figure.y,
        by=by,
        levels=len(selection[by]) if by and is_chosen_by_user else DEFAULT_LEVELS,
        held_points=describe_selection(axes, selection),
    )
    space = Space(
        *(replace(axes[name], values=axes[name].values[selection[name]]) for name in axes)
    )
    series = _definitions_at(problem, selection)
    return [
        requested_panel(view, name, space, series[name], request)
        for name in dict.fromkeys(figure.series)
    ]


def _definitions_at(problem: Problem, selection: Mapping[str, list[int]]) -> dict[str, Array]:
    """Return every definition, with a dimension for each action, each axis and then any dates."""
    primitives = problem.primitives
    actions = action_axes(problem)
    names = [*actions, *problem.space.names]
    grids = np.meshgrid(*(selection[name] for name in names), indexing="ij")
    sizes = [len(axis.values) for axis in actions.values()]
    numbers = np.ravel_multi_index(tuple(grids[: len(actions)]), sizes)
    choice = primitives.actions_at(numbers)
    dates = selection[DATE] if problem.config.model.horizon else [0]
    by_date = [primitives.series_at(grids[len(actions) :], choice, date) for date in dates]

    series = {}
    for name in by_date[0]:
        values = np.stack([np.broadcast_to(one[name], numbers.shape) for one in by_date], axis=-1)
        if values.dtype.kind == "f":  # such as the interest rate of a bond that is worth nothing
            values = with_blanks(values, np.isinf(values))
        series[name] = values if problem.config.model.horizon else values[..., 0]
    return series

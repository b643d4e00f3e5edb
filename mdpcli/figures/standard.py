"""Gathers a solution's charts: the model's own, those that any model can have, and the user's.

Throughout, `arrays` are the solution's stored arrays, by their names in `solution.npz`.

A *view* is the solution at one date, built from those arrays. A *dead end* is a state at which no
action is sure to keep later actions feasible. The *iterates* are the value functions that the
solver passed through, if they were stored. The *greedy* policy of an iterate is the policy that
would be best if that iterate were the true value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpcli.config.figure_settings import FigureSettings
from mdpcli.engine.runtime import Array
from mdpcli.figures.requested import (
    check_figures,
    draw_labelled,
    merge_charts,
    settings_for_plot,
    solution_chart,
)
from mdpcli.figures.solution_panels import DATE, DATES_AS_LINES, MAX_DATES, solution_panels
from mdpcli.modelling.views import SolutionView
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import view_of
from mdpcli.reporting.charts import Chart, Line, Panel, Style
from mdpcli.reporting.labels import Name, Phrase, name_in_words
from mdpcli.reporting.slices import describe_slice, slice_along, spaced_indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A rule of thumb for how many shaded lines can be told apart.
_MAX_ITERATES_SHOWN = 40
# An *averaged* solution stores only the means of its values over the IID shocks, and no policy.
# The policy of each date that is shown must then be computed again, so at most this many are.
_MAX_RECOMPUTED_DATES = 10


def solution_charts(problem: Problem, arrays: Mapping[str, Array], converged: bool) -> list[Chart]:
    """Return all the charts that are saved with a solution."""
    check_figures(problem)
    model = problem.config.model
    first_view = view_of(problem, arrays)
    charts = model.solution_charts(first_view)
    if model.horizon:
        output = problem.config.output
        first_date = f"{output.labels.get(DATE, DATE)} {output.first_date}"
        charts = [replace(chart, title=f"{chart.title}, at {first_date}") for chart in charts]
        charts.append(_dates_chart(problem, arrays, first_view))
    if "iterates" in arrays:
        charts.append(_iterates_chart(problem, arrays, first_view))
    requested = [
        solution_chart(problem, arrays, name, figure)
        for name, figure in problem.config.output.figures.items()
        if figure.of == "solution"
    ]
    return [_add_caveats(chart, problem, converged) for chart in merge_charts(charts, requested)]


def plot_solution(
    problem: Problem,
    arrays: Mapping[str, Array],
    converged: bool,
    name: str | Sequence[str],
    keys: Mapping[str, Any],
) -> "Figure":
    """Draw the figure for `Solution.plot(name, **keys)`.

    That is the saved chart of this name, if there is one and no keys are given. Otherwise `name`
    is one or more series, and "policy" stands for all the actions.
    """
    charts = []
    if isinstance(name, str) and not keys:
        charts = solution_charts(problem, arrays, converged)
    for chart in charts:
        if chart.name == name:
            return draw_labelled(chart, problem)
    series = _action_names(problem) if name == "policy" else name
    figure = settings_for_plot(problem, series, charts, {**keys, "of": "solution"})
    chart = solution_chart(problem, arrays, name="", figure=figure)  # no file, so no name
    return draw_labelled(_add_caveats(chart, problem, converged), problem)


def _action_names(problem: Problem) -> list[str]:
    return list(problem.primitives.action_components) or ["action"]


def _add_caveats(chart: Chart, problem: Problem, converged: bool) -> Chart:
    """Say in a chart's title whatever the reader must know in order to trust it."""
    title = chart.title
    has_dead_ends = problem.operator.dead is not None
    if has_dead_ends:
        title += " (blank at dead ends)"
    if not converged:
        title += " (not converged)"
    return replace(chart, title=title)


def _dates_chart(problem: Problem, arrays: Mapping[str, Array], first_view: SolutionView) -> Chart:
    """Return a chart of the value and the first action by date, under a finite horizon."""
    action = _action_names(problem)[0]
    options = problem.primitives.label_order(action)  # empty if the action is an amount
    if options:
        panels = _dated_choice_panels(problem, arrays, action)
    else:
        panels = _dated_amount_panels(problem, arrays, first_view)
    return Chart("dates", "Value and policy by date", panels)


def _dated_choice_panels(problem: Problem, arrays: Mapping[str, Array], action: str) -> list[Panel]:
    """Return curves of the value at a few dates, and a map of the choice over dates and states."""
    along = problem.config.model.main_axis(problem.space)
    value_figure = FigureSettings.model_validate({"series": "value", "x": along, "by": DATE})
    policy_figure = FigureSettings.model_validate({"series": action, "x": DATE, "y": along})
    max_dates = _MAX_RECOMPUTED_DATES if problem.is_averaged else MAX_DATES
    return [
        *solution_panels(problem, arrays, value_figure),
        *solution_panels(problem, arrays, policy_figure, max_dates),
    ]


def _dated_amount_panels(
    problem: Problem, arrays: Mapping[str, Array], first_view: SolutionView
) -> list[Panel]:
    """Return curves of the value and of the policy, each at a few dates."""
    model = problem.config.model
    assert model.horizon
    space = problem.space
    along = model.main_axis(space)
    grid = space[along].values

    value_lines = []
    policy_lines = []
    for date in spaced_indices(model.horizon, DATES_AS_LINES):
        view = view_of(problem, arrays, date)
        policy_label, policy = model.main_policy(view)
        label = Phrase(Name(DATE), f" {problem.config.output.first_date + date}")
        shade = date / max(1, model.horizon - 1)  # from 0 at the first date to 1 at the last
        values = slice_along(space, view.value, along, first_view.held_indices)
        value_lines.append(Line(grid, values, label, shade=shade))
        amounts = slice_along(space, policy, along, first_view.held_indices)
        style: Style = "step" if amounts.dtype.kind in "iu" else "line"
        policy_lines.append(Line(grid, amounts, label, style, shade))

    title = describe_slice(space, along, at=first_view.held_indices)
    return [
        Panel(name_in_words(along), first_view.value_noun, value_lines, title=title),
        Panel(name_in_words(along), policy_label, policy_lines, title=title),
    ]


def _iterates_chart(problem: Problem, arrays: Mapping[str, Array], solution: SolutionView) -> Chart:
    """Return a chart of the stored iterates and their greedy policies, beside the solution."""
    space = problem.space
    along = problem.config.model.main_axis(space)
    grid = space[along].values
    count = len(arrays["iterates"])
    shown = spaced_indices(count, _MAX_ITERATES_SHOWN)  # the numbers of the iterates to draw

    def panel(y_label: str, iterates: Array, limit: Array) -> Panel:
        lines = []
        for number, iterate in zip(shown, iterates, strict=True):
            is_first_or_last = number in (0, count - 1)
            label = Phrase(Name("iterate"), f" {number}") if is_first_or_last else ""
            shade = number / max(1, count - 1)
            lines.append(Line(grid, slice_along(space, iterate, along), label, shade=shade))
        lines.append(
            Line(grid, slice_along(space, limit, along), label="solution", style="reference")
        )
        return Panel(name_in_words(along), y_label, lines, title=describe_slice(space, along))

    actions = problem.primitives.actions
    greedy_policies = arrays["iterate_policies"][shown]  # indices of actions, or -1 at a dead end
    every_state = np.indices(space.shape, sparse=True)
    greedy_actions = problem.primitives.chosen("action", every_state, greedy_policies, date=0)
    panels = [
        panel(solution.value_noun, arrays["iterates"][shown], limit=solution.value),
        panel(f"{name_in_words(actions.name)} (greedy)", greedy_actions, limit=solution.action),
    ]
    return Chart("iterates", "Value functions converging", panels)

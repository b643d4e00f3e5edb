"""A solution's figures: the model's own, and those that any model can have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpcli.config.figure_settings import FigureSettings
from mdpcli.engine.runtime import Array
from mdpcli.figures.requested import (
    DATE,
    MOST_DATES,
    asked_for,
    check_figures,
    drawn,
    solution_chart,
    solution_panels,
    with_own,
)
from mdpcli.modelling.primitives import taken
from mdpcli.modelling.views import SolutionView
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import view_of
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Chart, Line, Panel, Style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ITERATES_SHOWN = 40
_DATES_SHOWN = 5


def _iterates(problem: Problem, arrays: Mapping[str, Array]) -> Chart:
    solution = view_of(problem, arrays)
    space, along = problem.space, problem.config.model.main_axis(problem.space)
    grid, count = space[along].values, len(arrays["iterates"])
    shown = np.unique(
        np.linspace(0, count - 1, min(count, _MOST_ITERATES_SHOWN)).round().astype(int)
    )
    policies = taken(problem.primitives.actions.values, arrays["iterate_policies"][shown])
    panels = []
    for label, iterates, final in (
        (solution.noun, arrays["iterates"][shown], solution.value),
        (f"{plots.words(problem.primitives.actions.name)} (greedy)", policies, solution.action),
    ):
        lines = [
            Line(
                grid,
                plots.section(space, array, along),
                f"iterate {k}" if k in (0, count - 1) else "",
                shade=k / max(1, count - 1),
            )
            for k, array in zip(shown, iterates, strict=True)
        ]
        lines.append(Line(grid, plots.section(space, final, along), "solution", "reference"))
        panels.append(Panel(plots.words(along), label, lines, title=plots.held_fixed(space, along)))
    return Chart("iterates", "Value functions converging", panels)


def _by_date(problem: Problem, arrays: Mapping[str, Array], first: SolutionView) -> Chart:
    model, primitives = problem.config.model, problem.primitives
    along, name = model.main_axis(problem.space), next(iter(primitives.components), "action")
    if primitives.label_order(name):
        value = FigureSettings.model_validate({"series": "value", "x": along, "by": DATE})
        policy = FigureSettings.model_validate({"series": name, "x": DATE, "y": along})
        dates = 2 * _DATES_SHOWN if problem.is_averaged else MOST_DATES  # each takes a greedy step
        panels = solution_panels(problem, arrays, value) + solution_panels(
            problem, arrays, policy, dates
        )
        return Chart("dates", "Value and policy by date", panels)
    space, horizon, values, policies = problem.space, model.horizon or 1, [], []
    for date in np.unique(np.linspace(0, horizon - 1, _DATES_SHOWN).round().astype(int)).tolist():
        solution = view_of(problem, arrays, date)
        label, chosen = model.main_policy(solution)
        line = Line(
            space[along].values,
            plots.section(space, solution.value, along, first.held),
            f"date {date}",
            shade=date / max(1, horizon - 1),
        )
        values.append(line)
        style: Style = "step" if chosen.dtype.kind in "iu" else "line"
        policies.append(
            replace(line, y=plots.section(space, chosen, along, first.held), style=style)
        )
    held, x_label = plots.held_fixed(space, along, at=first.held), plots.words(along)
    panels = [
        Panel(x_label, first.noun, values, title=held),
        Panel(x_label, label, policies, title=held),
    ]
    return Chart("dates", "Value and policy by date", panels)


def _noted(chart: Chart, problem: Problem, converged: bool) -> Chart:
    note = " (blank at dead ends)" * (problem.operator.dead is not None)
    return replace(chart, title=chart.title + note + " (not converged)" * (not converged))


def solution_charts(problem: Problem, arrays: Mapping[str, Array], converged: bool) -> list[Chart]:
    check_figures(problem)
    model, first = problem.config.model, view_of(problem, arrays)
    charts = model.solution_charts(first)
    if model.horizon:
        charts = [replace(chart, title=f"{chart.title}, at date 0") for chart in charts]
        charts.append(_by_date(problem, arrays, first))
    if "iterates" in arrays:
        charts.append(_iterates(problem, arrays))
    figures = problem.config.output.figures.items()
    own = [
        solution_chart(problem, arrays, k, figure)
        for k, figure in figures
        if figure.of == "solution"
    ]
    return [_noted(chart, problem, converged) for chart in with_own(charts, own)]


def plotted(
    problem: Problem,
    arrays: Mapping[str, Array],
    converged: bool,
    name: str | Sequence[str],
    keys: Mapping[str, Any],
) -> "Figure":
    """The figure of that name; or else of those series, of which `policy` is all the actions."""
    charts = (
        [] if keys or not isinstance(name, str) else solution_charts(problem, arrays, converged)
    )
    if not (chart := next((chart for chart in charts if chart.name == name), None)):
        series = list(problem.primitives.components or ["action"]) if name == "policy" else name
        figure = asked_for(problem, series, charts, {**keys, "of": "solution"})
        chart = _noted(solution_chart(problem, arrays, "", figure), problem, converged)
    return drawn(chart, problem)

"""A solution's figures: the model's own, and those that any model can have."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.figures.charts import Chart, Line, Panel
from mdpcli.modelling import plots
from mdpcli.modelling.views import taken
from mdpcli.problems.problem import Problem
from mdpcli.results.contents import view_of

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
        ("value", arrays["iterates"][shown], solution.value),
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


def _by_date(problem: Problem, arrays: Mapping[str, Array], horizon: int) -> Chart:
    model, space = problem.config.model, problem.space
    along, values, policies = model.main_axis(space), [], []
    for date in np.unique(np.linspace(0, horizon - 1, _DATES_SHOWN).round().astype(int)).tolist():
        solution = view_of(problem, arrays, date)
        label, policy = model.main_policy(solution)
        line = Line(
            space[along].values,
            plots.section(space, solution.value, along),
            f"date {date}",
            shade=date / max(1, horizon - 1),
        )
        values.append(line)
        policies.append(replace(line, y=plots.section(space, policy, along)))
    held, x_label = plots.held_fixed(space, along), plots.words(along)
    panels = [
        Panel(x_label, "value", values, title=held),
        Panel(x_label, label, policies, title=held),
    ]
    return Chart("dates", "Value and policy by date", panels)


def solution_charts(problem: Problem, arrays: Mapping[str, Array], converged: bool) -> list[Chart]:
    model = problem.config.model
    charts = model.solution_charts(view_of(problem, arrays))
    if model.horizon:
        charts = [replace(chart, title=f"{chart.title}, at date 0") for chart in charts]
        charts.append(_by_date(problem, arrays, model.horizon))
    if "iterates" in arrays:
        charts.append(_iterates(problem, arrays))
    note = " (blank at dead ends)" * (problem.operator.dead is not None)
    note += "" if converged else " (not converged)"
    return [replace(chart, title=chart.title + note) for chart in charts]

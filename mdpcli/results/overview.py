"""A solution's figures: the model's own, and those that any model can have."""

from dataclasses import replace

import numpy as np

from mdpcli.figures.charts import Chart, Line, Panel
from mdpcli.modelling import plots
from mdpcli.results.record import Record

_MOST_ITERATES_SHOWN = 40
_DATES_SHOWN = 5


def _iterates(record: Record) -> Chart:
    problem, answer = record.problem, record.answer()
    space, along = problem.space, problem.config.model.main_axis(problem.space)
    grid, count = space[along].values, len(record.arrays["iterates"])
    shown = np.unique(
        np.linspace(0, count - 1, min(count, _MOST_ITERATES_SHOWN)).round().astype(int)
    )
    policies = problem.blueprint.actions.values[record.arrays["iterate_policies"][shown]]
    panels = []
    for label, arrays, final in (
        ("value", record.arrays["iterates"][shown], answer.value),
        (f"{plots.words(problem.blueprint.actions.name)} (greedy)", policies, answer.action),
    ):
        lines = [
            Line(
                grid,
                plots.section(space, array, along),
                f"iterate {k}" if k in (0, count - 1) else "",
                shade=k / max(1, count - 1),
            )
            for k, array in zip(shown, arrays, strict=True)
        ]
        lines.append(Line(grid, plots.section(space, final, along), "solution", "reference"))
        panels.append(Panel(plots.words(along), label, lines, title=plots.held_fixed(space, along)))
    return Chart("iterates", "Value functions converging", panels)


def _by_date(record: Record, horizon: int) -> Chart:
    model, space = record.problem.config.model, record.problem.space
    along, values, policies = model.main_axis(space), [], []
    for date in np.unique(np.linspace(0, horizon - 1, _DATES_SHOWN).round().astype(int)).tolist():
        answer = record.answer(date)
        label, policy = model.main_policy(answer)
        line = Line(
            space[along].values,
            plots.section(space, answer.value, along),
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


def solution_charts(record: Record) -> list[Chart]:
    model = record.problem.config.model
    charts = model.solution_charts(record.answer())
    if model.horizon:
        charts = [replace(chart, title=f"{chart.title}, at date 0") for chart in charts]
        charts.append(_by_date(record, model.horizon))
    if "iterates" in record.arrays:
        charts.append(_iterates(record))
    note = "" if record.converged else " (not converged)"
    return [replace(chart, title=chart.title + note) for chart in charts]

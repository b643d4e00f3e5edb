"""An equilibrium in sentences, tables and figures.

The *size* of a number is that of its largest term before any terms cancel, such as the mean of
`abs(assets)` for `mean(assets)`. A number that is tiny beside its size is shown as zero.

A *series* is a quantity that varies across agents, and a *moment* is a statistic of the population.
An *aggregate* is an unknown, a definition or a moment. `OutOfReach` is raised for a number that has
no value, as where the model is invalid or a moment is undefined.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.coordinates import Coordinates
from mdpcli.equilibria.economy import Economy, SteadyState
from mdpcli.equilibria.finding import Outcome
from mdpcli.equilibria.numbers import series_mean, series_size
from mdpcli.modelling.views import SimulationView
from mdpcli.reporting import simulation_plots
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.labels import Name, Phrase, name_in_words
from mdpcli.reporting.panels import paginate
from mdpcli.reporting.tables import format_number, table
from mdpcli.solving.trials import OutOfReach

# A number below `_ZERO_IN_TOLS * tol * size` is shown as zero. That is the accuracy at which the
# search for a steady state aims.
_ZERO_IN_TOLS = 0.01
# A path is shown if it moves by more than `_MIN_MOVE_IN_TOLS * tol * size`, which is clearly more
# than numerical error.
_MIN_MOVE_IN_TOLS = 10
# The figure of a condition has this many points below the answer, and as many above. Each point
# takes a solve.
_POINT_COUNT_EACH_WAY = 6
# If the unknown's bounds are narrow, the figure extends each way by this share of `high - low`.
_SHARE_OF_RANGE = 0.2
# If the unknown's bounds are wide, the figure extends each way by this share of the answer.
_SHARE_OF_VALUE = 0.1
# A path has settled once it stays within this share of its whole range from its last value.
_SETTLED_SHARE = 0.01
# The figure of a transition goes on for this many times the dates that its paths take to settle.
_DATES_SHOWN_FOR_EACH_THAT_MOVES = 1.25
_MIN_DATES_SHOWN = 20


class ConditionResult(NamedTuple):
    """How a condition stands in the steady state."""

    left: float
    right: float
    scale: float  # at least the larger of `abs(left)` and `abs(right)`
    residual: float  # the absolute difference of the sides, divided by the scale


class _MovingPath(NamedTuple):
    name: str
    values: Array  # by date
    before: float  # the value in the initial steady state
    size: float


def sentences(economy: Economy, outcome: Outcome) -> list[str]:
    """Return the sentences that give the answer."""
    system = economy.system
    answer = []
    if system.steady.unknowns:
        # A transition is begun only from a steady state that meets the conditions.
        began_transition = outcome.final is not None or outcome.paths is not None
        values_text = _describe_values(outcome.steady, system.steady.unknowns)
        if began_transition or not outcome.failures:
            answer.append(f"The equilibrium is at {values_text}.")
        else:
            answer.append(f"The nearest point found is {values_text}.")
    if outcome.final and outcome.paths:
        values_text = _describe_values(outcome.final, [*system.paths, *system.moving.unknowns])
        answer.append(f"The change is permanent: in the end {values_text}.")
    return answer


def _describe_values(steady: SteadyState, names: Iterable[str]) -> str:
    return ", ".join(f"{name} = {format_number(steady.values[name])}" for name in names)


def tables(
    economy: Economy,
    outcome: Outcome,
    aggregates: Mapping[str, float],
    conditions: Mapping[str, ConditionResult],
) -> list[dict[str, Any]]:
    """Return the tables of the aggregates, of the conditions, and of any transition."""

    def format_aggregate(value: float, size: float) -> str:
        is_negligible = abs(value) < _ZERO_IN_TOLS * economy.tol * size
        return format_number(0.0 if is_negligible else value)

    aggregate_rows = []
    for name, value in aggregates.items():
        size = _size_of_aggregate(economy, outcome.steady, name)
        aggregate_rows.append([name, format_aggregate(value, size)])

    condition_rows = []
    for name, condition in conditions.items():
        left = format_aggregate(condition.left, condition.scale)
        right = format_aggregate(condition.right, condition.scale)
        condition_rows.append([name, left, right, f"{condition.residual:.1e}"])

    first_date = outcome.steady.solution.problem.config.output.first_date
    path_rows = []
    for path in _moving_paths(economy, outcome):
        distances = np.abs(path.values - path.before)
        peak_date = int(distances.argmax())
        landmarks = (path.before, path.values[0], path.values[peak_date], path.values[-1])
        before, first, peak, last = (format_aggregate(value, path.size) for value in landmarks)
        path_rows.append([path.name, before, first, peak, str(first_date + peak_date), last])

    path_headings = ["", "before", f"date {first_date}", "furthest", "at date", "last date"]
    return [
        *table("Prices and aggregates", ["", "value"], aggregate_rows),
        *table("Conditions", ["", "left", "right", "residual"], condition_rows),
        *table("The transition", path_headings, path_rows),
    ]


def _size_of_aggregate(economy: Economy, steady: SteadyState, name: str) -> float:
    """Return the size of an aggregate. An unknown has the size zero, so it is never shown as 0."""
    if name in economy.system.definitions or name in economy.system.moments:
        try:
            return steady.numbers.size_of(name)
        except OutOfReach:
            return math.nan
    if name.startswith("mean("):  # the mean of a series, which is reported though no formula has it
        series = name.removeprefix("mean(").removesuffix(")")
        return series_size(series, steady.population)
    return 0.0


def _moving_paths(economy: Economy, outcome: Outcome) -> list[_MovingPath]:
    """Return the paths of the transition that leave their initial steady values."""
    steady = outcome.steady
    moving = []
    for name, values in (outcome.paths or {}).items():
        if name in ("action_mean", "reward_mean"):
            continue
        if name in steady.values or name in economy.system.definitions:
            try:
                before = float(steady.numbers[name])
                size = steady.numbers.size_of(name)
            except OutOfReach:
                continue
        else:  # every other path is the mean of a series, such as `wealth_mean`
            series = name.removesuffix("_mean")
            before = series_mean(series, steady.population)
            size = series_size(series, steady.population)
        largest_move = float(np.abs(values - before).max())
        if largest_move > _MIN_MOVE_IN_TOLS * economy.tol * size:
            moving.append(_MovingPath(name, values, before, size=max(size, largest_move)))
    return moving


def charts(economy: Economy, outcome: Outcome) -> list[Chart]:
    """Draw the distribution, the condition if there is only one, and any transition."""
    figures = [_distribution_chart(outcome.steady)]
    if len(economy.system.steady.unknowns) == 1 and not outcome.was_interrupted:
        figures.append(_condition_chart(economy, outcome.steady))
    first_date = outcome.steady.solution.problem.config.output.first_date
    return figures + _transition_charts(_moving_paths(economy, outcome), first_date)


def _distribution_chart(steady: SteadyState) -> Chart:
    problem = steady.solution.problem
    distribution = steady.distribution
    view = SimulationView(
        problem.primitives, path={}, marginals=distribution.marginals, when=distribution.when
    )
    main_axis = problem.config.model.main_axis(problem.space)
    return simulation_plots.distribution_chart(view, main_axis)


def _condition_chart(economy: Economy, steady: SteadyState) -> Chart:
    """Draw both sides of the only condition against the only unknown. This takes more solves."""
    system = economy.system
    (unknown,) = system.steady.unknowns
    (condition,) = system.steady.conditions
    answer = steady.values[unknown]

    sides_at = {answer: steady.numbers.sides([condition])}
    low, high = system.bounds(unknown)
    for end in _plotted_range(answer, low, high):
        # Go outward from the answer, since each solve starts from the one before.
        outward_values = np.linspace(answer, end, _POINT_COUNT_EACH_WAY + 1)[1:]
        for value in outward_values.tolist():
            with suppress(OutOfReach):
                sides_at[value] = economy.sides([condition], {**steady.values, unknown: value})

    values = sorted(sides_at)
    left = np.concatenate([sides_at[value].left for value in values])
    right = np.concatenate([sides_at[value].right for value in values])
    left_label, right_label = _side_labels(system.settings.conditions[condition])
    answer_label = Phrase(Name(unknown), f" = {format_number(answer, digits=5)}")
    lines = [
        Line(np.array(values), left, left_label),
        Line(np.array(values), right, right_label),
        Line(np.array([answer]), sides_at[answer].left, answer_label, style="points"),
    ]
    title = f"The two sides of the condition on {name_in_words(condition)}"
    panel = Panel(x_label=unknown, y_label=name_in_words(condition), lines=lines)
    return Chart("equilibrium", title, [panel])


def _plotted_range(answer: float, low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest value of the unknown to draw."""
    coordinates = Coordinates.from_bounds(np.array([low]), np.array([high]), np.array([answer]))
    has_wide_bounds = coordinates.is_logarithmic.any()
    if has_wide_bounds:
        half_width = _SHARE_OF_VALUE * (abs(answer) or 1)
    else:
        half_width = _SHARE_OF_RANGE * (high - low)
    return max(low, answer - half_width), min(high, answer + half_width)


def _side_labels(condition_text: str) -> tuple[str, str]:
    """Return the text of each side, unless a second `==` leaves it unclear where they part."""
    if condition_text.count("==") != 1:
        return "left side", "right side"
    left, right = condition_text.split("==")
    return left.strip(), right.strip()


def _dates_to_settle(values: Array) -> int:
    """Return the number of dates after which a path stays near its last value."""
    is_settled = np.abs(values - values[-1]) <= _SETTLED_SHARE * np.ptp(values)
    return int(np.flatnonzero(~is_settled).max(initial=-1)) + 1


def _transition_charts(paths: list[_MovingPath], first_date: int) -> list[Chart]:
    dates_that_move = max((_dates_to_settle(path.values) for path in paths), default=0)
    shown = max(_MIN_DATES_SHOWN, round(_DATES_SHOWN_FOR_EACH_THAT_MOVES * dates_that_move))
    panels: list[Panel] = []
    for path in paths:
        values = path.values[:shown]
        dates = first_date + np.arange(len(values))
        legend = "" if panels else "before"  # only the first panel explains the reference line
        first_and_last_date = dates[[0, -1]]
        reference = Line(first_and_last_date, np.full(2, path.before), legend, style="reference")
        label = path.name
        if label.endswith("_mean"):
            label = f"mean {label.removesuffix('_mean')}"
        lines = [Line(dates, values), reference]
        panels.append(Panel(x_label="date", y_label=name_in_words(label), lines=lines))
    return paginate("transition", "The transition", panels)

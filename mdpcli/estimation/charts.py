"""Figures of a fit: the data's choices, or the targets, beside the model's."""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.decisions import action_axes
from mdpcli.estimation.fitting import Fitting
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Matching
from mdpcli.problems.problem import Problem
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.labels import name_in_words
from mdpcli.reporting.panels import paginate

# These are rules of thumb for a figure that can be read at a glance.
_MAX_PANELS = 6
_MAX_BINS = 15
_MAX_VALUES_SHOWN_AS_SHARES = 3  # a numeric action with more is shown by its mean


class _Bins(NamedTuple):
    of_value: Array  # (value,): the bin that each is in
    positions: Array  # (bin,): where to draw each


def _bin(values: Array, weights: Array) -> _Bins:
    """Give each distinct value a bin, or put many numbers in bins of equal width."""
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) <= _MAX_BINS or values.dtype.kind == "U":
        return _Bins(index, distinct)
    inner_edges = np.linspace(values.min(), values.max(), _MAX_BINS + 1)[1:-1]
    _, index = np.unique(np.digitize(values, inner_edges), return_inverse=True)  # none is empty
    means = np.bincount(index, values * weights) / np.bincount(index, weights)
    return _Bins(index, means)


def _measures_of_choice(problem: Problem) -> dict[str, Array]:
    """Return what to average over choices, by its label. Each has the shape (action,)."""
    measures = {}
    for axis in action_axes(problem):
        value_by_action = problem.primitives.action_components.get(axis.name, axis.values)
        name = name_in_words(axis.name)
        if axis.is_numeric and len(axis.values) > _MAX_VALUES_SHOWN_AS_SHARES:
            measures[f"mean {name}"] = value_by_action.astype(float)
            continue
        first_shown = 1 if len(axis.values) == 2 else 0  # of two shares, one says it all
        for index in range(first_shown, len(axis.values)):
            is_chosen = value_by_action == axis.values[index]
            measures[f"share with {name} {axis.label(index)}"] = is_chosen.astype(float)
    return measures


def _choice_panels(problem: Problem, likelihood: Likelihood, x: Array) -> list[Panel]:
    """Return panels of the choices against the main state, and against the date if it matters."""
    # A situation is a date and a state that occur in the data.
    observed = likelihood.observed_counts()  # (situation, action)
    row_counts = observed.sum(axis=1)
    predicted = row_counts[:, None] * np.exp(likelihood.log_probabilities(x).choices)

    main_axis = problem.config.model.main_axis(problem.space)
    horizontals = {
        name_in_words(main_axis): problem.space.values_along(main_axis)[likelihood.states]
    }
    if problem.config.model.horizon:
        horizontals["date"] = likelihood.dates
    measures = list(_measures_of_choice(problem).items())[: _MAX_PANELS // len(horizontals)]

    panels = []
    for x_label, values in horizontals.items():
        bins = _bin(values, row_counts)
        rows_by_bin = np.bincount(bins.of_value, row_counts)
        for y_label, measure in measures:
            in_data = np.bincount(bins.of_value, observed @ measure) / rows_by_bin
            in_model = np.bincount(bins.of_value, predicted @ measure) / rows_by_bin
            is_labels = values.dtype.kind == "U"
            lines = [
                Line(bins.positions, in_model, "model", "points" if is_labels else "line"),
                Line(bins.positions, in_data, "data", "points"),
            ]
            panels.append(Panel(x_label, y_label, lines))
    return panels


def _moment_panels(matching: Matching, x: Array) -> list[Panel]:
    """Return a panel for each moment, with one bar for the target and one for the model."""
    panels = []
    for text, target, model in zip(
        matching.fitted_moments.texts, matching.targets.values, matching.moments(x), strict=True
    ):
        bars = Line(np.array(["target", "model"]), np.array([target, model]), style="bars")
        panels.append(Panel("", "", [bars], title=text))
    return panels


def fit_charts(fitting: Fitting) -> list[Chart]:
    if isinstance(fitting.objective, Likelihood):
        panels = _choice_panels(fitting.solution.problem, fitting.objective, fitting.fit.x)
        return paginate("fit", "Choices in the data and in the model", panels)
    panels = _moment_panels(fitting.objective, fitting.fit.x)
    return paginate("fit", "Moments and their targets", panels)

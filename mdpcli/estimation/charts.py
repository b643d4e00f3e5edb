"""Figures of a fit: the data's choices, or the targets, beside the model's.

A *target* is the value that a moment should have. `x` is the vector of the estimates. A *panel* is
one pair of axes in a figure, and `paginate` spreads panels over as many figures as they need.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.decisions import action_axes
from mdpcli.estimation.fitting import Fitting
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Matching
from mdpcli.problems.problem import Problem
from mdpcli.reporting.charts import Chart, Line, Panel, Style
from mdpcli.reporting.labels import name_in_words
from mdpcli.reporting.panels import paginate

# These are rules of thumb for a figure that can be read at a glance.
_MAX_PANELS = 6
_MAX_BINS = 15
# A numeric action with more values than this is shown by its mean, and not by each value's share.
_MAX_VALUES_SHOWN_AS_SHARES = 3


class _Bins(NamedTuple):
    bin_of_value: Array  # (value,): the index of each value's bin
    positions: Array  # (bin,): where to draw each


class _Measure(NamedTuple):
    component: str  # the name of the component of the action that it is about
    values: Array  # (action,)


def _holds_text(values: Array) -> bool:
    return values.dtype.kind == "U"


def _bin(values: Array, weights: Array) -> _Bins:
    """Give each distinct value a bin, or put many numbers in bins of equal width."""
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) <= _MAX_BINS or _holds_text(values):
        return _Bins(index, distinct)
    inner_edges = np.linspace(values.min(), values.max(), _MAX_BINS + 1)[1:-1]
    index_with_empty_bins = np.digitize(values, inner_edges)
    # Renumber the bins so as to leave out the empty ones.
    _, index = np.unique(index_with_empty_bins, return_inverse=True)
    weighted_means = np.bincount(index, values * weights) / np.bincount(index, weights)
    return _Bins(index, weighted_means)


def _measures_of_choice(problem: Problem) -> dict[str, _Measure]:
    """Return the quantities to average over choices, by label.

    The action may have several components, such as hours and saving. A quantity is either one
    component's value, or is 1 for the actions in which a component has a certain value.
    """
    taste_action = problem.config.model.taste_action
    measures = {}
    for axis in action_axes(problem):
        # An action that has no named components is its own only component.
        value_by_action = problem.primitives.action_components.get(axis.name, axis.values)
        if taste_action is not None:
            if axis.name != taste_action.name:
                continue
            value_by_action = axis.values  # the likelihood's options are these values
        name = name_in_words(axis.name)
        if axis.is_numeric and len(axis.values) > _MAX_VALUES_SHOWN_AS_SHARES:
            measures[f"mean {name}"] = _Measure(axis.name, value_by_action.astype(float))
            continue
        # With two values, the first one's share is 1 minus the second's, so it is left out.
        first_shown = 1 if len(axis.values) == 2 else 0
        for index in range(first_shown, len(axis.values)):
            is_chosen = value_by_action == axis.values[index]
            label = f"share with {name} {axis.label(index)}"
            measures[label] = _Measure(axis.name, is_chosen.astype(float))
    return measures


def _where_applies(problem: Problem, likelihood: Likelihood, component: str) -> Array | bool:
    """Return whether a component of the action applies, shaped (situation, action)."""
    primitives = problem.primitives
    if component not in primitives.conditional_series:
        return True
    if problem.config.model.taste_action is not None:
        return True  # the likelihood counts it at its first point where it does not apply
    indices = [index[:, None] for index in problem.space.indices(likelihood.states)]
    actions = np.arange(len(primitives.actions.values))
    return primitives.applies(component, indices, actions, likelihood.dates[:, None])


def _mean_by_bin(bins: _Bins, counts: Array, measure: _Measure) -> Array:
    """Return a measure's mean in each bin, or NaN. `counts` is shaped (situation, action)."""
    totals = np.bincount(bins.bin_of_value, counts @ measure.values)
    row_counts = np.bincount(bins.bin_of_value, counts.sum(axis=1))
    return np.asarray(totals / np.where(row_counts > 0, row_counts, np.nan))


def _choice_panels(problem: Problem, likelihood: Likelihood, x: Array) -> list[Panel]:
    """Return panels of the choices against the main state, and under a horizon the date."""
    # A situation is a date and a state that occur in the data.
    observed = likelihood.observed_counts()  # (situation, action)
    row_counts = observed.sum(axis=1)
    choice_probabilities = np.exp(likelihood.log_probabilities(x).choices)
    predicted = row_counts[:, None] * choice_probabilities

    main_axis = problem.config.model.main_axis(problem.space)
    value_by_state = problem.space.values_along(main_axis)
    # For the label of each horizontal axis, the position of each situation along that axis.
    horizontals = {name_in_words(main_axis): value_by_state[likelihood.states]}
    if problem.config.model.horizon:
        horizontals["date"] = problem.config.output.first_date + likelihood.dates
    measure_count = _MAX_PANELS // len(horizontals)
    measures = list(_measures_of_choice(problem).items())[:measure_count]

    panels = []
    for x_label, values in horizontals.items():
        bins = _bin(values, row_counts)
        for y_label, measure in measures:
            applies = _where_applies(problem, likelihood, measure.component)
            in_data = _mean_by_bin(bins, observed * applies, measure)
            in_model = _mean_by_bin(bins, predicted * applies, measure)
            model_style: Style = "points" if _holds_text(values) else "line"
            lines = [
                Line(bins.positions, in_model, "model", style=model_style),
                Line(bins.positions, in_data, "data", style="points"),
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
        panels.append(Panel(x_label="", y_label="", lines=[bars], title=text))
    return panels


def fit_charts(fitting: Fitting) -> list[Chart]:
    if isinstance(fitting.objective, Likelihood):
        panels = _choice_panels(fitting.solution.problem, fitting.objective, fitting.fit.x)
        return paginate("fit", "Choices in the data and in the model", panels)
    panels = _moment_panels(fitting.objective, fitting.fit.x)
    return paginate("fit", "Moments and their targets", panels)

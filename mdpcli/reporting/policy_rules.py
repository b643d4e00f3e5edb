"""Puts a policy into words, as in "slow for queue up to 2, and fast from 3".

Such a description of a policy along one axis is a *rule*. It names the *option* that is chosen on
each *stretch*, a run of neighbouring points with the same choice. Throughout, `choices` holds an
index into `options` for each point. It holds `DEAD_END` at a *dead end*, a state at which no action
is sure to keep later actions feasible.

An axis that a rule does not run along is *held* at one point. `labels` maps the model's names to
the words that the user wants printed in their place.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.markov.weighted import describe
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import SolutionView
from mdpcli.reporting.formatting import format_list, format_point
from mdpcli.reporting.labels import RELATIVE_VALUE_NOUNS, Labels, apply_labels
from mdpcli.reporting.slices import Run, held_index, runs_of

DEAD_END = -1
NO_OPTION = "none (a dead end)"

# These are all rules of thumb for what a reader can take in from a sentence.
MAX_STRETCHES = 5  # in one rule
_MAX_POINTS_LISTED = 4  # for one option; more are only counted
_MAX_RULES = 4  # for one choice, when its rule differs between the points of a second axis


class PlacedRule(NamedTuple):
    """A rule, and the place on a second axis where it applies, such as "job 0 to 4"."""

    place: str
    rule: str


def label_point(axis: Axis, index: int, labels: Labels) -> str:
    """Write a point of an axis, using the user's label if the point is a name that has one."""
    text = format_point(axis, index)
    return text if axis.is_numeric else labels.get(text, text)


def describe_held_axes(solution: SolutionView, held: Collection[Axis]) -> list[str]:
    """Say where these axes are held, as in "income 1.2". An axis of one point is left out."""
    descriptions = []
    for axis in solution.space.axes:
        if axis in held and len(axis.values) > 1:
            point = label_point(axis, held_index(axis, solution.held_indices), solution.labels)
            descriptions.append(f"{solution.label_of(axis.name)} {point}")
    return descriptions


def start_value_sentences(solution: SolutionView) -> list[str]:
    """Return a list with one sentence on the value where simulations start.

    The list is empty if the start is not known. It is also empty under the long-run average
    criterion, where the value is *relative*: only its differences between states mean anything.
    """
    if solution.value_noun in RELATIVE_VALUE_NOUNS or not solution.initial_distribution:
        return []
    values, probabilities = solution.at_initial_states(solution.value)
    if len(values) == 1:
        claim = f"is {solution.format_value(values[0])}"
    elif np.isfinite(values).all():
        mean = describe(values, probabilities)["mean"]
        claim = f"averages {solution.format_value(mean)}"
    else:  # an infinite value makes the mean infinite, and the plain sum has that same infinity
        claim = f"averages {solution.format_value(values.sum())}"
    start = apply_labels(solution.initial_distribution.description, solution.labels)
    return [f"Starting from {start}, the {solution.label_of(solution.value_noun)} {claim}."]


def describe_rule(
    axis: Axis, choices: Array, options: Sequence[str], labels: Labels, dead_end: str = NO_OPTION
) -> str | None:
    """Return the rule along an axis, or None if the choice changes too often to be described.

    `choices` has an entry for each point of the axis. `dead_end` is what to say at a dead end.
    """
    options = [*options, dead_end]  # so that the index `DEAD_END`, which is -1, finds it
    if (choices == choices[0]).all():
        return f"{options[choices[0]]} at every {labels.get(axis.name, axis.name)}"
    if axis.is_numeric:
        clauses = _clauses_by_stretch(axis, choices, options, labels)
    else:
        clauses = _clauses_by_option(axis, choices, options, labels)
    return format_list(clauses, last_separator=", and ") if clauses else None


def _clauses_by_stretch(
    axis: Axis, choices: Array, options: Sequence[str], labels: Labels
) -> list[str]:
    """Return a clause for each stretch of a numeric axis, or [] if there are too many."""
    order = _increasing_order(axis)
    choices = choices[order]
    stretch_count = 1 + np.count_nonzero(np.diff(choices))
    if stretch_count > MAX_STRETCHES:
        return []
    axis_name = labels.get(axis.name, axis.name)
    clauses = []
    # `first` and `last` are the positions of a stretch's ends, in increasing order of the axis.
    # Only the first clause names the axis.
    for first, last in runs_of(choices):
        low = format_point(axis, order[first])
        high = format_point(axis, order[last])
        if last == 0:  # the first stretch is a single point
            where = f"for {axis_name} {high}"
        elif first == 0:
            where = f"for {axis_name} up to {high}"
        elif first == last:
            where = f"at {low}"
        elif last == len(choices) - 1:
            where = f"from {low}"
        else:
            where = f"from {low} to {high}"
        clauses.append(f"{options[choices[first]]} {where}")
    return clauses


def _clauses_by_option(
    axis: Axis, choices: Array, options: Sequence[str], labels: Labels
) -> list[str]:
    """Return a clause for each option chosen on an axis of names, or [] if there are too many."""
    distinct_choices = np.unique(choices)
    if len(distinct_choices) > MAX_STRETCHES:
        return []
    axis_name = labels.get(axis.name, axis.name)
    clauses = []
    for choice in distinct_choices:
        indices = np.flatnonzero(choices == choice).tolist()
        if len(indices) > _MAX_POINTS_LISTED:
            where = f"{len(indices):,} of the {len(choices):,} values of {axis_name}"
        else:
            points = [label_point(axis, index, labels) for index in indices]
            where = f"{axis_name} {format_list(points)}"
        clauses.append(f"{options[choice]} for {where}")
    return clauses


def describe_rules_over_plane(
    axis: Axis, second: Axis, choices: Array, options: Sequence[str], labels: Labels
) -> list[PlacedRule]:
    """Return the rule along `axis` for each stretch of `second` over which that rule is the same.

    `choices` has shape (points of axis, points of second). If there are many such stretches, only
    those at the lowest, the middle and the highest point of `second` are described.
    """
    order = _increasing_order(second)
    rules = []
    for first, last in _stretches_to_describe(choices[:, order]):
        choices_along_axis = choices[:, order[first]]
        rule = describe_rule(axis, choices_along_axis, options, labels)
        if rule is None:
            continue
        low = label_point(second, order[first], labels)
        high = label_point(second, order[last], labels)
        if first == last:
            points = low
        elif last == first + 1:
            points = f"{low} and {high}"
        else:
            points = f"{low} to {high}"
        second_name = labels.get(second.name, second.name)
        rules.append(PlacedRule(place=f"{second_name} {points}", rule=rule))
    return rules


def _stretches_to_describe(choices: Array) -> list[Run]:
    """Return the stretches of neighbouring columns that are equal to each other.

    If there are too many, return only those that contain the first, middle or last column.
    """
    differs_from_previous = (choices[:, 1:] != choices[:, :-1]).any(axis=0)
    # Number the stretches. The columns A A B B C give [0, 0, 1, 1, 2].
    stretch_of_column = np.append(0, np.cumsum(differs_from_previous))
    stretches = runs_of(stretch_of_column)
    if len(stretches) <= _MAX_RULES:
        return stretches
    sampled_columns = [0, len(stretch_of_column) // 2, -1]
    return [stretches[number] for number in np.unique(stretch_of_column[sampled_columns])]


def _increasing_order(axis: Axis) -> Array:
    """Return the indices that sort an axis, whose numbers a user may list in any order."""
    if axis.is_numeric:
        return np.argsort(axis.values, kind="stable")
    return np.arange(len(axis.values))

"""Describes the policy of a custom model in sentences, knowing nothing of its economics.

An action is either a *choice* among named options, or an *amount*. `policy_rules` says what a rule
is. `main` is always the axis that is described by default.
"""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import SolutionView
from mdpcli.reporting.formatting import format_brief, format_list, remove_rounding_noise
from mdpcli.reporting.policy_rules import (
    DEAD_END,
    MAX_STRETCHES,
    describe_held_axes,
    describe_rule,
    describe_rules_over_plane,
    label_point,
)
from mdpcli.reporting.series_panels import varying_axes
from mdpcli.reporting.slices import held_index, slice_along, slice_plane

# A rule of thumb for how many series or options a reader can take in from one sentence.
_MAX_ITEMS = 6
# If a choice depends on more axes than this, a slice over two of them would say little.
_MAX_AXES_FOR_RULES = 4


def describe_choice(solution: SolutionView, name: str, main: Axis) -> list[str]:
    """Say where each option of a choice is taken, over the one or two axes that matter most."""
    space = solution.space
    options, choices = _choices_by_state(solution, name)
    subject = f"the {solution.action_adjective} {solution.label_of(name)} is"
    if choices.min() == choices.max():
        return [_sentence(f"{subject} always {options[choices.flat[0]]}")]

    axes = varying_axes(space, choices) or [main]
    if len(axes) == 1:
        (along,) = axes
        choices_along = slice_along(space, choices, along.name)
        rule = describe_rule(along, choices_along, options, solution.labels)
        return [_sentence(f"{subject} {rule}")] if rule else []
    if len(axes) > _MAX_AXES_FOR_RULES and solution.initial_distribution:
        return [f"At the start, {subject} {_shares_at_start(solution, choices, options)}."]

    along, second, *held_axes = axes
    held_points = describe_held_axes(solution, held_axes)
    plane = slice_plane(space, choices, along.name, second.name, solution.held_indices)
    return [
        _sentence(f"{subject} {rule}", [place, *held_points])
        for place, rule in describe_rules_over_plane(along, second, plane, options, solution.labels)
    ]


def _choices_by_state(solution: SolutionView, name: str) -> tuple[list[str], Array]:
    """Return a choice's options, and the index of the one taken at each state, or `DEAD_END`."""
    components = solution.primitives.action_components
    # The policy picks one combination of all the actions, and each combination has one option.
    names, option_of_combination = np.unique(components[name], return_inverse=True)
    if solution.probabilities is not None and len(components) > 1:
        # The likeliest option need not be the one in the likeliest combination.
        has_option = option_of_combination[:, None] == np.arange(len(names))
        choices = (solution.probabilities @ has_option).argmax(axis=-1).astype(np.int32)
    else:
        choices = option_of_combination.astype(np.int32)[solution.policy]
    choices[solution.policy < 0] = DEAD_END
    return [solution.label_of(str(option)) for option in names], choices


def _shares_at_start(solution: SolutionView, choices: Array, options: Sequence[str]) -> str:
    """List the commonest options where simulations start, as in "go for 70.0% and stay for ..."."""
    choices_at_start, probabilities = solution.at_initial_states(choices)
    shares = np.bincount(choices_at_start, probabilities, len(options))
    commonest = np.argsort(-shares, kind="stable")[:_MAX_ITEMS]
    return format_list([f"{options[k]} for {shares[k]:.1%}" for k in commonest if shares[k]])


def describe_amount(solution: SolutionView, name: str, main: Axis) -> str | None:
    """Say where an amount changes in kind, such as where a state stops rising or an order is 0.

    Return None if it never does, or does so too often.
    """
    space = solution.space
    moved_state = solution.primitives.moved_states.get(
        name
    )  # the state of which this is the next value
    along = space[moved_state] if moved_state else main
    if not along.is_numeric:
        return None
    policy = slice_along(space, solution.policy, along.name, solution.held_indices)
    amounts = remove_rounding_noise(solution.primitives.action_components[name][policy])
    if moved_state:
        statement = _describe_direction(solution, along, amounts, is_dead=policy < 0)
    else:
        statement = _describe_levels(solution, name, along, amounts, is_dead=policy < 0)
    if statement is None:
        return None
    other_axes = [axis for axis in space.axes if axis is not along]
    return _sentence(statement, describe_held_axes(solution, other_axes))


def _describe_direction(
    solution: SolutionView, state: Axis, next_values: Array, is_dead: Array
) -> str | None:
    """Say where a state falls, stays and rises. The arrays have an entry for each of its points."""
    options = ["falls", "stays", "rises"]
    choices = np.sign(remove_rounding_noise(next_values - state.values)) + 1
    choices = np.where(is_dead, DEAD_END, choices).astype(int)
    # A state cannot fall from the bottom of its grid, so to stay there marks no threshold.
    informative = choices[1:] if choices[0] == options.index("stays") else choices
    if len(np.unique(informative)) < 2:
        return None
    rule = describe_rule(state, choices, options, solution.labels, dead_end="is a dead end")
    return f"under the policy, {solution.label_of(state.name)} {rule}" if rule else None


def _describe_levels(
    solution: SolutionView, name: str, along: Axis, amounts: Array, is_dead: Array
) -> str | None:
    """Say where an amount takes each of a few levels, or else where it has each sign."""
    levels = np.unique(amounts)
    if len(levels) <= MAX_STRETCHES:
        options = [format_brief(level) for level in levels]
        choices = np.searchsorted(levels, amounts)
    else:
        options = ["below 0", "0", "above 0"]
        choices = np.sign(amounts) + 1
    choices = np.where(is_dead, DEAD_END, choices).astype(int)
    if len(np.unique(choices)) < 2:
        return None
    rule = describe_rule(along, choices, options, solution.labels)
    return f"the {solution.action_adjective} {solution.label_of(name)} is {rule}" if rule else None


def describe_sample_states(solution: SolutionView, main: Axis) -> list[str]:
    """Give the series and the value at the two ends and the middle of the main axis."""
    count = len(main.values)
    samples = sorted({0, count // 2, count - 1})
    indices = []  # for each axis, its index at each sampled state
    for axis in solution.space.axes:
        if axis is main:
            indices.append(np.array(samples))
        else:
            indices.append(np.full(len(samples), held_index(axis, solution.held_indices)))
    values = solution.value[tuple(indices)]
    series = {
        name: solution.primitives.as_shown(name, remove_rounding_noise(entries))
        for name, entries in solution.series_at(indices).items()
    }

    sentences = []
    for k, sample in enumerate(samples):
        place = f"{solution.label_of(main.name)} {label_point(main, sample, solution.labels)}"
        if not np.isfinite(values[k]):
            sentences.append(f"At {place}: a dead end.")
            continue
        items = [_describe_entry(solution, name, entries[k]) for name, entries in series.items()]
        value = f"{solution.label_of(solution.value_noun)} {solution.format_value(values[k])}"
        sentences.append(f"At {place}: {', '.join(items[:_MAX_ITEMS])}; {value}.")

    other_axes = [axis for axis in solution.space.axes if axis is not main]
    held_points = describe_held_axes(solution, other_axes)
    if held_points:
        sentences.append(f"These are at {', '.join(held_points)}.")
    return sentences


def _describe_entry(solution: SolutionView, name: str, entry: object) -> str:
    """Write a series and its entry at one state, as in "hours 0.35" or "choice stay"."""
    text = solution.label_of(entry) if isinstance(entry, str) else format_brief(entry)
    return f"{solution.label_of(name)} {text}"


def _sentence(statement: str, points: Sequence[str] = ()) -> str:
    """Make a sentence of a statement, led by the points at which it holds, if there are any."""
    if points:
        return f"At {', '.join(points)}: {statement}."
    return f"{statement[0].upper()}{statement[1:]}."

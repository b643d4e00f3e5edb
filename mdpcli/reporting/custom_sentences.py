"""Describes the policy of a custom model in sentences, knowing nothing of its economics.

The terms used here:

- An action is either a *choice* among named *options*, or an *amount*, which is a number.
- A *rule* is the text that says what is chosen along one axis, such as "stay for wealth up to 2,
  and leave from 3". It has a clause for each *stretch*, a run of neighbouring points at which the
  same thing is chosen. `describe_rule` returns None if there are more than `MAX_STRETCHES`.
- An axis that a sentence does not run along is *held* at one point.
- A *dead end* is a state at which no action is sure to keep later actions feasible. There,
  `solution.policy` is -1 in place of the index of an action. A model in which every state is a dead
  end is refused before it is solved.
- A *conditional* action is one that applies only sometimes. Elsewhere its series is blank.
- `main` is the axis that is described by default.
- An array called `choices` holds an index into a list of options for each point, or `DEAD_END`.
"""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import blanks_in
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

# The classes that `_sign_classes` puts numbers in. They are indices into a list of three options.
_NEGATIVE, _ZERO, _POSITIVE = 0, 1, 2

# What a rule says in place of an option, where a conditional action does not apply.
_NOT_APPLICABLE = "none (it does not apply)"


def describe_choice(solution: SolutionView, name: str, main: Axis) -> list[str]:
    """Say where each option of a choice is taken, over the one or two axes that matter most."""
    space = solution.space
    options, choices = _choices_by_state(solution, name)
    # As in "the best job is", or under taste shocks, "the likeliest job is".
    subject = f"the {solution.action_adjective} {solution.label_of(name)} is"
    applies = _where_applies(solution, name)
    if not applies[choices != DEAD_END].any():
        return []  # `never_applies` says so
    taken = choices[applies]
    if taken.min() == taken.max():
        statement = f"{subject} always {options[taken[0]]}"
        if not applies.all():
            statement += ", where it applies"
        return [_sentence(statement)]
    choices = np.where(applies, choices, len(options))
    options.append(_NOT_APPLICABLE)

    # The axes that the choice depends on, sorted so that those most worth describing come first.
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
    # Each rule runs along the first axis, and comes with the points of the second where it applies.
    rules = describe_rules_over_plane(along, second, plane, options, solution.labels)
    return [
        _sentence(f"{subject} {rule}", points=[second_points, *held_points])
        for second_points, rule in rules
    ]


def _where_applies(solution: SolutionView, name: str) -> Array:
    """Return whether an action applies at each state. It counts as applying at a dead end."""
    if name not in solution.primitives.conditional_series:
        return np.ones(solution.policy.shape, bool)
    return np.asarray(~blanks_in(solution.chosen(name)) | (solution.policy < 0))


def never_applies(solution: SolutionView) -> list[str]:
    """Return a sentence for each conditional action that applies at no state, under the policy."""
    return [
        f"Under the policy, {solution.label_of(name)} applies at no state."
        for name in solution.primitives.action_conditions
        if blanks_in(solution.chosen(name)).all()
    ]


def _choices_by_state(solution: SolutionView, name: str) -> tuple[list[str], Array]:
    """Return a choice's options, and the index of the one taken at each state, or `DEAD_END`."""
    # The policy picks a combination, which has one value for each of the model's actions.
    # `components[name]` holds the value of the action `name` in each combination.
    components = solution.primitives.action_components
    names, option_of_combination = np.unique(components[name], return_inverse=True)
    if solution.mixed is not None and len(components) > 1:
        # Under taste shocks, the likeliest option need not be part of the likeliest combination.
        # So add up the probabilities of all the combinations that have each option.
        option_probabilities = solution.probabilities_by_value(name, names.astype(str))
        choices = option_probabilities.argmax(axis=-1).astype(np.int32)
    else:
        choices = option_of_combination.astype(np.int32)[solution.policy]
    choices[solution.policy < 0] = DEAD_END  # either branch left a meaningless index there
    return [solution.label_of(str(option)) for option in names], choices


def _shares_at_start(solution: SolutionView, choices: Array, options: Sequence[str]) -> str:
    """List the commonest options where simulations start, as in "go for 70.0% and stay for 30.0%".

    An initial distribution never includes a dead end, so no choice at the start is `DEAD_END`.
    """
    choices_at_start, probabilities = solution.at_initial_states(choices)
    shares = np.bincount(choices_at_start, weights=probabilities, minlength=len(options))
    commonest = np.argsort(-shares, kind="stable")[:_MAX_ITEMS]
    return format_list([f"{options[k]} for {shares[k]:.1%}" for k in commonest if shares[k]])


def describe_amount(solution: SolutionView, name: str, main: Axis) -> str | None:
    """Say where an amount changes in kind, such as where a state stops rising or an order is 0.

    Return None if there is no such change, or if there are too many changes for one sentence.
    """
    space = solution.space
    # If this action is simply the next value of a state, this is the name of that state.
    moved_state = solution.primitives.state_set_by_action.get(name)
    along = space[moved_state] if moved_state else main
    if not along.is_numeric:
        return None
    policy = slice_along(space, solution.policy, along.name, solution.held_indices)
    is_dead = policy < 0
    # At a dead end any action will do, because both functions below put `DEAD_END` there.
    actions = slice_along(space, solution.actions, along.name, solution.held_indices)
    actions = np.where(is_dead, solution.primitives.actions_at(np.zeros(1, int)), actions)
    amounts = remove_rounding_noise(solution.primitives.value_in(name, actions))
    applies = slice_along(space, _where_applies(solution, name), along.name, solution.held_indices)
    if moved_state:
        statement = _describe_direction(solution, along, amounts, is_dead, applies)
    else:
        statement = _describe_amounts_taken(solution, name, along, amounts, is_dead, applies)
    if statement is None:
        return None
    other_axes = [axis for axis in space.axes if axis is not along]
    return _sentence(statement, describe_held_axes(solution, other_axes))


def _sign_classes(numbers: Array) -> Array:
    """Return `_NEGATIVE`, `_ZERO` or `_POSITIVE` for each number."""
    return np.select([numbers < 0, numbers > 0], [_NEGATIVE, _POSITIVE], default=_ZERO)


def _describe_direction(
    solution: SolutionView, state: Axis, next_values: Array, is_dead: Array, applies: Array
) -> str | None:
    """Say where a state falls, stays and rises. The arrays have an entry for each of its points."""
    options = ["falls", "stays", "rises"]
    changes = remove_rounding_noise(next_values - state.values)
    choices = np.where(is_dead, DEAD_END, _sign_classes(changes))
    # A state cannot fall from the bottom of its grid. So "stays at the bottom, and falls everywhere
    # else" is no real change of direction, and gets no sentence.
    stays_at_bottom = choices[0] == _ZERO
    informative = choices[1:][applies[1:]] if stays_at_bottom else choices[applies]
    if len(np.unique(informative)) < 2:
        return None
    choices = np.where(applies, choices, len(options))
    options.append("is not chosen")
    rule = describe_rule(state, choices, options, solution.labels, dead_end="is a dead end")
    return f"under the policy, {solution.label_of(state.name)} {rule}" if rule else None


def _describe_amounts_taken(
    solution: SolutionView, name: str, along: Axis, amounts: Array, is_dead: Array, applies: Array
) -> str | None:
    """Say where an amount takes each of its values if they are few, or else where it has each sign.

    The arrays have an entry for each point of the axis `along`.
    """
    distinct_amounts = np.unique(amounts[applies])
    if len(distinct_amounts) <= MAX_STRETCHES:
        options = [format_brief(amount) for amount in distinct_amounts]
        choices = np.searchsorted(distinct_amounts, amounts)
    else:
        options = ["below 0", "0", "above 0"]
        choices = _sign_classes(amounts)
    choices = np.where(is_dead, DEAD_END, choices).astype(int)
    if len(np.unique(choices[applies])) < 2:
        return None
    choices = np.where(applies, choices, len(options))
    options.append(_NOT_APPLICABLE)
    rule = describe_rule(along, choices, options, solution.labels)
    return f"the {solution.action_adjective} {solution.label_of(name)} is {rule}" if rule else None


def describe_sample_states(solution: SolutionView, main: Axis) -> list[str]:
    """Give the actions, definitions and value at the two ends and the middle of the main axis."""
    count = len(main.values)
    samples = sorted({0, count // 2, count - 1})
    indices = []  # for each axis, its index at each sampled state
    for axis in solution.space.axes:
        if axis is main:
            indices.append(np.array(samples))
        else:
            index = held_index(axis, solution.held_indices)
            indices.append(np.full(len(samples), index))
    values = solution.value[tuple(indices)]
    # `as_shown` turns numbers that stand for options, such as occupations 1 to 3, into text.
    series = {
        name: solution.primitives.as_shown(name, remove_rounding_noise(entries))
        for name, entries in solution.series_at(indices).items()
    }

    sentences = []
    for k, sample in enumerate(samples):
        place = f"{solution.label_of(main.name)} {label_point(main, sample, solution.labels)}"
        if not np.isfinite(values[k]):  # the value is infinite only at a dead end
            sentences.append(f"At {place}: a dead end.")
            continue
        items = []
        for name, entries in series.items():
            is_blank = name in solution.primitives.conditional_series and blanks_in(entries)[k]
            if not is_blank:
                items.append(_describe_entry(solution, name, entries[k]))
        listed = ", ".join(items[:_MAX_ITEMS]) or "nothing to choose"
        value = f"{solution.label_of(solution.value_noun)} {solution.format_value(values[k])}"
        sentences.append(f"At {place}: {listed}; {value}.")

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
    """Return "At income 1, age 3: statement.", or just "Statement." if there are no `points`."""
    if points:
        return f"At {', '.join(points)}: {statement}."
    return f"{statement[0].upper()}{statement[1:]}."

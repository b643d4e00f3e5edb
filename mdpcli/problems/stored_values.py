"""Reading a solution's stored arrays back, as the operator and the model need them.

`arrays` are those of `solution.npz`, shaped by the axes, after an axis of dates if there is a
horizon. A solution stored with `output.average_iid` is *averaged*: its values are means over the
IID shocks, and it has no policy. The policy can be found again from the continuation value, which
is the expected next value once the action has been taken and before the shocks are drawn.

The operator's arrays are *flat*: they have one axis of states, and hold rewards, never costs.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.operators.options import (
    INDEX,
    NO_ACTION,
    actions_in,
    mixed_choice,
    probabilities_in,
)
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.views import InitialDistribution, SolutionView
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem

# A dead end, a state with no feasible plan, is stored with an infinite value, but the operator
# needs a finite one. No feasible action leads to a dead end, so the number does not matter, except
# that Epstein-Zin utility requires it to be above 0.
_VALUE_AT_DEAD_ENDS = 1.0


class _OneDate(NamedTuple):
    """A solution at one date, shaped by all the axes."""

    value: Array
    policy: Array  # indices of actions
    choice: Array  # the policy in full: indices, continuous amounts or a mixed policy


def is_averaged(arrays: Mapping[str, Array]) -> bool:
    """Return whether the arrays are those of a solution averaged over the IID shocks."""
    return "policy" not in arrays


def array_at_date(problem: Problem, array: Array, date: int) -> Array:
    """Return a stored array at one date. Without a horizon, that is the whole array."""
    return array[date] if problem.config.model.horizon else array


def stored_choice(problem: Problem, arrays: Mapping[str, Array], date: int | None) -> Array:
    """Return the policy in full at a date, shaped by the axes. If `date` is None, at every date."""

    def stored(name: str) -> Array:
        return arrays[name] if date is None else array_at_date(problem, arrays[name], date)

    def actions(index_name: str, prefix: str) -> Array:
        primitives = problem.primitives
        amounts = {name: stored(f"{prefix}_{name}") for name in primitives.continuous_components}
        return primitives.make_records(stored(index_name), amounts)

    if problem.config.model.taste_action is None:
        return actions(problem.choice_name, prefix="action")
    conditional_actions = actions("conditional_policy", prefix="conditional")
    return mixed_choice(stored("choice_probabilities"), conditional_actions)


def stored_expectations(problem: Problem, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return each stored use of `expect` by name, shaped (dates or 1, post_states)."""
    if "expectations" not in arrays:
        return {}
    by_date = arrays["expectations"]
    if not problem.config.model.horizon:
        by_date = by_date[:, None]
    space = problem.space.without_iid_shocks  # whose states are the post-decision ones
    flat = [np.ascontiguousarray(space.flatten(values, lead=1)) for values in by_date]
    return dict(zip(arrays["expectation_names"].tolist(), flat, strict=True))


def with_stored_expectations(problem: Problem, arrays: Mapping[str, Array]) -> Problem:
    """Return the problem in which each use of `expect` has the values in a solution's arrays."""
    return problem.given(stored_expectations(problem, arrays))


def actions_taken(problem: Problem, policy: Array, choice: Array) -> Array:
    """Return the actions that `policy` indexes, with any amounts taken from the whole `choice`."""
    if not problem.is_continuous:
        return policy
    if problem.primitives.chooses_one_amount:
        return choice
    if problem.config.model.taste_action is not None:
        likeliest = probabilities_in(choice).argmax(axis=-1, keepdims=True)
        choice = np.take_along_axis(actions_in(choice), likeliest, axis=-1)[..., 0]
    records = choice.copy()
    records[INDEX] = policy  # which marks the dead ends, and the dates that are not yet solved
    return records


def flat_value(problem: Problem, arrays: Mapping[str, Array], date: int) -> Array:
    """Return the stored value at a date as the operator takes it: flat, finite and maximised.

    It has an entry for each state. An averaged solution's states leave out the IID shocks.
    """
    space = problem.space.without_iid_shocks if is_averaged(arrays) else problem.space
    value = space.flatten(array_at_date(problem, arrays["value"], date))
    as_rewards = problem.primitives.sign * value  # the sign is -1 if the stored values are costs
    return np.where(np.isinf(value), _VALUE_AT_DEAD_ENDS, as_rewards)


def continuation_of(problem: Problem, arrays: Mapping[str, Array], date: int) -> Array:
    """Return the flat continuation value at a date, from the stored value at the next date."""
    next_value = flat_value(problem, arrays, date + 1)
    if is_averaged(arrays):  # the mean over the IID shocks has been taken already
        return problem.space.shocks.without_iid_shocks.expect(next_value)
    return problem.equation.T.continuation(next_value)


def view_of(problem: Problem, arrays: Mapping[str, Array], date: int = 0) -> SolutionView:
    """Return the solution at one date, in the form that a model describes and draws."""
    if is_averaged(arrays):
        solution = _recompute_date(problem, arrays, date)
    else:
        solution = _OneDate(
            value=array_at_date(problem, arrays["value"], date),
            policy=array_at_date(problem, arrays["policy"], date),
            choice=stored_choice(problem, arrays, date),
        )
    model = problem.config.model
    actions = actions_taken(problem, solution.policy, solution.choice)
    return SolutionView(
        primitives=problem.primitives,
        value=solution.value,
        policy=solution.policy,
        amounts=actions if problem.is_continuous else None,
        mixed=solution.choice if model.taste_scale else None,
        taste_action=model.taste_action,
        date=date,
        horizon=model.horizon,
        value_noun=model.value_noun(problem.primitives.sign),
        labels=problem.config.output.labels,
        find_initial_distribution=partial(_find_initial_distribution, problem),
    )


def _recompute_date(problem: Problem, arrays: Mapping[str, Array], date: int) -> _OneDate:
    """Recompute the value and the policy of an averaged solution at a date, at every state."""
    space = problem.space
    T = problem.equation.T.at_date(date)
    step = T.greedy(continuation_of(problem, arrays, date))
    greedy_policy = step.T_sigma
    policy = problem.with_dead_ends(greedy_policy.action_indices, mark=NO_ACTION, date=date)
    choice = problem.with_dead_ends(greedy_policy.choice, mark=0, date=date)
    return _OneDate(
        value=problem.values_for_user(step.value, date),
        policy=space.unflatten(policy),
        choice=space.unflatten(choice),
    )


def _find_initial_distribution(problem: Problem) -> InitialDistribution | None:
    """Return where simulations start, or None if `simulate.initial` is invalid."""
    try:
        start = start_of(problem, problem.config.simulate)
    except InputError:  # `simulate` will report it; a solve must not fail because of it
        return None
    return InitialDistribution(start.marginals, start.description)

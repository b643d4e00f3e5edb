"""Taking the policy of one solution, to be followed in another model.

The two models must have the same axes and actions. Their shocks may take other values, and their
labels and actions may come in another order.

A solution is *averaged* if it stores only its values' means over the IID shocks, and no policy.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.operators.options import actions_in, indices_in, mixed_choice, probabilities_in
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import is_averaged, view_of
from mdpcli.reading.tables.labels import places_among
from mdpcli.results.solution import Solution

# Two grid points may differ by this share of their size, for rounding. It is a rule of thumb.
_POINT_TOLERANCE = 1e-9
# They may also differ by this share of the grid's largest absolute point, which matters for points
# near zero. It is a rule of thumb too.
_SCALE_TOLERANCE = 1e-15


class DatedPolicy(NamedTuple):
    """A policy that is produced one date at a time, since all dates together may be too large."""

    date_count: int
    at: Callable[[int], Array]  # takes a date, and returns the policy at that date


def policy_of(solution: Solution, problem: Problem) -> Array | DatedPolicy:
    """Return a solution's policy on the problem's axes, as `policy_operator_from` takes it."""
    if not is_averaged(solution.arrays):
        return _match_to_problem(solution, solution.arrays, problem)
    # It was stored without a policy, so that is found again from its values.
    horizon = solution.problem.config.model.horizon
    if horizon:
        return DatedPolicy(horizon, partial(_recompute_policy, solution, problem))
    return _recompute_policy(solution, problem, date=0)


def _recompute_policy(solution: Solution, problem: Problem, date: int) -> Array:
    """Return the policy at one date of a solution that is averaged over its IID shocks."""
    space = solution.problem.space
    view = view_of(solution.problem, solution.arrays, date)
    arrays = {
        "axes": np.array(space.names),
        "action_grid": solution.action_grid,
        "policy": view.policy,
    }
    for axis in space.axes:
        arrays[f"grid_{axis.name}"] = axis.values
    if view.amounts is not None:
        arrays["action"] = view.action
    continuous = solution.problem.primitives.continuous_components
    arrays |= {f"action_{name}": view.chosen(name) for name in continuous}
    if view.mixed is not None:
        arrays["choice_probabilities"] = probabilities_in(view.mixed)
        if view.taste_action is not None:
            conditional = actions_in(view.mixed)
            arrays["conditional_policy"] = indices_in(conditional)
            arrays |= {f"conditional_{name}": conditional[name] for name in continuous}
    return _match_to_problem(solution, arrays, problem)


def _match_to_problem(solution: Solution, arrays: Mapping[str, Array], problem: Problem) -> Array:
    """Return the policy in a solution's arrays, with states and actions in the problem's order.

    It is the form of policy that the problem prefers, if the solution has that form: amounts for a
    continuous choice, or probabilities under taste shocks. Otherwise it is the actions' indices.
    """
    space = problem.space
    stored_axes = tuple(arrays["axes"].tolist())
    if stored_axes != space.names:
        message = f"its axes are {', '.join(stored_axes)}, not {', '.join(space.names)}"
        raise InputError(message, "policy")

    array_name = problem.choice_name if problem.choice_name in arrays else "policy"
    stored_actions = _stored_actions(solution, arrays, problem)
    if array_name == "action":  # amounts, which need no translating
        choice = arrays["action"]
    elif array_name == "policy":
        choice = _translated(arrays, "policy", "action", stored_actions, problem)
    else:
        _require_same_kind_of_options(arrays, problem)
        choice = _translated_mixture(arrays, stored_actions, problem)

    first_axis_dimension = arrays["policy"].ndim - len(stored_axes)  # 1 if dates come first, or 0
    for dimension, axis in enumerate(space.axes, start=first_axis_dimension):
        if not axis.is_shock:
            stored_states = _stored_indices(axis.values, arrays, f"grid_{axis.name}")
            choice = choice.take(stored_states, dimension)
    return choice


def _stored_actions(solution: Solution, arrays: Mapping[str, Array], problem: Problem) -> Array:
    """Return the index in the solution of each of the problem's actions, shaped (actions,)."""
    by_position = _stored_indices(problem.primitives.actions.values, arrays, "action_grid")
    components = problem.primitives.action_components
    if len(components) < 2:
        return by_position
    # The combinations of several actions are only numbered, so their order is in the config alone.
    stored_components = solution.problem.primitives.action_components
    if stored_components.keys() != components.keys():
        return by_position
    indices = np.zeros(len(by_position), np.int64)
    for name, stored_values in stored_components.items():  # the last varies fastest
        stored_points = _distinct(stored_values)
        points = _distinct(components[name])
        if points.shape != stored_points.shape:
            message = f"its action `{name}` has other points than this model's; use the same"
            raise InputError(message, "policy")
        order = np.arange(len(points))
        if points.dtype.kind == "U" and set(points) == set(stored_points):
            order = places_among(points, stored_points)
        position_by_action = (components[name][:, None] == points).argmax(axis=1)
        indices = indices * len(points) + order[position_by_action]
    return indices


def _distinct(values: Array) -> Array:
    """Return the distinct values, in the order in which they first come."""
    return np.array(list(dict.fromkeys(values.tolist())))


def _translated(
    arrays: Mapping[str, Array], name: str, prefix: str, stored_actions: Array, problem: Problem
) -> Array:
    """Return the actions that a stored array indexes, as the problem takes them.

    The amounts of any continuous actions are in the arrays that start with `prefix`.
    """
    # `stored_actions` maps the problem's indices to the stored ones, and `argsort` inverts that.
    new_index_of = np.argsort(stored_actions)
    # Keep each -1, which marks a state with no feasible plan, or a date that is not solved yet.
    indices = np.where(arrays[name] < 0, arrays[name], new_index_of[arrays[name]])
    amounts = {
        action: arrays[f"{prefix}_{action}"]
        for action in problem.primitives.continuous_components
        if f"{prefix}_{action}" in arrays
    }
    return problem.primitives.make_records(indices, amounts)


def _translated_mixture(
    arrays: Mapping[str, Array], stored_actions: Array, problem: Problem
) -> Array:
    """Return a stored mixed policy, with its options in the problem's order."""
    probabilities = arrays["choice_probabilities"]
    taste_action = problem.config.model.taste_action
    if taste_action is None:
        return probabilities.take(stored_actions, axis=-1)
    actions = _translated(arrays, "conditional_policy", "conditional", stored_actions, problem)
    # An option that is feasible somewhere shows there which value it has in the problem.
    values = np.where(indices_in(actions) < 0, -1, taste_action.value_in(actions))
    value_by_option = values.reshape(-1, values.shape[-1]).max(axis=0)
    is_unseen = value_by_option < 0
    unseen_values = np.setdiff1d(np.arange(len(value_by_option)), value_by_option)
    value_by_option[is_unseen] = unseen_values[: is_unseen.sum()]
    return mixed_choice(probabilities, actions).take(np.argsort(value_by_option), axis=-1)


def _require_same_kind_of_options(arrays: Mapping[str, Array], problem: Problem) -> None:
    """Raise `InputError` if one of the two has taste shocks on all actions, and one does not."""
    action = problem.config.model.taste_action
    if ("conditional_policy" in arrays) == (action is not None):
        return
    if action is None:
        difference = "its taste shock is on one action, but this model's is on all of them"
    else:
        difference = f"its taste shock is on all actions, but this model's is on {action.name}"
    remedy = "give both the same `taste_shock.action`, or pass its array `policy`"
    raise InputError(f"{difference}; {remedy}", "policy")


def _stored_indices(points: Array, arrays: Mapping[str, Array], grid_name: str) -> Array:
    """Return the index of each of the problem's points in a stored grid of the same points."""
    stored_points = arrays[grid_name]
    if points.shape == stored_points.shape:
        in_order = np.arange(len(points))
        has_labels = "U" in (points.dtype.kind, stored_points.dtype.kind)
        if has_labels:
            indices = places_among(points, stored_points)
            is_permutation = np.array_equal(np.sort(indices), in_order)
            if is_permutation:
                return indices
        elif _are_same_numbers(points, stored_points):
            return in_order
    message = f"its `{grid_name}` differs from this model's; solve it on the same grids"
    raise InputError(message, "policy")


def _are_same_numbers(points: Array, stored_points: Array) -> bool:
    absolute_tolerance = _SCALE_TOLERANCE * np.abs(points).max()
    return np.allclose(points, stored_points, rtol=_POINT_TOLERANCE, atol=absolute_tolerance)

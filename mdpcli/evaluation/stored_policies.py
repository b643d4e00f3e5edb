"""Taking the policy of one solution, to be followed in another model.

The two models must have the same axes and actions. Their shocks may take other values, and their
labels may come in another order.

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
        return _match_to_problem(solution.arrays, problem)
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
    return _match_to_problem(arrays, problem)


def _match_to_problem(arrays: Mapping[str, Array], problem: Problem) -> Array:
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
    choice = arrays[array_name]
    if array_name == "choice_probabilities":
        _require_same_kind_of_options(arrays, problem)
        if "conditional_policy" in arrays:
            conditional = _with_amounts(arrays, "conditional_policy", "conditional", problem)
            choice = mixed_choice(choice, conditional)
    elif problem.primitives.continuous_components:
        choice = _with_amounts(arrays, "policy", "action", problem)
    first_axis_dimension = arrays["policy"].ndim - len(stored_axes)  # 1 if dates come first, or 0
    for dimension, axis in enumerate(space.axes, start=first_axis_dimension):
        if not axis.is_shock:
            stored_states = _stored_indices(axis.values, arrays, f"grid_{axis.name}")
            choice = choice.take(stored_states, dimension)

    stored_actions = _stored_indices(problem.primitives.actions.values, arrays, "action_grid")
    if array_name == "action" or problem.primitives.continuous_components:  # amounts stay
        return choice
    if array_name == "choice_probabilities":
        if "conditional_policy" in arrays:  # several actions, whose combinations are only numbered
            return choice
        return choice.take(stored_actions, axis=-1)
    # `stored_actions` maps the problem's indices to the stored ones, and `argsort` inverts that.
    new_index_of = np.argsort(stored_actions)
    # Keep each -1, which marks a state with no feasible plan, or a date that is not solved yet.
    return np.where(choice < 0, choice, new_index_of[choice])


def _with_amounts(
    arrays: Mapping[str, Array], index_name: str, prefix: str, problem: Problem
) -> Array:
    """Return the stored actions, with the amounts of those that the problem has as continuous."""
    primitives = problem.primitives
    names = [name for name in primitives.continuous_components if f"{prefix}_{name}" in arrays]
    amounts = {name: arrays[f"{prefix}_{name}"] for name in names}
    return primitives.make_records(arrays[index_name], amounts)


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

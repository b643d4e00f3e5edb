"""The arrays of `solution.npz`: making them from an algorithm's result, and reading them back.

An algorithm returns a `FlatSolution`, whose arrays are flat over the states and always maximise.
The stored arrays are shaped by the model's axes, after an axis of dates if there is a horizon.
docs/results.md lists them. A solution that is *averaged* over the IID shocks has no policy.

`flat.policy` holds the index of the action at each state. `flat.choice` holds the same, or else the
amounts of a continuous choice, or a mixed policy under taste shocks. An *iterate* is an
intermediate value function, which the setting `keep_iterates` asks to keep.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.algorithms.job import FlatSolution
from mdpcli.engine.operators.options import NO_ACTION, actions_in, indices_in, probabilities_in
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.problems.mdp import MDP
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import (
    actions_taken,
    flat_value,
    is_averaged,
    stored_choice,
    stored_expectations,
)
from mdpcli.reading.arrays import read_npz
from mdpcli.results.manifest import require_known_format

# An array, or a function that computes it.
LazyArray = Array | Callable[[], Array]

_REQUIRED_ARRAYS = {"config", "summary", "key", "axes", "value", "action_grid", "error_history"}
_REQUIRED_SUMMARY_KEYS = {"converged", "error_bound"}


class LazyArrays(Mapping[str, Array]):
    """Arrays by name, each computed when it is first asked for.

    A search over parameters solves many times, and looks at few of each solution's arrays.
    """

    def __init__(self, entries: Mapping[str, LazyArray]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Array:
        entry = self._entries[name]
        if callable(entry):
            entry = entry()
            self._entries[name] = entry
        return entry

    def __contains__(self, name: object) -> bool:
        return name in self._entries  # `Mapping`'s own method would compute the array

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def arrays_of(problem: Problem, flat: FlatSolution) -> LazyArrays:
    """Return the arrays to store for an algorithm's result."""
    space = problem.stored_space
    entries: dict[str, LazyArray] = {"axes": lambda: np.array(space.names, str)}
    for axis in space.axes:
        entries[f"grid_{axis.name}"] = axis.values.copy  # not called until the array is needed
    entries["action_grid"] = problem.primitives.actions.values.copy
    entries["value"] = problem.stored_value(flat.value)
    error_history = partial(np.array, flat.error_history)
    if problem.is_averaged:
        return LazyArrays({**entries, "error_history": error_history})

    entries |= _policy_entries(problem, flat)
    entries["error_history"] = error_history
    for name, entry in _optional_entries(problem, flat).items():
        # A user's action called `grid` must not take the place of `action_grid`.
        entries.setdefault(name, entry)
    return LazyArrays(entries)


def _mark_dead_ends(problem: Problem, flat: Array, mark: int) -> Array:
    """Put a mark at the states with no feasible plan, at every date if there is a horizon."""
    date = None if problem.config.model.horizon else 0  # None stands for all dates
    return problem.with_dead_ends(flat, mark, date)


def _shape_by_axes(problem: Problem, flat: Array) -> Array:
    """Split an array's dimension of states into the model's axes. It may have dates before it."""
    leading_dimensions = 1 if problem.config.model.horizon else 0
    return problem.space.unflatten(flat, leading_dimensions)


def _chosen_values(problem: Problem, flat: FlatSolution, name: str) -> Array:
    """Return `action`, or a component, at each state. It is NaN or "" where none is chosen."""
    policy = _shape_by_axes(problem, _mark_dead_ends(problem, flat.policy, mark=NO_ACTION))
    indices = np.ix_(*map(np.arange, policy.shape))
    if problem.is_continuous:
        policy = actions_taken(problem, policy, _shape_by_axes(problem, flat.choice))
    if problem.config.model.horizon:
        dates, *states = indices
        return problem.primitives.chosen(name, states, policy, dates)
    return problem.primitives.chosen(name, indices, policy, date=0)


def _policy_entries(problem: Problem, flat: FlatSolution) -> dict[str, LazyArray]:
    """Return `policy`, the indices of the chosen actions, and `action`, their values."""

    def policy() -> Array:
        indices = _mark_dead_ends(problem, flat.policy, mark=NO_ACTION)
        return _shape_by_axes(problem, indices.astype(np.int64))

    action = partial(_chosen_values, problem, flat, "action")
    return {"policy": policy, "action": action}


def _optional_entries(problem: Problem, flat: FlatSolution) -> dict[str, LazyArray]:
    """Return the arrays that only some models, or some settings, have."""
    entries: dict[str, LazyArray] = {}
    for name in problem.primitives.action_components:
        entries[f"action_{name}"] = partial(_chosen_values, problem, flat, name)
    if problem.config.model.taste_scale:
        entries["choice_probabilities"] = partial(_choice_probabilities, problem, flat)
    if problem.config.model.taste_action is not None:
        entries["conditional_policy"] = partial(_conditional_policy, problem, flat)
        for name in problem.primitives.continuous_components:
            entries[f"conditional_{name}"] = partial(_conditional_amounts, problem, flat, name)
    form = problem.config.algorithm.form
    if form != "value" and flat.is_complete:
        entries[form] = partial(_expected_value_or_q_factor, problem, flat)
    if flat.expectations:
        entries["expectation_names"] = partial(np.array, list(flat.expectations), str)
        entries["expectations"] = partial(_expectations, problem, flat)
    if flat.iterates:
        entries["iterates"] = partial(_iterate_values, problem, flat)
        entries["iterate_policies"] = partial(_iterate_policies, problem, flat)
    return entries


def _expectations(problem: Problem, flat: FlatSolution) -> Array:
    """Return each use of `expect`, shaped (uses, any dates, *axes but those of IID shocks)."""
    space = problem.space.without_iid_shocks  # whose states are the post-decision ones
    by_date = np.stack([space.unflatten(values, lead=1) for values in flat.expectations.values()])
    return by_date if problem.config.model.horizon else by_date[:, 0]


def _choice_probabilities(problem: Problem, flat: FlatSolution) -> Array:
    """Return the probability of each option that has a taste shock, shaped (*axes, options)."""
    probabilities = np.ascontiguousarray(probabilities_in(flat.choice))
    return _shape_by_axes(problem, _mark_dead_ends(problem, probabilities, mark=0))


def _conditional_policy(problem: Problem, flat: FlatSolution) -> Array:
    """Return the index of the best action given each option, shaped (*axes, options)."""
    policy = _mark_dead_ends(problem, flat.policy, mark=NO_ACTION)  # as at a date not yet solved
    indices = indices_in(actions_in(flat.choice))
    indices = np.where(policy[..., None] == NO_ACTION, NO_ACTION, indices)
    return _shape_by_axes(problem, indices.astype(np.int64))


def _conditional_amounts(problem: Problem, flat: FlatSolution, name: str) -> Array:
    """Return a continuous action's best amount given each option, shaped (*axes, options)."""
    amounts = _shape_by_axes(problem, actions_in(flat.choice)[name])
    return np.where(_conditional_policy(problem, flat) == NO_ACTION, np.nan, amounts)


def _expected_value_or_q_factor(problem: Problem, flat: FlatSolution) -> Array:
    """Compute the function that `algorithm.form` names, from the solution's values."""
    mdp = MDP(problem.given(flat.expectations))
    compute = mdp.q_factor if problem.config.algorithm.form == "q_factor" else mdp.expected_value
    horizon = problem.config.model.horizon
    if not horizon:
        return compute(problem.values_for_user(flat.value))
    value = problem.values_for_user(flat.value, date=None)  # None stands for all dates
    return np.stack([compute(value[date + 1], date=date) for date in range(horizon)])


def _iterate_values(problem: Problem, flat: FlatSolution) -> Array:
    """Return the value functions that were kept, shaped (iterates, *axes)."""
    return np.stack([problem.values_for_user(value) for value, _ in flat.iterates])


def _iterate_policies(problem: Problem, flat: FlatSolution) -> Array:
    """Return the greedy policy of each value function that was kept, shaped (iterates, *axes)."""
    policies = [
        problem.with_dead_ends(policy, mark=NO_ACTION, date=0) for _, policy in flat.iterates
    ]
    return problem.space.unflatten(np.stack(policies).astype(np.int64), lead=1)


def to_flat_solution(
    problem: Problem, arrays: Mapping[str, Array], error_bound: float
) -> FlatSolution:
    """Turn stored arrays back into an algorithm's result, so that a solve can resume from them."""
    horizon = problem.config.model.horizon
    # The policy stays empty in two cases. An averaged solution has none, and a solve without a
    # horizon resumes from the value alone.
    policy = np.zeros((horizon or 0, 0), int)
    choice = policy
    if not horizon:
        value = _value_at_every_state(problem, arrays)
    else:
        if is_averaged(arrays) != problem.is_averaged:
            setting = "true" if is_averaged(arrays) else "false"
            message = f"was {setting} for the dates solved; keep it so, or start afresh"
            raise InputError(message, "output.average_iid")
        value = np.stack([flat_value(problem, arrays, date) for date in range(horizon + 1)])
        if not problem.is_averaged:
            # These are copies because backward induction fills in the remaining dates in place.
            policy = problem.space.flatten(arrays["policy"], lead=1).copy()
            choice = problem.space.flatten(stored_choice(problem, arrays, date=None), lead=1).copy()
    error_history = arrays["error_history"].tolist()
    return FlatSolution(
        value,
        policy,
        choice,
        status="running",
        error_bound=error_bound,
        error_history=error_history,
        expectations=stored_expectations(problem, arrays),
    )


def _value_at_every_state(problem: Problem, arrays: Mapping[str, Array]) -> Array:
    """Return the flat value of a solution without a horizon, with an entry for every state.

    Flat states are ordered as (Markov shocks, IID shocks, grid points). An averaged value has one
    entry in the middle dimension, which is repeated for each joint value of the IID shocks.
    """
    shocks = problem.space.shocks
    value = flat_value(problem, arrays, date=0).reshape(shocks.markov_states, -1, shocks.points)
    shape = (shocks.markov_states, len(shocks.draw_probabilities), shocks.points)
    return np.broadcast_to(value, shape).flatten()


def read_solution(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the arrays and the summary in a `solution.npz`, having checked that it is whole.

    A migration from an older format version belongs here.
    """
    if not path.exists():
        message = f"there is no {path.name} here; name a folder that `mdp solve` wrote"
        raise InputError(message, file=str(path.parent))
    # The version is read first, and alone, since a newer format's arrays may be unreadable.
    version = read_npz(path, {"format_version"}).get("format_version")
    require_known_format(None if version is None else version.tolist(), path)
    arrays = read_npz(path)
    try:
        summary = _read_summary_of_whole_solution(arrays)
    except (KeyError, ValueError, TypeError) as error:
        message = f"the result is damaged: {error} is missing or unreadable"
        raise InputError(message, file=str(path)) from None
    return arrays, summary


def _read_summary_of_whole_solution(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the summary among the arrays. Raise `KeyError` if a required part is missing."""
    required_arrays = _REQUIRED_ARRAYS | {f"grid_{axis}" for axis in arrays["axes"].tolist()}
    summary: dict[str, Any] = json.loads(str(arrays["summary"]))
    missing = _REQUIRED_SUMMARY_KEYS - set(summary)
    if summary.get("averaged_over") is None:
        required_arrays |= {"policy", "action"}
    missing |= required_arrays - arrays.keys()
    if missing:
        raise KeyError(min(missing))  # the alphabetically first, so that the message never varies
    if summary["error_bound"] is not None:  # JSON has null for an infinite bound
        float(summary["error_bound"])  # which raises unless it is a number
    return summary

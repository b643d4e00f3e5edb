"""Finding the lifetime value of following a user's policy, given in any of the accepted forms."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from mdpcli.engine.algorithms.criteria.discounted import PolicyValue
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.evaluation.policy_tables import read_policy_table
from mdpcli.evaluation.stored_policies import DatedPolicy, policy_of
from mdpcli.problems.policies import MIXED_ARRAYS, as_one_array, policy_operator_from
from mdpcli.problems.problem import Problem
from mdpcli.reading.arrays import read_array, read_npz
from mdpcli.reading.typed_paths import one_path
from mdpcli.results.solution import Solution, load


def policy_value(problem: Problem, policy: Any) -> tuple[PolicyValue, list[str]]:
    """Return the value of following a policy, and any warnings from reading it.

    The policy is an array, a `Solution`, or the path of a result folder, an array file or a table.
    The value is shaped (states,), or (horizon + 1, states) if there is a horizon. A policy without
    dates is then followed at every date.
    """
    problem.refuse_deciding_expectations(
        "another policy would change the rewards themselves, and its loss has no meaning; to "
        "follow a rule, impose it in `feasible` and solve"
    )
    warnings: list[str] = []
    if isinstance(policy, Solution):
        policy = policy_of(policy, problem)
    elif isinstance(policy, str | os.PathLike):
        policy, warnings = _read_policy(problem, one_path(policy))
    policy = as_one_array(problem, policy)

    horizon = problem.config.model.horizon
    if horizon and not isinstance(policy, DatedPolicy):
        policy = _as_dated_policy(problem, policy, horizon)
    if isinstance(policy, DatedPolicy) and policy.date_count != horizon:
        message = f"it has {policy.date_count} dates, but the horizon is {horizon}"
        raise InputError(message, "policy")

    if horizon:
        return PolicyValue(_value_by_date(problem, policy)), warnings
    return problem.policy_value(policy_operator_from(problem, policy)), warnings


def _read_policy(problem: Problem, path: Path) -> tuple[Any, list[str]]:
    """Return the policy in a result folder, an array file or a table, and any warnings."""
    if path.is_dir() or _is_solution_file(path):
        return policy_of(load(path), problem), []
    if path.suffix.lower() == ".npz" and "conditional_policy" in read_npz(path, set(MIXED_ARRAYS)):
        return read_npz(path, set(MIXED_ARRAYS)), []
    if path.suffix.lower() in (".npy", ".npz"):
        return read_array(path, "policy"), []
    return read_policy_table(problem, path)


def _is_solution_file(path: Path) -> bool:
    """Return whether a file is an `.npz` that mdp wrote, and not one of the user's own arrays."""
    if path.suffix.lower() != ".npz":
        return False
    return "format_version" in read_npz(path, {"format_version"})


def _as_dated_policy(problem: Problem, policy: Any, horizon: int) -> DatedPolicy:
    """Return an array as a policy by date. An array with no axis of dates serves every date."""
    shape = np.shape(policy)
    axis_count = len(problem.space.axes)
    has_dates = len(shape) > axis_count and shape[1 : axis_count + 1] == problem.space.shape
    if has_dates:
        return DatedPolicy(shape[0], lambda date: policy[date])
    return DatedPolicy(horizon, lambda date: policy)


def _value_by_date(problem: Problem, policy: DatedPolicy) -> Array:
    """Compute a policy's value at each date, backwards from the terminal values.

    The result is shaped (horizon + 1, states), with the states in the engine's order.
    Under `output.average_iid`, only each date's mean over the IID shocks is kept.
    """

    def as_kept(value: Array) -> Array:
        return problem.space.shocks.mean_over_draws(value) if problem.is_averaged else value

    value = np.asarray(problem.terminal_or_initial_values())
    values_from_last_date = [as_kept(value)]
    for date in reversed(range(policy.date_count)):
        checked_policy = policy_operator_from(problem, policy.at(date), date)
        T_sigma = problem.policy_for_equation(checked_policy, date)  # one step under the policy
        continuation = problem.equation.T.continuation(value)
        value = T_sigma.value(continuation)
        values_from_last_date.append(as_kept(value))
    return np.array(values_from_last_date[::-1])

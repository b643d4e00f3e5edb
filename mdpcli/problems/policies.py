"""Checking a user's policy, and making it into the engine's operator for following it.

The user's policy is shaped by the model's axes. The engine's is *flat*: it has one axis of states.
Whatever the user gives at a dead end, a state with no feasible plan, is ignored. It is replaced by
the choice at the first state that is not a dead end, which is what `Problem.standing_in` does.
"""

from typing import Any

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.operators.derived import policy_operator_of
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.reading.arrays import as_numbers

_ERROR_KEY = "policy"  # the argument that errors are blamed on

# How far from 1 a state's choice probabilities may sum. It leaves room for single precision.
_MAX_PROBABILITY_ERROR = 1e-6


def policy_operator_from(problem: Problem, policy: Any, date: int = 0) -> PolicyOperator:
    """Return the operator that follows a policy at a date, or raise if the policy is invalid.

    A policy holds an index into the actions at each state. There are two other forms. With a
    continuous choice, an array of floats holds the amounts chosen. With taste shocks, an array
    shaped (*axes, actions) holds choice probabilities.
    """
    space = problem.space
    operator = problem.operator.at_date(date)
    numbers = as_numbers(policy, _ERROR_KEY)
    action_count = operator.actions
    if problem.config.model.taste_shock and numbers.shape == (*space.shape, action_count):
        probabilities = _flat_probabilities(problem, numbers, date)
        return policy_operator_of(operator, probabilities, PolicyKind.PROBABILITIES)

    if numbers.shape not in (space.shape, (space.size,)):
        message = f"its shape is {numbers.shape}, but {problem.shape_in_words()}"
        raise InputError(message, _ERROR_KEY)
    flat = space.flatten(numbers.reshape(space.shape))
    choice = problem.standing_in(flat, date).copy()

    holds_amounts = problem.is_continuous and np.asarray(policy).dtype.kind == "f"
    if not holds_amounts:
        choice = _to_action_indices(problem, choice, action_count)
        if problem.is_continuous:  # the operator of a continuous choice takes amounts
            choice = problem.primitives.actions.values[choice]
    _require_feasible(problem, date, np.arange(space.size), choice)
    return operator.policy_operator(choice)


def _flat_probabilities(problem: Problem, probabilities: Array, date: int) -> Array:
    """Check choice probabilities, and return them shaped (states, actions), summing to one."""
    flat = problem.standing_in(problem.space.flatten(probabilities), date)
    totals = flat.sum(axis=1)
    is_distribution = (flat >= 0).all(axis=1) & (np.abs(totals - 1) <= _MAX_PROBABILITY_ERROR)
    if not is_distribution.all():
        state = problem.space.describe(int(is_distribution.argmin()))
        raise InputError(f"the choice probabilities at {state} are not a distribution", _ERROR_KEY)
    states, actions = np.nonzero(flat)
    _require_feasible(problem, date, states, actions)
    return np.asarray(flat / totals[:, None])


def _to_action_indices(problem: Problem, numbers: Array, action_count: int) -> Array:
    """Check that the number at each state is an action's index, and return them as integers."""
    is_index = (numbers >= 0) & (numbers < action_count) & (numbers == np.floor(numbers))
    if not is_index.all():
        state = int(is_index.argmin())
        raise InputError(
            f"{numbers[state]:g} at {problem.space.describe(state)} is not the index of an action; "
            f"those are whole numbers from 0 to {action_count - 1}",
            _ERROR_KEY,
        )
    return numbers.astype(np.int32)


def _require_feasible(problem: Problem, date: int, states: Array, actions: Array) -> None:
    """Raise `InputError` unless `actions[i]` is feasible at `states[i]` for every i."""
    is_feasible = problem.operator.at_date(date).rewards(states, actions) > -np.inf
    if is_feasible.all():
        return
    pair = int(is_feasible.argmin())
    action = _describe_action(problem, actions[pair])
    message = f"action {action} is infeasible at {problem.space.describe(states[pair])}"
    if problem.config.model.horizon:
        message += f", date {date}"
    name = problem.primitives.chosen_out_of_place(states[pair], actions[pair], date)
    if name:
        remedy = "leave it blank, or at its first point"
        raise InputError(f"{message}, where `{name}` does not apply; {remedy}", _ERROR_KEY)
    if problem.operator.dead is not None:
        message += ", or may lead to a dead end"
    raise InputError(f"{message}; choose a feasible one there", _ERROR_KEY)


def _describe_action(problem: Problem, action: Any) -> str:
    """Put an action in words. It is an amount if the choice is continuous, and else an index."""
    if problem.is_continuous:
        return f"{action:.6g}"
    # If an action is made of several choices, this has each choice's values, indexed by action.
    components = problem.primitives.action_components
    if len(components) <= 1:
        return problem.primitives.actions.label(action)
    parts = [f"{name} {Axis(name, values).label(action)}" for name, values in components.items()]
    return ", ".join(parts)

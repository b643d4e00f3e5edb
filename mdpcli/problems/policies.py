"""Checking a user's policy, and making it into the engine's operator for following it.

The user's policy is shaped by the model's axes. The engine's is *flat*: it has one axis of states.
Whatever the user gives at a dead end, a state with no feasible plan, is ignored. It is replaced by
the choice at the first state that is not a dead end, which is what `Problem.standing_in` does.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.operators.derived import policy_operator_of
from mdpcli.engine.operators.options import (
    INDEX,
    MIXED_FIELDS,
    NO_ACTION,
    NamedAction,
    actions_in,
    indices_in,
    mixed_choice,
    probabilities_in,
)
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.primitives import blanks_in
from mdpcli.problems.problem import Problem
from mdpcli.reading.arrays import as_numbers

_ERROR_KEY = "policy"  # the argument that errors are blamed on
# The arrays of a solution that hold its policy, under a taste shock on one action.
MIXED_ARRAYS = ("choice_probabilities", "conditional_policy")

# How far from 1 a state's choice probabilities may sum. It leaves room for single precision.
_MAX_PROBABILITY_ERROR = 1e-6


def policy_operator_from(problem: Problem, policy: Any, date: int = 0) -> PolicyOperator:
    """Return the operator that follows a policy at a date, or raise if the policy is invalid.

    A policy holds an index into the actions at each state. There are other forms. If the only
    action is continuous, an array of floats holds the amounts chosen. With taste shocks, an array
    shaped (*axes, actions) holds choice probabilities. For a mapping of arrays, see `as_one_array`.
    """
    space = problem.space
    operator = problem.operator.at_date(date)
    model = problem.config.model
    policy = as_one_array(problem, policy)
    fields = policy.dtype.names if isinstance(policy, np.ndarray) else None
    if fields == MIXED_FIELDS:
        choice = _flat_mixed_choice(problem, policy, date)
        return policy_operator_of(operator, choice, PolicyKind.PROBABILITIES)
    if fields is not None and INDEX in fields:
        choice = _flat_actions(problem, policy, date)
        _require_feasible(problem, date, np.arange(space.size), choice)
        return operator.policy_operator(choice)

    numbers = as_numbers(policy, _ERROR_KEY)
    action_count = operator.actions
    if model.taste_action is not None and numbers.shape[:-1] == space.shape:
        raise InputError(
            f"the taste shock is on {model.taste_action.name} alone, so probabilities need the "
            "other actions beside them; give a solution, or its `choice_probabilities` and "
            "`conditional_policy` together",
            _ERROR_KEY,
        )
    if model.taste_scale and numbers.shape == (*space.shape, action_count):
        probabilities = _flat_probabilities(problem, numbers, date)
        _require_feasible(problem, date, *np.nonzero(probabilities))
        return policy_operator_of(operator, probabilities, PolicyKind.PROBABILITIES)

    primitives = problem.primitives
    choice = _flat_actions(problem, numbers, date)
    holds_amounts = problem.is_continuous and np.asarray(policy).dtype.kind == "f"
    if not holds_amounts:
        choice = primitives.actions_at(_to_action_indices(problem, choice, np.arange(space.size)))
    elif not primitives.chooses_one_amount:
        first, *others = primitives.action_components
        if others:
            message = f"give an array for each action, as in {{{first!r}: ..., {others[0]!r}: ...}}"
            raise InputError(f"this model has several actions; {message}", _ERROR_KEY)
        choice = primitives.make_records(np.zeros(space.size, int), {first: choice})
    _require_feasible(problem, date, np.arange(space.size), choice)
    return operator.policy_operator(choice)


def _flat_actions(problem: Problem, actions: Array, date: int) -> Array:
    """Check that an array has an entry for each state, and return a flat copy."""
    space = problem.space
    if actions.shape not in (space.shape, (space.size,)):
        message = f"its shape is {actions.shape}, but {problem.shape_in_words()}"
        raise InputError(message, _ERROR_KEY)
    return problem.standing_in(space.flatten(actions.reshape(space.shape)), date).copy()


def as_one_array(problem: Problem, policy: Any) -> Any:
    """Return a policy that is given as a mapping of arrays as one array, and any other as it is.

    Under a taste shock on one action, the mapping has the arrays `MIXED_ARRAYS`, and
    `conditional_<name>` for each continuous action. In a model with continuous actions it may
    instead have the values of each action, under its name.
    """
    if not isinstance(policy, Mapping):
        return policy
    if problem.primitives.continuous_components and MIXED_ARRAYS[0] not in policy:
        return _records_from_values(problem, policy)
    continuous = problem.primitives.continuous_components
    needed = [*MIXED_ARRAYS, *(f"conditional_{name}" for name in continuous)]
    if any(name not in policy for name in needed):
        names = " and ".join(f"`{name}`" for name in needed)
        raise InputError(f"a mapping must have {names}", _ERROR_KEY)
    probabilities, actions = (as_numbers(policy[name], _ERROR_KEY) for name in MIXED_ARRAYS)
    if probabilities.shape != actions.shape:
        message = (
            f"`choice_probabilities` is shaped {probabilities.shape}, but `conditional_policy` "
            f"{actions.shape}; they must be alike"
        )
        raise InputError(message, _ERROR_KEY)
    if continuous:
        amounts = {
            name: as_numbers(policy[f"conditional_{name}"], _ERROR_KEY) for name in continuous
        }
        actions = problem.primitives.make_records(actions.astype(np.int64), amounts)
    return mixed_choice(probabilities, actions)


def _records_from_values(problem: Problem, policy: Mapping[str, Any]) -> Array:
    """Return the actions of a model with continuous ones, from an array of values for each."""
    primitives = problem.primitives
    missing = [name for name in primitives.action_components if name not in policy]
    if missing:
        raise InputError(f"it has no array for the action `{missing[0]}`; add one", _ERROR_KEY)
    try:
        arrays = np.broadcast_arrays(*(policy[name] for name in primitives.action_components))
    except ValueError:
        raise InputError("its arrays have different shapes; make them alike", _ERROR_KEY) from None

    indices = np.zeros(arrays[0].shape, np.int64)
    amounts = {}
    for (name, by_action), values in zip(primitives.action_components.items(), arrays, strict=True):
        points = list(dict.fromkeys(by_action.tolist()))
        indices *= len(points)  # the last action varies fastest
        is_blank = blanks_in(values) & (name in primitives.conditional_series)
        if name in primitives.continuous_components:
            # A blank means the first point. Any other NaN must be found infeasible.
            amounts[name] = np.where(np.isnan(values) & ~is_blank, np.inf, values)
            continue
        matches = values[..., None] == np.array(points)
        is_known = matches.any(axis=-1) | is_blank
        if not is_known.all() and problem.operator.dead is None:
            wrong = values[~is_known][0]
            raise InputError(f"`{wrong}` is not a value of the action `{name}`", _ERROR_KEY)
        indices += matches.argmax(axis=-1)
    return primitives.make_records(indices, amounts)


def _flat_mixed_choice(problem: Problem, mixed: Array, date: int) -> Array:
    """Check a policy that mixes one action's values, and return it shaped (states, values)."""
    space = problem.space
    action = problem.config.model.taste_action
    if action is None:
        message = "`conditional_policy` needs a `taste_shock` on one action; give `policy` instead"
        raise InputError(message, _ERROR_KEY)
    if mixed.shape != (*space.shape, action.size):
        message = (
            f"its shape is {mixed.shape}, but {problem.shape_in_words()}, and {action.name} has "
            f"{action.size} values"
        )
        raise InputError(message, _ERROR_KEY)
    probabilities = _flat_probabilities(problem, probabilities_in(mixed), date)
    given = problem.standing_in(space.flatten(actions_in(mixed)), date)
    states, options = probabilities.nonzero()
    taken = given[states, options]
    indices = _to_action_indices(problem, indices_in(taken), states)
    if not problem.is_continuous:
        taken = indices
    _require_own_values(problem, action, states, options, taken)
    _require_feasible(problem, date, states, taken)
    actions = problem.primitives.actions_at(np.full(probabilities.shape, NO_ACTION, np.int32))
    actions[states, options] = taken
    return mixed_choice(probabilities, actions)


def _require_own_values(
    problem: Problem, action: NamedAction, states: Array, options: Array, taken: Array
) -> None:
    """Raise `InputError` unless each action `taken[i]` has the value `options[i]` of `action`."""
    is_own = action.value_in(taken) == options
    if is_own.all():
        return
    pair = int(is_own.argmin())
    value = Axis(action.name, problem.primitives.values_of(action)).label(options[pair])
    raise InputError(
        f"`conditional_policy` has {_describe_action(problem, taken[[pair]])} for {action.name} "
        f"{value}, at {problem.space.describe(states[pair])}; its last axis must follow the values "
        f"of {action.name}, which has the taste shock here",
        _ERROR_KEY,
    )


def _flat_probabilities(problem: Problem, probabilities: Array, date: int) -> Array:
    """Check choice probabilities, and return them shaped (states, options), summing to one."""
    flat = problem.standing_in(problem.space.flatten(probabilities), date)
    totals = flat.sum(axis=1)
    is_distribution = (flat >= 0).all(axis=1) & (np.abs(totals - 1) <= _MAX_PROBABILITY_ERROR)
    if not is_distribution.all():
        state = problem.space.describe(int(is_distribution.argmin()))
        raise InputError(f"the choice probabilities at {state} are not a distribution", _ERROR_KEY)
    return np.asarray(flat / totals[:, None])


def _to_action_indices(problem: Problem, numbers: Array, states: Array) -> Array:
    """Check that the number at each of some states is an action's index, and return integers."""
    action_count = problem.operator.actions
    is_index = (numbers >= 0) & (numbers < action_count) & (numbers == np.floor(numbers))
    if not is_index.all():
        wrong = int(is_index.argmin())
        state = problem.space.describe(int(states[wrong]))
        raise InputError(
            f"{numbers[wrong]:g} at {state} is not the index of an action; "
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
    action = _describe_action(problem, actions[[pair]])
    message = f"action {action} is infeasible at {problem.space.describe(states[pair])}"
    if problem.config.model.horizon:
        message += f", date {date}"
    name = problem.primitives.chosen_out_of_place(states[pair], actions[[pair]], date)
    if name:
        remedy = "leave it blank, or at its first point"
        raise InputError(f"{message}, where `{name}` does not apply; {remedy}", _ERROR_KEY)
    if problem.operator.dead is not None:
        message += ", or may lead to a dead end"
    raise InputError(f"{message}; choose a feasible one there", _ERROR_KEY)


def _describe_action(problem: Problem, action: Array) -> str:
    """Put one action in words. It is given as an array shaped (1,)."""
    primitives = problem.primitives

    def label_of(name: str) -> str:
        return Axis(name, primitives.value_in(name, action)).label(0)

    if len(primitives.action_components) <= 1:
        return label_of("action")
    return ", ".join(f"{name} {label_of(name)}" for name in primitives.action_components)

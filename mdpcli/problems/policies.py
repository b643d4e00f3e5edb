"""Users' policies, checked and made into policy operators."""

from typing import Any

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.reading.arrays import as_numbers

_KEY = "policy"


def _refuse_infeasible(problem: Problem, date: int, states: Array, actions: Array) -> None:
    infeasible = ~(problem.operator.at_date(date).rewards(states, actions) > -np.inf)
    if infeasible.any():
        at, primitives = int(infeasible.argmax()), problem.primitives
        if problem.is_continuous:
            action = f"{actions[at]:.6g}"
        elif len(primitives.components) > 1:
            action = ", ".join(
                f"{n} {Axis(n, v).label(actions[at])}" for n, v in primitives.components.items()
            )
        else:
            action = primitives.actions.label(actions[at])
        when = f", date {date}" if problem.config.model.horizon else ""
        place = problem.space.describe(states[at]) + when
        risk = ", or may lead to a dead end" * (problem.operator.dead is not None)
        message = f"action {action} is infeasible at {place}{risk}; choose a feasible one there"
        raise InputError(message, _KEY)


def _mixed(problem: Problem, shares: Array, date: int) -> Array:
    flat = problem.standing_in(problem.space.flatten(shares), date)
    wrong = ~((flat >= 0).all(axis=1) & (np.abs(flat.sum(axis=1) - 1) <= 1e-6))
    if wrong.any():
        place = problem.space.describe(int(wrong.argmax()))
        raise InputError(f"the choice probabilities at {place} are not a distribution", _KEY)
    _refuse_infeasible(problem, date, *np.nonzero(flat))
    return np.asarray(flat / flat.sum(axis=1, keepdims=True))


def policy_operator_from(problem: Problem, policy: Any, date: int = 0) -> PolicyOperator:
    """From indices of actions. With a continuous choice, floats are the savings themselves; with
    taste shocks, an extra last axis holds choice probabilities."""
    space, operator, given = problem.space, problem.operator.at_date(date), as_numbers(policy, _KEY)
    if problem.config.model.taste_shock and given.shape == (*space.shape, operator.actions):
        return operator.policy_operator(_mixed(problem, given, date))
    if given.shape not in (space.shape, (space.size,)):
        raise InputError(f"its shape is {given.shape}, but {problem.shape_in_words()}", _KEY)
    choice = problem.standing_in(space.flatten(given.reshape(space.shape)), date).copy()
    if not (problem.is_continuous and np.asarray(policy).dtype.kind == "f"):
        wrong = ~((choice >= 0) & (choice < operator.actions) & (choice == np.floor(choice)))
        if wrong.any():
            state = int(wrong.argmax())
            raise InputError(
                f"{choice[state]:g} at {space.describe(state)} is not the index of an action; "
                f"those are whole numbers from 0 to {operator.actions - 1}",
                _KEY,
            )
        choice = choice.astype(np.int32)
        choice = problem.primitives.actions.values[choice] if problem.is_continuous else choice
    _refuse_infeasible(problem, date, np.arange(space.size), choice)
    return operator.policy_operator(choice)

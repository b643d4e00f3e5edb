"""A solution's stored arrays, read back as the model and the operator need them."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.views import Origin, SolutionView
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem


def flat_value(problem: Problem, arrays: Mapping[str, Array], date: int) -> Array:
    """As stored, on states or averaged. Any number will do at a dead end, which none reaches."""
    space = problem.space if "policy" in arrays else problem.space.without_draws
    value = space.flatten(arrays["value"][date if problem.config.model.horizon else ...])
    return np.where(np.isinf(value), 1.0, problem.primitives.sign * value)


def continuation_of(problem: Problem, arrays: Mapping[str, Array], date: int) -> Array:
    """From values that are averaged over the IID shocks: all that the policy at a date needs."""
    return problem.space.shocks.without_draws.expect(flat_value(problem, arrays, date + 1))


def _origin(problem: Problem) -> Origin | None:
    try:
        start = start_of(problem, problem.config.simulate)
    except InputError:  # for `simulate` to report; it is no reason to lose a solution
        return None
    return Origin(start.marginals, start.words)


def view_of(problem: Problem, arrays: Mapping[str, Array], date: int = 0) -> SolutionView:
    space, is_mixed = problem.space, bool(problem.config.model.taste_shock)
    if "policy" in arrays:
        at = date if problem.config.model.horizon else ...
        value, policy, choice = (
            arrays[name][at] for name in ("value", "policy", problem.choice_name)
        )
    else:
        T = problem.equation.T.at_date(date)
        flat, T_sigma = T.greedy(continuation_of(problem, arrays, date))
        value, choice = (
            problem.value_out(flat, date),
            space.unflatten(problem.with_dead_ends(T_sigma.choice, 0, date)),
        )
        policy = space.unflatten(problem.with_dead_ends(T.action_indices(T_sigma), -1, date))
    amounts, shares = choice if problem.is_continuous else None, choice if is_mixed else None
    config, primitives = problem.config, problem.primitives
    return SolutionView(
        *(primitives, value, policy, amounts, shares, date, config.model.horizon),
        config.model.value_noun(primitives.sign),
        config.output.labels,
        partial(_origin, problem),
    )

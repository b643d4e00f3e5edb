"""Deciding whether a stored solution can be trusted to solve a problem.

The caller has found that the two have the same model and data. But the solver itself may have been
corrected since. So each solution records the solver's *revision*, a number that rises with every
such correction (see `version.py`). If no later correction affects solutions, the stored one is
trusted as it is. Otherwise, or if it is from a newer solver than this, it is checked: one step of
the Bellman operator T must leave its values where they are, to within its error bound.

A solution is *averaged* if it stores only means over the IID shocks. A dead end is a state with no
feasible plan, and is stored with an infinite value. The operator's arrays are *flat*: they have one
axis of states, where the stored arrays have an axis for each variable.
"""

import numpy as np

from mdpcli.engine.markov.space import Space
from mdpcli.engine.operators.derived import greedy_mean
from mdpcli.engine.runtime import Array
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import array_at_date, continuation_of, is_averaged
from mdpcli.results.solution import Solution
from mdpcli.version import SOLVER_REVISION, possible_faults_in_solution

# The check's own Bellman step may be off by this share of a value, from rounding. A rule of thumb.
_ROUNDING_ALLOWANCE = 1e-11


def reason_to_distrust(stored: Solution, problem: Problem) -> str | None:
    """Say why a stored solution does not solve the problem, or return None if it does.

    Without a horizon, pass only a solution that has converged. With a horizon, it may be
    unfinished, and only the dates that it has solved are checked.
    """
    # Each fault is a clause for the message, such as "a data file had been misread".
    faults = possible_faults_in_solution(stored.solver_revision)
    is_from_newer_solver = stored.solver_revision > SOLVER_REVISION
    if not faults and not is_from_newer_solver:
        return None
    # A Bellman step cannot vouch for the values of `expect`, so those are always found again.
    can_be_checked = problem.primitives.foresight is None and has_shape_of(stored, problem)
    if can_be_checked and _satisfies_bellman_equation(stored, problem):
        return None
    if is_from_newer_solver:
        return "the stored solution is from a newer release, which reads this model differently"
    return (
        "the stored solution is from an earlier release, and does not solve this model "
        f"(perhaps {', or '.join(faults)})"
    )


def has_shape_of(stored: Solution, problem: Problem) -> bool:
    """Return whether a stored solution has the problem's numbers of states and actions."""
    shape_at_one_date = array_at_date(problem, stored.value, date=0).shape
    has_same_states = shape_at_one_date == _space_of(stored, problem).shape
    has_same_actions = len(stored.action_grid) == len(problem.primitives.actions.values)
    return bool(has_same_states and has_same_actions)


def _space_of(stored: Solution, problem: Problem) -> Space:
    """Return the problem's states, without the IID shocks if the solution is averaged."""
    return problem.space.without_iid_shocks if is_averaged(stored.arrays) else problem.space


def _satisfies_bellman_equation(stored: Solution, problem: Problem) -> bool:
    """Return whether a Bellman step gives back the stored values, at every date that is solved."""
    horizon = problem.config.model.horizon
    if not horizon:
        # Under the average reward, the equation is `gain + v = T v`, where the gain is the
        # long-run mean reward. Other solutions have no gain, and their equation is `v = T v`.
        value = stored.value + stored.summary.get("gain", 0.0)
        recomputed = _bellman_step(stored, problem, 0)  # without a horizon, the date is always 0
        return _agree(value, recomputed, stored.error_bound)

    # Backward induction starts at the last date, and records one error bound for each date solved.
    solved_date_count = len(stored.error_history)
    first_solved_date = horizon - solved_date_count
    error_bound = float(stored.error_history.max(initial=0))
    terminal_value = _terminal_value(stored, problem, horizon)
    if not _agree(stored.value[horizon], terminal_value, error_bound):
        return False
    for date in range(first_solved_date, horizon):
        recomputed = _bellman_step(stored, problem, date)
        if not _agree(stored.value[date], recomputed, error_bound):
            return False
    return True


def _bellman_step(stored: Solution, problem: Problem, date: int) -> Array:
    """Compute the value at a date from the stored value at the next, shaped as it is stored."""
    T = problem.equation.T.at_date(date)
    continuation = continuation_of(problem, stored.arrays, date)
    with problem.readable_errors():
        if is_averaged(stored.arrays):
            flat = greedy_mean(T, continuation)  # the mean of T v over the IID shocks
        else:
            flat = T.greedy(continuation).value
    return problem.values_for_user(flat, date, _space_of(stored, problem))


def _terminal_value(stored: Solution, problem: Problem, horizon: int) -> Array:
    """Return the problem's value at the horizon, shaped as it is stored."""
    flat = np.asarray(problem.terminal_or_initial_values())  # terminal, as there is a horizon
    if is_averaged(stored.arrays):
        flat = problem.space.shocks.mean_over_draws(flat)  # the mean over the IID shocks
    return problem.values_for_user(flat, horizon, _space_of(stored, problem))


def _agree(stored_value: Array, recomputed_value: Array, error_bound: float) -> bool:
    """Return whether two value functions have the same dead ends, and are close elsewhere."""
    is_alive = np.isfinite(stored_value)
    # At a dead end both must hold the same infinity. A NaN fails here, since it equals nothing.
    if not np.array_equal(stored_value[~is_alive], recomputed_value[~is_alive]):
        return False
    if not np.isfinite(recomputed_value[is_alive]).all():
        return False
    residual = np.abs(recomputed_value[is_alive] - stored_value[is_alive])
    # Each of the two may be up to one error bound from the true value.
    allowed = 2 * error_bound + _ROUNDING_ALLOWANCE * np.abs(stored_value[is_alive])
    return bool((residual <= allowed).all())

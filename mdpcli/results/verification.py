"""Deciding whether a stored solution can be trusted to solve a problem with its fingerprint.

Each solution records the revision of the solver that wrote it (see `version.py`). If no correction
since then has touched solutions, it is trusted as it is. Otherwise it is checked: one step of the
Bellman operator must leave its values where they are, to within its error bound.

A solution is *averaged* if it stores only means over the IID shocks. A dead end is a state with no
feasible plan, and is stored with an infinite value.
"""

import numpy as np

from mdpcli.engine.markov.space import Space
from mdpcli.engine.runtime import Array
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import array_at_date, continuation_of, is_averaged
from mdpcli.results.solution import Solution
from mdpcli.version import SOLVER_REVISION, possible_faults_in_solution

# The relative allowance for rounding in the check's own step. It is a rule of thumb.
_ROUNDING_ALLOWANCE = 1e-11


def reason_to_distrust(stored: Solution, problem: Problem) -> str | None:
    """Say why a stored solution does not solve the problem, or return None if it does.

    The solution must have converged, unless it has a horizon. Then the dates solved are checked.
    """
    faults = possible_faults_in_solution(stored.solver_revision)
    is_from_newer_solver = stored.solver_revision > SOLVER_REVISION
    if not faults and not is_from_newer_solver:
        return None
    if has_shape_of(stored, problem) and _satisfies_bellman_equation(stored, problem):
        return None
    if is_from_newer_solver:
        return "the stored solution is from a newer release, which reads this model differently"
    return (
        "the stored solution is from an earlier release, and does not solve this model "
        f"(perhaps {', or '.join(faults)})"
    )


def has_shape_of(stored: Solution, problem: Problem) -> bool:
    """Return whether a stored solution has the problem's numbers of states and actions."""
    shape_at_one_date = array_at_date(problem, stored.value, 0).shape
    has_same_states = shape_at_one_date == _space_of(stored, problem).shape
    has_same_actions = len(stored.action_grid) == len(problem.primitives.actions.values)
    return bool(has_same_states and has_same_actions)


def _space_of(stored: Solution, problem: Problem) -> Space:
    """Return the problem's states, without the IID shocks if the solution is averaged."""
    return problem.space.without_iid_shocks if is_averaged(stored.arrays) else problem.space


def _satisfies_bellman_equation(stored: Solution, problem: Problem) -> bool:
    horizon = problem.config.model.horizon
    if not horizon:
        # Under the average reward, the equation is `gain + v = T v`.
        value = stored.value + stored.summary.get("gain", 0.0)
        return _agree(value, _bellman_step(stored, problem, 0), stored.error_bound)

    # Backward induction records a bound for each date that it has solved, from the last date down.
    error_bound = float(stored.error_history.max(initial=0))
    first_solved_date = horizon - len(stored.error_history)
    if not _agree(stored.value[horizon], _terminal_value(stored, problem, horizon), error_bound):
        return False
    for date in range(first_solved_date, horizon):
        if not _agree(stored.value[date], _bellman_step(stored, problem, date), error_bound):
            return False
    return True


def _bellman_step(stored: Solution, problem: Problem, date: int) -> Array:
    """Compute the value at a date from the stored value at the next, shaped as it is stored."""
    T = problem.equation.T.at_date(date)
    continuation = continuation_of(problem, stored.arrays, date)
    with problem.readable_errors():
        if is_averaged(stored.arrays):
            flat = T.greedy_mean(continuation)
        else:
            flat = T.greedy(continuation).value
    return problem.values_for_user(flat, date, _space_of(stored, problem))


def _terminal_value(stored: Solution, problem: Problem, horizon: int) -> Array:
    """Return the problem's value at the horizon, shaped as it is stored."""
    flat = np.asarray(problem.terminal_or_initial_values())
    if is_averaged(stored.arrays):
        flat = problem.space.shocks.mean_over_draws(flat)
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

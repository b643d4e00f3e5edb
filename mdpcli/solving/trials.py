"""Solving a model at one trial point after another, each starting from the solution before it.

A *trial point* gives values to some keys of the model, as in `{"model.beta": 0.95}`. The searches
of `equilibrium` and `estimate` go through many of them, usually close together.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, MDPError, Mistake
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem
from mdpcli.problems.variations import Variations
from mdpcli.results.solution import Solution
from mdpcli.results.summary import Timing
from mdpcli.solving.running import Stopwatch, run_algorithm
from mdpcli.statistics.distribution import ByDate, Distribution, Stationary

# A solver's tolerance is absolute, so it leaves few correct digits in tiny values. If max(abs(v))
# is below this rule of thumb, the tolerance is multiplied by max(abs(v)).
_MIN_ORDINARY_VALUE = 0.01


class OutOfReach(MDPError):
    """The model is invalid at a trial point, or has no answer there.

    To a search this is a step too far, from which it steps back, and not a failure.
    """


@contextmanager
def as_out_of_reach() -> Iterator[None]:
    """Turn any `MDPError` into `OutOfReach`, with its message on one line."""
    try:
        yield
    except InputError as error:
        raise OutOfReach("; ".join(map(_without_file_and_line, error.mistakes))) from None
    except MDPError as error:
        raise OutOfReach(str(error)) from None


def _without_file_and_line(mistake: Mistake) -> str:
    """Describe a mistake without a location, since a trial value does not come from a file."""
    return f"{mistake.key}: {mistake.message}" if mistake.key else mistake.message


class Trials:
    """Solves one problem at many trial points, and counts the `solves`.

    Each solve aims at an error of `tol` in the values, where rounding allows. It counts as
    converged if it meets the config's own `algorithm.tol`. `observe` is called before each solve.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self.variations = Variations(problem)
        self.solves = 0
        self.observe: Callable[[], None] = lambda: None
        self._tol = min(tol, problem.config.algorithm.tol)
        # The latest value function and stationary distribution, each with the shape (state,).
        self._latest_value: Array | None = None
        self._latest_mass: Array | None = None
        self._latest_marginal_value: Array | None = None  # only `egm` has one

    def solve(self, values: Mapping[str, Any]) -> Solution:
        """Solve the model with some keys set to these values. Raises `OutOfReach` if that fails."""
        stopwatch = Stopwatch()
        with as_out_of_reach():
            problem = self.variations.at(values)
            start = self._starting_value(problem)
            self.solves += 1
            self.observe()
            # With stop="bound", the algorithm stops once its error bound is within `tol`.
            job = problem.job(start, tol=self._tol, stop="bound")
            job = job._replace(marginal_start=_if_sized_for(self._latest_marginal_value, problem))
            result = run_algorithm(problem, job)
            tighter_tol = self._tol_for_tiny_values(problem, result.value)
            if result.status == "converged" and result.error_bound > tighter_tol:
                job = problem.job(result.value, tol=tighter_tol, stop="bound")
                result = run_algorithm(problem, job, unfinished=result)

        if result.status == "interrupted":
            raise KeyboardInterrupt
        # Missing the tighter tolerance does not matter if the config's own is met.
        error = max(result.error_bound, result.expectation_residual or 0.0)
        if error <= problem.config.algorithm.tol:
            result.status = "converged"
        elif result.status == "cycling":
            raise OutOfReach("the expectations cycle; add a small `taste_shock`, or raise it")
        elif result.status == "max_iter":
            raise OutOfReach("the solve did not converge within `algorithm.max_iter`")
        self._latest_value = result.value
        self._latest_marginal_value = result.marginal_value
        return Solution.of(problem, result, Timing(stopwatch.read(), resumed_from=None))

    def distribution(self, solution: Solution) -> Distribution:
        """Return a solution's distribution: by date under a horizon, and otherwise stationary."""
        problem = solution.problem
        with as_out_of_reach():
            start = start_of(problem, problem.config.simulate)  # where agents begin
            if problem.config.model.horizon:
                growth = problem.config.simulate.population_growth
                return ByDate(solution, start, growth, with_moments=False)
            first_guess = _if_sized_for(self._latest_mass, problem)
            stationary = Stationary(solution, start, first_guess)
        self._latest_mass = stationary.mass
        return stationary

    def _starting_value(self, problem: Problem) -> Array | None:
        """Return the latest value function if it can serve, and otherwise the config's own."""
        latest = _if_sized_for(self._latest_value, problem)
        # Under a horizon, the starting value is the terminal value, which is part of the model.
        # And which Markov equilibrium is found must not depend on the trials that came before.
        if latest is None or problem.config.model.horizon or problem.deciding_expectations:
            return problem.terminal_or_initial_values()
        return latest

    def _tol_for_tiny_values(self, problem: Problem, value: Array) -> float:
        """Return the tolerance that a value function needs if it is tiny, or else infinity."""
        if problem.config.model.horizon:
            return np.inf  # backward induction is exact
        if problem.config.algorithm.name == "egm":
            return np.inf  # its tolerance is for the policy
        finite_values = value[np.isfinite(value)]
        largest = float(np.abs(finite_values).max(initial=0))
        return self._tol * largest if 0 < largest < _MIN_ORDINARY_VALUE else np.inf


def _if_sized_for(by_state: Array | None, problem: Problem) -> Array | None:
    """Return an array if it has an entry for each of a problem's states, and otherwise None."""
    if by_state is not None and len(by_state) == problem.space.size:
        return by_state
    return None

"""Solving a model at one trial point after another, each from the last."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, MDPError
from mdpcli.problems.initial_state import start_of
from mdpcli.problems.problem import Problem
from mdpcli.problems.variations import Variations
from mdpcli.results.solution import Solution
from mdpcli.results.summary import Timing
from mdpcli.solving.running import Stopwatch, run_algorithm
from mdpcli.statistics.distribution import ByDate, Distribution, Stationary


class OutOfReach(MDPError):
    """A trial point where the model is invalid, or has no answer. To a search it is a step too
    far, and not a failure."""


@contextmanager
def trying() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        told = (": ".join(filter(None, (m.key, m.message))) for m in error.mistakes)
        raise OutOfReach("; ".join(told)) from None
    except MDPError as error:
        raise OutOfReach(str(error)) from None


class Trials:
    """Values are found to `tol` where rounding allows, and must meet the config's own."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.variations, self.solves = Variations(problem), 0
        self._tol = min(tol, problem.config.algorithm.tol)
        self.observe: Callable[[], None] = lambda: None  # before each solve
        self._value: Array | None = None
        self._mass: Array | None = None

    def solve(self, values: Mapping[str, Any]) -> Solution:
        stopwatch = Stopwatch()
        with trying():
            problem = self.variations.at(values)
            start = self._value
            if problem.config.model.horizon or start is None or len(start) != problem.space.size:
                start = problem.given_values()
            self.solves += 1
            self.observe()
            flat = run_algorithm(problem, problem.job(start, tol=self._tol, stop="bound"))
        if flat.status == "interrupted":
            raise KeyboardInterrupt
        if flat.status == "max_iter" and flat.error_bound > problem.config.algorithm.tol:
            raise OutOfReach("the solve did not converge within `algorithm.max_iter`")
        if flat.error_bound <= problem.config.algorithm.tol:
            flat.status = "converged"
        self._value = flat.value
        return Solution.of(problem, flat, Timing(stopwatch.read(), None))

    def distribution(self, solution: Solution) -> Distribution:
        problem, guess = solution.problem, self._mass
        with trying():
            start = start_of(problem, problem.config.simulate)
            if problem.config.model.horizon:
                return ByDate(solution, start, with_moments=False)
            fits = guess is not None and len(guess) == problem.space.size
            found = Stationary(solution, start, guess if fits else None)
        self._mass = found.mass
        return found

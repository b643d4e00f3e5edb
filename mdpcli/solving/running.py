"""Solving a problem with the algorithm that its config names, and timing the solve.

A `Job` is an algorithm's input: the Bellman operator, a starting value and the settings. A
`FlatSolution` is its raw result, in which states are numbered along one axis. A `Solution` is that
result as the user sees it. A *greedy step* chooses the best action in every state.
"""

import time
from collections.abc import Callable

from mdpcli.engine.algorithms import backward, egm
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import compile_clock
from mdpcli.figures.requested import check_figures
from mdpcli.problems.problem import Problem
from mdpcli.results.contents import to_flat_solution
from mdpcli.results.solution import Solution
from mdpcli.results.summary import Timing
from mdpcli.solving.expectations import solve_decisions, with_reported_expectations

# An observer is called after each greedy step, with the number of steps so far, the error bound,
# and a function that returns the solution so far.
Observer = Callable[[int, float, Callable[[], Solution]], None]


class Stopwatch:
    """Measures the time since it was made, keeping the time spent on compiling apart."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._compile_seconds_before = compile_clock.seconds

    def read(self) -> dict[str, float]:
        """Return the seconds so far: `compile` for compiling, and `solve` for all the rest."""
        compiling = compile_clock.seconds - self._compile_seconds_before
        elapsed = time.perf_counter() - self._start
        return {"solve": max(0.0, elapsed - compiling), "compile": compiling}


def run_algorithm(
    problem: Problem, job: Job, unfinished: FlatSolution | None = None
) -> FlatSolution:
    """Run the config's algorithm on a job, or backward induction if the model has a horizon.

    Backward induction keeps the dates that an `unfinished` solution has solved. The result has the
    values of any uses of `expect`.
    """
    with problem.readable_errors():
        flat = _find_policy(problem, job, unfinished)
        return with_reported_expectations(problem, flat, job.tol)


def _find_policy(problem: Problem, job: Job, unfinished: FlatSolution | None) -> FlatSolution:
    horizon = problem.config.model.horizon
    algorithm = problem.config.algorithm.name
    if algorithm == "egm":
        problem.refuse_deciding_expectations("`egm` cannot be used; delete `algorithm`")
    if problem.deciding_expectations:
        return solve_decisions(problem, job, unfinished)
    if horizon and algorithm == "egm":
        return egm.solve_to_horizon(job, horizon)  # stored dates lack the marginal value
    if horizon:
        # If `is_averaged`, only the values' means over the IID shocks are stored.
        return backward.solve(job, horizon, unfinished, problem.is_averaged)
    return ALGORITHMS[algorithm].solve(job)


def solve_problem(
    problem: Problem,
    observer: Observer | None = None,
    resume: Solution | None = None,
    stopwatch: Stopwatch | None = None,
) -> Solution:
    """Solve a problem, going on from the solution to `resume` if there is one.

    On Ctrl-C this returns the solution so far, with the status `interrupted`. Pass a running
    `stopwatch` to count earlier work, such as building the problem, in the solve's time.
    """
    check_figures(problem)  # report a mistake in the requested figures before a long solve
    stopwatch = stopwatch or Stopwatch()
    unfinished = None
    steps_before = None
    if resume:
        unfinished = to_flat_solution(problem, resume.arrays, resume.error_bound)
        steps_before = len(unfinished.error_history)  # which has an entry for each greedy step

    def to_solution(flat: FlatSolution) -> Solution:
        return Solution.of(problem, flat, Timing(stopwatch.read(), steps_before))

    def tell_observer(steps: int, bound: float, result_so_far: Callable[[], FlatSolution]) -> None:
        assert observer is not None
        observer(steps, bound, lambda: to_solution(result_so_far()))

    start: Array | None
    if unfinished and not problem.config.model.horizon:
        start = unfinished.value
    else:
        # The terminal values under a horizon, and otherwise the config's starting guess.
        start = problem.terminal_or_initial_values()
    job = problem.job(start, tell_observer if observer else None)
    return to_solution(run_algorithm(problem, job, unfinished))


def solve_or_raise(problem: Problem, stopwatch: Stopwatch | None = None) -> Solution:
    """Solve a problem, and on Ctrl-C raise `KeyboardInterrupt` rather than return a part of it."""
    solution = solve_problem(problem, stopwatch=stopwatch)
    if solution.was_interrupted:
        raise KeyboardInterrupt
    return solution

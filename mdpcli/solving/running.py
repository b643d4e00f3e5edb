"""Running the right algorithm on a problem, and timing it apart from compiling."""

import time
from collections.abc import Callable

from mdpcli.engine.algorithms import backward
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.runtime.jit import compile_clock
from mdpcli.figures.requested import check_figures
from mdpcli.problems.problem import Problem
from mdpcli.results.contents import as_flat
from mdpcli.results.solution import Solution
from mdpcli.results.summary import Timing

# Called after each greedy step with their count, the bound, and a way to get the result so far.
Observer = Callable[[int, float, Callable[[], Solution]], None]


class Stopwatch:
    def __init__(self) -> None:
        self._began, self._compiled = time.perf_counter(), compile_clock.seconds

    def read(self) -> dict[str, float]:
        compiling = compile_clock.seconds - self._compiled
        return {
            "solve": max(0.0, time.perf_counter() - self._began - compiling),
            "compile": compiling,
        }


def run_algorithm(problem: Problem, job: Job, begun: FlatSolution | None = None) -> FlatSolution:
    with problem.explaining():
        if horizon := problem.config.model.horizon:
            return backward.solve(job, horizon, begun, problem.is_averaged)
        return ALGORITHMS[problem.config.algorithm.name].solve(job)


def solve_problem(
    problem: Problem,
    observer: Observer | None = None,
    resume: Solution | None = None,
    stopwatch: Stopwatch | None = None,
) -> Solution:
    """On Ctrl-C this returns the current iterate, with the status `interrupted`."""
    check_figures(problem)
    watch, horizon = stopwatch or Stopwatch(), problem.config.model.horizon
    begun = as_flat(problem, resume.arrays, resume.error_bound) if resume else None
    steps_before = len(begun.error_history) if begun else None

    def finish(result: FlatSolution) -> Solution:
        return Solution.of(problem, result, Timing(watch.read(), steps_before))

    def watcher(steps: int, bound: float, so_far: Callable[[], FlatSolution]) -> None:
        assert observer is not None
        observer(steps, bound, lambda: finish(so_far()))

    start = begun.value if begun and not horizon else problem.given_values()
    return finish(run_algorithm(problem, problem.job(start, watcher if observer else None), begun))


def solve_or_raise(problem: Problem, stopwatch: Stopwatch | None = None) -> Solution:
    """For callers that have no use for an interrupted result."""
    solved = solve_problem(problem, stopwatch=stopwatch)
    if solved.was_interrupted:
        raise KeyboardInterrupt
    return solved

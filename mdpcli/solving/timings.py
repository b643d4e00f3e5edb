"""Timing the algorithms against each other, for `mdp bench`: all from one start to one tolerance.

They are value function iteration (vfi), Howard's policy iteration (hpi), `auto`, and optimistic
policy iteration (opi) at several values of m, its number of policy steps for each greedy step.
"""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.config.settings import to_policy_steps
from mdpcli.engine.algorithms.job import FlatSolution
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.reading.numbers import to_whole
from mdpcli.solving.running import Stopwatch

# The values of m that are timed unless the user gives others.
DEFAULT_STEPS = "1,2,5,10,20,50,100,200"

Row = dict[str, Any]  # of `timings.csv`


class Candidate(NamedTuple):
    """An algorithm to time."""

    name: str
    m: int | None = None  # for opi


# The others' policies are compared with hpi's, and their times with vfi's.
_HPI = Candidate("hpi")
_VFI = Candidate("vfi")


def plan_timings(problem: Problem, m: object, repeats: object) -> tuple[list[Candidate], int]:
    """Validate the user's `m` and `repeats`. Return the algorithms to time, and how often."""
    if problem.config.model.horizon:
        message = (
            "backward induction is the only algorithm for a horizon, so there is nothing to "
            "compare; `mdp solve` reports its time"
        )
        with problem.config.source.errors_with_line_numbers():
            raise InputError(message, "model.horizon")
    problem.refuse_deciding_expectations(
        "there are no algorithms to compare; `mdp solve` reports its time"
    )
    candidates = [_HPI, _VFI, Candidate("auto")]
    candidates += [Candidate("opi", steps) for steps in _read_values_of_m(m)]
    return candidates, _read_repeats(repeats)


def _read_values_of_m(m: object) -> list[int]:
    try:
        steps = to_policy_steps(m)
    except ValueError as error:
        raise InputError(str(error), "m") from None
    return [steps] if isinstance(steps, int) else sorted(set(steps))


def _read_repeats(repeats: object) -> int:
    try:
        count = to_whole(repeats)
    except ValueError as error:
        raise InputError(str(error), "repeats") from None
    if count < 1:
        raise InputError("must be 1 or more", "repeats")
    return count


def time_algorithms(
    problem: Problem,
    candidates: list[Candidate],
    repeats: int,
    tick: Callable[[], None] = lambda: None,
) -> list[Row]:
    """Time the `candidates` from `plan_timings`, and return a row for each, with vfi's first.

    `tick` is called after each timing.
    """
    start = problem.terminal_or_initial_values()
    assert candidates[0] == _HPI  # so that its policy is known when the others are compared with it
    hpi_policy = None
    rows: dict[Candidate, Row] = {}
    times: dict[Candidate, list[float]] = {candidate: [] for candidate in candidates}
    # Each round times everything once, so that a slow spell of the machine affects all alike.
    for _ in range(repeats):
        for candidate in candidates:
            result, seconds = _time_once(problem, candidate, start)
            times[candidate].append(seconds)
            if hpi_policy is None:
                hpi_policy = result.policy
            if candidate not in rows:
                rows[candidate] = _row_without_times(candidate, result, hpi_policy)
            tick()

    vfi_seconds = statistics.median(times[_VFI])
    for candidate, row in rows.items():
        row["seconds"] = statistics.median(times[candidate])
        row["seconds_min"] = min(times[candidate])
        row["seconds_max"] = max(times[candidate])
        row["speedup"] = vfi_seconds / row["seconds"]
    vfi_row = rows.pop(_VFI)
    return [vfi_row, *rows.values()]


def _time_once(
    problem: Problem, candidate: Candidate, start: Array | None
) -> tuple[FlatSolution, float]:
    """Return a solve's result and its seconds. A solve that had to compile is run again."""
    m = candidate.m or 1  # a placeholder for the algorithms other than opi
    while True:
        job = problem.job(start, name=candidate.name, m=m, keep_iterates=0)
        stopwatch = Stopwatch()
        with problem.readable_errors():
            result = ALGORITHMS[candidate.name].solve(job)
        seconds = stopwatch.read()
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if seconds["compile"] == 0:
            return result, seconds["solve"]


def _row_without_times(candidate: Candidate, result: FlatSolution, hpi_policy: Array) -> Row:
    """Return a row with its columns in order. Those that need all the repeats are still None."""
    return {
        "algorithm": candidate.name,
        "m": candidate.m,
        "seconds": None,
        "seconds_min": None,
        "seconds_max": None,
        "iterations": len(result.error_history),
        "policy_steps": result.policy_steps,
        "error_bound": result.error_bound,
        "speedup": None,
        "policy_agrees": np.array_equal(result.policy, hpi_policy),
        "converged": result.status == "converged",
    }

"""A solve as the commands run it: with a progress bar, and with a checkpoint now and then.

A *checkpoint* is the solution so far, saved as a result that is marked as not converged. A solve
that is killed can go on from it with `--resume`.
"""

import math
import os
import time
from collections.abc import Callable

from mdpcli.cli.terminal import UNKNOWN_SHARE, Terminal, UpdateProgress
from mdpcli.engine.runtime.interrupts import uninterrupted
from mdpcli.errors import InputError, MDPError
from mdpcli.problems.problem import Problem
from mdpcli.problems.running_time import warnings_before_solving
from mdpcli.reading.numbers import to_finite
from mdpcli.results.folder import Folder
from mdpcli.results.solution import Solution
from mdpcli.solving.running import solve_problem

# A rule of thumb: a minute's work is little to lose.
_DEFAULT_SECONDS_BETWEEN_CHECKPOINTS = 60
# A rule of thumb: nobody reads a progress bar any faster.
_MIN_SECONDS_BETWEEN_UPDATES = 0.1


def solve_with_progress(
    problem: Problem, terminal: Terminal, folder: Folder | None, resume: Solution | None = None
) -> Solution:
    """Solve the problem, going on from `resume` if that is given.

    Checkpoints go to `folder`. If it is None, none are saved.
    """
    checkpoints = _Checkpoints(folder, terminal)
    terminal.warnings(warnings_before_solving(problem))
    with terminal.progress("solving") as update:
        progress = _SolveProgress(problem, update)

        def after_step(
            steps: int, error_bound: float, solution_so_far: Callable[[], Solution]
        ) -> None:
            progress.show(steps, error_bound)
            checkpoints.save_if_due(solution_so_far)

        return solve_problem(problem, after_step, resume)


class _SolveProgress:
    """Turns a solve's steps and error bounds into updates of a progress bar."""

    def __init__(self, problem: Problem, update: UpdateProgress) -> None:
        self._tol = problem.config.algorithm.tol
        self._horizon = problem.config.model.horizon
        self._update = update
        self._largest_bound = 0.0  # the largest finite error bound so far
        self._last_update_time = time.monotonic()

    def show(self, steps: int, error_bound: float) -> None:
        """Update the bar, unless that was done a moment ago."""
        if error_bound < math.inf:
            self._largest_bound = max(self._largest_bound, error_bound)
        now = time.monotonic()
        if now - self._last_update_time <= _MIN_SECONDS_BETWEEN_UPDATES:
            return
        self._last_update_time = now

        if self._horizon:  # each step solves one date, from the last to the first
            self._update(f"solving date {self._horizon - steps:,}", steps / self._horizon)
        elif error_bound == math.inf:
            self._update(f"step {steps:,}", UNKNOWN_SHARE)
        else:
            text = f"step {steps:,}, error bound {error_bound:.1e}"
            self._update(text, self._share_done(error_bound))

    def _share_done(self, error_bound: float) -> float:
        """Return how far the bound has come from its largest value towards the tolerance.

        The scale is logarithmic, because the bound falls by about the same factor at each step.
        """
        if error_bound > self._tol:
            fall_so_far = math.log(self._largest_bound / error_bound)
            fall_needed = math.log(self._largest_bound / self._tol)
            return fall_so_far / fall_needed
        return 1.0


class _Checkpoints:
    """Saves a solve's checkpoints at regular intervals."""

    def __init__(self, folder: Folder | None, terminal: Terminal) -> None:
        self._folder = folder
        self._terminal = terminal
        self._interval_seconds = _seconds_between_checkpoints()
        self._last_save_time = time.monotonic()

    def save_if_due(self, solution_so_far: Callable[[], Solution]) -> None:
        seconds_since_save = time.monotonic() - self._last_save_time
        if self._folder is None or seconds_since_save <= self._interval_seconds:
            return
        try:
            # Ctrl-C could leave the folder's lock held, and the last save would then fail.
            with uninterrupted():
                solution_so_far().store(self._folder)
        except MDPError as error:  # the solve itself can go on
            self._terminal.warnings([f"no checkpoint was saved: {error}"])
        self._last_save_time = time.monotonic()


def _seconds_between_checkpoints() -> float:
    variable = "MDP_CHECKPOINT_SECONDS"
    try:
        return to_finite(os.environ.get(variable, _DEFAULT_SECONDS_BETWEEN_CHECKPOINTS))
    except ValueError as error:
        raise InputError(str(error), key=variable) from None

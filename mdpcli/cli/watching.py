"""A solve as the commands run it: with a progress bar, and saved now and then."""

import math
import os
import time
from collections.abc import Callable

from mdpcli.cli.terminal import Terminal
from mdpcli.errors import InputError, MDPError
from mdpcli.problems.footprint import size_warnings
from mdpcli.problems.problem import Problem
from mdpcli.reading.numbers import to_finite
from mdpcli.results.folder import Folder
from mdpcli.results.solution import Solution
from mdpcli.solving.running import solve_problem


def _seconds_between_saves() -> float:
    try:
        return to_finite(os.environ.get("MDP_CHECKPOINT_SECONDS", 60))
    except ValueError as error:
        raise InputError(str(error), "MDP_CHECKPOINT_SECONDS") from None


def solve_watched(
    problem: Problem, terminal: Terminal, folder: Folder | None, resume: Solution | None = None
) -> Solution:
    """Checkpoints go to `folder`, as results marked not converged."""
    tol, horizon = problem.config.algorithm.tol, problem.config.model.horizon
    interval, worst = _seconds_between_saves(), 0.0
    terminal.warnings(size_warnings(problem.config, problem.size))
    shown = saved = time.monotonic()

    with terminal.progress("solving") as update:

        def observe(steps: int, bound: float, so_far: Callable[[], Solution]) -> None:
            nonlocal worst, shown, saved
            worst, now = max(worst, bound if bound < math.inf else 0), time.monotonic()
            if now - shown > 0.1 and horizon:
                shown = now
                update(f"solving date {horizon - steps:,}", steps / horizon)
            elif now - shown > 0.1 and bound == math.inf:
                shown = now
                update(f"step {steps:,}", None)
            elif now - shown > 0.1:
                shown = now
                share = math.log(worst / bound) / math.log(worst / tol) if bound > tol else 1.0
                update(f"step {steps:,}, error bound {bound:.1e}", share)
            if folder and now - saved > interval:
                try:
                    so_far().store(folder)
                except MDPError as error:  # the solve itself can go on
                    terminal.warnings([f"no checkpoint was saved: {error}"])
                saved = time.monotonic()

        return solve_problem(problem, observe, resume)

"""Backward induction: `v_t = T_t v_(t+1)`, from the terminal values. Only rounding errs."""

import math
from functools import partial

import numpy as np

from mdpcli.engine.algorithms.bound import require_finite, step_rounding
from mdpcli.engine.algorithms.forms import FORMS
from mdpcli.engine.algorithms.job import FlatSolution, Job, Status
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.runtime import Array


def solve(job: Job, horizon: int, begun: FlatSolution | None = None) -> FlatSolution:
    """The job's start is the terminal value. Dates not reached yet have NaN values and a policy
    of -1; `begun` is such a result, to go on from."""
    terminal = job.start
    assert terminal is not None
    value = np.full((horizon + 1, len(terminal)), np.nan)
    value[horizon] = terminal
    policy = np.full((horizon, len(terminal)), -1)
    choice: Array | None = None
    history: list[float] = []
    if begun is not None:
        value, policy, choice = begun.value, begun.policy, begun.choice
        history = begun.error_history

    def result(status: Status) -> FlatSolution:
        assert choice is not None
        bound = max(history) if len(history) == horizon else math.inf
        return FlatSolution(value, policy, choice, status, bound, list(history))

    try:
        for date in reversed(range(horizon - len(history))):
            operator = job.operator.at_date(date)
            form = FORMS[job.form](operator)
            value[date], T_sigma = form.greedy(form.from_value(value[date + 1]), None)
            if choice is None:
                choice = np.zeros((horizon, *T_sigma.choice.shape), T_sigma.choice.dtype)
            choice[date], policy[date] = T_sigma.choice, operator.action_indices(T_sigma)
            moved = compare(value[date], value[date + 1])
            require_finite(*moved)
            inherited = operator.beta * history[-1] if history else 0.0
            scale = moved.scale + max(-moved.low, moved.high)
            history.append(inherited + step_rounding(operator, scale))
            if job.watcher and date:
                job.watcher(len(history), history[-1], partial(result, "running"))
    except KeyboardInterrupt:
        if not history:
            raise
        return result("interrupted")
    return result("converged")

"""Backward induction: `v_t = T_t v_(t+1)`, from the terminal values. Only rounding errs."""

import math
from functools import partial

import numpy as np

from mdpcli.engine.algorithms.forms import FORMS
from mdpcli.engine.algorithms.job import FlatSolution, Job, Status


def solve(
    job: Job, horizon: int, begun: FlatSolution | None = None, averaged: bool = False
) -> FlatSolution:
    """The job's start is the terminal value. Dates not reached yet have NaN values and a policy
    of -1; `begun` is such a solution, to go on from. If `averaged` over the IID shocks, only the
    values' means are kept, and the policy has no states."""
    terminal, shocks = job.start, job.operator.shocks
    assert terminal is not None
    criterion = job.criterion(job.operator, job.tol)
    value = np.full((horizon + 1, shocks.post_states if averaged else shocks.states), np.nan)
    value[horizon] = shocks.mean_over_draws(terminal) if averaged else terminal
    policy = np.full((horizon, 0 if averaged else shocks.states), -1)
    choice = policy if averaged else None
    history: list[float] = []
    if begun is not None:
        value, policy, choice = begun.value, begun.policy, begun.choice
        history = begun.error_history

    def solution(status: Status) -> FlatSolution:
        assert choice is not None
        bound = max(history) if len(history) == horizon else math.inf
        return FlatSolution(value, policy, choice, status, bound, list(history))

    try:
        for date in reversed(range(horizon - len(history))):
            T = job.operator.at_date(date)
            if averaged:
                value[date] = T.greedy_mean(shocks.without_draws.expect(value[date + 1]))
            else:
                form = FORMS[criterion.form(job.form)](T)
                value[date], T_sigma = form.greedy(form.from_value(value[date + 1]), None)
                if choice is None:
                    choice = np.zeros((horizon, *T_sigma.choice.shape), T_sigma.choice.dtype)
                choice[date], policy[date] = T_sigma.choice, T.action_indices(T_sigma)
            inherited = history[-1] if history else 0.0
            history.append(criterion.error_before(T, value[date], value[date + 1], inherited))
            if job.watcher and date:
                job.watcher(len(history), history[-1], partial(solution, "running"))
    except KeyboardInterrupt:
        if not history:
            raise
        return solution("interrupted")
    return solution("converged")

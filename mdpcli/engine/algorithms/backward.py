"""Backward induction: `v_t = T_t v_(t+1)`, from the terminal values.

`T_t` is the Bellman operator of date t. The method is exact, so the error bound covers only
rounding, as it builds up from date to date.
"""

import math
from functools import partial

import numpy as np

from mdpcli.engine.algorithms.criteria.discounted import BackwardStep
from mdpcli.engine.algorithms.forms import FORMS
from mdpcli.engine.algorithms.job import FlatSolution, Job, Status
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.derived import greedy_mean
from mdpcli.engine.runtime import Array

_UNSOLVED = -1  # the policy's entry at a date that has not been solved


def solve(
    job: Job, horizon: int, begun: FlatSolution | None = None, averaged: bool = False
) -> FlatSolution:
    """Solve every date, from the last to the first. The job's `start` is the terminal value.

    Ctrl-C returns the dates that are solved, with NaN values and a policy of -1 at the others.
    Pass such a solution as `begun` to go on from it. If `averaged`, only the values' means over the
    IID shocks are kept. No policy is then kept, so its array has the shape (horizon, 0).
    """
    induction = Induction(job, horizon, averaged)
    if begun is not None:
        induction.resume(begun)
    return run(induction, job)


def run(induction: "Induction", job: Job) -> FlatSolution:
    """Solve the dates that are left, and return those that are solved if Ctrl-C comes first."""
    history = induction.history
    try:
        for date in reversed(range(induction.horizon - len(history))):
            induction.solve_date(date)
            if job.watcher and date > 0:
                job.watcher(len(history), history[-1], partial(induction.solution, "running"))
    except KeyboardInterrupt:
        if not history:
            raise
        return induction.solution("interrupted")
    return induction.solution("converged")


class Induction:
    """The arrays that backward induction fills in, one date at a time."""

    def __init__(self, job: Job, horizon: int, averaged: bool) -> None:
        self._operator = job.operator
        self._criterion = job.criterion(job.operator, job.tol)
        self._form_class = FORMS[self._criterion.form(job.form)]
        self.horizon = horizon
        self._averaged = averaged

        shocks = job.operator.shocks
        terminal = job.start
        assert terminal is not None
        if averaged:
            terminal = shocks.mean_over_draws(terminal)  # the mean over the IID shocks
        self._value = np.full((horizon + 1, len(terminal)), np.nan)
        self._value[horizon] = terminal
        policy_length = 0 if averaged else shocks.states
        self._policy = np.full((horizon, policy_length), _UNSOLVED)
        # A *choice* is a policy in the operator's own terms: indices, savings or probabilities. The
        # first greedy step shows its shape and type. If `averaged`, it is as empty as the policy.
        self._choice = self._policy if averaged else None

        self.history: list[float] = []  # the error bound of each date solved, from the last date
        # The error bound at the date solved last: an array by state, or one number for all states.
        self._error: Array | float = 0.0

    def resume(self, begun: FlatSolution) -> None:
        """Take over the dates that an interrupted run has solved."""
        self._value = begun.value
        self._policy = begun.policy
        self._choice = begun.choice
        self.history = begun.error_history
        if self.history:
            self._error = self.history[-1]

    def solve_date(self, date: int) -> None:
        """Fill in one date from the next, and record its error bound."""
        T = self._operator.at_date(date)
        later_value = self._value[date + 1]
        shortfall = 0.0
        if self._averaged:
            self._value[date] = self._apply(T, later_value)
        else:
            (self._value[date], T_sigma), shortfall = self._step(T, later_value)
            if self._choice is None:
                shape = (self.horizon, *T_sigma.choice.shape)
                self._choice = np.zeros(shape, T_sigma.choice.dtype)
            self._choice[date] = T_sigma.choice
            self._policy[date] = T_sigma.action_indices

        step = BackwardStep(T, self._value[date], later_value, self._apply)
        error = self._criterion.backward_error(step, self._error) + shortfall
        self._error = error
        self.history.append(float(error.max()) if isinstance(error, np.ndarray) else error)

    def solution(self, status: Status) -> FlatSolution:
        """Return the dates solved so far. The bound is infinite until all of them are."""
        assert self._choice is not None
        is_complete = len(self.history) == self.horizon
        bound = max(self.history) if is_complete else math.inf
        history = list(self.history)
        return FlatSolution(
            value=self._value,
            policy=self._policy,
            choice=self._choice,
            status=status,
            error_bound=bound,
            error_history=history,
        )

    def _step(self, T: Operator, later_value: Array) -> tuple[Greedy, float]:
        """Return a date's values and policy, and how far they may fall short of the best."""
        return self._greedy(T, later_value), 0.0

    def _greedy(self, T: Operator, later_value: Array) -> Greedy:
        """Return a date's values and best policy, given the next date's values."""
        form = self._form_class(T)  # the form says which function of the values a step works on
        return form.greedy(form.from_value(later_value), previous=None)

    def _apply(self, T: Operator, later_value: Array) -> Array:
        """Return a date's values from the next date's. If `averaged`, both are means."""
        if self._averaged:
            # `later_value` is averaged over the IID shocks already, so only the others remain.
            continuation = self._operator.shocks.without_iid_shocks.expect(later_value)
            return greedy_mean(T, continuation)
        return self._greedy(T, later_value).value

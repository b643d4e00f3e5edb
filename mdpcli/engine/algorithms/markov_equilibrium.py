"""Solving a model whose decisions depend on expectations of its later decisions.

Each step back in time takes a greedy step at the current expectations, and then finds what is
expected of that step's policy a period earlier. Under a horizon that is exact. Without one, the
steps go on until they change nothing, which gives the limit of the finite-horizon economy.

In both, the job's operator reads the arrays in `program.expectations.values`, which are filled in
here. `formulas/expectations.py` explains the terms.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms import backward
from mdpcli.engine.algorithms.bound import Estimate, middle_of_band
from mdpcli.engine.algorithms.job import FlatSolution, Job, Status
from mdpcli.engine.algorithms.settling import Settling
from mdpcli.engine.formulas.payoffs import PairsTaken, Payoffs
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.operators.taste import TasteShocksOnAll
from mdpcli.engine.operators.vectors import compare
from mdpcli.engine.planner.log_sums import choice_probabilities, log_sums
from mdpcli.engine.planner.planned_operator import PlannedOperator
from mdpcli.engine.runtime import EPSILON, Array

# An iteration that stalls with changes below this share of the values has only rounding left.
_RELATIVE_ROUNDING = 1e3 * EPSILON


def _deciding_payoffs(program: Program) -> Payoffs:
    expectations = program.expectations
    return Payoffs(program, {name: expectations.payoffs[name] for name in expectations.deciding})


def solve_to_horizon(job: Job, program: Program, begun: FlatSolution | None = None) -> FlatSolution:
    """Solve every date by backward induction, going on from the dates that `begun` has solved."""
    induction = _Induction(job, program)
    if begun is not None:
        induction.resume(begun)
    return backward.run(induction, job)


class _Induction(backward.Induction):
    """Backward induction that carries the expectations beside the values."""

    def __init__(self, job: Job, program: Program) -> None:
        super().__init__(job, program.dates, averaged=False)
        self._payoffs = _deciding_payoffs(program)
        expectations = program.expectations
        self._expected = {name: expectations.values[name] for name in expectations.deciding}

    def resume(self, begun: FlatSolution) -> None:
        super().resume(begun)
        for name, by_date in self._expected.items():
            by_date[:] = begun.expectations[name]

    def solve_date(self, date: int) -> None:
        if date + 1 < self.horizon:  # at the last date they are 0
            assert self._choice is not None
            pairs = PairsTaken(self._choice[date + 1])
            for name, values in self._payoffs.expectations(pairs, date + 1).items():
                self._expected[name][date] = values
        super().solve_date(date)

    def solution(self, status: Status) -> FlatSolution:
        solution = super().solution(status)
        solution.expectations = dict(self._expected)
        solution.expectation_residual = 0.0
        return solution


class _Outcome(NamedTuple):
    """What a greedy step finds."""

    value: Array
    implied: dict[str, Array]  # what is expected of its policy, each shaped (post_states,)
    find_policy: Callable[[], PolicyOperator]


class _Step(NamedTuple):
    """A greedy step at given expectations."""

    estimate: Estimate  # of the value function, given those expectations
    find_policy: Callable[[], PolicyOperator]
    given: dict[str, Array]  # the expectations, each shaped (post_states,)
    implied: dict[str, Array]  # what is expected of the step's own policy
    residual: float  # the largest difference between those two


def solve(job: Job, program: Program) -> FlatSolution:
    """Step back from the job's start, or from 0, until the values and the expectations settle."""
    iteration = _Iteration(job, program)
    try:
        while True:
            status = iteration.step_back()
            if status != "running":
                return iteration.solution(status)
            if job.watcher:
                history = iteration.history
                job.watcher(len(history), history[-1], partial(iteration.solution, "running"))
    except KeyboardInterrupt:
        if not iteration.history:
            raise
        return iteration.solution("interrupted")


class _Iteration:
    """The economy with ever more periods left."""

    def __init__(self, job: Job, program: Program) -> None:
        self._job = job
        self._T = job.operator
        self._payoffs = _deciding_payoffs(program)
        expectations = program.expectations
        # The arrays that the formulas read.
        self._in_use = {name: expectations.values[name][0] for name in expectations.deciding}
        self._settling = Settling(program, job.operator.duration)
        self._last: _Step | None = None
        self.history: list[float] = []  # the error bound after each step

    def step_back(self) -> Status:
        """Take one step, and return whether the iteration is still `running`, or why it is not."""
        last = self._last
        if last is None:
            start = self._job.start
            value = np.zeros(self._T.shocks.states) if start is None else start
            given = {name: values.copy() for name, values in self._in_use.items()}
        else:
            # Extrapolating would save steps, but could lead to an equilibrium that the
            # finite-horizon economy only passes by.
            value = last.estimate.value
            given = last.implied
        if last is None or last.residual > 0:  # otherwise the last step's operator serves again
            self._use(given)
            self._T = self._job.operator.at_date(len(self.history))

        step = self._greedy_step(self._T, value, given)
        self._last = step
        self.history.append(step.estimate.bound)
        return self._status_after(step)

    def _use(self, expectations: dict[str, Array]) -> None:
        for name, values in expectations.items():
            self._in_use[name][:] = values

    def _greedy_step(self, T: Operator, value: Array, given: dict[str, Array]) -> _Step:
        h = T.continuation(value)
        new_value, implied, find_policy = self._without_policy(T, h) or self._with_policy(T, h)
        change = compare(new_value, value)
        if T.may_end:  # an ended process has a value and a change of 0
            change = change.with_zero()
        estimate = middle_of_band(T, new_value, change.scale, change)
        residual = max(abs(compare(implied[name], given[name]).largest_change) for name in given)
        return _Step(estimate, find_policy, given, implied, residual)

    def _with_policy(self, T: Operator, h: Array) -> _Outcome:
        value, T_sigma = T.greedy(h)
        last = self._last
        # Only a policy without taste shocks is ever exactly the same as the last.
        may_repeat = T_sigma.kind is PolicyKind.INDICES and last is not None and last.residual == 0
        if last and may_repeat and np.array_equal(T_sigma.choice, last.find_policy().choice):
            implied = last.implied
        else:
            implied = self._payoffs.expectations(PairsTaken(T_sigma.choice), date=0)
        return _Outcome(value, implied, lambda: T_sigma)

    def _without_policy(self, T: Operator, h: Array) -> _Outcome | None:
        """Take a step without forming a table of choice probabilities, if it would need one."""
        if not isinstance(T, TasteShocksOnAll) or not isinstance(T.plain, PlannedOperator):
            return None
        plain = T.plain
        payoffs = None if plain.program.is_plain else self._payoffs.on_mesh(date=0)
        if payoffs is None:
            return None
        value, means = log_sums(plain, h, T.scale, payoffs)
        if not (np.isfinite(value).all() and np.isfinite(means).all()):
            return None  # an ordinary step can say what is wrong

        def find_policy() -> PolicyOperator:
            return T.mixed_policy_operator(choice_probabilities(plain, h, T.scale))

        implied = dict(zip(self._in_use, map(T.shocks.expect, means), strict=True))
        return _Outcome(value, implied, find_policy)

    def _status_after(self, step: _Step) -> Status:
        tol = self._job.tol
        settling = self._settling
        value_change = step.estimate.half_width / self._T.duration
        settling.record(max(value_change, step.residual), step.residual, step.implied)
        is_accurate = max(step.estimate.bound, step.residual) <= tol
        # A small residual can leave a far larger error if it falls slowly, so go on while it does.
        if is_accurate and settling.distance_to_limit <= tol:
            return "converged"
        is_out_of_steps = len(self.history) >= self._job.max_iter
        if not (settling.has_stalled or is_out_of_steps):
            return "running"
        if not settling.has_stalled:
            return "max_iter"
        settling.refuse_growth()
        if is_accurate:
            return "converged"
        return "rounding" if self._has_only_rounding_left(step) else "cycling"

    def _has_only_rounding_left(self, step: _Step) -> bool:
        largest = max(np.abs(values).max() for values in step.implied.values())
        have_expectations_settled = step.residual <= max(
            self._job.tol, _RELATIVE_ROUNDING * largest
        )
        value_rounding = _RELATIVE_ROUNDING * np.abs(step.estimate.value).max()
        have_values_settled = step.estimate.half_width <= self._T.duration * value_rounding
        return bool(have_expectations_settled and have_values_settled)

    def solution(self, status: Status) -> FlatSolution:
        """Return the last step's values and policy, with the expectations that they rest on."""
        step = self._last
        assert step is not None
        self._use(step.given)  # Ctrl-C may have come after they were replaced
        T_sigma = step.find_policy()
        return FlatSolution(
            value=step.estimate.value + step.estimate.shift,
            policy=T_sigma.action_indices,
            choice=T_sigma.choice,
            status=status,
            error_bound=step.estimate.bound,
            error_history=list(self.history),
            expectations={name: values[None] for name, values in step.given.items()},
            expectation_residual=step.residual,
        )

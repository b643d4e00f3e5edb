"""Solving a model that uses `expect`: first the decisions, and then what is only reported.

`engine/formulas/expectations.py` explains the terms.
"""

from dataclasses import replace

import numpy as np

from mdpcli.engine.algorithms import markov_equilibrium, totals
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.formulas.payoffs import PairsTaken
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem


def solve_decisions(problem: Problem, job: Job, unfinished: FlatSolution | None) -> FlatSolution:
    """Solve a problem whose decisions depend on expectations, going on from `unfinished`."""
    foresight = problem.primitives.foresight
    assert foresight is not None
    has_horizon = bool(problem.config.model.horizon)
    values = foresight.zeros()
    if unfinished is not None:
        for name in problem.deciding_expectations:
            values[name][:] = unfinished.expectations[name]
    program = foresight.program_given(values, is_iterated=not has_horizon)
    job = job._replace(operator=problem.with_program(program).equation.T)
    if has_horizon:
        return markov_equilibrium.solve_to_horizon(job, program, unfinished)
    return markov_equilibrium.solve(job, program)


def with_reported_expectations(problem: Problem, flat: FlatSolution, tol: float) -> FlatSolution:
    """Return a solution with the expectations on which no decision depends, under its policy."""
    foresight = problem.primitives.foresight
    if foresight is None or not foresight.expectations.reported or flat.status == "interrupted":
        return flat
    values = foresight.zeros() | flat.expectations
    program = foresight.program_given(values)

    def pairs_at(date: int) -> PairsTaken:
        return PairsTaken(flat.choice[date], problem.dead_end_mask(date))

    residual = flat.expectation_residual or 0.0
    status = flat.status
    if problem.config.model.horizon:
        totals.fill_by_date(program, pairs_at)
    else:
        pairs = PairsTaken(flat.choice, problem.dead_end_mask(date=0))
        try:
            residual = max(residual, totals.fill_stationary(program, problem.operator, pairs, tol))
        except InputError:
            if status == "converged":
                raise
            # A total may diverge only because the policy is unfinished.
            for name in foresight.expectations.reported:
                values[name][:] = np.nan
        if status == "converged" and residual > tol:
            status = "rounding"
    return replace(flat, status=status, expectations=values, expectation_residual=residual)

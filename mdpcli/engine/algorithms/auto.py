"""The fastest route: policy iteration with evaluations only as exact as they need to be.

It iterates on the continuation value h, which is the expectation of v over the shocks. It starts a
fine grid from a coarser one, and evaluates policies roughly, often in single precision. Greedy
steps, and so the error bound, are always exact. If the bound stops falling, the evaluations tighten
until this is Howard's algorithm, which must end.

A *greedy step* applies the Bellman operator T, which takes h to `Th`, and finds the best policy.
`T_sigma` is a policy's operator. A step's *width* is `max(Th - h) - min(Th - h)`.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms import hpi
from mdpcli.engine.algorithms.bound import Overflow, bounds_of_compiled_rounds
from mdpcli.engine.algorithms.inexact_evaluation import InexactEvaluator
from mdpcli.engine.algorithms.iteration import Iterate, Iteration
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.algorithms.policy_improvement import can_improve
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.shortcuts import Coarsenable, CompiledOpi
from mdpcli.engine.operators.vectors import refine
from mdpcli.engine.runtime import Array
from mdpcli.errors import StateError

# The most greedy steps on a coarser grid. A start need not be exact, so this is a rule of thumb.
_MAX_COARSE_STEPS = 50
# The most rounds of compiled `opi` that are spent on a start. This is a rule of thumb too.
_MAX_COMPILED_ROUNDS = 40

# An unchanged policy says little if h has hardly improved. So a policy counts as settled only if
# the width has been divided by at least this since the previous step. It is a rule of thumb.
_MIN_NARROWING = 5


class _Start(NamedTuple):
    h: Array
    T_sigma: PolicyOperator | None = None  # the policy that led to h, if any did
    width: float = math.inf  # of the greedy step that found that policy


def solve(job: Job) -> FlatSolution:
    # `keep_iterates` asks for value functions, whereas we iterate on continuation values.
    if job.keep_iterates or not job.criterion(job.operator, job.tol).allows_inexact_evaluation:
        return hpi.solve(job)
    continuation_job = job._replace(form="continuation")
    try:
        with Iteration(continuation_job, evaluates_policies=True) as run:
            _iterate(continuation_job, run, must_settle_policy=True)
        return run.solution()
    except Overflow:
        # A shortcut can overflow where the values themselves do not, so try again without any.
        return hpi.solve(job)


def _iterate(job: Job, run: Iteration, must_settle_policy: bool) -> Array:
    """Alternate greedy steps and inexact evaluations until the run stops, and return the last h."""
    h, T_sigma, previous_width = _best_start(job, run)
    evaluator = InexactEvaluator(run)
    while True:
        Th, greedy = run.greedy(Iterate(h))
        width = run.residual.width
        is_done = run.is_accurate
        if is_done and must_settle_policy:
            has_narrowed = width <= previous_width / _MIN_NARROWING
            if T_sigma is None or not has_narrowed or can_improve(run, T_sigma, greedy, h, Th):
                is_done = False
        if run.should_stop(is_done):
            return Th.point  # the array of continuation values
        T_sigma = greedy
        previous_width = width
        h = evaluator.evaluate(T_sigma, h, Th.point)
        del Th  # free its arrays before the next greedy step allocates new ones


def _best_start(job: Job, run: Iteration) -> _Start:
    """Return the job's own start, or else the first shortcut that applies, or else zero."""
    T = job.operator
    if job.start is not None:
        return _Start(T.continuation(job.start))
    start = _start_from_coarser_grid(job)
    if start is None:
        start = _start_from_compiled_rounds(job, run)
    if start is None:
        start = _Start(np.zeros(T.shocks.post_states))
    return start


def _start_from_coarser_grid(job: Job) -> _Start | None:
    """Solve the problem on a part of its grid, if it has a fine one, and interpolate."""
    if not isinstance(job.operator, Coarsenable):
        return None
    coarser = job.operator.coarser()
    if coarser is None:
        return None
    coarser.operator.duration = job.operator.duration
    coarse_job = Job(
        coarser.operator, job.tol, _MAX_COARSE_STEPS, form=job.form, criterion=job.criterion
    )
    # The coarse problem may be refused where the fine one is not, as when a state cannot reach the
    # end on the coarse grid. There is then no start from it.
    with suppress(StateError):
        coarse_run = Iteration(coarse_job, evaluates_policies=True, is_final=False)
        coarse_h = _iterate(coarse_job, coarse_run, must_settle_policy=False)
        h = refine(coarse_h, coarser.grid, coarser.kept)  # interpolates between the kept points
        return _Start(h)
    return None


def _start_from_compiled_rounds(job: Job, run: Iteration) -> _Start | None:
    """Take rounds of `opi` in compiled code, if the operator can, and add them to the history."""
    T = job.operator
    max_rounds = min(_MAX_COMPILED_ROUNDS, job.max_iter - 1)  # the run needs one step to verify
    if not isinstance(T, CompiledOpi) or T.beta >= 1 or max_rounds == 0:
        return None
    target_width = job.tol * (1 - T.beta)
    compiled = T.compiled_opi(target_width, max_rounds)
    if compiled is None or len(compiled.rounds) == 0:
        return None
    run.history = bounds_of_compiled_rounds(T, compiled.rounds)
    run.evaluator.steps = compiled.policy_steps
    least_change, greatest_change, _ = compiled.rounds[-1]
    T_sigma = T.policy_operator(compiled.policy)
    return _Start(compiled.continuation, T_sigma, width=greatest_change - least_change)

"""The fastest route: policy iteration with evaluations only as exact as they need to be.

It iterates on the continuation value h, starts a fine grid from a coarser one, and corrects in
single precision. Greedy steps, and so the bound, are always exact. If the bound stops falling, the
evaluations tighten until this is Howard's algorithm, which must end.
"""

import math
from contextlib import suppress

import numpy as np

from mdpcli.engine.algorithms import hpi
from mdpcli.engine.algorithms.bound import Overflow, bounds_of
from mdpcli.engine.algorithms.iteration import Iterate, Iteration
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.algorithms.policy_improvement import can_improve
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import refine
from mdpcli.engine.runtime import Array
from mdpcli.errors import StateError

_STEPS_ON_A_COARSE_GRID = 50
_MOST_COMPILED_ROUNDS = 40
_MOST_PATIENT_IN_SINGLE_PRECISION = 1.00001e5  # periods
_FEWEST_PLAIN_STEPS, _MOST_PLAIN_STEPS = 3, 60
_COST_OF_THE_LOOP = 4e4  # nanoseconds of Python for each greedy step
_SETBACKS_ALLOWED = 8
_MOST_EFFORT = 0.5  # on plain steps, as a share of the work of a greedy step


def _patience(T: Operator, tangent: PolicyOperator) -> float:
    return 1 / (1 - tangent.beta) if tangent.beta < 1 else T.duration


class _InexactEvaluation:
    """Compares the residual with what the last evaluation should have left of it. If it is wider,
    the policy is what holds progress back, and a few plain steps will do. If not, GMRES pays."""

    def __init__(self, run: Iteration) -> None:
        self._run, self._best, self._setbacks = run, math.inf, 0
        self._expected, self._reduction, self._effort = 0.0, 1.0, _MOST_EFFORT

    def __call__(self, T_sigma: PolicyOperator, h: Array, Th: Array) -> Array:
        run, width = self._run, self._run.residual.width
        self._setbacks = 0 if width < 0.99 * self._best else self._setbacks + 1
        if (
            self._setbacks >= _SETBACKS_ALLOWED and not run.T.is_linear
        ):  # tangents can go in circles
            self._best = min(self._best, width)
            return run.T.continuation(run.criterion.evaluate(run.evaluator, T_sigma, h)[0])
        tangent = run.criterion.tangent(T_sigma, h)
        start = tangent, h, Th, run.residual
        if width > 1.5 * self._expected and self._setbacks < _SETBACKS_ALLOWED:
            h, left = run.evaluator.by_steps(*start, self._plain_steps(T_sigma, width))
            self._reduction = 1.0
        else:
            left = self._reduction = 0.1 if self._reduction == 1 else 0.01
            left *= 0.3 ** min(12, max(0, self._setbacks - _SETBACKS_ALLOWED))
            single = left > 1e-3 and _patience(run.T, tangent) <= _MOST_PATIENT_IN_SINGLE_PRECISION
            h = run.evaluator.by_gmres(*start, left, single, self._setbacks > 1)
        self._expected, self._best = left * width, min(self._best, width)
        return T_sigma.confined(h)

    def _plain_steps(self, T_sigma: PolicyOperator, width: float) -> int:
        """Fewer while their precision proves wasted."""
        is_wasted = width > 15 * self._expected > 0
        self._effort = min(_MOST_EFFORT, max(0.05, (0.7 if is_wasted else 1.5) * self._effort))
        steps = self._effort * (self._run.T.cost + _COST_OF_THE_LOOP) / T_sigma.step_cost
        return int(min(_MOST_PLAIN_STEPS, max(_FEWEST_PLAIN_STEPS, steps)))


def _best_start(job: Job, run: Iteration) -> tuple[Array, PolicyOperator | None, float]:
    """A continuation value; and the policy that led to it with its residual's width, if any did."""
    T = job.operator
    if job.start is None and (coarser := T.coarser()):
        coarse = Job(coarser.operator, job.tol, _STEPS_ON_A_COARSE_GRID, form=job.form)
        coarse = coarse._replace(criterion=job.criterion)
        coarser.operator.longest_duration = T.longest_duration
        with suppress(StateError):  # a coarse grid can have traps that the fine one has not
            h = _iterate(coarse, Iteration(coarse, evaluates=True, is_final=False), settles=False)
            return refine(h, coarser.grid, coarser.kept), None, math.inf
    most = min(_MOST_COMPILED_ROUNDS, job.max_iter - 1) if job.start is None and T.beta < 1 else 0
    if most and (begun := T.compiled_opi(job.tol * (1 - T.beta), most)) and len(begun.rounds):
        run.history, run.evaluator.steps = bounds_of(T, begun.rounds), begun.policy_steps
        low, high, _ = begun.rounds[-1]
        return begun.continuation, T.policy_operator(begun.policy), high - low
    h = np.zeros(T.shocks.post_states) if job.start is None else T.continuation(job.start)
    return h, None, math.inf


def _iterate(job: Job, run: Iteration, settles: bool = True) -> Array:
    (h, T_sigma, width), evaluate = _best_start(job, run), _InexactEvaluation(run)
    while True:
        Th, greedy = run.greedy(Iterate(h))
        is_done = run.is_accurate
        if is_done and settles:
            # An unchanged policy says little unless the values have moved much closer since.
            held = T_sigma if run.residual.width <= width / 5 else None
            is_done = held is not None and not can_improve(run, held, greedy, h, Th)
        if run.should_stop(is_done):
            return Th.point
        T_sigma, width = greedy, run.residual.width
        h = evaluate(T_sigma, h, Th.point)
        del Th  # free it before the next is made


def solve(job: Job) -> FlatSolution:
    # Continuation values are not value functions to show.
    if job.keep_iterates or not job.criterion(job.operator, job.tol).allows_inexact_evaluation:
        return hpi.solve(job)
    quick = job._replace(form="continuation")
    # A shortcut can overflow where the values themselves do not, so Howard has the last word.
    with suppress(Overflow):
        with Iteration(quick, evaluates=True) as run:
            _iterate(quick, run)
        return run.solution()
    return hpi.solve(job)

"""The fastest route: policy iteration with evaluations only as exact as they need to be.

It iterates on the outlook, starts a fine grid from a coarser one, and corrects in single
precision. Greedy steps, and so the bound, are always exact. If the bound stops falling, the
evaluations tighten until this is Howard's algorithm, which must end.
"""

import math
import os

import numpy as np

from mdpcli.algorithms import hpi
from mdpcli.algorithms.evaluation import Evaluator
from mdpcli.algorithms.forms import OutlookForm
from mdpcli.algorithms.job import Job, Result
from mdpcli.algorithms.loop import Iterate, Method, Step, iterate
from mdpcli.algorithms.stability import has_improved
from mdpcli.operators.rules import Rule
from mdpcli.operators.vectors import refine
from mdpcli.runtime import Array

_LOOSEST = float(os.environ.get("LO", 0.1))
_TIGHTEST = float(os.environ.get("TI", 0.01))
_STEPS_ON_A_COARSE_GRID = 50
_MOST_PATIENT_IN_SINGLE_PRECISION = 0.99999


class _InexactNewton(Method):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.form = OutlookForm(job.operator)
        self._evaluator = Evaluator()
        self._held: Rule | None = None
        self._last = self._best = math.inf
        self._setbacks = 0

    def settled(self, step: Step, accurate: bool) -> bool:
        if not accurate or self._held is None:
            return False
        return not has_improved(self.operator, step, self._held, step.origin.point)

    def advance(self, step: Step) -> Iterate:
        self._held = step.rule
        width = step.gap.high - step.gap.low
        self._setbacks = 0 if width < self._best else self._setbacks + 1
        # While the band closes slowly, the policy is the obstacle and precision would be wasted.
        reduction = (
            min(_LOOSEST, max(_TIGHTEST, width / self._last)) if step.number > 1 else _LOOSEST
        )
        reduction *= 0.3 ** min(12, max(0, self._setbacks - 3))
        self._last, self._best = width or math.inf, min(self._best, width)
        rough = reduction > 1e-3 and self.operator.beta <= _MOST_PATIENT_IN_SINGLE_PRECISION
        before = self._evaluator.steps
        outlook = self._evaluator.improve(
            step.rule, step.origin.point, step.image, step.gap, reduction, rough
        )
        if os.environ.get("DBG"):
            print(
                self.operator.shocks.points,
                step.number,
                f"{width:.2e} {reduction:.3f}",
                self._evaluator.steps - before,
                self._evaluator._block,
            )
        self.policy_steps = self._evaluator.steps
        return Iterate(outlook)


class _Coarse(_InexactNewton):
    """Finds a start for a finer grid, for which the policy need not be final."""

    outlook: Array

    def settled(self, step: Step, accurate: bool) -> bool:
        self.outlook = step.image
        return accurate


def _coarse_start(job: Job) -> Iterate:
    coarser = job.operator.coarser()
    if coarser is None:
        return Iterate(np.zeros(job.operator.shocks.positions))
    steps = {
        "max_iter": _STEPS_ON_A_COARSE_GRID,
        "tol": float(os.environ.get("CT", 1)) * job.settings.tol,
    }
    coarse_job = Job(coarser.operator, job.settings.model_copy(update=steps))
    method = _Coarse(coarse_job)
    if iterate(coarse_job, method, _coarse_start(coarse_job)).status == "interrupted":
        raise KeyboardInterrupt
    return Iterate(refine(method.outlook, coarser.grid, coarser.kept))


def solve(job: Job) -> Result:
    if job.settings.keep_iterates:  # outlooks are not value functions to show
        return hpi.solve(job)
    return iterate(job, _InexactNewton(job), _coarse_start(job) if job.start is None else None)

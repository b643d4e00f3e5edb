"""The fastest route: policy iteration with evaluations only as exact as they need to be.

It iterates on the outlook, starts a fine grid from a coarser one, and corrects in single
precision. Greedy steps, and so the bound, are always exact. If the bound stops falling, the
evaluations tighten until this is Howard's algorithm, which must end.
"""

import math

import numpy as np

from mdpcli.engine.algorithms import hpi
from mdpcli.engine.algorithms.forms import OutlookForm
from mdpcli.engine.algorithms.iteration import Iterate, Method, Step, bounds_of, iterate
from mdpcli.engine.algorithms.job import Job, Result
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.algorithms.policy_improvement import has_improved
from mdpcli.engine.operators.bellman import Coarser
from mdpcli.engine.operators.policy import Rule
from mdpcli.engine.operators.vectors import refine
from mdpcli.engine.runtime import Array

_STEPS_ON_A_COARSE_GRID = 50
_LONGEST_SPRINT = 40
_MOST_PATIENT_IN_SINGLE_PRECISION = 0.99999
_FEWEST_PLAIN_STEPS, _MOST_PLAIN_STEPS = 3, 60
_COST_OF_THE_LOOP = 4e4  # nanoseconds of Python for each greedy step
_SETBACKS_ALLOWED = 8
_MOST_EFFORT = 0.5  # on plain steps, as a share of the work of a greedy step


class _InexactNewton(Method):
    """Compares the band with what the last evaluation should have left of it. If it is wider,
    the policy is what holds progress back, and a few plain steps will do. If not, GMRES pays."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.form = OutlookForm(job.operator)
        self._job, self._evaluator = job, Evaluator()
        self._held: Rule | None = None
        self._last = self._best = math.inf  # widths of the band
        self._expected, self._reduction, self._effort = 0.0, 1.0, _MOST_EFFORT
        self._setbacks = 0

    def run(self) -> Result:
        """From the best start that the operator offers."""
        job, beta = self._job, self.operator.beta
        if job.start is not None:
            return iterate(job, self)
        if coarser := self.operator.coarser():
            return iterate(job, self, _from_coarser(job, coarser))
        rounds = min(_LONGEST_SPRINT, job.settings.max_iter - 1)
        sprint = self.operator.sprint(job.settings.tol * (1 - beta), rounds) if rounds else None
        if not sprint or not len(sprint.rounds):
            return iterate(job, self, Iterate(np.zeros(self.operator.shocks.positions)))
        self._held, self._last = (
            self.operator.rule(sprint.policy),
            sprint.rounds[-1, 1] - sprint.rounds[-1, 0],
        )
        self.policy_steps = self._evaluator.steps = sprint.policy_steps
        return iterate(job, self, Iterate(sprint.outlook), bounds_of(self.operator, sprint.rounds))

    def settled(self, step: Step, accurate: bool) -> bool:
        # An unchanged policy says little unless the values have moved much closer since.
        if not accurate or self._held is None or step.gap.width > self._last / 5:
            return False
        return not has_improved(self.operator, step, self._held, step.origin.point)

    def advance(self, step: Step) -> Iterate:
        self._held, width = step.rule, step.gap.width
        self._setbacks = 0 if width < 0.99 * self._best else self._setbacks + 1
        start = step.rule, step.origin.point, step.image, step.gap
        if width > 1.5 * self._expected and self._setbacks < _SETBACKS_ALLOWED:
            outlook, left = self._evaluator.nudge(*start, self._plain_steps(step))
            self._reduction = 1.0
        else:
            left = self._reduction = 0.1 if self._reduction == 1 else 0.01
            left *= 0.3 ** min(12, max(0, self._setbacks - _SETBACKS_ALLOWED))
            rough = left > 1e-3 and self.operator.beta <= _MOST_PATIENT_IN_SINGLE_PRECISION
            outlook = self._evaluator.improve(*start, left, rough, self._setbacks > 1)
        self._expected, self._last, self._best = left * width, width, min(self._best, width)
        self.policy_steps = self._evaluator.steps
        return Iterate(outlook)

    def _plain_steps(self, step: Step) -> int:
        """Fewer while their precision proves wasted."""
        is_wasted = step.gap.width > 15 * self._expected > 0
        self._effort = (
            max(0.05, 0.7 * self._effort) if is_wasted else min(_MOST_EFFORT, 1.5 * self._effort)
        )
        steps = self._effort * (self.operator.cost + _COST_OF_THE_LOOP) / step.rule.step_cost
        return int(min(_MOST_PLAIN_STEPS, max(_FEWEST_PLAIN_STEPS, steps)))


class _Coarse(_InexactNewton):
    """Finds a start for a finer grid, for which the policy need not be final."""

    is_final = False
    outlook: Array

    def settled(self, step: Step, accurate: bool) -> bool:
        self.outlook = step.image
        return accurate


def _from_coarser(job: Job, coarser: Coarser) -> Iterate:
    settings = job.settings.model_copy(update={"max_iter": _STEPS_ON_A_COARSE_GRID})
    method = _Coarse(Job(coarser.operator, settings))
    if method.run().status == "interrupted":
        raise KeyboardInterrupt
    return Iterate(refine(method.outlook, coarser.grid, coarser.kept))


def solve(job: Job) -> Result:
    if job.settings.keep_iterates:  # outlooks are not value functions to show
        return hpi.solve(job)
    return _InexactNewton(job).run()

"""How exactly `auto` evaluates each policy.

An evaluation moves the continuation value h towards the policy's own. Progress is judged by the
*width* of the next greedy step: the greatest change that it makes to h, minus the least.

Each evaluation predicts that width, as if the policy were to stay the same. If the width turns out
larger, the changing policy is what holds progress back, and a few plain policy steps will do. If
not, the linear solver GMRES is worth its cost. A *reduction* is the share of the width that an
evaluation leaves. A *setback* is a greedy step whose width is no better than the best so far.

The constants here are rules of thumb. They affect the speed, and never the truth of the bound.
"""

import math

from mdpcli.engine.algorithms.iteration import Iteration
from mdpcli.engine.algorithms.policy_evaluation import PolicyStep
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.runtime import Array

# A width must fall below this share of the best so far, or it is a setback.
_PROGRESS_RATIO = 0.99
# After this many setbacks in a row, plain steps are given up.
_MAX_SETBACKS = 8

# A width this many times the predicted one shows that the policy is what holds progress back.
_POLICY_LIMITED_RATIO = 1.5
# A width this many times the predicted one shows that the last steps' precision was wasted.
_WASTED_RATIO = 15

# The *effort* is the time spent on plain steps, as a share of the time of a greedy step.
_MIN_EFFORT = 0.05
_MAX_EFFORT = 0.5
# The effort is multiplied by this if the last steps' precision was wasted.
_EFFORT_CUT = 0.7
# The effort is multiplied by this otherwise.
_EFFORT_RISE = 1.5
# Whatever the effort, the number of plain steps in one evaluation stays in this range.
_MIN_PLAIN_STEPS = 3
_MAX_PLAIN_STEPS = 60
# The time that a greedy step spends in Python. It is in nanoseconds, like the operators' costs.
_PYTHON_COST_OF_A_GREEDY_STEP = 4e4

# The reduction that is asked of GMRES if the previous evaluation did not use it.
_FIRST_REDUCTION = 0.1
# The reduction that is asked of GMRES if the previous evaluation used it too.
_LATER_REDUCTION = 0.01
# Each setback beyond `_MAX_SETBACKS` multiplies the reduction by this.
_TIGHTENING = 0.3
# The most times that the reduction is multiplied in that way.
_MAX_TIGHTENINGS = 12

# Single precision has only seven digits, so it is used only for a reduction above this.
_MIN_REDUCTION_IN_SINGLE_PRECISION = 1e-3
# It also needs `1/(1 - beta)` to be at most this, which is just enough for a beta of 0.99999.
_MAX_DURATION_IN_SINGLE_PRECISION = 1.00001e5


class InexactEvaluator:
    """Evaluates the policies of one run, and learns from each greedy step how to treat the next."""

    def __init__(self, run: Iteration) -> None:
        self._run = run
        self._best_width = math.inf
        self._predicted_width = 0.0
        self._setback_count = 0
        self._effort = _MAX_EFFORT
        self._last_used_gmres = False

    def evaluate(self, T_sigma: PolicyOperator, h: Array, Th: Array) -> Array:
        """Return a better h, given the run's last greedy step, from h to Th under `T_sigma`."""
        run = self._run
        width = run.residual.width
        if width < _PROGRESS_RATIO * self._best_width:
            self._setback_count = 0
        else:
            self._setback_count += 1
        self._best_width = min(self._best_width, width)
        is_stuck = self._setback_count >= _MAX_SETBACKS

        # A nonlinear operator is corrected with its derivative, or *tangent*. That can go in
        # circles, so when progress is stuck the policy is evaluated exactly.
        if is_stuck and not run.T.is_linear:
            exact_value, _constant = run.criterion.evaluate(run.evaluator, T_sigma, h)
            return run.T.continuation(exact_value)

        tangent = run.criterion.tangent(T_sigma, h)
        step = PolicyStep(h, Th, run.residual)
        if width > _POLICY_LIMITED_RATIO * self._predicted_width and not is_stuck:
            steps = self._count_plain_steps(T_sigma, width)
            h, reduction = run.evaluator.correct_by_steps(tangent, step, steps)
            self._last_used_gmres = False
        else:
            h, reduction = self._correct_by_gmres(tangent, step)
            self._last_used_gmres = True
        self._predicted_width = reduction * width
        return T_sigma.clip_to_range(h)  # a tangent can overshoot the possible range of h

    def _count_plain_steps(self, T_sigma: PolicyOperator, width: float) -> int:
        """Update the effort, and return the number of plain steps that it pays for."""
        was_wasted = self._predicted_width > 0 and width > _WASTED_RATIO * self._predicted_width
        factor = _EFFORT_CUT if was_wasted else _EFFORT_RISE
        self._effort = min(_MAX_EFFORT, max(_MIN_EFFORT, factor * self._effort))
        greedy_cost = self._run.T.cost + _PYTHON_COST_OF_A_GREEDY_STEP
        steps = self._effort * greedy_cost / T_sigma.step_cost
        return int(min(_MAX_PLAIN_STEPS, max(_MIN_PLAIN_STEPS, steps)))

    def _correct_by_gmres(self, tangent: PolicyOperator, step: PolicyStep) -> tuple[Array, float]:
        """Return the corrected h, and the share of the residual that it should have left."""
        reduction = _LATER_REDUCTION if self._last_used_gmres else _FIRST_REDUCTION
        tightenings = min(_MAX_TIGHTENINGS, max(0, self._setback_count - _MAX_SETBACKS))
        reduction *= _TIGHTENING**tightenings

        duration = 1 / (1 - tangent.beta) if tangent.beta < 1 else self._run.T.duration
        allow_single = (
            reduction > _MIN_REDUCTION_IN_SINGLE_PRECISION
            and duration <= _MAX_DURATION_IN_SINGLE_PRECISION
        )
        h = self._run.evaluator.correct_by_gmres(
            tangent, step, reduction, allow_single=allow_single, verify=self._setback_count > 1
        )
        return h, reduction

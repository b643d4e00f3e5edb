"""The time that a solve will take, estimated before it starts.

The estimate is the operator's rough cost for one greedy step, times the steps that the algorithm
typically takes. It leaves out compiling, and may be wrong by a factor of three or so either way.
"""

import math

from mdpcli.engine.operators.taste import TasteShocksOnAll
from mdpcli.engine.runtime.threads import thread_count
from mdpcli.problems.footprint import size_warnings
from mdpcli.problems.problem import Problem

# A solve that takes longer than this many seconds is worth a warning.
SLOW_SECONDS = 30.0
# Methods that evaluate policies take about as long as this many greedy steps, evaluation included.
_STEPS_WITH_POLICY_EVALUATION = 25
# Python's time for a greedy step, however small the model, in nanoseconds.
_COST_OF_A_STEP = 1e5
_COST_OF_A_PAIR_IN_A_LOG_SUM = 3.0
_SECONDS_IN_A_MINUTE = 60
_SECONDS_IN_AN_HOUR = 3600


def seconds_needed(problem: Problem) -> float:
    """Return a rough estimate of the time to solve a problem that has been built."""
    T = problem.equation.T
    is_iterated = problem.deciding_expectations and not problem.config.model.horizon
    if is_iterated and isinstance(T, TasteShocksOnAll):  # its steps make no table of the pairs
        cost = _COST_OF_A_PAIR_IN_A_LOG_SUM * T.shocks.states * T.actions
    else:
        cost = T.cost
    step_cost = _COST_OF_A_STEP + (cost + T.shocks.cost) / thread_count()
    return 1e-9 * step_cost * _greedy_steps(problem)


def _greedy_steps(problem: Problem) -> float:
    horizon = problem.config.model.horizon
    if horizon:
        return horizon
    settings = problem.config.algorithm
    beta = problem.equation.T.beta
    steps: float = _STEPS_WITH_POLICY_EVALUATION
    if (settings.name == "vfi" or problem.deciding_expectations) and 0 < beta < 1:
        # Each step multiplies the error by at most beta. It is taken to start at about 1.
        steps = max(steps, math.log(settings.tol) / math.log(beta))
    return min(steps, settings.max_iter)


def in_words(seconds: float) -> str:
    """Return an estimated time with no more digits than it deserves, as in "about 3 minutes"."""
    if seconds < 1:
        return "under a second"
    amount, unit = seconds, "second"
    if seconds >= 2 * _SECONDS_IN_AN_HOUR:
        amount, unit = seconds / _SECONDS_IN_AN_HOUR, "hour"
    elif seconds >= 2 * _SECONDS_IN_A_MINUTE:
        amount, unit = seconds / _SECONDS_IN_A_MINUTE, "minute"
    rounded = float(f"{amount:.1g}")
    return f"about {rounded:,.0f} {unit}" if rounded == 1 else f"about {rounded:,.0f} {unit}s"


def speed_warnings(problem: Problem) -> list[str]:
    """Return a warning if the solve will be slow, with the cause if that is known."""
    seconds = seconds_needed(problem)
    if seconds <= SLOW_SECONDS:
        return []
    warning = f"solving may take {in_words(seconds)}"
    obstacle = problem.primitives.explain().obstacle
    if obstacle is None:
        return [f"{warning}; smaller grids would be quicker"]
    return [f"{warning}, because {obstacle}"]


def warnings_before_solving(problem: Problem) -> list[str]:
    """Return the warnings that a user may want to act on before the wait: of time and of size."""
    return speed_warnings(problem) + size_warnings(problem.config, problem.size)

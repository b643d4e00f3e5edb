"""The linear program: minimise the sum of v, subject to `v >= r + beta L h` for every pair.

For the average reward it minimises the gain g instead, with `g + v` on the left.

The continuation value `h = X v` has variables of its own, which keeps the constraints sparse. HiGHS
works to about 1e-7, so its answer is certified, and polished if need be, by Howard's steps.
"""

from typing import Any

import numpy as np

from mdpcli.engine.algorithms import hpi
from mdpcli.engine.algorithms.criteria.average import Average
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.runtime.interrupts import interruptibly
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, MDPError

MOST_PAIRS = 2_000_000
_BYTES_FOR_A_PAIR = 1200
_BYTES_FOR_AN_ENTRY = 200


def _interruptibly(**program: Any) -> Any:
    """HiGHS does not look for Ctrl-C, so wait for it from outside."""
    from scipy.optimize import linprog

    return interruptibly(lambda: linprog(**program))


def _with_gain(program: dict[str, Any]) -> dict[str, Any]:
    from scipy import sparse

    found = program | {"c": np.append(0 * program["c"], 1)}
    for name in program.keys() & {"A_ub", "A_eq"}:
        column = np.full((program[name].shape[0], 1), -1.0 if name == "A_ub" else 0.0)
        found[name] = sparse.hstack([program[name], sparse.csr_array(column)])
    return found


def solve(job: Job) -> FlatSolution:
    from scipy import sparse

    operator, shocks = job.operator, job.operator.shocks
    remedy, key = "use `auto`, or smaller grids", "algorithm.name"
    states, actions = operator.feasible_pairs(MOST_PAIRS)
    if len(states) > MOST_PAIRS:
        raise InputError(f"`lp` takes at most {MOST_PAIRS:,} feasible pairs; {remedy}", key)
    lottery = operator.lottery(states, actions)
    entries = len(lottery.targets) + shocks.post_states * shocks.rows
    size = _BYTES_FOR_A_PAIR * len(states) + _BYTES_FOR_AN_ENTRY * entries
    require_memory(size, "the linear program", remedy, key)

    own_value = sparse.eye_array(shocks.states, format="csr")[states]
    future = operator.beta * lottery.sparse(shocks.post_states)
    rewards = operator.rewards(states, actions)
    best_rewards = np.maximum.reduceat(rewards, np.searchsorted(states, np.arange(shocks.states)))
    unit = float(np.median(np.abs(best_rewards))) or 1.0
    if shocks.rows == 1:  # the continuation value is v itself
        program: dict[str, Any] = {"c": np.ones(shocks.states), "A_ub": future - own_value}
    else:
        program = {
            "c": np.concatenate([np.ones(shocks.states), np.zeros(shocks.post_states)]),
            "A_ub": sparse.hstack([-own_value, future]),
            "A_eq": sparse.hstack([shocks.matrix(), -sparse.eye_array(shocks.post_states)]),
            "b_eq": np.zeros(shocks.post_states),
        }
    if isinstance(job.criterion(operator, job.tol), Average):
        program = _with_gain(program)
    for method in ("highs-ipm", "highs-ds"):
        answer = _interruptibly(**program, b_ub=-rewards / unit, bounds=(None, None), method=method)
        if answer.success:
            return hpi.solve(job._replace(start=unit * answer.x[: shocks.states]))
    raise MDPError(f"HiGHS could not solve the linear program ({answer.message}); use `auto`")

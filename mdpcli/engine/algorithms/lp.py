"""The linear program: minimise the sum of v, subject to `v >= r + beta L h` for every pair.

A *pair* is a state with a feasible action. L, the *lottery*, holds each pair's probabilities of the
post-decision states, which are where actions lead before the shocks are drawn. The continuation
value `h = X v` is the expectation of v over the shocks, and X is `shocks.matrix()`. h has variables
of its own in the program, which keeps the constraints sparse.

For the long-run average reward g, the *gain*, the program minimises g with `g + v` on the left.

The solver, HiGHS, works to about 1e-7. So its answer is certified, and polished if need be, by
Howard's policy iteration.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.algorithms import hpi
from mdpcli.engine.algorithms.criteria.average import Average
from mdpcli.engine.algorithms.job import FlatSolution, Job
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.operators.derived import feasible_pairs
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.interrupts import interruptibly
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import MDPError, SizeError

# A rule of thumb for the largest program that is worth the wait.
_MAX_PAIRS = 2_000_000
# The rough memory that HiGHS takes for each pair's constraint.
_BYTES_PER_PAIR = 1200
# The rough memory that it takes for each nonzero coefficient.
_BYTES_PER_ENTRY = 200

_KEY = "algorithm.name"  # the setting that error messages blame
_REMEDY = "use `auto`, or smaller grids"


class _Program(NamedTuple):
    """Minimise `c x`, subject to `A_ub x <= b_ub` and `A_eq x = b_eq`, in the names of `linprog`.

    The matrices are SciPy's sparse arrays. The vector x begins with v.
    """

    c: Array
    A_ub: Any
    b_ub: Array
    A_eq: Any = None
    b_eq: Array | None = None


def solve(job: Job) -> FlatSolution:
    T = job.operator
    states, actions, lottery = _list_pairs(T)
    rewards = T.rewards(states, actions)
    reward_scale = _typical_reward(T, states, rewards)  # HiGHS's tolerances suit numbers near 1
    program = _discounted_program(T, states, rewards / reward_scale, lottery)
    if isinstance(job.criterion(T, job.tol), Average):
        program = _add_gain(program)
    x = _run_highs(program)
    value = reward_scale * x[: T.shocks.states]
    return hpi.solve(job._replace(start=value))


def _list_pairs(T: Operator) -> tuple[Array, Array, Lottery]:
    """Return every pair's state, action and row of L, unless the program would be too large."""
    states, actions = feasible_pairs(T, _MAX_PAIRS)  # it stops listing once it has more than that
    if len(states) > _MAX_PAIRS:
        raise SizeError(f"`lp` takes at most {_MAX_PAIRS:,} feasible pairs; {_REMEDY}", _KEY)
    lottery = T.lottery(states, actions)
    entries = len(lottery.targets) + T.shocks.post_states * T.shocks.rows
    size = _BYTES_PER_PAIR * len(states) + _BYTES_PER_ENTRY * entries
    require_memory(size, "the linear program", _REMEDY, _KEY)
    return states, actions, lottery


def _typical_reward(T: Operator, states: Array, rewards: Array) -> float:
    """Return the median size of the states' best rewards, or 1 if that is zero."""
    # The pairs are sorted by state, so each state's rewards are one run of the array.
    first_pairs = np.searchsorted(states, np.arange(T.shocks.states))
    best_rewards = np.maximum.reduceat(rewards, first_pairs)
    median_size = float(np.median(np.abs(best_rewards)))
    return median_size if median_size != 0 else 1.0


def _discounted_program(T: Operator, states: Array, rewards: Array, lottery: Lottery) -> _Program:
    """Return the program in `x = (v, h)`, with a row `beta L h - v <= -r` for each pair."""
    from scipy import sparse

    shocks = T.shocks
    # Multiplying v by this matrix gives the value of each pair's state.
    value_of_pair = sparse.eye_array(shocks.states, format="csr")[states]
    future = T.beta * lottery.sparse(shocks.post_states)
    if shocks.rows == 1:  # without shocks, h is v itself
        return _Program(c=np.ones(shocks.states), A_ub=future - value_of_pair, b_ub=-rewards)
    return _Program(
        c=np.concatenate([np.ones(shocks.states), np.zeros(shocks.post_states)]),
        A_ub=sparse.hstack([-value_of_pair, future]),
        b_ub=-rewards,
        A_eq=sparse.hstack([shocks.matrix(), -sparse.eye_array(shocks.post_states)]),
        b_eq=np.zeros(shocks.post_states),
    )


def _add_gain(program: _Program) -> _Program:
    """Return the program with the gain as a last variable, and as all that is minimised."""
    costs = np.append(np.zeros(len(program.c)), 1)
    program = program._replace(c=costs, A_ub=_append_column(program.A_ub, entry=-1.0))
    if program.A_eq is not None:
        program = program._replace(A_eq=_append_column(program.A_eq, entry=0.0))
    return program


def _append_column(matrix: Any, entry: float) -> Any:
    from scipy import sparse

    column = np.full((matrix.shape[0], 1), entry)
    return sparse.hstack([matrix, sparse.csr_array(column)])


def _run_highs(program: _Program) -> Array:
    """Return the best x, by the interior-point method, or if that fails by the dual simplex."""
    from scipy.optimize import linprog

    unbounded = (None, None)  # by default, `linprog` would keep every variable at 0 or more
    for method in ("highs-ipm", "highs-ds"):
        call = partial(linprog, **program._asdict(), bounds=unbounded, method=method)
        result = interruptibly(call)  # HiGHS does not look for Ctrl-C
        if result.success:
            return np.asarray(result.x)
    raise MDPError(f"HiGHS could not solve the linear program ({result.message}); use `auto`")

"""Solving the linear equation `e = b + A e`, where A is one discounted step of a policy.

In `policy_evaluation.py`, b is the residual of a guess and e is the *correction* to that guess.
Both have shape (post_states,). Unless the process may end, e is found only up to a constant.

The usual method is the iterative solver GMRES. It is given the equation for a *block* of k steps,
which has the same solution:

    e = (b + A b + ... + A^(k-1) b) + A^k e

A longer block costs more, but GMRES needs fewer iterations because A^k is smaller. So the block
length k is adapted to the problem. If GMRES is slow even so, we try to factorise the equation and
solve it directly.

The *relative residual* is the size of `b + A e - e` as a share of the size of b. `rtol` is the
relative residual to aim for.
"""

from functools import partial

import numpy as np

from mdpcli.engine.algorithms.factorisation import DirectSolver, factorise
from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import blend
from mdpcli.engine.runtime import Array

# These constants are rules of thumb. They affect speed, and callers check the residual anyway.

# The most iterations in one cycle of GMRES, which keeps a vector in memory for each.
_GMRES_DEPTH = 8
# The same for a large problem, to save memory.
_GMRES_DEPTH_WHEN_LARGE = 6
# A problem is large if it has at least this many post-decision states.
_MIN_LARGE_SIZE = 2e6

# Every block has at least this many steps.
_MIN_BLOCK_LENGTH = 2
# The very first block has at least this many steps.
_MIN_FIRST_BLOCK_LENGTH = 4
# A block that takes less time than this is padded with more steps, or GMRES's own work would
# dominate.
_MIN_BLOCK_NANOSECONDS = 8e3
# That padding stops at this many steps.
_MAX_PADDED_BLOCK_LENGTH = 16

# GMRES has stalled if a cycle misses `rtol` and leaves a relative residual above this.
_STALLED_RESIDUAL = 0.01
# We give up once a block has more than this many times `1/(1 - beta)` steps. A^k is then about
# exp(-40), which is less than rounding, so a longer block cannot help.
_MAX_BLOCK_DURATIONS = 40
# Without a discount A^k need not shrink, so we give up after this many steps on one correction.
_MAX_UNDISCOUNTED_STEPS = 30_000
# A correction that takes more steps than this is slow enough for a factorisation to be tried.
_MAX_STEPS_BEFORE_FACTORISING = 1500


class CorrectionSolver:
    """Finds corrections, and keeps the block length and any factorisation between them."""

    def __init__(self) -> None:
        self.steps = 0  # the policy steps taken by the latest call of `solve`
        self._block_length = 0  # 0 until the first correction
        self._gmres: Gmres | None = None
        self._gmres_dtype: type | None = None
        self._has_tried_factorising = False
        self._direct_solver: DirectSolver | None = None
        self._factorised_policy: PolicyOperator | None = None

    def solve(self, T_sigma: PolicyOperator, b: Array, rtol: float) -> Array:
        """Return the solution of `e = b + A e`, in b's precision.

        The result is a sum of parts. Each part corrects the residual that the earlier parts left.
        """
        dtype = b.dtype.type
        self.steps = 0
        if self._block_length == 0:
            self._block_length = max(_min_block_length(T_sigma), _MIN_FIRST_BLOCK_LENGTH)

        total = None
        while True:
            if self._should_factorise(T_sigma):
                self._factorise(T_sigma)
            if self._direct_solver is not None:
                part = self._direct_solver(b.astype(np.float64)).astype(dtype)
                if not T_sigma.dynamics.may_end:
                    # The correction is needed only up to a constant, and a large one costs digits.
                    part -= np.median(part)
                relative_residual = 0.0
            else:
                part, relative_residual = self._run_gmres(T_sigma, b, rtol)
            total = part if total is None else blend(total, 1.0, part, dtype=dtype)  # total + part

            needs_more = relative_residual > rtol  # false for a NaN, which no more parts would mend
            if not needs_more or self._is_futile(T_sigma):
                return total

            # The next part has `b + A part - part` as its b. That is smaller, so `rtol` can rise.
            stepped = T_sigma.iterate(part, b, steps=1)
            b = blend(stepped, -1.0, part, dtype=dtype)
            rtol /= relative_residual

    def change_method(self, T_sigma: PolicyOperator) -> None:
        """Prepare to solve in another way, after a correction that did not shrink the residual."""
        # If the block length is a multiple of the chain's period, the periodic part of the residual
        # cancels over a block, and GMRES misses it. So change the length.
        self._block_length += 1
        if not self._has_tried_factorising:
            self._factorise(T_sigma)

    def _run_gmres(self, T_sigma: PolicyOperator, b: Array, rtol: float) -> tuple[Array, float]:
        """Run one cycle of GMRES, and return its correction and its relative residual."""
        dtype = b.dtype.type
        if self._gmres is None or self._gmres_dtype is not dtype:
            depth = _GMRES_DEPTH if len(b) < _MIN_LARGE_SIZE else _GMRES_DEPTH_WHEN_LARGE
            ignores_constants = not T_sigma.dynamics.may_end
            self._gmres = Gmres(len(b), depth, dtype, ignores_constants)
            self._gmres_dtype = dtype

        k = self._block_length
        block_b = T_sigma.iterate(b, b, steps=k - 1)  # b + A b + ... + A^(k-1) b
        apply_block = partial(T_sigma.iterate, base=None, steps=k)  # multiplies by A^k
        correction, relative_residual, iterations = self._gmres.cycle(apply_block, block_b, rtol)
        self.steps += (k - 1) + k * iterations

        has_missed_rtol = relative_residual > rtol
        if has_missed_rtol and relative_residual > _STALLED_RESIDUAL:
            # Doubling k squares A^k, which makes the next cycle's equation easier.
            self._block_length = 2 * k
        elif not has_missed_rtol and iterations == 1:
            # One iteration was enough, so a shorter block might have done.
            self._block_length = max(_min_block_length(T_sigma), k * 2 // 3)
        return correction, relative_residual

    def _is_futile(self, T_sigma: PolicyOperator) -> bool:
        """Return whether more work on one correction is unlikely to improve it."""
        if T_sigma.beta == 1:
            return self.steps > _MAX_UNDISCOUNTED_STEPS
        return self._block_length * (1 - T_sigma.beta) > _MAX_BLOCK_DURATIONS

    def _should_factorise(self, T_sigma: PolicyOperator) -> bool:
        """Return whether to factorise this policy's equation.

        The first try comes when GMRES proves slow. While tries succeed, each new policy gets one.
        """
        if self._direct_solver is not None:
            return self._factorised_policy is not T_sigma
        return not self._has_tried_factorising and self.steps > _MAX_STEPS_BEFORE_FACTORISING

    def _factorise(self, T_sigma: PolicyOperator) -> None:
        self._has_tried_factorising = True
        self._direct_solver = factorise(T_sigma)
        self._factorised_policy = None if self._direct_solver is None else T_sigma


def _min_block_length(T_sigma: PolicyOperator) -> int:
    """Return the fewest steps that a block of this policy should have."""
    padded_length = min(_MAX_PADDED_BLOCK_LENGTH, _MIN_BLOCK_NANOSECONDS / T_sigma.step_cost)
    return max(_MIN_BLOCK_LENGTH, int(padded_length))

"""Policy evaluation: the lifetime value of a policy, without a dense solve.

The policy's continuation value h, a vector over the post-decision states, solves `h = c + A h`.
Here c is the expected reward, and A is one discounted step of the policy. Given a guess at h with
the *residual* `b = c + A h - h`, its error is the *correction* e that solves `e = b + A e`.

We find corrections, up to a constant, by the iterative linear solver GMRES. Each of its products
applies A^k, which is a *block* of k steps. Long blocks make GMRES's own work a small share of the
total. They also help it converge, since A^k shrinks as k grows, so k is doubled when GMRES stalls.
If that takes too long, `factorisation` may offer a direct solver. A *reduction* is the share of the
residual that a correction should leave.

For the policy's operator `T_sigma`, `follow(h, n)` repeats `h <- c + A h` n times,
`iterate(e, b, n)` repeats `e <- b + A e`, and `value(h)` gives the values by state.

`compare(new, old)` returns a `Comparison`. Its `width` and `middle` describe the range of
`new - old`. Its other figures describe `new`: `least` and `most` are the extremes, `scale` is
max |new|, and `level` is the point of that range nearest to 0.

`blend(x, weight, y, shift, scale)` is `(x + weight * y + shift) * scale`, in one pass.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.bound import OTHER_ROUNDINGS, require_finite
from mdpcli.engine.algorithms.factorisation import DirectSolver, factorise
from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, blend, compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import MDPError

# Keeps the size of a residual from being zero, so that it can be divided by.
_TINY = 1e-290

# The other constants are rules of thumb. The residual is checked whatever they are.

# The most products in one cycle of GMRES, which keeps a vector in memory for each.
_GMRES_DEPTH = 8
# The same for a large problem, to save memory.
_GMRES_DEPTH_WHEN_LARGE = 6
# A problem is large if it has at least this many post-decision states.
_MIN_LARGE_SIZE = 2e6

# A block should cost at least this many nanoseconds, or GMRES's own work would dominate.
_MIN_BLOCK_COST = 8e3
# However costly a step is, a block has at least this many steps.
_SHORTEST_BLOCK_FOR_DEAR_STEPS = 2
# However cheap a step is, a block may be as short as this.
_SHORTEST_BLOCK_FOR_CHEAP_STEPS = 16
# The first block of a solve has at least this many steps.
_MIN_FIRST_BLOCK = 4
# GMRES has stalled if a cycle misses its target and leaves more than this share of the residual.
_STALLED_REDUCTION = 0.01
# Blocks need not exceed this many times `1/(1 - beta)` steps. By then A^k is about exp(-40), which
# is less than rounding.
_MAX_BLOCK_DURATIONS = 40
# Without a discount A^k need not shrink, so one correction gets at most this many steps.
_MAX_UNDISCOUNTED_STEPS = 30_000
# A correction that takes more steps than this is slow enough for a factorisation to be tried.
_MAX_STEPS_BEFORE_FACTORISING = 1500
# A residual is scaled to a width of 2. A correction that leaves it wider than this has failed.
_UNSHRUNK_WIDTH = 1.8

# An evaluation gives up after this many corrections in a row that fail to halve the residual.
_MAX_STALLS = 20
# The smallest reduction that `evaluate` asks of one correction.
_FINEST_REDUCTION = 1e-8
# The largest reduction that it asks of one correction.
_COARSEST_REDUCTION = 0.1
# `solve_linear` stops once the residual is this share of what it was at first.
_LINEAR_TOLERANCE = 1e-9
# It also stops after this many corrections.
_MAX_LINEAR_CORRECTIONS = 20


class PolicyStep(NamedTuple):
    """One step of a policy from a guess at its continuation value."""

    before: Array
    after: Array
    residual: Comparison  # `compare(after, before)`


class Evaluation(NamedTuple):
    """A policy's value, as an array `value` plus a constant `level`."""

    value: Array  # (states,)
    level: float
    is_exact: bool  # whether the residual got down to rounding


def lifetime_value(T_sigma: PolicyOperator) -> Array:
    """Return the value of following a policy for ever, from each state, to full precision."""
    evaluation = Evaluator().evaluate(T_sigma, np.zeros(T_sigma.shocks.post_states))
    require_finite(evaluation.level)
    if not evaluation.is_exact:
        raise MDPError("this policy's value cannot be found to full precision; try a lower beta")
    return evaluation.value + evaluation.level


class Evaluator:
    """Evaluates the policies of one solve, and learns the block length from one to the next."""

    def __init__(self) -> None:
        self.steps = 0  # the policy steps taken so far
        self._block = 0  # the block length; 0 until the first use of GMRES
        self._gmres: Gmres | None = None
        self._gmres_dtype: type | None = None
        self._has_tried_factorising = False
        self._direct_solver: DirectSolver | None = None
        self._factorised_policy: PolicyOperator | None = None

    def evaluate(
        self, T_sigma: PolicyOperator, h: Array, max_stalls: int = _MAX_STALLS
    ) -> Evaluation:
        """Return the policy's value, by correcting a guess h until only rounding is left.

        Where the policy's steps are not linear, this is Newton's method.
        """
        # A step rounds once for each term of its expectations, and a few times for the reward.
        roundings = T_sigma.shocks.terms + T_sigma.dynamics.outcomes + OTHER_ROUNDINGS
        best_size = math.inf
        stalls = 0
        while True:
            stepped = T_sigma.follow(h, steps=1)
            self.steps += 1
            residual = _range_to_correct(T_sigma, compare(stepped, h))
            size = residual.width / 2
            stalls = 0 if size < best_size / 2 else stalls + 1
            best_size = min(best_size, size)

            # While each correction halves the residual, aim for the error of two roundings. Once
            # one does not, accept the error of all the roundings in a step.
            one_rounding = EPSILON * (residual.scale + abs(residual.middle)) + _TINY
            step_rounding = one_rounding * roundings
            target = step_rounding if stalls > 0 else 2 * one_rounding
            # A large constant in h inflates those targets, so a correction must remove it first.
            spread = residual.most - residual.least
            is_centred = abs(residual.level) <= spread + 2 * abs(residual.middle)
            if (is_centred and size <= target) or stalls > max_stalls:
                level = _level_from(T_sigma, residual)
                return Evaluation(T_sigma.value(h), level, is_exact=size <= step_rounding)

            # Ask for the reduction that would leave about one rounding.
            reduction = one_rounding / (size + one_rounding)
            reduction = min(_COARSEST_REDUCTION, max(_FINEST_REDUCTION, reduction))
            tangent = T_sigma.tangent(h)  # the derivative at h; a linear `T_sigma` returns itself
            if tangent is not T_sigma:
                # Far from the solution a linear approximation is poor, so solve it only roughly.
                relative_size = size / (spread + one_rounding)
                reduction = max(reduction, min(_COARSEST_REDUCTION, relative_size))
            step = PolicyStep(h, stepped, residual)
            h = self.correct_by_gmres(tangent, step, reduction, verify=stalls > 0)
            # A linear approximation can overshoot the possible range of h.
            h = T_sigma.clip_to_range(h)

    def solve_linear(self, exact: PolicyOperator, nearby: PolicyOperator, b: Array) -> Array:
        """Solve `e = b + A e` to about nine digits, where A is the step of `exact`.

        Corrections use the step of `nearby`, which is close to A and may be better conditioned.
        """
        e = np.zeros(len(b))
        stepped = b
        residual = _range_to_correct(exact, compare(stepped, e))
        target_width = _LINEAR_TOLERANCE * residual.width
        for _ in range(_MAX_LINEAR_CORRECTIONS):
            if residual.width <= target_width:
                break
            e = self.correct_by_gmres(nearby, PolicyStep(e, stepped, residual), _LINEAR_TOLERANCE)
            stepped = exact.iterate(e, b, steps=1)
            residual = _range_to_correct(exact, compare(stepped, e))
        return e

    def correct_by_steps(
        self, T_sigma: PolicyOperator, step: PolicyStep, count: int
    ) -> tuple[Array, float]:
        """Move h towards the policy's own, up to a constant, by `count` plain steps.

        Return the new h, and the share of the residual that is left.
        """
        scaled = _ScaledResidual(T_sigma, step, T_sigma.cheapest_dtype)
        previous, correction = T_sigma.last_two(scaled.array, scaled.array, count)
        self.steps += count
        residual_left = _range_to_correct(T_sigma, compare(correction, previous))
        share_left = residual_left.width / 2  # the scaled residual began with a width of 2
        return scaled.apply(correction), share_left

    def correct_by_gmres(
        self,
        T_sigma: PolicyOperator,
        step: PolicyStep,
        reduction: float,
        allow_single: bool = False,
        verify: bool = False,
    ) -> Array:
        """Return h moved towards the policy's own, up to a constant.

        About `reduction` of the residual is left. `allow_single` allows single precision. `verify`
        checks that the residual did shrink, and tries once more if not.
        """
        dtype = T_sigma.cheapest_dtype if allow_single else np.float64
        scaled = _ScaledResidual(T_sigma, step, dtype)
        correction = self._find_correction(T_sigma, scaled.array, reduction)
        if verify:
            stepped = T_sigma.iterate(correction, scaled.array, steps=1)
            residual_left = _range_to_correct(T_sigma, compare(stepped, correction))
            if residual_left.width > _UNSHRUNK_WIDTH:
                # If the block length is a multiple of the chain's period, the periodic part of the
                # residual cancels over a block, and GMRES misses it. So change the length.
                self._block += 1
                if not self._has_tried_factorising:
                    self._factorise(T_sigma)
                correction = self._find_correction(T_sigma, scaled.array, reduction)
        return scaled.apply(correction)

    def _find_correction(self, T_sigma: PolicyOperator, b: Array, reduction: float) -> Array:
        """Solve `e = b + A e` in b's precision.

        The result is a sum of parts. Each part corrects the residual that the earlier parts left.
        """
        dtype = b.dtype.type
        first_step = self.steps
        shortest_block = _shortest_block(T_sigma)
        if self._block == 0:
            self._block = max(shortest_block, _MIN_FIRST_BLOCK)

        total = None
        while True:
            if self._should_factorise(T_sigma, self.steps - first_step):
                self._factorise(T_sigma)
            if self._direct_solver is not None:
                part = self._direct_solver(b.astype(np.float64)).astype(dtype)
                if not T_sigma.dynamics.may_end:
                    # The correction is needed only up to a constant, and a large one costs digits.
                    part -= np.median(part)
                share_left = 0.0
            else:
                part, share_left = self._run_gmres(T_sigma, b, reduction, shortest_block)
            total = part if total is None else blend(total, 1.0, part, dtype=dtype)

            needs_more = share_left > reduction  # false for a NaN, which no more parts would mend
            if not needs_more or self._is_futile(T_sigma, self.steps - first_step):
                return total
            stepped = T_sigma.iterate(part, b, steps=1)
            b = blend(stepped, -1.0, part, dtype=dtype)  # the residual that is left
            reduction /= share_left

    def _run_gmres(
        self, T_sigma: PolicyOperator, b: Array, reduction: float, shortest_block: int
    ) -> tuple[Array, float]:
        """Run one cycle of GMRES, and adapt the block length to how it went.

        Return the correction, and the share of the residual that is left.
        """
        dtype = b.dtype.type
        if self._gmres is None or self._gmres_dtype is not dtype:
            depth = _GMRES_DEPTH if len(b) < _MIN_LARGE_SIZE else _GMRES_DEPTH_WHEN_LARGE
            ignores_constants = not T_sigma.dynamics.may_end
            self._gmres = Gmres(len(b), depth, dtype, ignores_constants)
            self._gmres_dtype = dtype

        # Over a block of k steps, the equation is `e = (b + A b + ... + A^(k-1) b) + A^k e`.
        block = self._block
        block_step = partial(T_sigma.iterate, base=None, steps=block)
        block_b = T_sigma.iterate(b, b, block - 1)
        correction, share_left, products = self._gmres.cycle(block_step, block_b, reduction)
        self.steps += block * products + block - 1

        if share_left > reduction:
            if share_left > _STALLED_REDUCTION:
                self._block = 2 * block
        elif products == 1:  # one product met the target, so a shorter block might have done
            self._block = max(shortest_block, block * 2 // 3)
        return correction, share_left

    def _is_futile(self, T_sigma: PolicyOperator, steps_taken: int) -> bool:
        """Return whether more work on one correction is unlikely to improve it."""
        if T_sigma.beta == 1:
            return steps_taken > _MAX_UNDISCOUNTED_STEPS
        return self._block * (1 - T_sigma.beta) > _MAX_BLOCK_DURATIONS

    def _should_factorise(self, T_sigma: PolicyOperator, steps_taken: int) -> bool:
        """Return whether to factorise this policy's equation.

        The first try comes when GMRES proves slow. While tries succeed, each new policy gets one.
        """
        if self._direct_solver is not None:
            return self._factorised_policy is not T_sigma
        return not self._has_tried_factorising and steps_taken > _MAX_STEPS_BEFORE_FACTORISING

    def _factorise(self, T_sigma: PolicyOperator) -> None:
        self._has_tried_factorising = True
        self._direct_solver = factorise(T_sigma)
        self._factorised_policy = None if self._direct_solver is None else T_sigma


class _ScaledResidual:
    """A step's residual, shifted and scaled to lie between -1 and 1, as single precision needs."""

    def __init__(self, T_sigma: PolicyOperator, step: PolicyStep, dtype: type) -> None:
        residual = _range_to_correct(T_sigma, step.residual)
        middle = residual.middle
        self._h = step.before
        self._size = max(residual.width / 2, _TINY)
        # h matters only up to a constant, so `apply` adds the constant that keeps h near zero.
        self._shift = middle - residual.level
        # This is `(after - before - middle) / size`.
        self.array = blend(
            step.after, -1.0, step.before, shift=-middle, scale=1 / self._size, dtype=dtype
        )

    def apply(self, correction: Array) -> Array:
        """Return the new h, given the correction for the scaled residual."""
        return blend(self._h, self._size, correction, self._shift)


def _range_to_correct(T_sigma: PolicyOperator, residual: Comparison) -> Comparison:
    """Return the range of a residual, whose middle is a constant that corrections leave out.

    A constant can be left out because adding c to h adds `beta c` to every entry after a step. That
    fails where the process may end, so the range is then widened until its middle is zero.
    """
    return residual.about_zero() if T_sigma.dynamics.may_end else residual


def _level_from(T_sigma: PolicyOperator, residual: Comparison) -> float:
    """Return what the residual's constant part adds to the value, over all later periods."""
    if T_sigma.beta < 1:
        return T_sigma.beta / (1 - T_sigma.beta) * residual.middle
    return residual.middle  # the process may end, so this is 0, or NaN after an overflow


def _shortest_block(T_sigma: PolicyOperator) -> int:
    """Return the fewest steps that a block of this policy should have."""
    steps = max(_SHORTEST_BLOCK_FOR_DEAR_STEPS, _MIN_BLOCK_COST / T_sigma.step_cost)
    return int(min(_SHORTEST_BLOCK_FOR_CHEAP_STEPS, steps))

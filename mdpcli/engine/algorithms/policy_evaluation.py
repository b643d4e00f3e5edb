"""Policy evaluation: the lifetime value of a policy, without a dense solve.

The policy's continuation value h, of shape (post_states,), solves `h = c + A h`. Here c is the
expected reward, and A is one discounted step of the policy. We improve a guess at h in rounds:

1. Take one step, to find the *residual* `b = c + A h - h`.
2. Solve `e = b + A e` roughly for the *correction* e, which is the job of `corrections.py`.
3. Add e to h.

When beta is near 1, most of h is a large constant, which would use up digits. So h is found only up
to a constant, and is kept near zero. The missing constant is computed once, at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.bound import OTHER_ROUNDINGS, require_finite
from mdpcli.engine.algorithms.corrections import CorrectionSolver
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, blend, compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import MDPError

# Keeps the size of a residual from being zero, so that it can be divided by.
_TINY = 1e-290

# The other constants are rules of thumb. The residual is checked whatever they are.

# An evaluation gives up after this many corrections in a row that fail to halve the residual.
_MAX_STALLS = 20
# A correction's relative tolerance, `rtol`, is the share of the residual that it may leave.
# `evaluate` keeps it between these two limits.
_MIN_RTOL = 1e-8
_MAX_RTOL = 0.1
# A correction has failed if it leaves more than this share of the residual.
_FAILED_RESIDUAL = 0.9
# `solve_linear` stops once the residual is this share of what it was at first.
_LINEAR_RTOL = 1e-9
# It also stops after this many corrections.
_MAX_LINEAR_CORRECTIONS = 20


class PolicyStep(NamedTuple):
    """One step of a policy from a guess at its continuation value."""

    before: Array  # (post_states,): h
    after: Array  # (post_states,): c + A h
    residual: Comparison  # the range of `after - before`, and the range of `after`


# Where less than full precision is enough, corrections are made in single precision. Each can gain
# only this much, and only with a beta up to this.
_MIN_RTOL_IN_SINGLE = 1e-4
_MAX_BETA_IN_SINGLE = 0.999


class Evaluation(NamedTuple):
    """A policy's value, which is `value + level`. The two are kept apart to save digits."""

    value: Array  # (states,)
    level: float  # the constant to add at every state
    is_exact: bool  # whether the residual got down to rounding


def lifetime_value(
    T_sigma: PolicyOperator, enough: float = 0.0, guess: Array | None = None
) -> Array:
    """Return the value of following a policy for ever, from each state.

    It has full precision, unless a larger residual is `enough`. `guess` is a continuation value.
    """
    if guess is None:
        guess = np.zeros(T_sigma.shocks.post_states)
    evaluation = Evaluator().evaluate(T_sigma, guess, enough=enough)
    require_finite(evaluation.level)
    if not evaluation.is_exact:
        raise MDPError("this policy's value cannot be found to full precision; try a lower beta")
    return evaluation.value + evaluation.level


class Evaluator:
    """Evaluates the policies of one solve, and reuses what it learns from one to the next."""

    def __init__(self) -> None:
        self.steps = 0  # the policy steps taken so far
        self._solver = CorrectionSolver()

    def evaluate(
        self, T_sigma: PolicyOperator, h: Array, max_stalls: int = _MAX_STALLS, enough: float = 0.0
    ) -> Evaluation:
        """Return the policy's value, by correcting a guess h until only rounding is left.

        Where the policy's steps are not linear, this is Newton's method. A caller that needs less
        than full precision may say how small a residual is `enough`.
        """
        # A step rounds once for each term of its expectations, and a few times for the reward.
        roundings = T_sigma.shocks.terms + T_sigma.dynamics.outcomes + OTHER_ROUNDINGS
        best_size = math.inf
        stalls = 0
        while True:
            stepped = T_sigma.follow(h, steps=1)  # c + A h
            self.steps += 1
            residual = _range_to_correct(T_sigma, compare(stepped, h))
            size = residual.width / 2
            stalls = 0 if size < best_size / 2 else stalls + 1
            best_size = min(best_size, size)

            # While each correction halves the residual, aim for the error of two roundings. Once
            # one does not, accept the error of all the roundings in a step.
            one_rounding = EPSILON * (residual.scale + abs(residual.middle)) + _TINY
            step_rounding = one_rounding * roundings
            target = max(enough, step_rounding if stalls > 0 else 2 * one_rounding)
            # A large constant in h inflates those targets, so a correction must remove it first.
            if (size <= target and _is_near_zero(residual)) or stalls > max_stalls:
                level = _missing_constant(T_sigma, residual)
                return Evaluation(
                    T_sigma.value(h), level, is_exact=size <= max(enough, step_rounding)
                )

            # Aim to leave a residual of about one rounding, or else one that is enough.
            aim = max(one_rounding, enough / 2)
            rtol = aim / (size + aim)
            rtol = min(_MAX_RTOL, max(_MIN_RTOL, rtol))
            tangent = T_sigma.tangent(h)  # the derivative at h; a linear `T_sigma` returns itself
            if tangent is not T_sigma:
                # Far from the solution a linear approximation is poor, so solve it only roughly.
                relative_size = size / (_spread_of_values(residual) + one_rounding)
                rtol = max(rtol, min(_MAX_RTOL, relative_size))
            step = PolicyStep(h, stepped, residual)
            allow_single = enough > 0 and stalls == 0 and T_sigma.beta <= _MAX_BETA_IN_SINGLE
            if allow_single:
                rtol = max(rtol, _MIN_RTOL_IN_SINGLE)
            h = self.correct_by_gmres(tangent, step, rtol, allow_single, verify=stalls > 0)
            # A linear approximation can overshoot the possible range of h.
            h = T_sigma.clip_to_range(h)

    def solve_linear(self, exact: PolicyOperator, nearby: PolicyOperator, b: Array) -> Array:
        """Solve `e = b + A e` to about nine digits, where A is the step of `exact`.

        Corrections use the step of `nearby`, which is close to A and may be better conditioned.
        """
        e = np.zeros(len(b))
        stepped = b
        residual = _range_to_correct(exact, compare(stepped, e))
        target_width = _LINEAR_RTOL * residual.width
        for _ in range(_MAX_LINEAR_CORRECTIONS):
            if residual.width <= target_width:
                break
            e = self.correct_by_gmres(nearby, PolicyStep(e, stepped, residual), _LINEAR_RTOL)
            stepped = exact.iterate(e, b, steps=1)  # b + A e
            residual = _range_to_correct(exact, compare(stepped, e))
        return e

    def correct_by_steps(
        self, T_sigma: PolicyOperator, step: PolicyStep, count: int
    ) -> tuple[Array, float]:
        """Correct h by `count` plain steps of `e <- b + A e`, starting from b.

        Return the new h, and the share of the residual that is left.
        """
        scaled = _ScaledResidual(T_sigma, step, T_sigma.cheapest_dtype)
        b = scaled.array
        # The last two iterates differ by a residual, so no extra step is needed to measure it.
        next_to_last, correction = T_sigma.last_two(b, base=b, steps=count)
        self.steps += count
        relative_residual = _relative_residual(T_sigma, before=next_to_last, after=correction)
        return scaled.corrected_guess(correction), relative_residual

    def correct_by_gmres(
        self,
        T_sigma: PolicyOperator,
        step: PolicyStep,
        rtol: float,
        allow_single: bool = False,
        verify: bool = False,
    ) -> Array:
        """Return h after a correction that leaves about the share `rtol` of the residual.

        `allow_single` allows single precision. `verify` checks that the residual did shrink, and
        tries once more if not.
        """
        dtype = T_sigma.cheapest_dtype if allow_single else np.float64
        scaled = _ScaledResidual(T_sigma, step, dtype)
        b = scaled.array
        correction = self._find_correction(T_sigma, b, rtol)
        if verify:
            stepped = T_sigma.iterate(correction, b, steps=1)
            if _relative_residual(T_sigma, before=correction, after=stepped) > _FAILED_RESIDUAL:
                self._solver.change_method(T_sigma)
                correction = self._find_correction(T_sigma, b, rtol)
        return scaled.corrected_guess(correction)

    def _find_correction(self, T_sigma: PolicyOperator, b: Array, rtol: float) -> Array:
        """Return the solution of `e = b + A e`, and count the steps that it took."""
        correction = self._solver.solve(T_sigma, b, rtol)
        self.steps += self._solver.steps
        return correction


class _ScaledResidual:
    """A step's residual, shifted and scaled to lie between -1 and 1, as single precision needs."""

    def __init__(self, T_sigma: PolicyOperator, step: PolicyStep, dtype: type) -> None:
        residual = _range_to_correct(T_sigma, step.residual)
        middle = residual.middle
        self._h = step.before
        self._size = max(residual.width / 2, _TINY)
        # h matters only up to a constant, so we choose the one that keeps it near zero. Adding
        # `middle` takes h to about `step.after`, and the subtraction takes that back to zero.
        self._shift = middle - _value_nearest_zero(residual)
        # This is `(after - before - middle) / size`.
        self.array = blend(
            step.after, -1.0, step.before, shift=-middle, scale=1 / self._size, dtype=dtype
        )

    def corrected_guess(self, correction: Array) -> Array:
        """Return `h + size * correction + shift`, given the correction for the scaled residual."""
        return blend(self._h, self._size, correction, self._shift)


def _range_to_correct(T_sigma: PolicyOperator, residual: Comparison) -> Comparison:
    """Return the range of a residual, whose middle is a constant that corrections leave out.

    A constant can be left out because adding x to h adds `beta x` to every entry after a step. That
    fails where the process may end, so the range is then widened until its middle is zero.
    """
    return residual.about_zero() if T_sigma.dynamics.may_end else residual


def _relative_residual(T_sigma: PolicyOperator, before: Array, after: Array) -> float:
    """Return the share of a scaled residual that is left, given one step from its correction."""
    residual = _range_to_correct(T_sigma, compare(after, before))
    return residual.width / 2  # a scaled residual starts with a width of 2


def _value_nearest_zero(residual: Comparison) -> float:
    """Return the entry of `c + A h` that is nearest to 0, or 0 if the entries have both signs."""
    return residual.level


def _spread_of_values(residual: Comparison) -> float:
    """Return the greatest entry of `c + A h` minus the least."""
    return residual.most - residual.least


def _is_near_zero(residual: Comparison) -> bool:
    """Return whether h is so near zero that removing a constant from it would save no digits."""
    # No constant can make the entries much smaller than their spread. Besides, the step from h
    # has moved them all by about `residual.middle`, which is allowed for twice over to be safe.
    allowance_for_step = 2 * abs(residual.middle)
    return abs(_value_nearest_zero(residual)) <= _spread_of_values(residual) + allowance_for_step


def _missing_constant(T_sigma: PolicyOperator, residual: Comparison) -> float:
    """Return what the residual's constant part adds to the value, over all later periods."""
    if T_sigma.beta < 1:
        return T_sigma.beta / (1 - T_sigma.beta) * residual.middle
    return residual.middle  # the process may end, so this is 0, or NaN after an overflow

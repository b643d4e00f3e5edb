"""The lifetime value of a policy, without a dense solve.

The continuation value solves `h = X r + A h`, where `A = beta X L` is one policy step. We find
corrections `e = b + A e` for a residual b, up to a constant, by GMRES on blocks of k steps. Blocks
spread GMRES's own cost, and lengthen when it stalls: A^k shrinks as k grows, so it gets there.
Chains that mix too slowly for that to be quick are near-deterministic or banded, which is just
where a sparse LU has little fill-in.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from mdpcli.engine.algorithms.bound import require_finite
from mdpcli.engine.markov.banded import banded_order
from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.vectors import Comparison, blend, compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import MDPError

_DEPTH, _DEPTH_WHEN_LARGE, _LARGE = 8, 6, 2e6  # each level of GMRES holds a vector
_MOST_STALLS = 20
_TINY = 1e-290
_STEPS_BEFORE_FACTORISING = 1500
_MOST_UNDISCOUNTED_STEPS = 30_000  # for one correction, where A^k need not shrink
_MOST_TO_LIST_BY_STEPS = 1000  # states, where the step has no matrix of its own
_MOST_ENTRIES_TO_FACTORISE = 5e6
_MOST_FACTORISING_WORK = 2e9


def _seen_by(T_sigma: PolicyOperator, change: Comparison) -> Comparison:
    """Where the process may end, a constant does not pass through a step, and is not left out."""
    return change.about_zero() if T_sigma.dynamics.may_end else change


def _factorised(T_sigma: PolicyOperator) -> Callable[[Array], Array] | None:
    """A direct solver for `(I - A) e = b`, if its factors stay small."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    shocks = T_sigma.shocks
    if not T_sigma.is_listable and shocks.post_states <= _MOST_TO_LIST_BY_STEPS:
        units = np.eye(shocks.post_states)
        columns = np.array([unit - T_sigma.iterate(unit, None, 1) for unit in units])
        dense: Callable[[Array], Array] = splu(sparse.csc_array(columns.T)).solve
        return dense
    if (
        not T_sigma.is_listable
        or T_sigma.step_cost * shocks.chain_states > _MOST_ENTRIES_TO_FACTORISE
    ):
        return None
    step = shocks.matrix() @ T_sigma.lottery.sparse(shocks.post_states)
    system = sparse.eye_array(shocks.post_states) - T_sigma.beta * step
    if step.nnz <= shocks.post_states:
        solve: Callable[[Array], Array] = splu(system.tocsc()).solve
        return solve
    order, width = banded_order(step)
    if shocks.post_states * width * max(width, 40) > _MOST_FACTORISING_WORK:
        return None
    # The system is diagonally dominant, so it needs no pivoting, which would widen the band.
    factors = splu(system[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)
    back = np.argsort(order)
    return lambda residual: np.asarray(factors.solve(residual[order])[back])


class Evaluator:
    """Serves one solve: it learns the block length from one policy to the next."""

    def __init__(self) -> None:
        self.steps = 0
        self._block = 0
        self._gmres: dict[type, Gmres] = {}
        self._may_factorise = True
        self._direct: tuple[PolicyOperator, Callable[[Array], Array]] | None = None

    def by_gmres(
        self,
        T_sigma: PolicyOperator,
        h: Array,
        image: Array,
        moved: Comparison,
        reduction: float,
        single: bool,
        verify: bool,
    ) -> Array:
        """Move h towards the policy's own, up to a constant, given its `image` under one step.
        The residual shrinks by about `reduction`; `single` allows single precision, and `verify`
        checks that it did shrink."""
        moved = _seen_by(T_sigma, moved)
        size = max(moved.width / 2, _TINY)
        dtype = T_sigma.cheapest_dtype if single else np.float64
        residual = blend(image, -1.0, h, -moved.middle, 1 / size, dtype)
        correction = self._correction(T_sigma, residual, reduction)
        # A block that is a multiple of the chain's period cannot see its periodic part.
        if (
            verify
            and _seen_by(
                T_sigma, compare(T_sigma.iterate(correction, residual, 1), correction)
            ).width
            > 1.8
        ):
            self._block += 1
            if self._may_factorise:
                self._factorise(T_sigma)
            correction = self._correction(T_sigma, residual, reduction)
        return blend(h, size, correction, -moved.level + moved.middle)

    def by_steps(
        self, T_sigma: PolicyOperator, h: Array, image: Array, moved: Comparison, steps: int
    ) -> tuple[Array, float]:
        """As `by_gmres`, by plain steps. Also returns the share of the residual that is left."""
        moved = _seen_by(T_sigma, moved)
        size = max(moved.width / 2, _TINY)
        residual = blend(image, -1.0, h, -moved.middle, 1 / size, T_sigma.cheapest_dtype)
        before, correction = T_sigma.last_two(residual, residual, steps)
        self.steps += steps
        left = _seen_by(T_sigma, compare(correction, before)).width / 2
        return blend(h, size, correction, moved.middle - moved.level), left

    def value(
        self, T_sigma: PolicyOperator, h: Array, most_stalls: int = _MOST_STALLS
    ) -> tuple[Array, float, bool]:
        """The policy's value from a guess: an array, a level to add, and whether the residual
        got down to rounding. Where its steps are not linear, this is Newton's method."""
        best, stalls = math.inf, 0
        while True:
            image = T_sigma.follow(h, 1)
            self.steps += 1
            moved = _seen_by(T_sigma, compare(image, h))
            size = moved.width / 2
            floor = EPSILON * (moved.scale + abs(moved.middle)) + _TINY
            noise = floor * (T_sigma.shocks.terms + T_sigma.dynamics.outcomes + 8)
            centred = abs(moved.level) <= moved.most - moved.least + 2 * abs(moved.middle)
            stalls = 0 if size < best / 2 else stalls + 1
            if (centred and size <= (noise if stalls else 2 * floor)) or stalls > most_stalls:
                level = moved.middle  # with no discount this is 0, or NaN after an overflow
                if T_sigma.beta < 1:
                    level *= T_sigma.beta / (1 - T_sigma.beta)
                return T_sigma.value(h), level, size <= noise
            best = min(best, size)
            reduction = min(0.1, max(1e-8, floor / (size + floor)))
            if (tangent := T_sigma.tangent(h)) is not T_sigma:  # it holds only so far
                reduction = max(reduction, min(0.1, size / (moved.most - moved.least + floor)))
            h = self.by_gmres(tangent, h, image, moved, reduction, False, stalls > 0)
            h = T_sigma.confined(h)

    def solve(self, exact: PolicyOperator, tangent: PolicyOperator, b: Array) -> Array:
        """`e = b + A e`, to about nine digits. A is `exact`'s step, and `tangent`'s is near it."""
        e, image, enough = np.zeros(len(b)), b, 0.0
        for _ in range(_MOST_STALLS):
            moved = _seen_by(exact, compare(image, e))
            if moved.width <= (enough := enough or 1e-9 * moved.width):
                break
            e = self.by_gmres(tangent, e, image, moved, 1e-9, False, False)
            image = exact.iterate(e, b, 1)
        return e

    def _correction(self, T_sigma: PolicyOperator, residual: Array, reduction: float) -> Array:
        dtype = residual.dtype.type
        if dtype not in self._gmres:
            depth = _DEPTH if len(residual) < _LARGE else _DEPTH_WHEN_LARGE
            self._gmres = {dtype: Gmres(len(residual), depth, dtype, not T_sigma.dynamics.may_end)}
        shortest = int(min(16, max(2, 8e3 / T_sigma.step_cost)))
        self._block = self._block or max(shortest, 4)
        total, first_step = None, self.steps
        while True:
            is_slow = self._may_factorise and self.steps - first_step > _STEPS_BEFORE_FACTORISING
            if is_slow or (self._direct and self._direct[0] is not T_sigma):
                self._factorise(T_sigma)
            if self._direct:
                part, reached = self._direct[1](residual.astype(np.float64)).astype(dtype), 0.0
                part -= 0 if T_sigma.dynamics.may_end else np.median(part)
            else:
                part, reached = self._cycle(T_sigma, residual, reduction, shortest)
            total = part if total is None else blend(total, 1.0, part, dtype=dtype)
            is_spent = self._block * (1 - T_sigma.beta) > 40 or (
                T_sigma.beta == 1 and self.steps - first_step > _MOST_UNDISCOUNTED_STEPS
            )
            if not reached > reduction or is_spent:
                return total
            residual = blend(T_sigma.iterate(part, residual, 1), -1.0, part, dtype=dtype)
            reduction /= reached

    def _cycle(
        self, T_sigma: PolicyOperator, residual: Array, reduction: float, shortest: int
    ) -> tuple[Array, float]:
        block = self._block
        part, reached, products = self._gmres[residual.dtype.type].cycle(
            partial(T_sigma.iterate, base=None, steps=block),
            T_sigma.iterate(residual, residual, block - 1),
            reduction,
        )
        self.steps += block * (products + 1) - 1
        if reached > reduction:
            self._block = 2 * block if reached > 0.01 else block
        elif products == 1:
            self._block = max(shortest, block * 2 // 3)
        return part, reached

    def _factorise(self, T_sigma: PolicyOperator) -> None:
        self._may_factorise, solve = False, None
        with suppress(RuntimeError):  # with no discount it may be singular
            solve = _factorised(T_sigma)
        self._direct = (T_sigma, solve) if solve else None


def lifetime_value(T_sigma: PolicyOperator) -> Array:
    value, level, is_exact = Evaluator().value(T_sigma, np.zeros(T_sigma.shocks.post_states))
    require_finite(level)
    if not is_exact:
        raise MDPError("this policy's value cannot be found to full precision; try a lower beta")
    return value + level

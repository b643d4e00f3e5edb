"""The lifetime value of a policy, without a dense solve.

The outlook solves `h = X r + A h`, where `A = beta X L` is one policy step. We find corrections
`e = b + A e` for a residual b, up to a constant, by GMRES on blocks of k steps. Blocks spread
GMRES's own cost, and lengthen when it stalls: A^k shrinks as k grows, so it always gets there.
Chains that mix too slowly for that to be quick are near-deterministic or banded, which is just
where a sparse LU has little fill-in.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mdpcli.engine.algorithms.extreme_values import is_extreme, plain_value
from mdpcli.engine.algorithms.iteration import require_finite
from mdpcli.engine.markov.banded import banded_order
from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.operators.policy import Rule
from mdpcli.engine.operators.vectors import Comparison, blend, compare
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import MDPError

_DEPTH, _DEPTH_WHEN_LARGE, _LARGE = 8, 6, 2e6  # each level of GMRES holds a vector
_MOST_STALLS = 20
_TINY = 1e-290
_STEPS_BEFORE_FACTORISING = 1500
_MOST_ENTRIES_TO_FACTORISE = 5e6
_MOST_FACTORISING_WORK = 2e9


def _factorised(rule: Rule) -> Callable[[Array], Array] | None:
    """A direct solver for `(I - A) e = b`, if its factors stay small."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    shocks = rule.shocks
    if rule.step_cost * shocks.chain_states > _MOST_ENTRIES_TO_FACTORISE:
        return None
    step = shocks.matrix() @ rule.lottery.sparse(shocks.positions)
    system = sparse.eye_array(shocks.positions) - rule.beta * step
    if step.nnz <= shocks.positions:
        solve: Callable[[Array], Array] = splu(system.tocsc()).solve
        return solve
    order, width = banded_order(step)
    if shocks.positions * width * max(width, 40) > _MOST_FACTORISING_WORK:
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
        self._direct: tuple[Rule, Callable[[Array], Array]] | None = None

    def improve(
        self,
        rule: Rule,
        outlook: Array,
        image: Array,
        gap: Comparison,
        reduction: float,
        rough: bool,
        wary: bool,
    ) -> Array:
        """Move an outlook towards the policy's own, up to a constant, given its `image` under one
        step. The residual shrinks by about `reduction`; `rough` allows single precision, and
        `wary` checks that it did shrink."""
        size = max(gap.width / 2, _TINY)
        dtype = rule.rough_dtype if rough else np.float64
        residual = blend(image, -1.0, outlook, -gap.middle, 1 / size, dtype)
        correction = self._correction(rule, residual, reduction)
        # A block that is a multiple of the chain's period cannot see its periodic part.
        if wary and compare(rule.sweep(correction, residual, 1), correction).width > 1.8:
            self._block += 1
            if self._may_factorise:
                self._factorise(rule)
            correction = self._correction(rule, residual, reduction)
        return blend(outlook, size, correction, -gap.level + gap.middle)

    def nudge(
        self, rule: Rule, outlook: Array, image: Array, gap: Comparison, steps: int
    ) -> tuple[Array, float]:
        """As `improve`, by plain steps. Also returns the share of the residual that is left."""
        size = max(gap.width / 2, _TINY)
        residual = blend(image, -1.0, outlook, -gap.middle, 1 / size, rule.rough_dtype)
        before, correction = rule.last_two(residual, residual, steps)
        self.steps += steps
        left = compare(correction, before).width / 2
        return blend(outlook, size, correction, gap.middle - gap.level), left

    def value(self, rule: Rule, outlook: Array) -> tuple[Array, float, bool]:
        """The policy's value from a guess: an array, a level to add, and whether the residual
        got down to rounding."""
        reward, best, stalls = rule.shocks.expect(rule.reward), math.inf, 0
        while True:
            image = rule.sweep(outlook, reward, 1)
            self.steps += 1
            gap = compare(image, outlook)
            size = gap.width / 2
            floor = EPSILON * (gap.scale + abs(gap.middle)) + _TINY
            noise = floor * (rule.shocks.terms + rule.dynamics.outcomes + 8)
            centred = abs(gap.level) <= gap.most - gap.least + 2 * abs(gap.middle)
            stalls = 0 if size < best / 2 else stalls + 1
            if (centred and size <= (noise if stalls else 2 * floor)) or stalls > _MOST_STALLS:
                level = rule.beta / (1 - rule.beta) * gap.middle
                return rule.value(outlook), level, size <= noise
            best = min(best, size)
            reduction = min(0.1, max(1e-8, floor / (size + floor)))
            outlook = self.improve(rule, outlook, image, gap, reduction, False, stalls > 0)

    def _correction(self, rule: Rule, residual: Array, reduction: float) -> Array:
        dtype = residual.dtype.type
        if dtype not in self._gmres:
            depth = _DEPTH if len(residual) < _LARGE else _DEPTH_WHEN_LARGE
            self._gmres = {dtype: Gmres(len(residual), depth, dtype)}
        shortest = int(min(16, max(2, 8e3 / rule.step_cost)))
        self._block = self._block or max(shortest, 4)
        total, first_step = None, self.steps
        while True:
            is_slow = self._may_factorise and self.steps - first_step > _STEPS_BEFORE_FACTORISING
            if is_slow or (self._direct and self._direct[0] is not rule):
                self._factorise(rule)
            if self._direct:
                part, reached = self._direct[1](residual.astype(np.float64)).astype(dtype), 0.0
                part -= np.median(part)
            else:
                part, reached = self._cycle(rule, residual, reduction, shortest)
            total = part if total is None else blend(total, 1.0, part, dtype=dtype)
            if not reached > reduction or self._block * (1 - rule.beta) > 40:
                return total
            residual = blend(rule.sweep(part, residual, 1), -1.0, part, dtype=dtype)
            reduction /= reached

    def _cycle(
        self, rule: Rule, residual: Array, reduction: float, shortest: int
    ) -> tuple[Array, float]:
        block = self._block
        part, reached, products = self._gmres[residual.dtype.type].cycle(
            partial(rule.sweep, base=None, steps=block),
            rule.sweep(residual, residual, block - 1),
            reduction,
        )
        self.steps += block * (products + 1) - 1
        if reached > reduction:
            self._block = 2 * block if reached > 0.01 else block
        elif products == 1:
            self._block = max(shortest, block * 2 // 3)
        return part, reached

    def _factorise(self, rule: Rule) -> None:
        self._may_factorise, solve = False, _factorised(rule)
        self._direct = (rule, solve) if solve else None


def lifetime_value(rule: Rule) -> Array:
    if is_extreme(rule):
        return plain_value(rule)
    value, level, is_exact = Evaluator().value(rule, np.zeros(rule.shocks.positions))
    require_finite(level)
    if not is_exact:
        raise MDPError("this policy's value cannot be found to full precision; try a lower beta")
    return value + level

"""The stationary distribution by sweeps in the direction of flow, mixed by GMRES.

On a linear map, GMRES is what Anderson mixing amounts to. The sweeps that it needs do not grow in
number with the grid. A small residual proves nothing if the chain nearly falls apart, so a second
start must come to the same answer.
"""

import math

import numpy as np

from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.markov.stationary.flows import Flows
from mdpcli.engine.runtime import Array

_DEPTH, _DEPTH_WHEN_LARGE = 16, 8  # each level of GMRES holds a vector
# Where mass keeps changing direction, rounds gain little on plain periods, and cost more.
_ROUNDS_OF_GRACE, _MOST_ROUNDS_FOR_A_DIGIT = 20, 6
_SETTLED = 2e-13  # the share of the flow that a round still moves
# How far to settle the second start, and how nearly each state must then agree. A part that hardly
# communicates with the rest keeps the mass it was given, so a rough answer is enough to show it.
_SECOND_START = (1e-7, 1e-5), (_SETTLED, 1e-8)
_FALLS_APART = 3e-3  # if the rough answer is this far off, rounding could bias both starts alike


class _Corrector:
    """A cycle of GMRES. Where memory takes the time, it is short and in single precision."""

    def __init__(self, flows: Flows) -> None:
        is_large = flows.is_large
        self._flows = flows.in_single_precision() if is_large else flows
        self._dtype: type = np.float32 if is_large else np.float64
        self._most = 1e-5 if is_large else 1e-10
        depth = _DEPTH_WHEN_LARGE if is_large else _DEPTH
        self._gmres = Gmres(flows.size, depth, self._dtype, centred=False)

    def __call__(
        self, flow: Array, residual: Array, size: float, wanted: float
    ) -> tuple[float, int]:
        """Returns the share of the residual that is left, and the rounds taken."""
        scaled = np.multiply(residual, 1 / size, dtype=self._dtype)
        sweep, wanted = self._flows.round, max(wanted, self._most)
        correction, reached, products = self._gmres.cycle(sweep, scaled, wanted)
        flow += np.multiply(correction, size, out=residual)
        return max(reached, self._most / 10), products


def _settle(flows: Flows, correct: _Corrector, flow: Array, share: float) -> Array | None:
    """Correct an outward flow in place until a round moves at most this share of it, and return
    the mass. None if the chain mixes too slowly."""
    rounds, before = 0, np.inf
    while True:
        residual = flows.round(flow)
        residual -= flow
        moved, total = float(np.abs(residual).sum()), float(flow.sum())
        size = moved / total if total > 0 else np.nan
        if size <= share or before / 2 < size <= 100 * _SETTLED:  # rounding is all that is left
            flow += residual
            break
        if not rounds <= _ROUNDS_OF_GRACE - _MOST_ROUNDS_FOR_A_DIGIT * math.log10(size):
            return None
        reached, products = correct(flow, residual, moved, share / size / 2)
        if size * reached <= share / 2:
            break
        rounds, before = rounds + products + 1, size
    mass = flows.mass(flow)
    np.maximum(mass, 0, out=mass)
    mass /= mass.sum()
    return mass


def _shaken(mass: Array, support: Array) -> Array:
    """Shifts mass between points, between Markov states, and between long stretches of the grid."""
    (chains, points), random = support.shape, np.random.default_rng(0)
    shaken = support / np.count_nonzero(support)
    shaken += mass[: support.size].reshape(chains, points)
    shaken *= random.random((chains, 1)) + (random.random(points) + np.arange(points) / points)
    return np.asarray(shaken)


def by_sweeps(flows: Flows, guess: Array | None = None) -> Array | None:
    """From any `guess` on (z, x). None if the result cannot be trusted."""
    if not flows.can_sweep:
        return None
    support, correct = flows.support, _Corrector(flows)
    flow = flows.outward(support if guess is None else guess)
    if not 0 < flow.sum() < np.inf:
        flow = flows.outward(support)
    if (mass := _settle(flows, correct, flow, _SETTLED)) is None:
        return None
    flow, typical = flows.outward(_shaken(mass, support)), 1 / np.count_nonzero(support)
    for share, agreement in _SECOND_START:
        if (apart := _settle(flows, correct, flow, share)) is None:
            return None
        apart -= mass
        apart /= mass + typical
        if (gap := max(-apart.min(), apart.max())) <= agreement:
            return mass
        if gap > _FALLS_APART:
            break
    return None

"""The stationary distribution by sweeps in the direction of flow, mixed by GMRES.

On a linear map, GMRES is what Anderson mixing amounts to. The sweeps that it needs do not grow in
number with the grid. A small residual proves nothing if the chain nearly falls apart, so a second
start must come to the same answer.
"""

import numpy as np

from mdpcli.engine.markov.flows import Flows
from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.runtime import Array

_DEPTH, _DEPTH_WHEN_LARGE, _LARGE = 16, 7, 2e5  # each level of GMRES holds a vector
_MOST_SWEEPS = 400
_SETTLED = 2e-13  # the share of the flow that a sweep up and down still moves
# How far to settle the second start, and how nearly each state must then agree. A part that hardly
# communicates with the rest keeps the mass it was given, so a rough answer is enough to show it.
_SECOND_START = (1e-7, 1e-5), (_SETTLED, 1e-8)


def _settle(flows: Flows, gmres: Gmres, flow: Array, share: float) -> Array | None:
    """Correct a falling flow in place until a sweep moves at most this share of it, and return
    the mass. None if the chain mixes too slowly."""
    sweeps, before = 0, np.inf
    while True:
        residual = flows.there_and_back(flow)
        residual -= flow
        moved, total = float(np.abs(residual).sum()), float(flow.sum())
        if not (moved < np.inf and total > 0 and sweeps < _MOST_SWEEPS):
            return None
        size = moved / total
        if size <= share or before / 2 < size <= 100 * _SETTLED:  # rounding is all that is left
            flow += residual
            break
        wanted = max(1e-10, share / size / 2)
        correction, reached, products = gmres.cycle(flows.there_and_back, residual, wanted)
        flow += correction
        del correction
        if size * reached <= share / 2:
            break
        sweeps, before = sweeps + products + 1, size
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
    support, depth = flows.support, _DEPTH if flows.size < _LARGE else _DEPTH_WHEN_LARGE
    gmres = Gmres(flows.size, depth, np.float64, centred=False)
    flow = flows.falling(support if guess is None else guess)
    if not 0 < flow.sum() < np.inf:
        flow = flows.falling(support)
    if (mass := _settle(flows, gmres, flow, _SETTLED)) is None:
        return None
    flow, typical = flows.falling(_shaken(mass, support)), 1 / np.count_nonzero(support)
    for share, agreement in _SECOND_START:
        if (apart := _settle(flows, gmres, flow, share)) is None:
            return None
        apart -= mass
        apart /= mass + typical
        if max(-apart.min(), apart.max()) <= agreement:
            return mass
    return None

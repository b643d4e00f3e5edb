"""Policies that lead between two neighbouring grid points, and so to a lottery over them."""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.expectation import scratch_for, take_policy_steps
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.policy import Dynamics, PolicyOperator, Stepper
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads


def split(grid: Array, places: Array) -> tuple[Array, Array]:
    """The grid's segment that holds each place, and how far along it the place lies."""
    lower = np.searchsorted(grid[1:-1], places, side="right")
    return lower.astype(np.int32), (places - grid[lower]) / np.diff(grid)[lower]


class TwoPointPolicyOperator(PolicyOperator):
    """Each state leads to the grid point `lower`, and with the chance `share` to the next."""

    cheapest_dtype = np.float32

    def __init__(self, dynamics: Dynamics, choice: Array, lower: Array, share: Array) -> None:
        super().__init__(dynamics, choice)
        self.lower, self.share = lower.view(np.uint32), share

    @cached_property
    def lottery(self) -> Lottery:
        shocks = self.shocks
        targets, weights = np.empty((shocks.states, 2), np.uint32), np.empty((shocks.states, 2))
        targets[:, 0] = self._post_states(self.lower)
        np.add(targets[:, 0], 1, out=targets[:, 1])
        np.subtract(1, self.share, out=weights[:, 0])
        weights[:, 1] = self.share
        starts = np.arange(0, targets.size + 1, 2, dtype=np.uint64)
        return Lottery(starts, targets.ravel(), weights.ravel())

    @property
    def step_cost(self) -> float:
        return self.shocks.cost + 0.4 * self.shocks.states

    def expect(self, h: Array) -> Array:
        shocks, out = self.shocks, np.empty(self.shocks.states)
        given = shocks.points, len(shocks.draw_probabilities), self.lower, self.share, h, out
        run_on_threads(lambda a, b: _interpolate(a, b, *given), shocks.rows, shocks.states)
        return out

    def push(self, mass: Array) -> Array:
        shocks, out = self.shocks, np.zeros(self.shocks.post_states)
        given = shocks.points, len(shocks.draw_probabilities), self.lower, self.share, mass, out
        run_on_threads(lambda a, b: _divide(a, b, *given), shocks.markov_states, 2 * shocks.states)
        return out

    @cached_property
    def _single_share(self) -> Array:
        return self.share.astype(np.float32)

    def _stepper(self, initial: Array, base: Array) -> Stepper:
        is_single, lower, beta = initial.itemsize == 4, self.lower, self.beta
        packed = self.shocks.packed_single if is_single else self.shocks.packed
        share = self._single_share if is_single else self.share
        return lambda steps, out, a, b: take_policy_steps(
            a, b, steps, packed, lower, share, None, beta, initial, base, out, scratch_for(packed)
        )


@kernel
def _interpolate(
    start: int, stop: int, points: int, draws: int, lower: Array, share: Array, h: Array, out: Array
) -> None:
    for row in range(start, stop):
        below, at = h[row // draws * points :], row * points
        above, chosen, split, seen = below[1:], lower[at:], share[at:], out[at:]
        for i in range(points):
            seen[i] = (1 - split[i]) * below[chosen[i]] + split[i] * above[chosen[i]]


@kernel
def _divide(
    start: int,
    stop: int,
    points: int,
    draws: int,
    lower: Array,
    share: Array,
    mass: Array,
    out: Array,
) -> None:
    for row in range(start * draws, stop * draws):
        below, at = out[row // draws * points :], row * points
        above, chosen, split, held = below[1:], lower[at:], share[at:], mass[at:]
        for i in range(points):
            below[chosen[i]] += (1 - split[i]) * held[i]
            above[chosen[i]] += split[i] * held[i]

"""Policies that lead between two neighbouring grid points, and so to a lottery over the two."""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.policy import Dynamics, PolicyOperator, Stepper, grid_stepper
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel
from mdpcli.engine.runtime.threads import run_on_threads

# The rough time that the second point adds to a policy step at one state, in nanoseconds.
_COST_OF_INTERPOLATING = 0.4


def split(grid: Array, amounts: Array) -> tuple[Array, Array]:
    """Return the grid's segment that holds each amount, and the share of it that lies below.

    Segment j runs from point j to point j + 1.
    """
    lower = np.searchsorted(grid[1:-1], amounts, side="right")
    share = (amounts - grid[lower]) / np.diff(grid)[lower]
    return lower.astype(np.int32), share


class TwoPointPolicyOperator(PolicyOperator):
    """State i leads to the point `lower[i] + 1` with probability `share[i]`, or to `lower[i]`."""

    cheapest_dtype = np.float32

    def __init__(self, dynamics: Dynamics, choice: Array, lower: Array, share: Array) -> None:
        super().__init__(dynamics, choice)
        self.lower = lower.view(np.uint32)
        self.share = share

    @cached_property
    def lottery(self) -> Lottery:
        targets = np.empty((self.shocks.states, 2), np.uint32)
        targets[:, 0] = self._post_states(self.lower)
        np.add(targets[:, 0], 1, out=targets[:, 1])
        weights = np.empty((self.shocks.states, 2))
        np.subtract(1, self.share, out=weights[:, 0])
        weights[:, 1] = self.share
        starts = np.arange(0, targets.size + 1, 2, dtype=np.uint64)
        return Lottery(starts, targets.ravel(), weights.ravel())

    @property
    def step_cost(self) -> float:
        return self.shocks.cost + _COST_OF_INTERPOLATING * self.shocks.states

    def expect(self, h: Array) -> Array:
        shocks = self.shocks
        draws = len(shocks.draw_probabilities)
        out = np.empty(shocks.states)

        def fill_rows(start: int, stop: int) -> None:
            _interpolate(start, stop, shocks.points, draws, self.lower, self.share, h, out)

        run_on_threads(fill_rows, shocks.rows, cost=shocks.states)
        return out

    def push(self, mass: Array) -> Array:
        shocks = self.shocks
        draws = len(shocks.draw_probabilities)
        out = np.zeros(shocks.post_states)

        def push_markov_states(start: int, stop: int) -> None:
            _divide_mass(start, stop, shocks.points, draws, self.lower, self.share, mass, out)

        # The draws of one Markov state add to the same entries, so they must share a thread.
        run_on_threads(push_markov_states, shocks.markov_states, cost=2 * shocks.states)
        return out

    @cached_property
    def _share_in_single_precision(self) -> Array:
        return self.share.astype(np.float32)

    def _stepper(self, initial: Array, base: Array) -> Stepper:
        is_single_precision = initial.itemsize == 4
        shares = self._share_in_single_precision if is_single_precision else self.share
        return grid_stepper(self, self.lower, initial, base, shares=shares)


@kernel
def _interpolate(
    start: int, stop: int, points: int, draws: int, lower: Array, share: Array, h: Array, out: Array
) -> None:
    """Fill `out = L h`, for the rows (z, e) from start to stop."""
    for row in range(start, stop):
        below = h[row // draws * points :]
        above = below[1:]
        row_lower = lower[row * points :]
        row_share = share[row * points :]
        row_out = out[row * points :]
        for i in range(points):
            j = row_lower[i]
            row_out[i] = (1 - row_share[i]) * below[j] + row_share[i] * above[j]


@kernel
def _divide_mass(
    start: int,
    stop: int,
    points: int,
    draws: int,
    lower: Array,
    share: Array,
    mass: Array,
    out: Array,
) -> None:
    """Add `mass @ L` to `out`, for the Markov states from start to stop."""
    for row in range(start * draws, stop * draws):
        below = out[row // draws * points :]
        above = below[1:]
        row_lower = lower[row * points :]
        row_share = share[row * points :]
        row_mass = mass[row * points :]
        for i in range(points):
            below[row_lower[i]] += (1 - row_share[i]) * row_mass[i]
            above[row_lower[i]] += row_share[i] * row_mass[i]

"""A policy, with what it takes to follow it.

Under a policy, `v = r + beta L h` and `h = X v`: L is the policy's lottery from states to
positions and X the expectation over shocks. Policy steps stay on positions, the smaller space.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from mdpcli.markov.lottery import Lottery, row_mean
from mdpcli.markov.mixing import follow, scratch_for
from mdpcli.markov.shocks import Shocks
from mdpcli.runtime import Array
from mdpcli.runtime.jit import kernel
from mdpcli.runtime.threads import LONGEST_PIECE, runs_whole, spread

Stepper = Callable[[int, int, tuple[int, int], Array], None]


class Dynamics(Protocol):
    beta: float
    shocks: Shocks
    outcomes: int

    def rewards(self, states: Array, actions: Array) -> Array: ...

    def lottery(self, states: Array, actions: Array) -> Lottery: ...


class Rule:
    """`choice` holds an action for each state. Subclasses take faster steps."""

    rough_dtype: type = np.float64  # the cheapest precision in which `sweep` runs

    def __init__(self, dynamics: Dynamics, choice: Array) -> None:
        self.dynamics = dynamics
        self.beta = dynamics.beta
        self.shocks = dynamics.shocks
        self.choice = choice

    @cached_property
    def reward(self) -> Array:
        return self.dynamics.rewards(np.arange(self.shocks.states), self.choice)

    @cached_property
    def lottery(self) -> Lottery:
        return self.dynamics.lottery(np.arange(self.shocks.states), self.choice)

    @property
    def step_cost(self) -> float:
        return len(self.lottery.targets) + self.shocks.cost

    def pull(self, outlook: Array) -> Array:
        """`L h`: the outlook as seen from each state."""
        return self.lottery.expect(outlook)

    def value(self, outlook: Array) -> Array:
        """`r + beta L h`."""
        value = self.pull(outlook)
        value *= self.beta
        value += self.reward
        return value

    def sweep(self, outlook: Array, base: Array | None, steps: int) -> Array:
        """Repeat `h = base + beta X L h`. With no steps, the argument itself is returned."""
        if steps == 0:
            return outlook
        stepper = self._stepper(outlook, outlook[:0] if base is None else base)
        if stepper is None:
            for _ in range(steps):
                outlook = self.beta * self.shocks.expect(self.pull(outlook))
                if base is not None:
                    outlook += base
            return outlook
        buffers = np.empty((min(steps, 2), len(outlook)), outlook.dtype)
        cost, points = self.step_cost, self.shocks.points
        batch = max(1, int(LONGEST_PIECE / (cost + 50))) if runs_whole(cost) else 1
        for first in range(0, steps, batch):
            span = first, min(steps, first + batch)
            spread(lambda a, b: stepper(a, b, span, buffers), points, cost)  # noqa: B023
        result: Array = buffers[(steps - 1) % 2]
        return result

    def _stepper(self, initial: Array, base: Array) -> Stepper | None:
        """A kernel for a run of steps on a range of grid points, where there is one."""
        if self.shocks.rows > 1:
            return None
        lottery, beta = self.lottery, self.beta
        return lambda a, b, steps, out: _follow_rows(a, b, steps, lottery, beta, initial, base, out)


class GridRule(Rule):
    """A policy that leads for sure to the grid points `targets`."""

    rough_dtype = np.float32

    def __init__(self, dynamics: Dynamics, choice: Array, targets: Array) -> None:
        super().__init__(dynamics, choice)
        self._targets = targets.view(np.uint32)

    @property
    def step_cost(self) -> float:
        return self.shocks.cost

    def pull(self, outlook: Array) -> Array:
        shocks, out = self.shocks, np.empty(self.shocks.states)
        policy, draws = self._targets, len(shocks.draws)
        spread(
            lambda a, b: _gather(a, b, shocks.points, draws, policy, outlook, out),
            shocks.rows,
            shocks.states,
        )
        return out

    def _stepper(self, initial: Array, base: Array) -> Stepper:
        mixer = self.shocks.rough_mixer if initial.dtype == np.float32 else self.shocks.mixer
        policy, discounts = self._targets, self.beta * mixer.draws
        return lambda a, b, steps, out: follow(
            a, b, steps, mixer, policy, discounts, initial, base, out, scratch_for(mixer)
        )


@kernel
def _follow_rows(
    start: int,
    stop: int,
    steps: tuple[int, int],
    lottery: Lottery,
    beta: float,
    initial: Array,
    base: Array,
    buffers: Array,
) -> None:
    for step in range(steps[0], steps[1]):
        source, out = buffers[1 - step % 2] if step else initial, buffers[step % 2]
        for state in range(np.uint64(start), np.uint64(stop)):
            future = beta * row_mean(lottery, state, source)
            out[state] = base[state] + future if len(base) else future


@kernel
def _gather(
    start: int, stop: int, points: int, draws: int, policy: Array, outlook: Array, out: Array
) -> None:
    for row in range(start, stop):
        future, chosen = outlook[row // draws * points :], policy[row * points :]
        seen = out[row * points :]
        for i in range(points):
            seen[i] = future[chosen[i]]

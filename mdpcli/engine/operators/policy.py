"""A policy, with what it takes to follow it.

Under a policy, `v = r + beta L h` and `h = X v`: L is the policy's lottery from states to
positions and X the expectation over shocks. Policy steps stay on positions, the smaller space.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from mdpcli.engine.markov.expectation import follow, scratch_for
from mdpcli.engine.markov.lottery import Lottery, row_mean
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned
from mdpcli.engine.runtime.threads import LONGEST_PIECE, runs_whole, spread

Stepper = Callable[[tuple[int, int], Array, int, int], None]


class Dynamics(Protocol):
    beta: float
    shocks: Shocks
    outcomes: int

    def rewards(self, states: Array, actions: Array) -> Array: ...

    def lottery(self, states: Array, actions: Array) -> Lottery: ...


class Rule:
    """`choice` holds an action for each state. Subclasses take faster steps."""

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
    def rough_dtype(self) -> type:
        """The cheapest precision in which `sweep` runs."""
        return np.float32 if self.shocks.rows == 1 else np.float64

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
        return self.last_two(outlook, base, steps)[1] if steps else outlook

    def last_two(self, outlook: Array, base: Array | None, steps: int) -> tuple[Array, Array]:
        """`sweep`'s last step, before and after."""
        stepper = self._stepper(outlook, outlook[:0] if base is None else base)
        if stepper is None:
            for _ in range(steps):
                before, outlook = outlook, self.beta * self.shocks.expect(self.pull(outlook))
                if base is not None:
                    outlook += base
            return before, outlook
        buffers, cost = np.empty((min(steps, 2), len(outlook)), outlook.dtype), self.step_cost
        if runs_whole(cost):
            batch = int(LONGEST_PIECE / (cost + 50)) + 1
            for first in range(0, steps, batch):
                stepper((first, min(steps, first + batch)), buffers, 0, self.shocks.points)
        else:
            for step in range(steps):
                spread(partial(stepper, (step, step + 1), buffers), self.shocks.points, cost)
        return buffers[steps % 2] if steps > 1 else outlook, buffers[(steps - 1) % 2]

    def _stepper(self, initial: Array, base: Array) -> Stepper | None:
        """A kernel for a run of steps on a range of grid points, where there is one."""
        if self.shocks.rows > 1:
            return None
        lottery, beta = self.lottery, self.beta
        return lambda steps, out, a, b: _follow_rows(a, b, steps, lottery, beta, initial, base, out)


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
        mixer = self.shocks.rough_mixer if initial.itemsize == 4 else self.shocks.mixer
        policy, beta = self._targets, self.beta
        return lambda steps, out, a, b: follow(
            a, b, steps, mixer, policy, beta, initial, base, out, scratch_for(mixer)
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
        for state in range(unsigned(start), unsigned(stop)):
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

"""The policy operator `T_sigma`.

Under a policy, `v = r + beta L h` and `h = X v`: L is its lottery from states to post-decision
states, and X the expectation over shocks. Policy steps stay on h, which is the smaller.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Protocol, Self

import numpy as np

from mdpcli.engine.markov.expectation import scratch_for, take_policy_steps
from mdpcli.engine.markov.lottery import Lottery, row_mean
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned
from mdpcli.engine.runtime.threads import LONGEST_PIECE, run_on_threads, runs_whole

MOST_ENTRIES_TO_LIST = 5e7

Stepper = Callable[[tuple[int, int], Array, int, int], None]


class Dynamics(Protocol):
    beta: float
    shocks: Shocks
    outcomes: int
    may_end: bool

    def continuation(self, value: Array) -> Array: ...

    def rewards(self, states: Array, actions: Array) -> Array: ...

    def lottery(self, states: Array, actions: Array) -> Lottery: ...

    def path_lottery(self, states: Array, actions: Array) -> Lottery: ...

    def push(self, states: Array, actions: Array, mass: Array) -> Array: ...


def pairs_taken(states: Array, choice: Array, mass: Array) -> tuple[Array, Array, Array]:
    """From the choice at some states: the pairs that are taken, and their mass."""
    if choice.ndim == 1:
        return states, choice, mass
    joint = mass[:, None] * choice
    rows, actions = joint.nonzero()
    return states[rows], actions, joint[rows, actions]


class PolicyOperator:
    """`choice` holds an action for each state. Subclasses take faster steps."""

    is_listable = True  # False if its `lottery` would be too large to form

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
    def cheapest_dtype(self) -> type:
        """The cheapest precision in which `iterate` runs."""
        return np.float32 if self.shocks.rows == 1 else np.float64

    @property
    def step_cost(self) -> float:
        return len(self.lottery.targets) + self.shocks.cost

    def expect(self, h: Array) -> Array:
        """`L h`: the continuation value as seen from each state."""
        return self.lottery.expect(h)

    def push(self, mass: Array) -> Array:
        """The transpose of `expect`: from mass on states, that on post-decision states."""
        if self.is_listable:
            return self.lottery.push(mass, self.shocks.post_states)
        return self.dynamics.push(*pairs_taken(np.arange(len(mass)), self.choice, mass))

    def value(self, h: Array) -> Array:
        """`r + beta L h`."""
        value = self.expect(h)
        value *= self.beta
        value += self.reward
        return value

    def follow(self, h: Array, steps: int) -> Array:
        """The continuation value after this many of its steps."""
        return self.iterate(h, self._reward_ahead, steps)

    @cached_property
    def _reward_ahead(self) -> Array:
        return self.shocks.expect(self.reward)

    def tangent(self, h: Array) -> "PolicyOperator":
        """One whose `iterate` is the derivative of `follow` at h."""
        return self

    def clip_to_range(self, h: Array) -> Array:
        """Within the range where its fixed point must lie, if a tangent can lead beyond that."""
        return h

    def altered(self, beta: float | None = None, reward: Array | None = None) -> Self:
        """The same moves, with another discount or other rewards."""
        other = copy(self)
        other.beta = self.beta if beta is None else beta
        if reward is not None:
            other.reward = reward
            vars(other).pop("_reward_ahead", None)
        return other

    def iterate(self, h: Array, base: Array | None, steps: int) -> Array:
        """Repeat `h = base + beta X L h`. With no steps, the argument itself is returned."""
        return self.last_two(h, base, steps)[1] if steps else h

    def last_two(self, h: Array, base: Array | None, steps: int) -> tuple[Array, Array]:
        """`iterate`'s last step, before and after."""
        stepper = self._stepper(h, h[:0] if base is None else base)
        if stepper is None:
            for _ in range(steps):
                before, h = h, self.beta * self.shocks.expect(self.expect(h))
                if base is not None:
                    h += base
            return before, h
        buffers, cost = np.empty((min(steps, 2), len(h)), h.dtype), self.step_cost
        if runs_whole(cost):
            batch = int(LONGEST_PIECE / (cost + 50)) + 1
            for first in range(0, steps, batch):
                stepper((first, min(steps, first + batch)), buffers, 0, self.shocks.points)
        else:
            for step in range(steps):
                run_on_threads(
                    partial(stepper, (step, step + 1), buffers), self.shocks.points, cost
                )
        return buffers[steps % 2] if steps > 1 else h, buffers[(steps - 1) % 2]

    def _stepper(self, initial: Array, base: Array) -> Stepper | None:
        """A kernel for a run of steps on a range of grid points, where there is one."""
        if self.shocks.rows > 1:
            return None
        lottery, beta = self.lottery, self.beta
        return lambda steps, out, a, b: _follow_rows(a, b, steps, lottery, beta, initial, base, out)

    def _post_states(self, points: Array) -> Array:
        """From the grid point that each state leads to."""
        starts = np.arange(0, self.shocks.post_states, self.shocks.points, dtype=np.uint32)
        return np.ravel(points.reshape(len(starts), -1) + starts[:, None])


class GridPolicyOperator(PolicyOperator):
    """A policy that leads for sure to the grid points `targets`."""

    cheapest_dtype: type = np.float32

    def __init__(self, dynamics: Dynamics, choice: Array, targets: Array) -> None:
        super().__init__(dynamics, choice)
        self._targets = targets.view(np.uint32)
        self._tilts: tuple[Array, Array] | None = None

    def tilted(self, dynamics: Dynamics, inner: Array, outer: Array) -> "GridPolicyOperator":
        """For `iterate` alone: with each state's term weighted, and then each expectation."""
        other = GridPolicyOperator(dynamics, self.choice, self._targets)
        other._tilts, other.is_listable = (inner, outer), False
        other.cheapest_dtype = np.float64  # tilts reach far beyond single precision
        return other

    @cached_property
    def lottery(self) -> Lottery:
        return Lottery.certain(self._post_states(self._targets).view(np.int32))

    def push(self, mass: Array) -> Array:
        return np.bincount(self._post_states(self._targets), mass, self.shocks.post_states)

    @property
    def step_cost(self) -> float:
        return self.shocks.cost

    def expect(self, h: Array) -> Array:
        shocks, out = self.shocks, np.empty(self.shocks.states)
        policy, draws = self._targets, len(shocks.draw_probabilities)
        run_on_threads(
            lambda a, b: _gather(a, b, shocks.points, draws, policy, h, out),
            shocks.rows,
            shocks.states,
        )
        return out

    def _stepper(self, initial: Array, base: Array) -> Stepper:
        packed = self.shocks.packed_single if initial.itemsize == 4 else self.shocks.packed
        policy, beta, tilts = self._targets, self.beta, self._tilts
        return lambda steps, out, a, b: take_policy_steps(
            a, b, steps, packed, policy, None, tilts, beta, initial, base, out, scratch_for(packed)
        )


class ImplicitPolicyOperator(PolicyOperator):
    """A policy whose lottery is cheaper to apply than to list."""

    cheapest_dtype = np.float64

    def __init__(
        self, dynamics: Dynamics, choice: Array, expect: Callable[[Array], Array], cost: float
    ) -> None:
        super().__init__(dynamics, choice)
        self._expect, self._cost = expect, cost
        each = min(dynamics.outcomes, self.shocks.points)
        self.is_listable = self.shocks.states * each <= MOST_ENTRIES_TO_LIST

    @property
    def step_cost(self) -> float:
        return self._cost + self.shocks.cost

    def expect(self, h: Array) -> Array:
        return self._expect(h)

    def _stepper(self, initial: Array, base: Array) -> None:
        return None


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
    start: int, stop: int, points: int, draws: int, policy: Array, h: Array, out: Array
) -> None:
    for row in range(start, stop):
        future, chosen = h[row // draws * points :], policy[row * points :]
        seen = out[row * points :]
        for i in range(points):
            seen[i] = future[chosen[i]]

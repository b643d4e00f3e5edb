"""The operator `T_sigma` of one policy.

Under a policy, `v = r + beta L h` and `h = X v`. Here r is the policy's reward, L is its lottery
from states to post-decision states, and X takes expectations over the shocks. A *policy step*
applies both equations. It goes from h to h, because h is smaller than v.

v and r are shaped (states,), and h is shaped (post_states,).
"""

from collections.abc import Callable
from copy import copy
from enum import Enum, auto
from functools import cached_property, partial
from typing import Protocol, Self

import numpy as np

from mdpcli.engine.markov.certainty import Mean
from mdpcli.engine.markov.expectation import scratch_for, take_policy_steps
from mdpcli.engine.markov.lottery import Lottery, row_mean
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.options import actions_in, indices_in, probabilities_in
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned
from mdpcli.engine.runtime.threads import LONGEST_PIECE, run_on_threads, runs_whole

# A policy's lottery is not listed if it could have more entries than this, which take 600 MB.
MOST_ENTRIES_TO_LIST = 5e7
# The rough time that a compiled step takes however small it is, in nanoseconds.
_COST_OF_AN_EMPTY_STEP = 50

StepRange = tuple[int, int]  # (first step, one past the last)

# `stepper(steps, buffers, start, stop)` takes the policy steps in `range(*steps)`, at the grid
# points from start to stop. Step k writes `buffers[k % 2]`, and the next step reads that.
Stepper = Callable[[StepRange, Array, int, int], None]


class PolicyKind(Enum):
    """What a policy's `choice` holds."""

    INDICES = auto()  # (states,): the index of an action
    AMOUNTS = auto()  # (states,): the amount of a continuous choice, or a record of several
    PROBABILITIES = auto()  # (states, options): a mixed policy, as `options.py` describes


class Dynamics(Protocol):
    """The part of a Bellman `Operator` that its policies use."""

    beta: float
    shocks: Shocks
    outcomes: int
    may_end: bool
    policy_kind: PolicyKind

    def continuation(self, value: Array) -> Array: ...

    def rewards(self, states: Array, actions: Array) -> Array: ...

    def lottery(self, states: Array, actions: Array) -> Lottery: ...

    def push(self, states: Array, actions: Array, mass: Array) -> Array: ...


def pairs_taken(
    states: Array, choice: Array, kind: PolicyKind, mass: Array
) -> tuple[Array, Array, Array]:
    """Return (states, actions, mass) of the pairs taken, given the choice and mass at states."""
    if kind is not PolicyKind.PROBABILITIES:
        return states, choice, mass
    mass_on_pairs = mass[:, None] * probabilities_in(choice)
    rows, options = mass_on_pairs.nonzero()
    return states[rows], actions_in(choice)[rows, options], mass_on_pairs[rows, options]


class PolicyOperator:
    """The operator of any policy that takes one action at each state. Subclasses are quicker.

    Attributes:
        choice: What the policy chooses at each state.
        kind: What `choice` holds.
        is_listable: Whether `lottery` is small enough to be formed.
        option_values: If it is a greedy policy under a taste shock on one action, the value of each
            option before its shock, shaped (states, options).
    """

    is_listable = True
    option_values: Array | None = None

    def __init__(self, dynamics: Dynamics, choice: Array) -> None:
        self.dynamics = dynamics
        self.beta = dynamics.beta
        self.shocks = dynamics.shocks
        self.choice = choice
        self.kind = dynamics.policy_kind

    @property
    def action_indices(self) -> Array:
        """The index of the action that best describes the choice at each state."""
        return indices_in(self.choice)

    @cached_property
    def reward(self) -> Array:
        """The reward r at each state."""
        return self.dynamics.rewards(np.arange(self.shocks.states), self.choice)

    @cached_property
    def lottery(self) -> Lottery:
        """The lottery L, with a row for each state."""
        return self.dynamics.lottery(np.arange(self.shocks.states), self.choice)

    @property
    def cheapest_dtype(self) -> type:
        """The cheapest precision in which `iterate` runs."""
        has_shocks = self.shocks.rows > 1
        return np.float64 if has_shocks else np.float32

    @property
    def step_cost(self) -> float:
        """The rough time that a policy step takes, in nanoseconds."""
        return len(self.lottery.targets) + self.shocks.cost

    def expect(self, h: Array) -> Array:
        """Compute `L h`, the mean of the continuation value as seen from each state."""
        return self.lottery.expect(h)

    def stages_of_expectation(self) -> tuple[Mean, Mean]:
        """Return `expect` in two stages: a mean over what is risky, and then one over what is not.

        Recursive preferences take a certainty equivalent in the first alone. The lottery between
        the grid points around a continuous action is no risk, since it only interpolates.
        """
        return self.expect, np.asarray

    def push(self, mass: Array) -> Array:
        """Compute `mass @ L`, which moves mass from the states to the post-decision states."""
        if self.is_listable:
            return self.lottery.push(mass, self.shocks.post_states)
        every_state = np.arange(len(mass))
        return self.dynamics.push(*pairs_taken(every_state, self.choice, self.kind, mass))

    def value(self, h: Array) -> Array:
        """Compute `v = r + beta L h`."""
        value = self.expect(h)
        value *= self.beta
        value += self.reward
        return value

    def follow(self, h: Array, steps: int) -> Array:
        """Compute the continuation value after this many policy steps from h."""
        return self.iterate(h, self._reward_ahead, steps)

    @cached_property
    def _reward_ahead(self) -> Array:
        """`X r`, the reward as it is expected before the shocks."""
        return self.shocks.expect(self.reward)

    def tangent(self, h: Array) -> "PolicyOperator":
        """Return an operator whose `iterate` applies the derivative of a policy step at h."""
        return self

    def clip_to_range(self, h: Array) -> Array:
        """Return h within the range where the fixed point must lie, which a tangent may leave."""
        return h

    def altered(self, beta: float | None = None, reward: Array | None = None) -> Self:
        """Return an operator with the same moves, but another discount factor or other rewards."""
        other = copy(self)
        if beta is not None:
            other.beta = beta
        if reward is not None:
            other.reward = reward
            vars(other).pop("_reward_ahead", None)  # it was computed from the old rewards
        return other

    def iterate(self, h: Array, base: Array | None, steps: int) -> Array:
        """Repeat `h = base + beta X L h`, where a base of None is zero.

        With no steps, the result is the very same array, and not a copy.
        """
        if steps == 0:
            return h
        _, last = self.last_two(h, base, steps)
        return last

    def last_two(self, h: Array, base: Array | None, steps: int) -> tuple[Array, Array]:
        """Take one or more steps as `iterate` does, and return h before and after the last."""
        base_or_empty = h[:0] if base is None else base
        stepper = self._stepper(h, base_or_empty)
        if stepper is not None:
            return self._run_stepper(stepper, h, steps)
        for _ in range(steps):
            before = h
            h = self.beta * self.shocks.expect(self.expect(h))
            if base is not None:
                h += base
        return before, h

    def _run_stepper(self, stepper: Stepper, initial: Array, steps: int) -> tuple[Array, Array]:
        """Take compiled steps from `initial`, and return h before and after the last."""
        buffers = np.empty((2 if steps > 1 else 1, len(initial)), initial.dtype)
        cost = self.step_cost
        if runs_whole(cost):
            # One call takes many small steps, but returns in time for Ctrl-C to be noticed.
            steps_in_a_call = int(LONGEST_PIECE / (cost + _COST_OF_AN_EMPTY_STEP)) + 1
            first = 0
            while first + steps_in_a_call < steps:
                stepper((first, first + steps_in_a_call), buffers, 0, self.shocks.points)
                first += steps_in_a_call
            stepper((first, steps), buffers, 0, self.shocks.points)
        else:
            for step in range(steps):
                take_step = partial(stepper, (step, step + 1), buffers)
                run_on_threads(take_step, self.shocks.points, cost)
        before = buffers[steps % 2] if steps > 1 else initial
        return before, buffers[(steps - 1) % 2]

    def _stepper(self, initial: Array, base: Array) -> Stepper | None:
        """Return compiled steps from `initial`, if there are any. An empty base is zero."""
        if self.shocks.rows > 1:
            return None
        lottery = self.lottery

        def stepper(steps: StepRange, buffers: Array, start: int, stop: int) -> None:
            _follow_rows(start, stop, steps, lottery, self.beta, initial, base, buffers)

        return stepper

    def _post_states(self, points: Array) -> Array:
        """Return the post-decision state that each state leads to, given its next grid point."""
        row_starts = np.arange(0, self.shocks.post_states, self.shocks.points, dtype=np.uint32)
        return np.ravel(points.reshape(len(row_starts), -1) + row_starts[:, None])


class GridPolicyOperator(PolicyOperator):
    """The operator of a policy under which state i leads to the grid point `targets[i]`."""

    cheapest_dtype: type = np.float32

    def __init__(self, dynamics: Dynamics, choice: Array, targets: Array) -> None:
        super().__init__(dynamics, choice)
        self._targets = targets.view(np.uint32)
        self._tilts: tuple[Array, Array] | None = None

    def tilted(
        self, dynamics: Dynamics, term_tilts: Array, expectation_tilts: Array
    ) -> "GridPolicyOperator":
        """Return an operator whose `iterate` reweights the expectations over the shocks.

        Each term is multiplied by `term_tilts` (states,), and each expectation then by
        `expectation_tilts` (post_states,). The other methods ignore the tilts.
        """
        other = GridPolicyOperator(dynamics, self.choice, self._targets)
        other._tilts = (term_tilts, expectation_tilts)
        other.is_listable = False
        other.cheapest_dtype = np.float64  # tilts reach far beyond single precision
        return other

    @cached_property
    def lottery(self) -> Lottery:
        return Lottery.certain(self._post_states(self._targets).view(np.int32))

    @property
    def step_cost(self) -> float:
        return self.shocks.cost

    def expect(self, h: Array) -> Array:
        shocks = self.shocks
        draws = len(shocks.draw_probabilities)
        out = np.empty(shocks.states)

        def fill_rows(start: int, stop: int) -> None:
            _gather(start, stop, shocks.points, draws, self._targets, h, out)

        run_on_threads(fill_rows, shocks.rows, cost=shocks.states)
        return out

    def push(self, mass: Array) -> Array:
        return np.bincount(self._post_states(self._targets), mass, self.shocks.post_states)

    def _stepper(self, initial: Array, base: Array) -> Stepper:
        return grid_stepper(self, self._targets, initial, base, tilts=self._tilts)


def grid_stepper(
    T_sigma: PolicyOperator,
    targets: Array,
    initial: Array,
    base: Array,
    shares: Array | None = None,
    tilts: tuple[Array, Array] | None = None,
) -> Stepper:
    """Return steps in the precision of `initial`. `take_policy_steps` explains the arguments."""
    is_single_precision = initial.itemsize == 4
    packed = T_sigma.shocks.packed_single if is_single_precision else T_sigma.shocks.packed
    beta = T_sigma.beta

    def stepper(steps: StepRange, buffers: Array, start: int, stop: int) -> None:
        scratch = scratch_for(packed)
        take_policy_steps(
            start,
            stop,
            steps,
            packed,
            targets,
            shares,
            tilts,
            beta,
            initial,
            base,
            buffers,
            scratch,
        )

    return stepper


@kernel
def _follow_rows(
    start: int,
    stop: int,
    steps: StepRange,
    lottery: Lottery,
    beta: float,
    initial: Array,
    base: Array,
    buffers: Array,
) -> None:
    """Take the steps `h = base + beta L h` of a problem without shocks, as a `Stepper` does."""
    first_step, stop_step = steps
    for step in range(first_step, stop_step):
        source = buffers[1 - step % 2] if step else initial
        out = buffers[step % 2]
        for state in range(unsigned(start), unsigned(stop)):
            future = beta * row_mean(lottery, state, source)
            out[state] = base[state] + future if len(base) else future


@kernel
def _gather(
    start: int, stop: int, points: int, draws: int, targets: Array, h: Array, out: Array
) -> None:
    """Set `out[z, e, x] = h[z, targets[z, e, x]]`, for the rows (z, e) from start to stop."""
    for row in range(start, stop):
        future = h[row // draws * points :]
        row_targets = targets[row * points :]
        row_out = out[row * points :]
        for i in range(points):
            row_out[i] = future[row_targets[i]]

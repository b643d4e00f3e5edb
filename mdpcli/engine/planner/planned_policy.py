"""The operator of a policy whose moves are lotteries.

A step can be taken in two ways. One is *by key*: it takes expectations as a greedy step does, and
picks each state's from among them. The other uses the policy's own lottery, which must be listed
first. How many steps a policy will take is not known beforehand. So it starts by key, and is listed
once the time that this would have saved has reached the time that listing takes.
"""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.expectation import scratch_for, take_policy_steps
from mdpcli.engine.operators.policy import MOST_ENTRIES_TO_LIST, Dynamics, PolicyOperator
from mdpcli.engine.planner.moves import Moves
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads

# Rough times in nanoseconds: Python's part of a step by key, listing one entry of a lottery, and
# using that entry in one step.
_COST_OF_A_STEP_BY_KEY = 1.5e4
_COST_OF_LISTING_AN_ENTRY = 6.0
_COST_OF_A_LISTED_ENTRY = 0.7
# A policy is counted on to take at least this many steps.
_FEWEST_STEPS = 6


class PlannedPolicyOperator(PolicyOperator):
    def __init__(self, dynamics: Dynamics, choice: Array, moves: Moves) -> None:
        super().__init__(dynamics, choice)
        self._moves = moves
        shocks = self.shocks
        longest_row = min(dynamics.outcomes, shocks.points)
        self.is_listable = shocks.states * longest_row <= MOST_ENTRIES_TO_LIST

        entries = shocks.states * min(moves.outcomes, shocks.points)
        self._cost_by_key = moves.cost + _COST_OF_A_STEP_BY_KEY
        self._saving_of_a_listed_step = self._cost_by_key - _COST_OF_A_LISTED_ENTRY * entries
        self._cost_of_listing = _COST_OF_LISTING_AN_ENTRY * entries
        self._step_count = _FEWEST_STEPS

    @property
    def _is_by_key(self) -> bool:
        savings_missed = self._step_count * self._saving_of_a_listed_step
        return not self.is_listable or savings_missed < self._cost_of_listing

    @property
    def cheapest_dtype(self) -> type:
        return np.float64 if self._is_by_key else super().cheapest_dtype

    @property
    def step_cost(self) -> float:
        return self._cost_by_key + self.shocks.cost if self._is_by_key else super().step_cost

    def expect(self, h: Array) -> Array:
        if not self._is_by_key:
            return super().expect(h)
        return self._at_states(self._moves.expect(h))

    def _at_states(self, by_key: Array) -> Array:
        """Return what each state leads to, from an array shaped (Markov states, keys)."""
        keys = self._keys.reshape(self.shocks.markov_states, -1)
        return np.take_along_axis(by_key, keys, axis=1).ravel()

    def last_two(self, h: Array, base: Array | None, steps: int) -> tuple[Array, Array]:
        self._step_count += steps
        if not self._is_by_key:
            return super().last_two(h, base, steps)
        for _ in range(steps):
            before = h
            h = self._step_by_key(h, h[:0] if base is None else base)
        return before, h

    @cached_property
    def _keys(self) -> Array:
        """The key at each state."""
        keys = self._moves.keys(np.arange(self.shocks.states), self.choice)
        return np.ascontiguousarray(keys, np.int32).view(np.uint32)

    def _step_by_key(self, h: Array, base: Array) -> Array:
        expected = self._moves.expect(h).ravel()
        if self.shocks.rows == 1:
            # With no shocks to average over, NumPy will do, and spares compiling a large kernel.
            future = self.beta * expected.take(self._keys)
            return np.asarray(future + base if len(base) else future)
        packed = self.shocks.packed
        out = np.empty((1, len(h)))
        inputs = ((0, 1), packed, self._keys, None, None, self.beta, expected, base, out)

        def step_points(start: int, stop: int) -> None:
            take_policy_steps(start, stop, *inputs, scratch_for(packed))

        run_on_threads(step_points, self.shocks.points, self.shocks.cost)
        return out.ravel()

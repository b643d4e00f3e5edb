"""The operator of a policy whose moves are lotteries, stepped without listing those.

A step takes expectations by key, as a greedy step does, and picks each state's from among them.
"""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.expectation import scratch_for, take_policy_steps
from mdpcli.engine.operators.policy import MOST_ENTRIES_TO_LIST, Dynamics, PolicyOperator
from mdpcli.engine.planner.moves import Moves
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads

# Rough times in nanoseconds: Python's part of a step by key, and one entry of a listed lottery.
# The second includes its share of the time for listing, as a policy takes only ten steps or so.
_COST_OF_A_STEP_BY_KEY = 1.5e4
_COST_OF_A_LISTED_ENTRY = 2.0


def policy_operator_for(dynamics: Dynamics, choice: Array, moves: Moves) -> PolicyOperator:
    """Return the quicker of a policy's two operators: by key, or with its lottery listed."""
    shocks = dynamics.shocks
    cost_if_listed = _COST_OF_A_LISTED_ENTRY * shocks.states * moves.outcomes
    if cost_if_listed < moves.cost + _COST_OF_A_STEP_BY_KEY:
        return PolicyOperator(dynamics, choice)
    return PolicyByKey(dynamics, choice, moves)


class PolicyByKey(PolicyOperator):
    cheapest_dtype = np.float64

    def __init__(self, dynamics: Dynamics, choice: Array, moves: Moves) -> None:
        super().__init__(dynamics, choice)
        self._moves = moves
        longest_row = min(dynamics.outcomes, self.shocks.points)
        self.is_listable = self.shocks.states * longest_row <= MOST_ENTRIES_TO_LIST

    @cached_property
    def _keys(self) -> Array:
        """The key at each state."""
        keys = self._moves.keys(np.arange(self.shocks.states), self.choice)
        return np.ascontiguousarray(keys, np.int32).view(np.uint32)

    @property
    def step_cost(self) -> float:
        return self._moves.cost + self.shocks.cost + _COST_OF_A_STEP_BY_KEY

    def expect(self, h: Array) -> Array:
        keys = self._keys.reshape(self.shocks.markov_states, -1)
        return np.take_along_axis(self._moves.expect(h), keys, axis=1).ravel()

    def last_two(self, h: Array, base: Array | None, steps: int) -> tuple[Array, Array]:
        for _ in range(steps):
            before = h
            h = self._step(h, h[:0] if base is None else base)
        return before, h

    def _step(self, h: Array, base: Array) -> Array:
        packed = self.shocks.packed
        expected = self._moves.expect(h).ravel()
        out = np.empty((1, len(h)))
        inputs = ((0, 1), packed, self._keys, None, None, self.beta, expected, base, out)

        def step_points(start: int, stop: int) -> None:
            take_policy_steps(start, stop, *inputs, scratch_for(packed))

        run_on_threads(step_points, self.shocks.points, self.shocks.cost)
        return out.ravel()

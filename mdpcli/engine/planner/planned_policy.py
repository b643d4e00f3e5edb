"""The operator of a policy whose moves are lotteries.

A step of the policy can be taken in two ways. One lists the lottery of every state. The other takes
expectations by key, as a greedy step does, and picks each state's from those. The second wins if
many states share a key, or if the states move independently of each other.
"""

from functools import cached_property

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.policy import MOST_ENTRIES_TO_LIST, Dynamics, PolicyOperator, Stepper
from mdpcli.engine.planner.moves import Moves
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned

# Rough times in nanoseconds: Python's part of a step by key, and one operation of an expectation.
_COST_OF_A_STEP_BY_KEY = 2e4
_COST_OF_AN_OPERATION = 0.3


class PlannedPolicyOperator(PolicyOperator):
    def __init__(self, dynamics: Dynamics, choice: Array, moves: Moves) -> None:
        super().__init__(dynamics, choice)
        self._moves = moves
        shocks = self.shocks
        self._cost_by_key = _COST_OF_AN_OPERATION * moves.cost + _COST_OF_A_STEP_BY_KEY
        listed_entries = shocks.states * moves.outcomes
        self._is_by_key = listed_entries >= 2 * (self._cost_by_key + shocks.states)
        self._is_by_key |= len(shocks.draw_probabilities) > 1
        self.is_listable = (
            shocks.states * min(dynamics.outcomes, shocks.points) <= MOST_ENTRIES_TO_LIST
        )

    @cached_property
    def _positions(self) -> Array:
        return self._moves.positions(np.arange(self.shocks.states), self.choice)

    @cached_property
    def lottery(self) -> Lottery:
        states = np.arange(self.shocks.states)
        return self.shocks.to_post_states(states, self._moves.lottery(self._positions))

    @property
    def cheapest_dtype(self) -> type:
        return np.float64 if self._is_by_key else super().cheapest_dtype

    @property
    def step_cost(self) -> float:
        if not self._is_by_key:
            return super().step_cost
        return (
            self._cost_by_key
            + len(self._mean_over_draws.targets)
            + self.shocks.without_iid_shocks.cost
        )

    def expect(self, h: Array) -> Array:
        if not self._is_by_key:
            return super().expect(h)
        return np.asarray(self._moves.expect(h)[self._positions])

    def _stepper(self, initial: Array, base: Array) -> Stepper | None:
        return None if self._is_by_key else super()._stepper(initial, base)

    def _expect_ahead(self, h: Array) -> Array:
        if not self._is_by_key:
            return super()._expect_ahead(h)
        before_draws = self._mean_over_draws.expect(self._moves.expect(h))
        return self.shocks.without_iid_shocks.expect(before_draws)

    @cached_property
    def _mean_over_draws(self) -> Lottery:
        """The lottery over positions from each (z, x), before the IID shocks are drawn.

        Neighbouring draws mostly lead to the same position, so it has few entries.
        """
        shocks = self.shocks
        draws = shocks.draw_probabilities
        if len(draws) == 1:
            return Lottery.certain(self._positions)
        starts = np.empty(shocks.post_states + 1, np.uint64)
        merged = Lottery(starts, np.empty(shocks.states, np.uint32), np.empty(shocks.states))
        _merge_draws(self._positions.reshape(-1, len(draws), shocks.points), draws, merged)
        return Lottery(starts, merged.targets[: starts[-1]], merged.weights[: starts[-1]])


@kernel
def _merge_draws(positions: Array, draws: Array, out: Lottery) -> None:
    """Fill a lottery from positions shaped (z, e, x), with one entry for each run of equal ones."""
    markov_states, draw_count, point_count = positions.shape
    count = 0
    out.starts[0] = 0
    for z in range(markov_states):
        for x in range(point_count):
            last_position = -1
            for draw in range(draw_count):
                position = positions[z, draw, x]
                if position == last_position:
                    out.weights[unsigned(count - 1)] += draws[draw]
                elif draws[draw] > 0:
                    out.targets[unsigned(count)] = position
                    out.weights[unsigned(count)] = draws[draw]
                    last_position = position
                    count += 1
            out.starts[z * point_count + x + 1] = count

"""The operator of a policy whose amounts lie between the grid points of their actions.

Such an action is a lottery between the two actions around it, each of which has a key in the
model's `Moves`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.certainty import Mean
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.policy import MOST_ENTRIES_TO_LIST, Dynamics, PolicyOperator, Stepper
from mdpcli.engine.operators.two_point import TwoPointPolicyOperator
from mdpcli.engine.planner.moves import Moves
from mdpcli.engine.runtime import Array


class Neighbours(NamedTuple):
    """The two keys between which each of some pairs lies. All three are shaped (pairs,)."""

    below: Array
    above: Array
    share: Array  # the probability of `above`

    def lottery(self, moves: Moves, point_count: int) -> Lottery:
        """Return the lottery over grid points, with a row for each pair."""
        keys = np.column_stack([self.below, self.above])
        weights = np.column_stack([1 - self.share, self.share])
        if moves.is_certain:
            return Lottery.from_table(keys, weights)
        distinct_keys, positions = np.unique(keys, return_inverse=True)
        to_keys = Lottery.from_table(positions.reshape(keys.shape), weights)
        return to_keys.then(moves.lottery(distinct_keys), point_count)


def policy_between(
    dynamics: Dynamics, choice: Array, neighbours: Neighbours, moves: Moves
) -> PolicyOperator:
    """Return the operator of the policy that takes the records `choice`, one at each state."""
    below, above, share = neighbours
    last_point = dynamics.shocks.points - 1
    if not moves.is_certain or last_point == 0 or ((above != below + 1) & (share > 0)).any():
        return _BetweenKeys(dynamics, choice, neighbours, moves)
    is_last = below == last_point  # which counts as the end of the segment before it
    lower = (below - is_last).astype(np.int32)
    return _BetweenPoints(dynamics, choice, lower, np.where(is_last, 1.0, share))


class _BetweenPoints(TwoPointPolicyOperator):
    """The two keys are neighbouring grid points, so its steps are compiled."""

    def stages_of_expectation(self) -> tuple[Mean, Mean]:
        return np.asarray, self.expect


class _BetweenKeys(PolicyOperator):
    """It lists its lottery if that is small, and otherwise takes expectations at every key."""

    def __init__(
        self, dynamics: Dynamics, choice: Array, neighbours: Neighbours, moves: Moves
    ) -> None:
        super().__init__(dynamics, choice)
        self._neighbours = neighbours
        self._moves = moves
        entries = self.shocks.states * min(2 * moves.outcomes, self.shocks.points)
        self.is_listable = entries <= MOST_ENTRIES_TO_LIST

    @cached_property
    def lottery(self) -> Lottery:
        over_points = self._neighbours.lottery(self._moves, self.shocks.points)
        return self.shocks.to_post_states(np.arange(self.shocks.states), over_points)

    @property
    def step_cost(self) -> float:
        return super().step_cost if self.is_listable else self._moves.cost + self.shocks.cost

    @property
    def cheapest_dtype(self) -> type:
        return super().cheapest_dtype if self.is_listable else np.float64

    def expect(self, h: Array) -> Array:
        if "lottery" in vars(self):  # it has been listed
            return super().expect(h)
        return self._mean_over_keys(self._moves.expect(h))

    def stages_of_expectation(self) -> tuple[Mean, Mean]:
        return self._moves.expect, self._mean_over_keys

    def _mean_over_keys(self, by_key: Array) -> Array:
        """Return the mean at each state of an array shaped (Markov states, keys)."""
        below, above, share = (array.reshape(len(by_key), -1) for array in self._neighbours)
        at_below = np.take_along_axis(by_key, below, axis=1)
        at_above = np.take_along_axis(by_key, above, axis=1)
        return np.ravel((1 - share) * at_below + share * at_above)

    def _stepper(self, initial: Array, base: Array) -> Stepper | None:
        return super()._stepper(initial, base) if self.is_listable else None

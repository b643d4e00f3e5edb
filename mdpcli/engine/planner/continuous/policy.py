"""The operator of a policy whose amounts lie between the grid points of their actions.

Such an action is a lottery between the two actions around it, each of which has a key in the
model's `Moves`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.certainty import Mean
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.policy import Dynamics, PolicyOperator
from mdpcli.engine.operators.two_point import TwoPointPolicyOperator
from mdpcli.engine.planner.moves import Moves
from mdpcli.engine.planner.planned_policy import PlannedPolicyOperator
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
        if moves.key_count <= keys.size:
            return Lottery.from_table(keys, weights).then(moves.lottery_of_every_key, point_count)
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


class _BetweenKeys(PlannedPolicyOperator):
    """The two keys are any others."""

    def __init__(
        self, dynamics: Dynamics, choice: Array, neighbours: Neighbours, moves: Moves
    ) -> None:
        super().__init__(dynamics, choice, moves)
        self._neighbours = neighbours

    def stages_of_expectation(self) -> tuple[Mean, Mean]:
        return self._moves.expect, self._at_states

    @cached_property
    def _positions(self) -> Array:
        """Where each state's two keys are among all the Markov states' keys, shaped (2, states)."""
        markov_states = self.shocks.markov_states
        keys = np.stack([self._neighbours.below, self._neighbours.above])
        first_keys = self._moves.key_count * np.arange(markov_states)[:, None]
        return np.reshape(keys.reshape(2, markov_states, -1) + first_keys, (2, -1))

    def _at_states(self, by_key: Array) -> Array:
        at_below, at_above = by_key.take(self._positions)
        share = self._neighbours.share
        return np.asarray((1 - share) * at_below + share * at_above)

    def _step_by_key(self, h: Array, base: Array) -> Array:
        h = self.beta * self.shocks.expect(self._at_states(self._moves.expect(h)))
        return h + base if len(base) else h

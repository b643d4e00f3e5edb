"""Problems where the action alone settles where the grid state goes.

The expected value is then one row for each Markov state, shared by all grid points and IID
draws. Usually choice j is grid point j; with `transitions`, it leads to a lottery over points.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, Literal

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Coarser, Greedy, Operator, coarse_points
from mdpcli.engine.operators.compiled_opi import OpiRounds
from mdpcli.engine.operators.policy import GridPolicyOperator, PolicyOperator
from mdpcli.engine.operators.search import SearchArrays, Searches
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads

Search = Literal["full", "envelope"]

_DEAREST_COMPILED_STEP = 1e4


class Choice(Operator):
    per_pair = False
    searches: Searches
    payoff: Any  # what `searches` were compiled for
    score_cost = 3.0

    def __init__(
        self, beta: float, shocks: Shocks, search: Search, transitions: Lottery | None = None
    ) -> None:
        self.choices = shocks.points if transitions is None else transitions.rows
        outcomes = 1 if transitions is None else int(transitions.lengths.max())
        super().__init__(beta, shocks, self.choices, outcomes)
        self.search = search
        self.transitions = transitions
        self.method = "full search" if search == "full" else "monotone search"

    @property
    def cost(self) -> float:
        scores = 5 if self.search == "envelope" else self.choices
        return self.score_cost * self.shocks.states * scores

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self.maximise(self.expected_value(h))

    def expected_value(self, h: Array) -> Array:
        rows = h.reshape(self.shocks.markov_states, -1)
        if self.transitions is None:
            return rows
        return np.array([self.transitions.expect(row) for row in rows])

    def maximise(self, expected: Array) -> Greedy:
        shocks, search = self.shocks, getattr(self.searches, self.search)
        arrays = SearchArrays.over(self.beta, shocks, expected)
        count = shocks.states if self.search == "full" else shocks.rows
        run_on_threads(partial(search, self.payoff, arrays), count, self.cost)
        return Greedy(arrays.value.ravel(), self.policy_operator(arrays.policy.ravel()))

    def q_factors(self, expected: Array) -> Array:
        rewards = self.reward_table.reshape(len(expected), -1, self.actions)
        table: Array = rewards + self.beta * expected[:, None, :]
        return table.reshape(-1, self.actions)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return (
            GridPolicyOperator(self, choice, choice)
            if self.transitions is None
            else PolicyOperator(self, choice)
        )

    def rewards(self, states: Array, actions: Array) -> Array:
        pairs = np.ascontiguousarray(states, np.int64), np.ascontiguousarray(actions, np.int32)
        out, no_future = np.empty(len(states)), np.zeros(self.choices)
        kernel, points = self.searches.rewards, self.shocks.points
        run_on_threads(
            lambda a, b: kernel(a, b, self.payoff, points, pairs, no_future, out),
            len(out),
            self.score_cost * len(out),
        )
        return out

    def lottery(self, states: Array, actions: Array) -> Lottery:
        moves = self.transitions.take(actions) if self.transitions else Lottery.certain(actions)
        return self.shocks.to_post_states(states, moves)

    def compiled_opi(self, enough: float, most: int) -> OpiRounds | None:
        shocks = self.shocks
        if (
            self.search != "envelope"
            or self.transitions
            or not self.discrete
            or shocks.cost > _DEAREST_COMPILED_STEP
        ):
            return None
        arrays = SearchArrays.over(self.beta, shocks, self._guess().reshape(-1, shocks.points))
        steps = max(14, int(0.7 * self.cost / shocks.cost))  # about as dear as the greedy step
        return self.searches.compiled_opi(self.payoff, arrays, shocks, steps, enough, most)

    def _guess(self) -> Array:
        """A continuation value for compiled rounds to start from."""
        return np.zeros(self.shocks.post_states)


class RefinableChoice(Choice):
    """A choice that can be posed on a part of its grid, which gives fine grids a start."""

    grid: Array

    @abstractmethod
    def on_points(self, kept: Array) -> Operator: ...

    def coarser(self) -> Coarser | None:
        kept = coarse_points(self.shocks.points)
        if kept is None or self.transitions is not None:
            return None
        return Coarser(self.on_points(kept), self.grid, kept)

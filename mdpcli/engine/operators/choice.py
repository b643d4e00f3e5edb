"""Problems in which the action alone settles where the grid state goes.

Such an action is called a *choice*. The expected value then has one row for each Markov state,
which all grid points and IID draws share. Usually choice j is grid point j. With `transitions`, it
leads to a lottery over grid points.
"""

from functools import partial
from typing import Any

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.compiled_opi import OpiRounds
from mdpcli.engine.operators.policy import GridPolicyOperator, PolicyKind, PolicyOperator
from mdpcli.engine.operators.search import SearchArrays, Searches
from mdpcli.engine.operators.shortcuts import CompiledOpi
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads

# A monotone search takes about as long for each state as this many scores.
_SCORES_FOR_A_STATE = 5
# If a policy step takes more nanoseconds than this, Python's part of a round no longer matters.
_MAX_COST_OF_A_COMPILED_STEP = 1e4
# The first compiled round spends this share of a greedy step's time on policy steps, but takes at
# least this many. Later rounds adapt the number.
_SHARE_FOR_POLICY_STEPS = 0.7
_MIN_FIRST_POLICY_STEPS = 14


class Choice(Operator, CompiledOpi):
    """An operator that searches with the kernels of `search.py`.

    A subclass sets `searches`, `payoff` and perhaps `score_cost`. Unless `full_search` is true, its
    scores must allow the monotone search of `envelope.py`.

    Attributes:
        searches: The kernels for its kind of payoff.
        payoff: The arrays from which they compute rewards.
        score_cost: The rough time to score one choice at one state, in nanoseconds.
        transitions: If not None, the lottery over grid points, with a row for each choice.
    """

    per_pair = False
    searches: Searches
    payoff: Any
    score_cost = 3.0

    def __init__(
        self, beta: float, shocks: Shocks, full_search: bool, transitions: Lottery | None = None
    ) -> None:
        if transitions is None:
            super().__init__(beta, shocks, actions=shocks.points, outcomes=1)
        else:
            outcomes = int(transitions.lengths.max())
            super().__init__(beta, shocks, actions=transitions.rows, outcomes=outcomes)
        self.full_search = full_search
        self.transitions = transitions
        self.method = "full search" if full_search else "monotone search"

    @property
    def cost(self) -> float:
        scores = self.actions if self.full_search else _SCORES_FOR_A_STATE
        return self.score_cost * self.shocks.states * scores

    def rewards(self, states: Array, actions: Array) -> Array:
        pairs = (np.ascontiguousarray(states, np.int64), np.ascontiguousarray(actions, np.int32))
        no_future = np.zeros(self.actions)
        points = self.shocks.points
        out = np.empty(len(states))

        def fill_pairs(start: int, stop: int) -> None:
            self.searches.rewards(start, stop, self.payoff, points, pairs, no_future, out)

        run_on_threads(fill_pairs, len(out), self.score_cost * len(out))
        return out

    def lottery(self, states: Array, actions: Array) -> Lottery:
        if self.transitions is None:
            over_points = Lottery.certain(actions)
        else:
            over_points = self.transitions.take(actions)
        return self.shocks.to_post_states(states, over_points)

    def expected_value(self, h: Array) -> Array:
        by_markov_state = h.reshape(self.shocks.markov_states, -1)
        if self.transitions is None:
            return by_markov_state
        return np.array([self.transitions.expect(row) for row in by_markov_state])

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self.maximise(self.expected_value(h))

    def maximise(self, expected: Array) -> Greedy:
        arrays = SearchArrays.over(self.beta, self.shocks, expected)
        if self.full_search:
            search_states = partial(self.searches.full, self.payoff, arrays)
            run_on_threads(search_states, self.shocks.states, self.cost)
        else:
            search_rows = partial(self.searches.envelope, self.payoff, arrays)
            run_on_threads(search_rows, self.shocks.rows, self.cost)
        return Greedy(arrays.value.ravel(), self.policy_operator(arrays.policy.ravel()))

    def policy_operator(self, choice: Array) -> PolicyOperator:
        if self.transitions is None:
            return GridPolicyOperator(self, choice, targets=choice)
        return PolicyOperator(self, choice)

    def compiled_opi(self, target_width: float, max_rounds: int) -> OpiRounds | None:
        shocks = self.shocks
        chooses_a_point = self.transitions is None and self.policy_kind is PolicyKind.INDICES
        if self.full_search or not chooses_a_point or shocks.cost > _MAX_COST_OF_A_COMPILED_STEP:
            return None
        guess = self._guess().reshape(-1, shocks.points)
        arrays = SearchArrays.over(self.beta, shocks, guess)
        steps = max(_MIN_FIRST_POLICY_STEPS, int(_SHARE_FOR_POLICY_STEPS * self.cost / shocks.cost))
        return self.searches.compiled_opi(
            self.payoff, arrays, shocks, steps, target_width, max_rounds
        )

    def _guess(self) -> Array:
        """Return a continuation value for compiled rounds to start from."""
        return np.zeros(self.shocks.post_states)

"""Problems where the action alone settles where the grid state goes.

The expected value is then one row for each Markov state, shared by all grid points and IID
draws. Usually choice j is grid point j; with a `landing`, it leads to a lottery over points.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, Literal

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Coarser, Greedy, Operator
from mdpcli.engine.operators.compiled_opi import Sprint
from mdpcli.engine.operators.policy import GridRule, Rule
from mdpcli.engine.operators.search import Searches, Task
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import spread

Search = Literal["full", "bisection", "envelope"]

_FINEST_WITHOUT_COARSE_START = 300
_COARSENING = 5
_DEAREST_SPRINT_STEP = 1e4


class Choice(Operator):
    per_pair = False
    searches: Searches
    payoff: Any  # what `searches` were compiled for
    score_cost = 3.0

    def __init__(
        self, beta: float, shocks: Shocks, search: Search, landing: Lottery | None = None
    ) -> None:
        self.choices = shocks.points if landing is None else landing.rows
        outcomes = 1 if landing is None else int(landing.lengths.max())
        super().__init__(beta, shocks, self.choices, outcomes)
        self.search = search
        self.landing = landing
        self.method = "full search" if search == "full" else "monotone search"

    @property
    def cost(self) -> float:
        scores = {"envelope": 5, "bisection": 12, "full": self.choices}[self.search]
        return self.score_cost * self.shocks.states * scores

    def choose(self, outlook: Array, previous: Rule | None = None) -> Greedy:
        return self.maximise(self.continuation(outlook))

    def continuation(self, outlook: Array) -> Array:
        rows = outlook.reshape(self.shocks.chain_states, -1)
        if self.landing is None:
            return rows
        return np.array([self.landing.expect(row) for row in rows])

    def maximise(self, expected: Array) -> Greedy:
        value, policy = self._search(self.payoff, expected)
        return Greedy(value, self.rule(policy))

    def q_factors(self, expected: Array) -> Array:
        rewards = self.reward_table.reshape(len(expected), -1, self.actions)
        table: Array = rewards + self.beta * self.by_action(expected)[:, None, :]
        return table.reshape(-1, self.actions)

    def rule(self, choice: Array) -> Rule:
        return GridRule(self, choice, choice) if self.landing is None else Rule(self, choice)

    def rewards(self, states: Array, actions: Array) -> Array:
        pairs = np.ascontiguousarray(states, np.int64), np.ascontiguousarray(actions, np.int32)
        out, no_future = np.empty(len(states)), np.zeros(self.choices)
        kernel, points = self.searches.rewards, self.shocks.points
        spread(
            lambda a, b: kernel(a, b, self.payoff, points, pairs, no_future, out),
            len(out),
            self.score_cost * len(out),
        )
        return out

    def lottery(self, states: Array, actions: Array) -> Lottery:
        row_starts = self.shocks.row_start(states)
        if self.landing is None:
            return Lottery.certain(row_starts + actions)
        within = self.landing.take(actions)
        targets = within.targets + row_starts.repeat(within.lengths)
        return Lottery.of(within.starts, targets, within.weights)

    def sprint(self, enough: float, most: int) -> Sprint | None:
        shocks = self.shocks
        if (
            self.search != "envelope"
            or self.landing
            or not self.discrete
            or shocks.cost > _DEAREST_SPRINT_STEP
        ):
            return None
        task = Task.over(self.beta, shocks, np.zeros((shocks.chain_states, shocks.points)))
        steps = max(14, int(0.7 * self.cost / shocks.cost))  # about as dear as the greedy step
        return self.searches.sprint(self.payoff, task, shocks, steps, enough, most)

    def _search(self, payoff: Any, expected: Array) -> tuple[Array, Array]:
        shocks = self.shocks
        task = Task.over(self.beta, shocks, expected)

        search, rows = getattr(self.searches, self.search), shocks.rows
        spread(
            partial(search, payoff, task),
            shocks.states if self.search == "full" else rows,
            self.cost,
        )
        return task.value.ravel(), task.policy.ravel()


class RefinableChoice(Choice):
    """A choice that can be posed on a part of its grid, which gives fine grids a start."""

    grid: Array

    @abstractmethod
    def on_points(self, kept: Array) -> Operator | None: ...

    def coarser(self) -> Coarser | None:
        points = self.shocks.points
        if points <= _FINEST_WITHOUT_COARSE_START or self.landing is not None:
            return None
        kept = np.linspace(0, points - 1, points // _COARSENING).round().astype(np.int64)
        operator = self.on_points(kept)
        return Coarser(operator, self.grid, kept) if operator else None

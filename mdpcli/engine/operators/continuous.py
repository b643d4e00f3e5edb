"""Consumption with w' anywhere in the grid's range, and v linear between grid points.

The choices searched are the grid's segments. Within one, the first-order condition gives the
best point, and those best scores inherit increasing differences.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.consumption import Budget, Consumption
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.search import compile_searches
from mdpcli.engine.operators.utility import Utility, utility
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel
from mdpcli.engine.runtime.threads import spread
from mdpcli.errors import InputError


class _Segments(NamedTuple):
    budget: Budget
    wanted: Array  # (row, segment): the consumption that meets the first-order condition
    slope: Array  # (row, segment): the future gained for each unit spent


_Line = tuple[Array, Array, Utility, Array, Array]


@inlined
def _line(segments: _Segments, row: int) -> _Line:
    cash, cost, u = segments.budget
    return cash[row], cost[row % len(cost)], u, segments.wanted[row], segments.slope[row]


@inlined
def _spending(line: _Line, i: int, j: int) -> float:
    cash, cost, _, wanted, _ = line
    return float(max(cost[j], min(cash[i] - wanted[j], cost[np.int64(j) + 1])))


@inlined
def _score(line: _Line, i: int, j: int, beta: float, future: Array) -> float:
    cash, cost, u, _, slope = line
    spent = _spending(line, i, j)
    return float(utility(cash[i] - spent, u) + beta * (future[j] + slope[j] * (spent - cost[j])))


@kernel
def _savings(
    start: int, stop: int, segments: _Segments, grid: Array, policy: Array, out: Array
) -> None:
    for row in range(start, stop):
        line = _line(segments, row)
        cost = line[1]
        for i in range(len(grid)):
            j = policy[row * len(grid) + i]
            share = (_spending(line, i, j) - cost[j]) / (cost[j + 1] - cost[j])
            inside = min(grid[j] + share * (grid[j + 1] - grid[j]), grid[j + 1])
            out[row * len(grid) + i] = grid[j + 1] if share == 1 else inside


@kernel
def _rewards(budget: Budget, states: Array, lower: Array, share: Array, out: Array) -> None:
    points = budget.cash.shape[1]
    for k, state in enumerate(states):
        row, j = state // points, lower[k]
        cash, cost = budget.cash[row, state % points], budget.cost[row % len(budget.cost)]
        spent = cost[j + 1] if share[k] == 1 else cost[j] + share[k] * (cost[j + 1] - cost[j])
        # Spending everything must not round to spending more than that.
        left = 0.0 if 0 < spent - cash <= 1e-14 * abs(cash) else cash - spent
        out[k] = utility(left, budget.utility)


class ContinuousConsumption(Consumption):
    """A policy's choice is w' itself."""

    searches = compile_searches("continuous", _line, _score)
    discrete = False
    overwhelming = 1e9  # any more, and consumption would round to zero

    def __init__(
        self, beta: float, shocks: Shocks, grid: Array, budget: Budget, full_search: bool
    ) -> None:
        super().__init__(beta, shocks, grid, budget, full_search)
        self.outcomes = 2
        self.method += " over the grid's segments"

    def maximise(self, expected: Array) -> Greedy:
        shocks, (_, cost, u) = self.shocks, self.payoff
        shape = shocks.chain_states, len(shocks.draws), shocks.points - 1
        slope = np.broadcast_to(np.diff(expected)[:, None, :] / np.diff(cost), shape)
        slope = np.array(slope.reshape(shocks.rows, -1))
        gain, gamma = np.maximum(self.beta * slope, 0), 1 - u.power
        with np.errstate(divide="ignore", over="ignore"):
            wanted = gain ** (-1 / gamma) if gamma else np.where(gain > 1, 0.0, np.inf)
        segments = _Segments(self.payoff, wanted, slope)
        value, policy = self._search(segments, expected[:, :-1])
        savings = np.empty(shocks.states)
        spread(
            lambda a, b: _savings(a, b, segments, self.grid, policy, savings),
            shocks.rows,
            3 * shocks.states,
        )
        return Greedy(value, self.policy_operator(savings))

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return PolicyOperator(self, choice)

    def action_indices(self, T_sigma: PolicyOperator) -> Array:
        return np.searchsorted(self.grid, T_sigma.choice, side="right") - 1

    def rewards(self, states: Array, actions: Array) -> Array:
        out = np.empty(len(states))
        _rewards(self.payoff, np.ascontiguousarray(states, np.int64), *self._split(actions), out)
        out[~((actions >= self.grid[0]) & (actions <= self.grid[-1]))] = -np.inf
        return out

    def lottery(self, states: Array, actions: Array) -> Lottery:
        lower, share = self._split(actions)
        targets = (self.shocks.row_start(states) + lower)[:, None] + np.arange(2)
        weights = np.column_stack([1 - share, share])
        return Lottery.of(np.arange(0, targets.size + 1, 2), targets.ravel(), weights.ravel())

    @property
    def reward_table(self) -> Array:
        raise InputError("a continuous choice has no table of actions; use `choice: grid`")

    def _split(self, savings: Array) -> tuple[Array, Array]:
        """The segment of each w', and how far along it w' lies."""
        grid = self.grid
        lower = np.clip(np.searchsorted(grid, savings, side="right") - 1, 0, len(grid) - 2)
        return lower, (savings - grid[lower]) / (grid[lower + 1] - grid[lower])

"""Consumption with w' anywhere in the grid's range, and v linear between grid points.

Along one of the grid's segments, the first-order condition fixes consumption, and so the cash from
which it pays to save into that segment. Where v is concave those thresholds rise, and one merge
with the sorted cash finds every state's segment. Where it is not, the merge leaves a range of
segments, which are searched: their best scores inherit increasing differences.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.consumption import Budget, Consumption
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.two_point import TwoPointPolicyOperator, split
from mdpcli.engine.operators.utility import Utility, crra_utility, utility
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.threads import run_on_threads
from mdpcli.errors import InputError


class _Row(NamedTuple):
    cash: Array
    cost: Array
    future: Array
    wanted: Array  # for each segment, the consumption that meets the first-order condition
    beta: float
    least: float  # the share of cash that must be consumed, lest that round to nothing


@inlined
def _best_within(row: _Row, u: Utility, i: int, j: int) -> tuple[float, float, float]:
    """Of a segment: the value, the reward, and how far along it the best w' lies."""
    cash, k = row.cash[i], j + unsigned(1)
    eaten = max(row.wanted[j], row.least * abs(cash))
    spent = max(row.cost[j], min(cash - eaten, row.cost[k]))
    reward, share = utility(cash - spent, u), (spent - row.cost[j]) / (row.cost[k] - row.cost[j])
    return reward + row.beta * ((1 - share) * row.future[j] + share * row.future[k]), reward, share


@inlined
def _merge(cash: Array, thresholds: Array, segments: Array) -> None:
    """For each cash, the first segment whose successor's threshold it does not pass."""
    j, one = unsigned(0), unsigned(1)
    for i in range(len(cash)):
        while thresholds[j + one] < cash[i]:  # the last is infinite
            j += one
        segments[i] = j


@inlined
def _search(row: _Row, u: Utility, is_monotone: bool, chosen: Array, highest: Array) -> None:
    """From `chosen` to `highest`, at ever finer points between those that are settled."""
    points, gap = len(chosen), 1
    while 2 * gap <= points:
        gap *= 2
    while gap:
        for i in range(gap - 1, points, 2 * gap):
            low, high = chosen[unsigned(i)], highest[unsigned(i)]
            if low == high:
                continue
            if is_monotone:
                low = max(low, chosen[i - gap]) if i >= gap else low
                high = min(high, chosen[i + gap]) if i + gap < points else high
            best, chosen[i] = -np.inf, low
            for j in range(low, high + 1 if low < high else low):
                score = _best_within(row, u, unsigned(i), unsigned(j))[0]
                if score > best:
                    best, chosen[i] = score, j
        gap //= 2


@kernel
def _choose(
    start: int,
    stop: int,
    budget: Budget,
    demand: Utility,
    grid: Array,
    beta: float,
    future: Array,
    is_monotone: bool,
    out: tuple[Array, Array, Array, Array],
    lower: Array,
    scratch: Array,
    highest: Array,
) -> None:
    (cash, costs, u), wanted, thresholds = budget, scratch[0], scratch[1]
    draws, last, least = len(cash) // len(future), len(grid) - 1, 8 * EPSILON * (u.power <= 0)
    for number in range(start, stop):
        cost, h, chosen = costs[number % len(costs)], future[number // draws], lower[number]
        row = _Row(cash[number], cost, h, wanted, beta, least)
        for j in range(last):
            wanted[j] = beta * (h[j + 1] - h[j]) / (cost[j + 1] - cost[j])
        for j in range(last):
            if u.power == 1:
                wanted[j] = 0.0 if wanted[j] > 1 else np.inf
            else:
                wanted[j] = utility(wanted[j], demand) if wanted[j] > 0 else np.inf
        is_concave, thresholds[last] = is_monotone, np.inf
        for j in range(last - 1):  # up to this cash, the segment before may hold a local maximum
            thresholds[j + 1] = cost[j + 1] + max(wanted[j], wanted[j + 1])
            is_concave &= wanted[j] <= wanted[j + 1]
        if is_monotone:
            _merge(row.cash, thresholds, chosen)
        if not is_concave:
            if is_monotone:  # from this cash on, this segment or a later one may
                for j in range(last - 1, 0, -1):
                    thresholds[j] = min(cost[j] + wanted[j], thresholds[j + 1])
                _merge(row.cash, thresholds, highest)
            else:
                for i in range(last + 1):
                    chosen[i], highest[i] = 0, last - 1
            _search(row, u, is_monotone, chosen, highest)
        value, reward = out[0][number], out[1][number]
        savings, shares = out[2][number], out[3][number]
        for i in range(last + 1):
            j = unsigned(chosen[i])
            value[i], reward[i], share = _best_within(row, u, i, j)
            below, above = grid[j], grid[j + unsigned(1)]
            savings[i] = above if share == 1 else min(below + share * (above - below), above)
            is_next = share == 1 and chosen[i] + 1 < last
            chosen[i], shares[i] = chosen[i] + is_next, 0.0 if is_next else share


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

    discrete = False
    dominant_scale = 1e9  # any more, and consumption would round to zero

    def __init__(
        self, beta: float, shocks: Shocks, grid: Array, budget: Budget, full_search: bool
    ) -> None:
        super().__init__(beta, shocks, np.ascontiguousarray(grid, np.float64), budget, full_search)
        self.outcomes = 2
        self.method += " over the grid's segments"
        gamma = 1 - budget.utility.power  # the inverse of marginal utility is a power too
        self._demand = crra_utility(1 + 1 / gamma, -1 / gamma) if gamma else budget.utility

    def maximise(self, expected: Array) -> Greedy:
        shape, is_monotone = (self.shocks.rows, self.shocks.points), self.search != "full"
        out = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
        lower, future = np.empty(shape, np.int32), np.ascontiguousarray(expected)
        given = self.payoff, self._demand, self.grid, self.beta, future, is_monotone, out, lower

        def piece(start: int, stop: int) -> None:
            _choose(start, stop, *given, np.empty((2, shape[1])), np.empty(shape[1], np.int32))

        run_on_threads(piece, shape[0], self.cost)
        value, reward, savings, share = (array.ravel() for array in out)
        T_sigma = TwoPointPolicyOperator(self, savings, lower.ravel(), share)
        T_sigma.reward = reward
        return Greedy(value, T_sigma)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return TwoPointPolicyOperator(self, choice, *split(self.grid, choice))

    def action_indices(self, T_sigma: PolicyOperator) -> Array:
        return np.searchsorted(self.grid, T_sigma.choice, side="right") - 1

    def rewards(self, states: Array, actions: Array) -> Array:
        out = np.empty(len(states))
        _rewards(
            self.payoff, np.ascontiguousarray(states, np.int64), *split(self.grid, actions), out
        )
        out[~((actions >= self.grid[0]) & (actions <= self.grid[-1]))] = -np.inf
        return out

    def lottery(self, states: Array, actions: Array) -> Lottery:
        lower, share = split(self.grid, actions)
        targets = (self.shocks.row_start(states) + lower)[:, None] + np.arange(2)
        weights = np.column_stack([1 - share, share])
        return Lottery.of(np.arange(0, targets.size + 1, 2), targets.ravel(), weights.ravel())

    @property
    def reward_table(self) -> Array:
        raise InputError("a continuous choice has no table of actions; use `choice: grid`")

"""Consumption with w' anywhere in the grid's range, and v linear between grid points.

*Segment* j runs from grid point j to point j + 1. Along it, the first-order condition fixes the
*desired* consumption, and so the *threshold* of cash from which it pays to save into that segment.
Where v is concave the thresholds rise, and one merge with the sorted cash finds every state's
segment. Where it is not, two merges leave a range of segments for each state. Those are searched,
using the fact that their best scores inherit increasing differences.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.bisection import compile_bisection
from mdpcli.engine.operators.consumer_euler import ConsumerEuler
from mdpcli.engine.operators.consumption import Budget, Consumption
from mdpcli.engine.operators.euler import EulerEquation
from mdpcli.engine.operators.policy import PolicyKind, PolicyOperator
from mdpcli.engine.operators.shortcuts import HasEulerEquation
from mdpcli.engine.operators.two_point import TwoPointPolicyOperator, split
from mdpcli.engine.operators.utility import Utility, crra_utility, utility
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import expanded, inlined, kernel, unsigned
from mdpcli.engine.runtime.threads import run_on_threads
from mdpcli.errors import InputError

# If the utility of nothing is -inf, at least this share of cash is consumed. Any less could round
# to nothing.
_MIN_SHARE_CONSUMED = 8 * EPSILON
# Spending may exceed cash by this share of it through rounding, when everything is saved.
_MAX_OVERSPENDING = 1e-14


class _Best(NamedTuple):
    """The outputs of a greedy step. Each is shaped (rows, grid points)."""

    value: Array
    reward: Array
    savings: Array  # w'
    segment: Array  # the one that holds w'
    share: Array  # how far along that segment w' lies


class _Row(NamedTuple):
    """The problem at one value of the shocks. Each array is shaped (grid points,)."""

    cash: Array
    cost: Array
    future: Array  # h
    desired: Array
    beta: float
    min_share_consumed: float


class ContinuousConsumption(Consumption, HasEulerEquation):
    """The operator of a consumer whose action is the amount w' itself, and not an index."""

    policy_kind = PolicyKind.AMOUNTS
    # Returns the derivative of cash in the asset, shaped (rows, grid points). The model sets it.
    find_cash_slope: Callable[[], Array]

    def __init__(
        self, beta: float, shocks: Shocks, grid: Array, budget: Budget, full_search: bool
    ) -> None:
        super().__init__(beta, shocks, np.ascontiguousarray(grid, np.float64), budget, full_search)
        self.outcomes = 2
        self.method += " over the grid's segments"
        # The inverse of marginal utility is the power `-1 / gamma`, so `utility` can compute it.
        gamma = 1 - budget.utility.power
        if gamma == 0:
            self._inverse_marginal = budget.utility  # there is none, and this is never used
        else:
            self._inverse_marginal = crra_utility(1 + 1 / gamma, factor=-1 / gamma)

    def rewards(self, states: Array, actions: Array) -> Array:
        segment, share = split(self.grid, actions)
        out = np.empty(len(states))
        _rewards(self.payoff, np.ascontiguousarray(states, np.int64), segment, share, out)
        is_in_range = (actions >= self.grid[0]) & (actions <= self.grid[-1])
        out[~is_in_range] = -np.inf
        return out

    def lottery(self, states: Array, actions: Array) -> Lottery:
        segment, share = split(self.grid, actions)
        targets = (self.shocks.row_start(states) + segment)[:, None] + np.arange(2)
        weights = np.column_stack([1 - share, share])
        return Lottery.of(np.arange(0, targets.size + 1, 2), targets.ravel(), weights.ravel())

    def maximise(self, expected: Array) -> Greedy:
        points = self.shocks.points
        shape = (self.shocks.rows, points)
        future = np.ascontiguousarray(expected)
        value = np.empty(shape)
        reward = np.empty(shape)
        savings = np.empty(shape)
        segment = np.empty(shape, np.int32)
        share = np.empty(shape)

        def choose_rows(start: int, stop: int) -> None:
            _choose(
                start,
                stop,
                self.payoff,
                self._inverse_marginal,
                self.grid,
                self.beta,
                future,
                not self.full_search,
                (value, reward, savings, segment, share),  # a plain tuple is quicker to pass
                np.empty(points),  # desired
                np.empty(points),  # thresholds
                np.empty(points, np.int32),  # highest
            )

        run_on_threads(choose_rows, self.shocks.rows, self.cost)
        T_sigma = _Savings(self, savings.ravel(), segment.ravel(), share.ravel())
        T_sigma.reward = reward.ravel()
        return Greedy(value.ravel(), T_sigma)

    def policy_operator(self, choice: Array) -> PolicyOperator:
        segment, share = split(self.grid, choice)
        return _Savings(self, choice, segment, share)

    def euler_equation(self) -> EulerEquation:
        return ConsumerEuler(self, self.find_cash_slope)

    @property
    def reward_table(self) -> Array:
        raise InputError("a continuous choice has no table of actions; use `choice: grid`")


class _Savings(TwoPointPolicyOperator):
    """The operator of a policy whose `choice` holds the amount w' at each state."""

    dynamics: ContinuousConsumption

    @property
    def action_indices(self) -> Array:
        """The grid point at or below each amount."""
        return np.searchsorted(self.dynamics.grid, self.choice, side="right") - 1


@kernel
def _choose(
    start: int,
    stop: int,
    budget: Budget,
    inverse_marginal: Utility,
    grid: Array,
    beta: float,
    future: Array,
    is_monotone: bool,
    best_arrays: tuple[Array, ...],
    desired: Array,
    thresholds: Array,
    highest: Array,
) -> None:
    """Fill the arrays of a `_Best`, for the rows from start to stop.

    `future` is shaped (Markov states, grid points). The last three arguments are scratch space,
    each shaped (grid points,).
    """
    best = _Best(*best_arrays)
    u = budget.utility
    draws = len(budget.cash) // len(future)
    min_share_consumed = _MIN_SHARE_CONSUMED if u.power <= 0 else 0.0
    for number in range(start, stop):
        cost = budget.cost[number % len(budget.cost)]
        h = future[number // draws]
        row = _Row(budget.cash[number], cost, h, desired, beta, min_share_consumed)
        _fill_desired(row, u, inverse_marginal)
        segment = best.segment[number]
        if is_monotone:
            needs_search = _bracket(row, thresholds, segment, highest)
        else:
            needs_search = True
            for i in range(len(grid)):
                segment[i] = 0
                highest[i] = len(grid) - 2
        if needs_search:
            _search((row, u, is_monotone, segment, highest), len(grid) - 1, segment)
        _fill_best(row, u, grid, best, number)


@expanded
def _fill_desired(row: _Row, u: Utility, inverse_marginal: Utility) -> None:
    """Fill `row.desired` with the consumption that meets each segment's first-order condition."""
    desired = row.desired
    segments = len(row.cost) - 1
    # First store the marginal value of saving. In a loop of its own, the division vectorises.
    for j in range(segments):
        gain = row.beta * (row.future[j + 1] - row.future[j])
        desired[j] = gain / (row.cost[j + 1] - row.cost[j])
    for j in range(segments):
        if u.power == 1:  # marginal utility is always 1, so save everything or nothing
            desired[j] = 0.0 if desired[j] > 1 else np.inf
        else:
            desired[j] = utility(desired[j], inverse_marginal) if desired[j] > 0 else np.inf


@expanded
def _bracket(row: _Row, thresholds: Array, lowest: Array, highest: Array) -> bool:
    """Fill in the lowest and the highest segment that may be the best at each state of a row.

    Return whether they must be searched. If not, `lowest` is the best, and `highest` is not filled.
    """
    desired = row.desired
    segments = len(row.cost) - 1
    thresholds[segments] = np.inf
    is_concave = True
    for j in range(segments - 1):
        # Up to this cash, segment j may hold a local maximum.
        thresholds[j + 1] = row.cost[j + 1] + max(desired[j], desired[j + 1])
        is_concave &= desired[j] <= desired[j + 1]
    _merge(row.cash, thresholds, lowest)
    if not is_concave:
        for j in range(segments - 1, 0, -1):
            # From this cash on, segment j or a later one may hold a local maximum.
            thresholds[j] = min(row.cost[j] + desired[j], thresholds[j + 1])
        _merge(row.cash, thresholds, highest)
    return not is_concave


@inlined
def _merge(cash: Array, thresholds: Array, segment: Array) -> None:
    """Find for each cash, in rising order, the first j for which `cash <= thresholds[j + 1]`."""
    j = unsigned(0)
    for i in range(len(cash)):
        while thresholds[j + unsigned(1)] < cash[i]:  # the last threshold is infinite
            j += unsigned(1)
        segment[i] = j


@expanded
def _best_segment(line: Any, i: int, _stride: int, left_segment: int, right_segment: int) -> int:
    """Return the best segment at grid point i, from `lowest[i]` up to `highest[i]`.

    If the policy is monotone, the best segments of two solved neighbours bound it too.
    """
    row, u, is_monotone, lowest, highest = line
    low = lowest[unsigned(i)]
    high = highest[unsigned(i)]
    if is_monotone and low != high:
        low = max(low, left_segment)
        high = min(high, right_segment)
    best = low
    if low < high:
        best_value = -np.inf
        for j in range(low, high + 1):
            value, _, _ = _best_within(row, u, unsigned(i), unsigned(j))
            if value > best_value:
                best_value = value
                best = j
    return int(best)


_search = compile_bisection(_best_segment)


@inlined
def _best_within(row: _Row, u: Utility, i: int, j: int) -> tuple[float, float, float]:
    """Return (value, reward, share) for the best w' in segment j, at grid point i."""
    cash = row.cash[i]
    end = j + unsigned(1)
    consumption = max(row.desired[j], row.min_share_consumed * abs(cash))
    spent = max(row.cost[j], min(cash - consumption, row.cost[end]))
    reward = utility(cash - spent, u)
    share = (spent - row.cost[j]) / (row.cost[end] - row.cost[j])
    value = reward + row.beta * ((1 - share) * row.future[j] + share * row.future[end])
    return value, reward, share


@expanded
def _fill_best(row: _Row, u: Utility, grid: Array, best: _Best, number: int) -> None:
    """Fill in the row `number` of `best`, given the best segments in it."""
    values = best.value[number]
    rewards = best.reward[number]
    savings = best.savings[number]
    segment = best.segment[number]
    shares = best.share[number]
    last_segment = len(grid) - 2
    for i in range(len(grid)):
        j = unsigned(segment[i])
        values[i], rewards[i], share = _best_within(row, u, i, j)
        below = grid[j]
        above = grid[j + unsigned(1)]
        savings[i] = above if share == 1 else min(below + share * (above - below), above)
        # The end of a segment counts as the start of the next, as it does in `split`.
        starts_next = share == 1 and segment[i] < last_segment
        segment[i] = segment[i] + 1 if starts_next else segment[i]
        shares[i] = 0.0 if starts_next else share


@kernel
def _rewards(budget: Budget, states: Array, segment: Array, share: Array, out: Array) -> None:
    """Fill in the reward at each of the states, if w' lies that share along that segment."""
    points = budget.cash.shape[1]
    for k, state in enumerate(states):
        row = state // points
        cash = budget.cash[row, state % points]
        cost = budget.cost[row % len(budget.cost)]
        j = segment[k]
        spent = cost[j + 1] if share[k] == 1 else cost[j] + share[k] * (cost[j + 1] - cost[j])
        is_all_spent = 0 < spent - cash <= _MAX_OVERSPENDING * abs(cash)
        consumption = 0.0 if is_all_spent else cash - spent
        out[k] = utility(consumption, budget.utility)

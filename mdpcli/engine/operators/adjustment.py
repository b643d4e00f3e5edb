"""Rewards `profit - cost of moving the state`, with a quadratic cost or a fixed one."""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.choice import Choice, RefinableChoice
from mdpcli.engine.operators.search import SearchArrays, compile_searches
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel
from mdpcli.engine.runtime.threads import run_on_threads


class Firm(NamedTuple):
    profit: Array  # (row, grid point)
    grid: Array
    cost: float


_Line = tuple[Array, Array, float]


@inlined
def _line(firm: Firm, row: int) -> _Line:
    return firm.profit[row], firm.grid, firm.cost


@inlined
def _quadratic_score(line: _Line, i: int, j: int, beta: float, future: Array) -> float:
    profit, grid, cost = line
    move = grid[j] - grid[i]
    return float(profit[i] - cost * (move * move) + beta * future[j])


@inlined
def _fixed_score(line: _Line, i: int, j: int, beta: float, future: Array) -> float:
    profit, _, cost = line
    return float((profit[i] if i == j else profit[i] - cost) + beta * future[j])


class QuadraticAdjustment(RefinableChoice):
    """`-cost (y' - y)^2` has increasing differences."""

    searches = compile_searches("quadratic", _line, _quadratic_score)
    score_cost = 1.5
    payoff: Firm

    def __init__(self, beta: float, shocks: Shocks, firm: Firm, full_search: bool) -> None:
        super().__init__(beta, shocks, "full" if full_search else "envelope")
        self.grid = firm.grid
        self.payoff = firm

    def on_points(self, kept: Array) -> "QuadraticAdjustment":
        profit, grid, cost = self.payoff
        firm = Firm(np.take(profit, kept, axis=1), grid[kept], cost)
        shocks = self.shocks.on_grid_of(len(kept))
        return QuadraticAdjustment(self.beta, shocks, firm, self.search == "full")


@kernel
def _stay_or_move(start: int, stop: int, firm: Firm, arrays: SearchArrays) -> None:
    for row in range(start, stop):
        profit, future = firm.profit[row], arrays.future[row // arrays.draws]
        value, policy = arrays.value[row], arrays.policy[row]
        target, best_future = 0, -np.inf
        for j in range(len(future)):
            if arrays.beta * future[j] > best_future:
                target, best_future = j, arrays.beta * future[j]
        for i in range(len(future)):
            stay, move = profit[i] + arrays.beta * future[i], profit[i] - firm.cost + best_future
            stays = (stay > move) | ((stay == move) & (i < target))
            value[i], policy[i] = (stay if stays else move), (i if stays else target)


class FixedAdjustment(Choice):
    """All moves cost the same, so the only contest is staying put against the best move."""

    searches = compile_searches("fixed", _line, _fixed_score)
    score_cost = 1.0

    def __init__(self, beta: float, shocks: Shocks, firm: Firm, full_search: bool) -> None:
        super().__init__(beta, shocks, "full")
        self.payoff = firm
        self._full_search = full_search
        if not full_search:
            self.method = "staying put against the best move"

    @property
    def cost(self) -> float:
        return super().cost if self._full_search else 2.0 * self.shocks.states

    def maximise(self, expected: Array) -> Greedy:
        if self._full_search:
            return super().maximise(expected)
        arrays, shocks = SearchArrays.over(self.beta, self.shocks, expected), self.shocks
        run_on_threads(
            lambda a, b: _stay_or_move(a, b, self.payoff, arrays), shocks.rows, self.cost
        )
        return Greedy(arrays.value.ravel(), self.policy_operator(arrays.policy.ravel()))

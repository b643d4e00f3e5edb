"""Rewards of the form `profit - cost of moving the state`, with a quadratic or a fixed cost."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy
from mdpcli.engine.operators.choice import Choice
from mdpcli.engine.operators.search import SearchArrays, compile_searches
from mdpcli.engine.operators.shortcuts import Coarsenable, Coarser, coarse_points
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel
from mdpcli.engine.runtime.threads import run_on_threads

# The rough time to compare staying with moving at one state, in nanoseconds.
_COST_OF_STAY_OR_MOVE = 2.0


class Firm(NamedTuple):
    """The payoff of a firm that pays to move along a grid."""

    profit: Array  # (rows, grid points)
    grid: Array  # (grid points,)
    cost: float  # the fixed cost, or the coefficient of the quadratic one


# A `Firm` at one row: (profit, grid, cost).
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
    reward = profit[i] if i == j else profit[i] - cost
    return float(reward + beta * future[j])


class QuadraticAdjustment(Choice, Coarsenable):
    """A move costs `cost (y' - y)^2`. The reward has increasing differences, so y' rises with y."""

    searches = compile_searches("quadratic", _line, _quadratic_score)
    score_cost = 1.5
    payoff: Firm

    def __init__(self, beta: float, shocks: Shocks, firm: Firm, full_search: bool) -> None:
        super().__init__(beta, shocks, full_search)
        self.payoff = firm

    def coarser(self) -> Coarser | None:
        kept = coarse_points(self.shocks.points)
        if kept is None:
            return None
        firm = self.payoff
        coarse_firm = Firm(np.take(firm.profit, kept, axis=1), firm.grid[kept], firm.cost)
        shocks = self.shocks.on_grid_of(len(kept))
        operator = QuadraticAdjustment(self.beta, shocks, coarse_firm, self.full_search)
        return Coarser(operator, firm.grid, kept)


class FixedAdjustment(Choice):
    """All moves cost the same, so the only contest is staying put against the best move."""

    searches = compile_searches("fixed", _line, _fixed_score)
    score_cost = 1.0
    payoff: Firm

    def __init__(self, beta: float, shocks: Shocks, firm: Firm, full_search: bool) -> None:
        # The policy is not monotone, so of the base class's searches only the full one is valid.
        super().__init__(beta, shocks, full_search=True)
        self.payoff = firm
        self._tries_only_best_move = not full_search
        if self._tries_only_best_move:
            self.method = "staying put against the best move"

    @property
    def cost(self) -> float:
        if self._tries_only_best_move:
            return _COST_OF_STAY_OR_MOVE * self.shocks.states
        return super().cost

    def maximise(self, expected: Array) -> Greedy:
        if not self._tries_only_best_move:
            return super().maximise(expected)
        arrays = SearchArrays.over(self.beta, self.shocks, expected)
        run_on_threads(partial(_stay_or_move, self.payoff, arrays), self.shocks.rows, self.cost)
        return Greedy(arrays.value.ravel(), self.policy_operator(arrays.policy.ravel()))


@kernel
def _stay_or_move(firm: Firm, arrays: SearchArrays, start: int, stop: int) -> None:
    """Fill in the value and the policy under a fixed cost, for the rows from start to stop."""
    for row in range(start, stop):
        profit = firm.profit[row]
        future = arrays.future[row // arrays.draws]
        value = arrays.value[row]
        policy = arrays.policy[row]

        target = 0  # where everyone who moves goes
        best_future = -np.inf
        for j in range(len(future)):
            if arrays.beta * future[j] > best_future:
                target = j
                best_future = arrays.beta * future[j]

        for i in range(len(future)):
            stay = profit[i] + arrays.beta * future[i]
            move = profit[i] - firm.cost + best_future
            # A tie goes to the lower point. Unlike `or` and `and`, `|` and `&` do not branch.
            stays = (stay > move) | ((stay == move) & (i < target))
            value[i] = stay if stays else move
            policy[i] = i if stays else target

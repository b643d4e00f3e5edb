"""Rewards of the form `u(cash - cost of w')`, where w' is next period's asset.

If u is concave and cash rises with the state, these have increasing differences. A monotone search
is then exact for any value function.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.choice import Choice
from mdpcli.engine.operators.search import compile_searches
from mdpcli.engine.operators.shortcuts import Coarsenable, Coarser, coarse_points
from mdpcli.engine.operators.utility import Utility, utility
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel

# A guess that reaches this size has blown up, and zero is a better start.
_MAX_GUESS = 1e100
# Cash comes from a few operations on the assets, each of which rounds.
_RELATIVE_ERROR_OF_CASH = 4 * EPSILON


class Budget(NamedTuple):
    """The payoff of a consumer, who consumes the cash that the choice leaves."""

    cash: Array  # (rows, grid points)
    cost: Array  # (IID draws or 1, choices), rising with the choice
    utility: Utility


@kernel
def settle_cash(budget: Budget, assets: Array) -> None:
    """Where cash equals a choice's cost but for rounding, set it to that cost, in place.

    Consumption is then exactly zero, so the search needs no care of its own. `assets` is the grid.
    """
    for row in range(len(budget.cash)):
        cash = budget.cash[row]
        cost = budget.cost[row % len(budget.cost)]
        j = 0
        for i in range(len(cash)):
            error = _RELATIVE_ERROR_OF_CASH * (abs(cash[i]) + abs(assets[i]))
            # Move j to the first choice that costs more than `cash - error`, or else to the last.
            while j > 0 and cost[j - 1] > cash[i] - error:
                j -= 1
            while j + 1 < len(cost) and cost[j] <= cash[i] - error:
                j += 1
            if abs(cash[i] - cost[j]) < error:
                cash[i] = cost[j]


# A `Budget` at one row: (cash, cost, utility).
_Line = tuple[Array, Array, Utility]


@inlined
def _line(budget: Budget, row: int) -> _Line:
    return budget.cash[row], budget.cost[row % len(budget.cost)], budget.utility


@inlined
def _score(line: _Line, i: int, j: int, beta: float, future: Array) -> float:
    cash, cost, u = line
    return float(utility(cash[i] - cost[j], u) + beta * future[j])


class Consumption(Choice, Coarsenable):
    """The operator of a consumer whose asset lies on `grid`."""

    searches = compile_searches("consumption", _line, _score)
    payoff: Budget

    def __init__(
        self,
        beta: float,
        shocks: Shocks,
        grid: Array,
        budget: Budget,
        full_search: bool,
        transitions: Lottery | None = None,
    ) -> None:
        super().__init__(beta, shocks, full_search, transitions)
        self.grid = grid
        self.payoff = budget

    def _guess(self) -> Array:
        """Return the continuation value of a rule of thumb, by integrating its marginal utility.

        The rule is to consume what keeps the asset as it is, and `1 - beta` of the cash besides.
        From a guess of zero, the policy would creep up by one grid point in each round.
        """
        cost = self.payoff.cost
        value = np.zeros(self.payoff.cash.shape)  # (rows, grid points)
        cash = self.payoff.cash.reshape(self.shocks.markov_states, -1, self.shocks.points)
        with np.errstate(all="ignore"):
            consumption = np.maximum(cash - cost, 0) + (1 - self.beta) * (cash - cost[:, :1])
            cash_steps = cash[..., 1:] - cash[..., :-1]
            # The floor keeps marginal utility finite where there is nothing to consume.
            midway = np.maximum((consumption[..., 1:] + consumption[..., :-1]) / 2, cash_steps)
            value_steps = cash_steps * midway ** (self.payoff.utility.power - 1)
            np.cumsum(value_steps.reshape(len(value), -1), axis=1, out=value[:, 1:])
        if value[:, -1].max() < _MAX_GUESS:
            return self.shocks.expect(value.ravel())
        return super()._guess()

    def coarser(self) -> Coarser | None:
        kept = coarse_points(self.shocks.points)
        if kept is None or self.transitions is not None:
            return None
        budget = Budget(
            cash=np.take(self.payoff.cash, kept, axis=1),
            cost=np.take(self.payoff.cost, kept, axis=1),
            utility=self.payoff.utility,
        )
        shocks = self.shocks.on_grid_of(len(kept))
        operator = type(self)(self.beta, shocks, self.grid[kept], budget, self.full_search)
        return Coarser(operator, self.grid, kept)

"""Rewards `u(cash - cost of w')`. With u concave and cash rising in the state they have
increasing differences, so monotone search is exact for any value function."""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.choice import RefinableChoice
from mdpcli.engine.operators.search import compile_searches
from mdpcli.engine.operators.utility import Utility, utility
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.jit import inlined, kernel

_LARGEST_GUESS = 1e100


class Budget(NamedTuple):
    cash: Array  # (row, grid point)
    cost: Array  # (IID draw or 1, choice)
    utility: Utility


@kernel
def settle_cash(budget: Budget, assets: Array) -> None:
    """Where cash is a choice's cost but for rounding, make it that cost, so that consumption is
    exactly zero. The search then needs no care of its own."""
    for row in range(len(budget.cash)):
        cash, cost, j = budget.cash[row], budget.cost[row % len(budget.cost)], 0
        for i in range(len(cash)):
            error = 4 * EPSILON * (abs(cash[i]) + abs(assets[i]))
            while j > 0 and cost[j - 1] > cash[i] - error:
                j -= 1
            while j + 1 < len(cost) and cost[j] <= cash[i] - error:
                j += 1
            if abs(cash[i] - cost[j]) < error:
                cash[i] = cost[j]


Line = tuple[Array, Array, Utility]


@inlined
def _line(budget: Budget, row: int) -> Line:
    return budget.cash[row], budget.cost[row % len(budget.cost)], budget.utility


@inlined
def _score(line: Line, i: int, j: int, beta: float, future: Array) -> float:
    cash, cost, u = line
    return float(utility(cash[i] - cost[j], u) + beta * future[j])


class Consumption(RefinableChoice):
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
        super().__init__(beta, shocks, "full" if full_search else "envelope", transitions)
        self.grid = grid
        self.payoff = budget

    def _guess(self) -> Array:
        """The marginal value of cash, if one ate what keeps the asset as it is, and `1 - beta` of
        the cash besides. From zero, the policy would creep up a grid point at a time."""
        (cash, cost, u), chains = self.payoff, self.shocks.markov_states
        cash, value = cash.reshape(chains, -1, cash.shape[1]), np.zeros(cash.shape)
        with np.errstate(all="ignore"):
            eaten = np.maximum(cash - cost, 0) + (1 - self.beta) * (cash - cost[:, :1])
            gaps = cash[..., 1:] - cash[..., :-1]
            eaten = np.maximum((eaten[..., 1:] + eaten[..., :-1]) / 2, gaps)
            np.cumsum((gaps * eaten ** (u.power - 1)).reshape(len(value), -1), 1, out=value[:, 1:])
        is_sound = value[:, -1].max() < _LARGEST_GUESS
        return self.shocks.expect(value.ravel()) if is_sound else super()._guess()

    def on_points(self, kept: Array) -> "Consumption":
        cash, cost, u = self.payoff
        budget = Budget(np.take(cash, kept, axis=1), np.take(cost, kept, axis=1), u)
        shocks = self.shocks.on_grid_of(len(kept))
        return type(self)(self.beta, shocks, self.grid[kept], budget, self.search == "full")

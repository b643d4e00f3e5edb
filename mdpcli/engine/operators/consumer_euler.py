"""The Euler equation of a built-in consumer, whose saving is itself its next asset."""

from collections.abc import Callable

import numpy as np

from mdpcli.engine.operators.consumption import Consumption
from mdpcli.engine.operators.euler import (
    EulerEquation,
    EulerStep,
    integral_along,
    refusal,
    slope_along,
)
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.power_euler import PowerBudget, PowerSteps
from mdpcli.engine.runtime import Array


class ConsumerEuler(EulerEquation):
    """`find_cash_slope` returns the derivative of cash in the asset, shaped (rows, points)."""

    def __init__(self, T: Consumption, find_cash_slope: Callable[[], Array]) -> None:
        self._T = T
        cash, cost, utility = T.payoff
        gamma = 1 - utility.power
        if gamma == 0:
            raise refusal("linear utility has no Euler equation")
        if (cash[:, 1:] < cash[:, :-1]).any():
            raise refusal("cash falls as the asset grows")
        # The cost of saving is proportional to the amount, in every built-in model.
        price_by_draw = (cost[:, -1] - cost[:, 0]) / (T.grid[-1] - T.grid[0])
        budget = PowerBudget(
            knots=T.grid,
            price=np.resize(price_by_draw, len(cash)),
            weight=np.ones(len(cash)),
            cash=cash,
            cash_slope=find_cash_slope(),
            lower=np.full_like(cash, T.grid[0]),
            upper=np.full_like(cash, T.grid[-1]),
        )
        self._steps = PowerSteps(budget, gamma)

    def step(self, marginal_value: Array) -> EulerStep:
        T = self._T
        return self._steps.step(T.beta * T.continuation(marginal_value).reshape(-1, len(T.grid)))

    def last_two(self, marginal_value: Array, steps: int) -> tuple[EulerStep, EulerStep]:
        return self._steps.last_two(self._T.beta, self._T.shocks, marginal_value, steps)

    def policy(self, saving: Array) -> PolicyOperator:
        return self._T.policy_operator(saving.ravel())

    def slope_of(self, value: Array) -> Array:
        grid = self._T.grid
        return slope_along(value.reshape(-1, len(grid)), grid).ravel()

    def integral_of(self, marginal_value: Array) -> Array:
        grid = self._T.grid
        return integral_along(marginal_value.reshape(-1, len(grid)), grid).ravel()

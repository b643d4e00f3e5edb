"""The base class of the models whose reward is the utility of consumption.

The agent has one *asset*, such as wealth or capital, and chooses its next value. It consumes its
*cash* less the *cost* of that choice. A subclass gives the axes, the cash and the cost.

A *dead end* is a state at which no choice leaves enough to consume, now or later. A *monotone
search* saves time by assuming that the best choice rises with the asset, while a *full search*
tries every choice. A *series* is a quantity that is reported at each state, such as consumption.
"""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.consumption import Budget, Consumption, settle_cash
from mdpcli.engine.operators.continuous import ContinuousConsumption
from mdpcli.engine.operators.utility import crra_utility
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import DEAD_END_REMEDY, InputError
from mdpcli.modelling.fields import ANY_SPELLING, NonNegative
from mdpcli.modelling.objective import EPSTEIN_ZIN, EpsteinZin
from mdpcli.modelling.primitives import Primitives
from mdpcli.modelling.views import SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting.charts import Chart, Line
from mdpcli.reporting.panels import curves_panel

# The description of the key `gamma`, which several models have.
GAMMA = "relative risk aversion; 1 is log utility"
# Consumption below this times abs(cash) is rounding error, and is reported as zero.
_CASH_ROUNDING = 4 * EPSILON
# The step of a numerical derivative. Its square is far below rounding.
_TINY_STEP = 1e-30

Values = Mapping[str, Array]  # the values of the axes at some states, by name


class Consumer(Model):
    """A model whose first axis is the asset, and whose action is that asset's next value."""

    # The model's own series that depend on shocks alone.
    EXOGENOUS_SERIES: ClassVar[frozenset[str]] = frozenset()

    gamma: NonNegative | None = Field(2.5, description=GAMMA)
    epstein_zin: EpsteinZin | None = Field(None, description=f"{EPSTEIN_ZIN}, in place of gamma")
    choice: Annotated[Literal["grid", "continuous"], ANY_SPELLING] = Field(
        "grid", description="grid, or continuous to save any amount within the grid's range"
    )

    @classmethod
    def with_defaults(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        """Drop the default `gamma` if `epstein_zin` takes its place."""
        if given.get("epstein_zin") is not None:
            given = {"gamma": None, **given}
        return super().with_defaults(given)

    @model_validator(mode="after")
    def _check_utility(self) -> Self:
        if self.gamma is None and not self.epstein_zin:
            raise InputError("the value is empty; give one, or delete the key", "gamma")
        if self.gamma is not None and self.epstein_zin:
            raise InputError("`epstein_zin` takes the place of this; keep one", "gamma")
        return self

    @field_validator("choice")
    @classmethod
    def _check_choice(cls, choice: str, info: ValidationInfo) -> str:
        if choice == "continuous" and info.data.get("taste_shock"):
            raise ValueError("taste shocks need a finite set of actions; use `choice: grid`")
        return choice

    @property
    def is_continuous(self) -> bool:
        return self.choice == "continuous"

    @property
    def curvature(self) -> float:
        """The exponent gamma in the period's utility, c^(1 - gamma) / (1 - gamma)."""
        if self.epstein_zin:
            return 1 / self.epstein_zin.ies  # the intertemporal elasticity of substitution
        return self.gamma or 0.0

    @property
    def _allows_zero_consumption(self) -> bool:
        return self.curvature < 1 and not self.epstein_zin

    @abstractmethod
    def axes(self) -> list[Axis]:
        """Return the asset's axis, followed by those of the shocks."""

    @abstractmethod
    def cash(self, at: Values) -> Array:
        """Return what there is to consume or save."""

    def cost(self, at: Values, saved: Array) -> Array:
        """Return what it costs to start next period with the amount `saved` of the asset.

        The cost may depend on IID shocks, but not on Markov shocks or on the current asset.
        """
        return saved

    def cash_rises(self, space: Space) -> bool:
        """Return whether cash never falls as the asset grows, which a monotone search needs."""
        return True

    def parameter_warnings(self) -> tuple[str, ...]:
        """Return warnings about parameters that are valid, but are probably not what was meant."""
        return ()

    def build(self, full_search: bool) -> Primitives:
        return self.build_on(Space(*self.axes()), full_search)

    def build_on(self, space: Space, full_search: bool) -> Primitives:
        asset = space.axes[0]
        budget = self._budget(space)
        if self.is_continuous and len(asset.values) < 2:
            raise InputError("a continuous choice needs 2 or more points", f"model.{asset.name}")
        if not self.cash_rises(space):
            full_search = True
        operator_class = ContinuousConsumption if self.is_continuous else Consumption
        operator = operator_class(self.discount, space.shocks, asset.values, budget, full_search)
        if isinstance(operator, ContinuousConsumption):
            operator.find_cash_slope = partial(self._cash_slope, space)
        return Primitives(
            space,
            operator,
            actions=Axis(f"next_{asset.name}", asset.values),
            series=self.series,
            warnings=self.parameter_warnings(),
            exogenous_series=self.EXOGENOUS_SERIES,
        )

    def _budget(self, space: Space) -> Budget:
        """Tabulate the cash at each state and the cost of each choice, and check for dead ends."""
        asset = space.axes[0]
        at = space.mesh()  # the values of each axis, shaped to broadcast together
        cash = space.tabulate(self.cash)  # shape (values of the shocks, asset)
        # The choices of next period's asset are the points of the asset's own grid.
        cost = self.cost(at, saved=at[asset.name]).reshape(len(asset.values), -1)
        # The shape is (values of the IID shocks, next asset), with one row if no shock matters.
        cost = np.array(cost.T, order="C")
        budget = Budget(cash, cost, crra_utility(self.curvature))
        # Where cash differs from a choice's cost only by rounding, this sets it to that cost.
        settle_cash(budget, asset.values.astype(float))
        if self.dead_ends == "refuse":
            self._refuse_dead_ends(space, budget)
        if self.curvature < 1 and not self._allows_zero_consumption:
            # With a curvature below 1 the search allows zero consumption, which Epstein-Zin utility
            # does not. Lowering cash to the next smaller float makes such a choice infeasible.
            np.nextafter(budget.cash, -np.inf, out=budget.cash)
        return budget

    def _cash_slope(self, space: Space) -> Array:
        """Return the derivative of cash in the asset, shaped (values of the shocks, asset).

        A tiny imaginary step gives it to full precision, since no two numbers are subtracted.
        """
        asset = space.names[0]

        def slope(at: Values) -> Array:
            moved = self.cash({**at, asset: at[asset] + _TINY_STEP * 1j})
            return np.asarray(moved.imag / _TINY_STEP)

        return space.tabulate(slope)

    def _refuse_dead_ends(self, space: Space, budget: Budget) -> None:
        """Raise an InputError if at some state even the cheapest choice leaves too little."""
        rows = np.arange(len(budget.cash))  # one for each value of the shocks
        # In each row, the index of the asset at which cash is lowest.
        poorest = np.zeros_like(rows) if self.cash_rises(space) else budget.cash.argmin(axis=1)
        # `cost` has rows only for the IID shocks, which vary fastest among the rows of `cash`.
        cost_rows = rows % len(budget.cost)
        cheapest_cost = budget.cost[cost_rows, 0]  # of choosing the lowest point of the grid
        max_consumption = budget.cash[rows, poorest] - cheapest_cost
        if self._allows_zero_consumption:
            is_feasible = max_consumption >= 0
            requirement = "at least 0"
        else:
            is_feasible = max_consumption > 0
            requirement = "above 0"
        if is_feasible.all():
            return

        row = int(is_feasible.argmin())  # the first row with no feasible choice
        asset_count = space.shocks.points
        state = space.describe(row * asset_count + poorest[row])
        asset = space.names[0]
        remedy = (
            f"change the grid's `min` so that the poorest can keep their {asset} and still consume"
        )
        if max_consumption[row] == 0 and self.gamma:
            remedy += ", or use a `gamma` below 1"
        raise InputError(
            f"no action is feasible at {state}: consumption there is at most "
            f"{max_consumption[row]:.3g}, and must be {requirement}; {remedy}, {DEAD_END_REMEDY}",
            f"model.{asset}",
        )

    def series(self, at: Values, date: int) -> dict[str, Array]:
        """Return the model's own series, given the values of the axes and of `action`."""
        cash = self.cash(at)
        consumption = cash - self.cost(at, at["action"])
        is_zero = consumption < _CASH_ROUNDING * np.abs(cash)
        return {"consumption": np.where(is_zero, 0.0, consumption)}

    def consumption_guides(self, solution: SolutionView) -> list[Line]:
        """Return reference lines for the chart of consumption, such as a closed form."""
        return []

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        """Add a chart of consumption against the asset."""
        space = solution.space
        consumption = solution.series["consumption"]
        guides = self.consumption_guides(solution)
        panel = curves_panel(
            space, consumption, along=space.names[0], y_label="consumption", guides=guides
        )
        return [*super().solution_charts(solution), Chart("consumption", "Consumption", [panel])]


def target_asset(grid: Array, next_asset: Array) -> float | None:
    """Return the level up to which the agent adds to its asset, given the choice at each point.

    That is the amount chosen at the highest point where the asset still rises. If the asset rises
    nowhere, return the lowest point that is not a dead end, or None if all points are dead ends.
    `next_asset` is NaN at a dead end.
    """
    rising = np.flatnonzero(next_asset > grid)
    if len(rising):
        return float(next_asset[rising[-1]])
    viable_points = grid[~np.isnan(next_asset)]
    return float(viable_points[0]) if len(viable_points) else None

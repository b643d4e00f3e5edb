"""What models with the reward `u(cash - price * next state)` share."""

from abc import abstractmethod
from collections.abc import Mapping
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
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Chart

GAMMA = "relative risk aversion; 1 is log utility"
Values = Mapping[str, Array]


class Consumer(Model):
    """The first axis is the asset; its next value is the action."""

    OF_SHOCKS: ClassVar[frozenset[str]] = frozenset()

    gamma: NonNegative | None = Field(2.5, description=GAMMA)
    epstein_zin: EpsteinZin | None = Field(None, description=f"{EPSTEIN_ZIN}, in place of gamma")
    choice: Annotated[Literal["grid", "continuous"], ANY_SPELLING] = Field(
        "grid", description="grid, or continuous to save any amount within the grid's range"
    )

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        is_recursive = given.get("epstein_zin") is not None
        return super().completed({"gamma": None} | given if is_recursive else given)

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
        """Of the period's utility."""
        return 1 / self.epstein_zin.ies if self.epstein_zin else self.gamma or 0.0

    @property
    def _may_starve(self) -> bool:
        return self.curvature < 1 and not self.epstein_zin

    @abstractmethod
    def axes(self) -> list[Axis]: ...

    @abstractmethod
    def cash(self, at: Values) -> Array:
        """What there is to consume or save."""

    def cost(self, at: Values, saved: Array) -> Array:
        """What it takes to start next period with `saved`. It may vary with IID shocks only."""
        return saved

    def cash_rises(self, space: Space) -> bool:
        """Monotone search is exact only if cash never falls as the asset grows."""
        return True

    def cautions(self) -> tuple[str, ...]:
        return ()

    def build(self, full_search: bool) -> Primitives:
        return self.build_on(Space(*self.axes()), full_search)

    def build_on(self, space: Space, full_search: bool) -> Primitives:
        asset, at = space.axes[0], space.mesh()
        cost = self.cost(at, at[asset.name]).reshape(len(asset.values), -1)
        budget = Budget(
            space.tabulate(self.cash), np.array(cost.T, order="C"), crra_utility(self.curvature)
        )
        settle_cash(budget, 1.0 * asset.values)
        if self.dead_ends == "refuse":
            self._refuse_dead_ends(space, budget)
        if self.curvature < 1 and not self._may_starve:  # the search would allow exactly zero
            np.nextafter(budget.cash, -np.inf, out=budget.cash)
        kind: type[Consumption] = Consumption
        if self.is_continuous:
            kind = ContinuousConsumption
            if len(asset.values) < 2:
                raise InputError(
                    "a continuous choice needs 2 or more points", f"model.{asset.name}"
                )
        full_search = full_search or not self.cash_rises(space)
        operator = kind(self.discount, space.shocks, asset.values, budget, full_search)
        actions = Axis(f"next_{asset.name}", asset.values)
        return Primitives(
            space,
            operator,
            actions,
            self.series,
            warnings=self.cautions(),
            of_shocks=self.OF_SHOCKS,
        )

    def series(self, at: Values, date: int) -> dict[str, Array]:
        cash = self.cash(at)
        left = cash - self.cost(at, at["action"])
        return {"consumption": np.where(left < 4 * EPSILON * np.abs(cash), 0.0, left)}

    def _refuse_dead_ends(self, space: Space, budget: Budget) -> None:
        poorest: Any = 0 if self.cash_rises(space) else budget.cash.argmin(axis=1)
        rows = np.arange(len(budget.cash))
        most = budget.cash[rows, poorest] - budget.cost[rows % len(budget.cost), 0]
        stuck = ~(most >= 0 if self._may_starve else most > 0)
        if stuck.any():
            row, asset = int(stuck.argmax()), space.names[0]
            state = (rows * space.shocks.points + poorest)[row]
            remedy = (
                f"change the grid's `min` so that the poorest can keep their {asset} and "
                "still consume"
            )
            raise InputError(
                f"no action is feasible at {space.describe(state)}: consumption there is at most "
                f"{most[row]:.3g}, and must be {'at least' if self._may_starve else 'above'} 0; "
                f"{remedy}"
                + (", or use a `gamma` below 1" if most[row] == 0 and self.gamma else "")
                + f", {DEAD_END_REMEDY}",
                f"model.{asset}",
            )

    def consumption_chart(self, solution: SolutionView, **options: Any) -> Chart:
        space = solution.space
        panel = plots.curves(
            space, solution.series["consumption"], space.names[0], "consumption", **options
        )
        return Chart("consumption", "Consumption", [panel])

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        return [*super().solution_charts(solution), self.consumption_chart(solution)]

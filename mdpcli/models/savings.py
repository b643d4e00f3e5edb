"""The optimal savings problem, with persistent income risk and a fixed return.

The base classes build and report the model. This file gives its axes, and its *cash*: what the
household has to consume or save. An axis that is *open above* has a top that only cuts the grid
off, and is not a real limit. An `exponential` axis takes exp of the points of an AR(1) process.

The class's equation is for the defaults, where `wage` is 1 and interest lowers the price of saving.
With `interest_on: wealth`, consumption is `R w + wage y - w'` instead.
"""

from pydantic import Field

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import Number
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Size
from mdpcli.models.shared.consumer import Values
from mdpcli.models.shared.household import INCOME, WEALTH, FixedReturn, Household


class Savings(Household, FixedReturn):
    """A household saves against risky income.

    v(w, y) = max over w' of u(w + y - w'/R) + beta E v(w', y')
    """

    beta: Number | None = Field(0.98, description=BETA)
    wealth: Grid = Field(Grid(min=0.01, max=20, size=200), description=WEALTH)
    income: MarkovShock = Field(MarkovShock(rho=0.9, nu=0.1, size=5), description=INCOME)

    def dimensions(self) -> Size:
        return Size(
            states=self.wealth.count * self.income.count,
            actions=self.wealth.count,
            chain=self.income.count,
        )

    def axes(self) -> list[Axis]:
        return [
            self.wealth.axis("wealth", open_above=True),
            self.income.axis("income", exponential=True),
        ]

    def cash(self, at: Values) -> Array:
        return self.wealth_with_interest(at) + self.wage * at["income"]

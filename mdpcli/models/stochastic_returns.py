"""The optimal savings problem, with persistent income risk and a random return.

The base class builds and reports the model. This file gives its axes, its *cash* (what the
household has to consume or save) and the *cost* of each choice of next wealth. An axis that is
*open above* has a top that only cuts the grid off, and is not a real limit. An `exponential` axis
takes exp of the points of an AR(1) process.
"""

from pydantic import Field, field_validator

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import Number
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.iid_shocks import IidShock
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Size
from mdpcli.modelling.views import SolutionView
from mdpcli.models.shared.consumer import Values
from mdpcli.models.shared.household import INCOME, WEALTH, Household
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.labels import name_in_words
from mdpcli.reporting.panels import MAX_LINES, curves_panel


class StochasticReturns(Household):
    """A household saves at an IID return eta, which it sees before saving.

    v(w, y, eta) = max over w' of u(w + y - w'/eta) + beta E v(w', y', eta')
    """

    beta: Number | None = Field(0.98, description=BETA)
    wealth: Grid = Field(Grid(min=0.01, max=20, size=100), description=WEALTH)
    income: MarkovShock = Field(MarkovShock(rho=0.9, nu=0.1, size=20), description=INCOME)
    returns: IidShock = Field(
        IidShock(min=0.75, max=1.25, size=2),
        description="gross returns: equally likely {min, max, size}, or {values, probs}",
    )

    @field_validator("returns")
    @classmethod
    def _check_returns(cls, returns: IidShock) -> IidShock:
        if returns.lowest <= 0:
            raise ValueError("gross returns must be above 0; 5% interest is 1.05")
        return returns

    def dimensions(self) -> Size:
        return Size(
            states=self.wealth.count * self.income.count * self.returns.count,
            actions=self.wealth.count,
            chain=self.income.count,
            draws=self.returns.count,
        )

    def axes(self) -> list[Axis]:
        return [
            self.wealth.axis("wealth", open_above=True),
            self.income.axis("income", exponential=True),
            self.returns.axis("returns"),
        ]

    def cash(self, at: Values) -> Array:
        return at["wealth"] + self.wage * at["income"]

    def cost(self, at: Values, saved: Array) -> Array:
        return saved / at["returns"]

    def policy_chart(self, solution: SolutionView) -> Chart:
        """Return the savings policy, with a line for each of several returns."""
        panel = curves_panel(
            solution.space,
            solution.action,
            along="wealth",
            y_label=name_in_words("next_wealth"),
            by="returns",
            levels=MAX_LINES,  # the most returns to draw a line for
            guides=self.policy_guides(solution),
        )
        return Chart("policy", "The savings policy", [panel])

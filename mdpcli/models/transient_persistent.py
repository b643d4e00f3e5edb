from pydantic import Field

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
from mdpcli.models.shared.household import INCOME, TIMING, WEALTH, FixedReturn, Household, Timing
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Chart, Panel, Surface


class TransientPersistent(Household, FixedReturn):
    """A household saves against income with a persistent part z and an IID part e.

    v(w, z, e) = max over w' of u(R w + z + e - w') + beta E v(w', z', e')
    """

    OF_SHOCKS = frozenset({"income"})

    beta: Number | None = Field(0.98, description=BETA)
    interest_on: Timing = Field("wealth", description=TIMING)
    wealth: Grid = Field(Grid(min=0.01, max=10, size=100), description=WEALTH)
    persistent: MarkovShock = Field(MarkovShock(rho=0.9, nu=0.1, size=20), description=INCOME)
    transient: IidShock = Field(
        IidShock(min=-0.25, max=0.25, size=30),
        description="added to income: equally likely {min, max, size}, or {values, probs}",
    )

    def dimensions(self) -> Size:
        states = self.wealth.count * self.persistent.count * self.transient.count
        return Size(states, self.wealth.count, self.persistent.count, draws=self.transient.count)

    def axes(self) -> list[Axis]:
        return [
            self.wealth.axis("wealth", open_above=True),
            self.persistent.axis("persistent", exponential=True),
            self.transient.axis("transient"),
        ]

    def cash(self, at: Values) -> Array:
        income: Array = at["persistent"] + at["transient"]
        return self.funds(at) + self.wage * income

    def series(self, at: Values, date: int) -> dict[str, Array]:
        return {**super().series(at, date), "income": at["persistent"] + at["transient"]}

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        wealth, persistent, transient = (axis.values for axis in solution.space.axes)
        poorest = int((solution.policy >= 0).any(axis=(1, 2)).argmax())  # not all dead ends
        panels = [
            Panel(
                "persistent income",
                "transient income",
                surface=Surface(
                    persistent, transient, solution.action[end], "next wealth", smooth=True
                ),
                title=f"at wealth {plots.brief(wealth[end])}",
            )
            for end in (poorest, -1)
        ]
        return [
            *super().solution_charts(solution),
            Chart("saving", "Saving by type of income", panels),
        ]

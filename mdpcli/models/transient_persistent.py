"""The optimal savings problem, with both persistent and transient income risk.

The base classes build and report the model. This file gives its axes, and its *cash*: what the
household has to consume or save. An axis that is *open above* has a top that only cuts the grid
off, and is not a real limit. An `exponential` axis takes exp of the points of an AR(1) process.
"""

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
from mdpcli.reporting.charts import Chart, Panel, Surface
from mdpcli.reporting.formatting import format_brief
from mdpcli.reporting.labels import Name, Phrase, name_in_words


class TransientPersistent(Household, FixedReturn):
    """A household saves against income with a persistent part z and an IID part e.

    v(w, z, e) = max over w' of u(R w + z + e - w') + beta E v(w', z', e')
    """

    # The reported quantities that depend on the shocks alone.
    EXOGENOUS_SERIES = frozenset({"income"})

    beta: Number | None = Field(0.98, description=BETA)
    interest_on: Timing = Field("wealth", description=TIMING)
    wealth: Grid = Field(Grid(min=0.01, max=10, size=100), description=WEALTH)
    persistent: MarkovShock = Field(MarkovShock(rho=0.9, nu=0.1, size=20), description=INCOME)
    transient: IidShock = Field(
        IidShock(min=-0.25, max=0.25, size=30),
        description="added to income: equally likely {min, max, size}, or {values, probs}",
    )

    def dimensions(self) -> Size:
        return Size(
            states=self.wealth.count * self.persistent.count * self.transient.count,
            actions=self.wealth.count,
            chain=self.persistent.count,
            draws=self.transient.count,
        )

    def axes(self) -> list[Axis]:
        return [
            self.wealth.axis("wealth", open_above=True),
            self.persistent.axis("persistent", exponential=True),
            self.transient.axis("transient"),
        ]

    def total_income(self, at: Values) -> Array:
        income: Array = at["persistent"] + at["transient"]
        return income

    def cash(self, at: Values) -> Array:
        return self.wealth_with_interest(at) + self.wage * self.total_income(at)

    def series(self, at: Values, date: int) -> dict[str, Array]:
        return {**super().series(at, date), "income": self.total_income(at)}

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        """Add contours of saving over the two kinds of income, for the poorest and the richest."""
        # The policy is -1 at a dead end, where the household cannot be sure always to consume. The
        # poorest have the lowest wealth at which at least one income is not a dead end.
        is_viable = (solution.policy >= 0).any(axis=(1, 2))
        poorest = int(is_viable.argmax())
        richest = len(solution.space["wealth"].values) - 1
        panels = [_saving_panel(solution, poorest), _saving_panel(solution, richest)]
        return [
            *super().solution_charts(solution),
            Chart("saving", "Saving by type of income", panels),
        ]


def _saving_panel(solution: SolutionView, wealth_index: int) -> Panel:
    """Return contours of next wealth over the two kinds of income, at one level of wealth."""
    wealth, persistent, transient = (axis.values for axis in solution.space.axes)
    saved = solution.action[wealth_index]
    surface = Surface(persistent, transient, saved, name_in_words("next_wealth"), smooth=True)
    title = Phrase("at ", Name("wealth"), f" {format_brief(wealth[wealth_index])}")
    return Panel(
        x_label="persistent income", y_label="transient income", surface=surface, title=title
    )

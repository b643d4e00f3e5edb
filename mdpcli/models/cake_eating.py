"""The cake-eating problem, with its closed form for comparison.

`curvature` is gamma in the utility c^(1 - gamma) / (1 - gamma). *Cash* is what the household has to
consume or save. A *guide* is a reference line in a chart. A *dead end* is a level of wealth from
which the household cannot always consume enough, and the policy there is -1.
"""

import numpy as np
from pydantic import Field

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import NonNegative, Number
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.consumer import GAMMA, Values
from mdpcli.models.shared.household import WEALTH, FixedReturn, Timing
from mdpcli.reporting.charts import Chart, Line
from mdpcli.reporting.formatting import format_brief
from mdpcli.reporting.simulation_plots import path_chart


class CakeEating(FixedReturn):
    """A household lives off its wealth, with no income.

    v(w) = max over w' of u(R w - w') + beta v(w')
    """

    beta: Number | None = Field(0.96, description=BETA)
    gamma: NonNegative | None = Field(0.5, description=GAMMA)
    interest_on: Timing = Field(
        "wealth", description="wealth: w' = R w - c; savings: w' = R (w - c)"
    )
    wealth: Grid = Field(Grid(min=0, max=10, size=500), description=WEALTH)

    def dimensions(self) -> Size:
        return Size(states=self.wealth.count, actions=self.wealth.count)

    def axes(self) -> list[Axis]:
        whole_cake = self.wealth.count - 1  # simulations start at the top of the grid
        return [self.wealth.axis("wealth", start=whole_cake, open_above=True)]

    def cash(self, at: Values) -> Array:
        return self.wealth_with_interest(at)

    def closed_form_share(self) -> float | None:
        """Return consumption / wealth in the exact solution, where wealth is not held to a grid.

        Return None if the closed form does not apply.
        """
        gamma = self.curvature
        if not self.is_plain_discounted or gamma == 0:
            return None
        with np.errstate(all="ignore"):  # extreme parameters may overflow
            share_saved = np.power(self.discount * np.power(self.R, 1 - gamma), 1 / gamma)
        if not share_saved < 1:  # lifetime utility is unbounded, or the share is NaN
            return None
        cash_per_wealth = self.R if self.interest_on == "wealth" else 1
        return float((1 - share_saved) * cash_per_wealth)

    def findings(self, solution: SolutionView) -> Findings:
        """Report consumption in the middle of the grid, or just above any dead ends there."""
        grid = solution.space["wealth"].values
        middle = len(grid) // 2
        is_viable = solution.policy >= 0
        first_viable = int(is_viable.argmax())
        index = max(middle, first_viable)
        wealth = grid[index]
        consumption = float(solution.series["consumption"][index])

        figures = {"consumption_at_middle": consumption if index == middle else None}
        sentence = f"At wealth {format_brief(wealth)}, consume {format_brief(consumption)}"
        share = self.closed_form_share()
        if share is not None:
            figures["closed_form_share"] = share
            sentence += (
                f"; the closed form is {share:.2%} of wealth, or {format_brief(share * wealth)}"
            )
        return Findings(figures, [sentence + "."])

    def value_guides(self, solution: SolutionView) -> list[Line]:
        """Return the closed form of the value, if there is one."""
        share = self.closed_form_share()
        beta = self.discount
        if share is None or beta == 0:
            return []
        grid = solution.space["wealth"].values
        wealth = grid[grid > 0]
        consumption = share * wealth
        growth = (beta * self.R) ** (1 / self.curvature)  # of consumption, by the Euler equation
        power = 1 - self.curvature
        # The value is the sum over t of beta^t u(consumption * growth^t).
        if power == 0:  # log utility
            value = (np.log(consumption) + beta * np.log(growth) / (1 - beta)) / (1 - beta)
        else:
            value = consumption**power / power / (1 - beta * growth**power)
        return [Line(wealth, value, label="closed form", style="reference")]

    def consumption_guides(self, solution: SolutionView) -> list[Line]:
        """Return the closed form of consumption, if there is one."""
        share = self.closed_form_share()
        if share is None:
            return []
        wealth = solution.space["wealth"].values
        return [Line(wealth, share * wealth, label="closed form", style="reference")]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [path_chart(simulation, "wealth", "consumption")]

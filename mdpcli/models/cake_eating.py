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
from mdpcli.models.shared.model import Model
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Line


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
        return Size(self.wealth.count, self.wealth.count)

    def axes(self) -> list[Axis]:
        return [self.wealth.axis("wealth", start=self.wealth.count - 1, open_above=True)]

    def cash(self, at: Values) -> Array:
        return self.funds(at)

    def exact_share(self) -> float | None:
        """Consumption over wealth without a grid, where the problem has that closed form."""
        if not self.is_textbook or self.curvature == 0:
            return None
        with np.errstate(all="ignore"):
            kept = np.power(
                self.discount * np.power(self.R, 1 - self.curvature), 1 / self.curvature
            )
        return (
            float((1 - kept) * (self.R if self.interest_on == "wealth" else 1))
            if kept < 1
            else None
        )

    def findings(self, solution: SolutionView) -> Findings:
        wealth = solution.space["wealth"].values
        middle = max(len(wealth) // 2, int((solution.policy >= 0).argmax()))  # past any dead ends
        eaten = float(solution.series["consumption"][middle])
        figures = {"consumption_at_middle": eaten if middle == len(wealth) // 2 else None}
        sentence = f"At wealth {plots.brief(wealth[middle])}, consume {plots.brief(eaten)}"
        if (share := self.exact_share()) is not None:
            figures["closed_form_share"] = share
            sentence += (
                f"; the closed form is {share:.2%} of wealth, "
                f"or {plots.brief(share * wealth[middle])}"
            )
        return Findings(figures, [sentence + "."])

    def value_guides(self, solution: SolutionView) -> list[Line]:
        share, wealth = self.exact_share(), solution.space["wealth"].values
        if share is None or self.discount == 0:
            return []
        wealth, beta, power = wealth[wealth > 0], self.discount, 1 - self.curvature
        growth = (beta * self.R) ** (1 / self.curvature)
        if power == 0:
            value = (np.log(share * wealth) + beta * np.log(growth) / (1 - beta)) / (1 - beta)
        else:
            value = (share * wealth) ** power / power / (1 - beta * growth**power)
        return [Line(wealth, value, "closed form", "reference")]

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        share, wealth = self.exact_share(), solution.space["wealth"].values
        exact = [] if share is None else [Line(wealth, share * wealth, "closed form", "reference")]
        return [
            *Model.solution_charts(self, solution),
            self.consumption_chart(solution, beside=exact),
        ]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [simulation_plots.path_chart(simulation, "wealth", "consumption")]

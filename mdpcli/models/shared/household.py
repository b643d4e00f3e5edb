"""What the savings models share: how interest is paid, and what is reported of wealth."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import ANY_SPELLING, NonNegative, Positive
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.consumer import Consumer, Values
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart

Timing = Annotated[Literal["savings", "wealth"], ANY_SPELLING]
TIMING = "savings: c = w + y - w'/R; wealth: c = R w + y - w'"
WEALTH = "the grid: {min, max, size}, with power for uneven spacing, or {values}"
INCOME = "log income: an AR(1) with nu the shock's standard deviation; or {values, matrix}"


class Household(Consumer):
    """Its findings are for the worst and the best of all its shocks."""

    QUIET = Consumer.QUIET | {"wage"}

    wage: NonNegative = Field(1.0, description="multiplies all income in the budget")

    def findings(self, solution: SolutionView) -> Findings:
        space, figures, sentences = solution.space, dict[str, float | None](), []
        wealth, shocks = space.axes[0].values, space.axes[1:]
        for level, pick in (("low", np.argmin), ("high", np.argmax)):
            at = {axis.name: int(pick(axis.values)) for axis in shocks}
            saved = plots.section(space, solution.action, "wealth", at)
            case = ", ".join(f"{a.name} {plots.brief(a.values[at[a.name]])}" for a in shocks)
            if not len(living := np.flatnonzero(~np.isnan(saved))):
                figures[f"target_wealth_{level}"] = None
                sentences.append(f"With {case}: every level of wealth is a dead end.")
                continue
            middle = max(len(wealth) // 2, living[0])
            eaten = plots.section(space, solution.series["consumption"], "wealth", at)[middle]
            growing = np.flatnonzero(saved > wealth)
            target = float(saved[growing[-1]] if len(growing) else wealth[living[0]])
            figures[f"target_wealth_{level}"] = target
            does = f"save up to {plots.brief(target)}" if len(growing) else "never add to wealth"
            does += " (the grid's top)" * bool(len(growing) and target == wealth[-1])
            consumes = f"at wealth {plots.brief(wealth[middle])}, consume {plots.brief(eaten)}"
            dead = f"; wealth below {plots.brief(wealth[living[0]])} is a dead end" * bool(
                living[0]
            )
            sentences.append(f"With {case}: {does}; {consumes}{dead}.")
        return Findings(figures, list(dict.fromkeys(sentences)))

    def policy_chart(self, solution: SolutionView) -> Chart:
        guides = self.policy_guides(solution)
        panel = plots.curves(
            solution.space, solution.action, "wealth", "next wealth", levels=2, beside=guides
        )
        return Chart("policy", "The savings policy", [panel, *plots.change_panels(panel)])

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [
            simulation_plots.path_chart(simulation, "wealth"),
            *simulation_plots.inequality_charts(simulation, "wealth"),
        ]


class FixedReturn(Consumer):
    R: Positive = Field(1.01, description="the gross return on savings")
    interest_on: Timing = Field("savings", description=TIMING)

    def funds(self, at: Values) -> Array:
        """Wealth, with any interest already paid on it."""
        return self.R * at["wealth"] if self.interest_on == "wealth" else at["wealth"]

    def cost(self, at: Values, saved: Array) -> Array:
        return saved if self.interest_on == "wealth" else saved / self.R

    def cautions(self) -> tuple[str, ...]:
        if self.R < 0.5:
            meant = f"{self.R:.0%} interest is R: {1 + self.R:g}"
            return (f"`R` is a gross return, so {self.R:g} loses most savings; {meant}",)
        if self.r is not None and "R" not in self.model_fields_set:
            return (
                f"`r` sets the discount, beta = {self.discount:.4g}, and the return stays at "
                f"R = {self.R:g}; for the return on savings, write a capital `R`",
            )
        return ()

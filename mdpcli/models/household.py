"""What the savings models share: how interest is paid, and what is reported of wealth."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mdpcli.charts import Chart
from mdpcli.config.fields import ANY_SPELLING, Positive
from mdpcli.models import plots
from mdpcli.models.consumer import Consumer, Values
from mdpcli.models.views import Answer, Findings, Outcome
from mdpcli.runtime import Array

Timing = Annotated[Literal["savings", "wealth"], ANY_SPELLING]
TIMING = "savings: c = w + y - w'/R; wealth: c = R w + y - w'"
WEALTH = "the grid: {min, max, size}, with power for uneven spacing, or {values}"
INCOME = "log income: an AR(1) with nu the shock's standard deviation; or {values, matrix}"


class Household(Consumer):
    """The second axis is the persistent part of income."""

    def findings(self, answer: Answer) -> Findings:
        space = answer.space
        wealth, income = space.axes[:2]
        figures, sentences = {}, []
        levels = {"low": income.values.argmin(), "high": income.values.argmax()}
        for level, index in levels.items():
            saved = plots.section(space, answer.action, wealth.name, {income.name: index})
            growing = np.flatnonzero(saved > wealth.values)
            target = float(saved[growing[-1]] if len(growing) else wealth.values[0])
            figures[f"target_wealth_{level}_income"] = target
            does = (
                f"build wealth up to {plots.brief(target)}"
                if len(growing)
                else "never add to wealth"
            )
            if len(growing) and target == wealth.values[-1]:
                does += ", the top of the grid"
            sentences.append(f"At {level} income ({plots.brief(income.values[index])}), {does}.")
        if held := plots.held_fixed(space, wealth.name, income.name):
            sentences.append(f"Both are {held}.")
        return Findings(figures, sentences if len(income.values) > 1 else [f"Households {does}."])

    def policy_chart(self, answer: Answer) -> Chart:
        guides = self.policy_guides(answer)
        panel = plots.curves(
            answer.space, answer.action, "wealth", "next wealth", levels=2, beside=guides
        )
        return Chart("policy", "The savings policy", [panel])

    def simulation_charts(self, outcome: Outcome) -> list[Chart]:
        return [plots.path_chart(outcome, "wealth"), *plots.inequality_charts(outcome, "wealth")]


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
            return (
                f"`R` is a gross return, so {self.R:g} loses most savings; {self.R:.0%} interest is R: {1 + self.R:g}",
            )
        if self.r is not None and "R" not in self.model_fields_set:
            return (
                f"`r` sets the discount, beta = {self.discount:.4g}, and the return stays at "
                f"R = {self.R:g}; for the return on savings, write a capital `R`",
            )
        return ()

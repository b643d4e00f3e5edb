"""What the savings models share: how interest is paid, and what is reported of wealth.

A *dead end* is a state from which the household cannot be sure always to afford some consumption.
The action there is NaN. The *target* wealth is the level up to which the household keeps adding
to its wealth, if its shocks stay as they are.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import ANY_SPELLING, NonNegative, Positive
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.consumer import Consumer, Values, target_asset
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.formatting import format_brief
from mdpcli.reporting.labels import name_in_words
from mdpcli.reporting.panels import change_panels, curves_panel
from mdpcli.reporting.simulation_plots import inequality_charts, path_chart
from mdpcli.reporting.slices import slice_along

Timing = Annotated[Literal["savings", "wealth"], ANY_SPELLING]

# The descriptions of keys that several models have.
TIMING = "savings: c = w + y - w'/R; wealth: c = R w + y - w'"
WEALTH = "the grid: {min, max, size}, with power or log_shift if uneven, or {values}"
INCOME = "log income: an AR(1) with nu the shock's standard deviation; or {values, matrix}"

# A rule of thumb: a smaller `R` was probably meant as a net rate, such as 0.05.
_MIN_PLAUSIBLE_RETURN = 0.5


class Household(Consumer):
    """A consumer whose asset is `wealth`, and whose other axes are shocks."""

    # These keys count towards a config's fingerprint only if they are not at their defaults.
    OMITTED_AT_DEFAULT = Consumer.OMITTED_AT_DEFAULT | {"wage"}

    wage: NonNegative = Field(1.0, description="multiplies all income in the budget")

    def findings(self, solution: SolutionView) -> Findings:
        """Report saving when all shocks are at their lowest, and when all are at their highest."""
        shocks = solution.space.axes[1:]
        lowest = {shock.name: int(shock.values.argmin()) for shock in shocks}
        highest = {shock.name: int(shock.values.argmax()) for shock in shocks}
        low_target, low_sentence = _describe_saving(solution, lowest)
        high_target, high_sentence = _describe_saving(solution, highest)

        sentences = [low_sentence]
        if high_sentence != low_sentence:
            sentences.append(high_sentence)
        figures = {"target_wealth_low": low_target, "target_wealth_high": high_target}
        return Findings(figures, sentences)

    def policy_chart(self, solution: SolutionView) -> Chart:
        """Return the savings policy at the lowest and the highest point of the first shock."""
        panel = curves_panel(
            solution.space,
            solution.action,
            along="wealth",
            y_label=name_in_words("next_wealth"),
            levels=2,
            guides=self.policy_guides(solution),
        )
        # `change_panels` adds a panel of the change in wealth if the policy is near the 45° line.
        return Chart("policy", "The savings policy", [panel, *change_panels(panel)])

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [path_chart(simulation, "wealth"), *inequality_charts(simulation, "wealth")]


def _describe_saving(solution: SolutionView, at: dict[str, int]) -> tuple[float | None, str]:
    """Return the target wealth and a sentence on it, with each shock held at its index in `at`."""
    space = solution.space
    wealth = space["wealth"].values
    shock_values = {name: space[name].values[index] for name, index in at.items()}
    shocks = ", ".join(f"{name} {format_brief(value)}" for name, value in shock_values.items())
    saved = slice_along(space, solution.action, "wealth", at)
    target = target_asset(wealth, saved)
    if target is None:
        return None, f"With {shocks}: every level of wealth is a dead end."

    if not (saved > wealth).any():
        clauses = ["never add to wealth"]
    elif target == wealth[-1]:
        clauses = [f"save up to {format_brief(target)} (the grid's top)"]
    else:
        clauses = [f"save up to {format_brief(target)}"]

    first_viable = np.flatnonzero(~np.isnan(saved))[0]  # the first point that is not a dead end
    example = max(len(wealth) // 2, first_viable)  # the middle, unless that is a dead end
    consumption = slice_along(space, solution.series["consumption"], "wealth", at)[example]
    clauses.append(
        f"at wealth {format_brief(wealth[example])}, consume {format_brief(consumption)}"
    )
    if first_viable > 0:
        clauses.append(f"wealth below {format_brief(wealth[first_viable])} is a dead end")
    return target, f"With {shocks}: {'; '.join(clauses)}."


class FixedReturn(Consumer):
    """A consumer whose wealth earns a constant return, paid before or after it consumes."""

    R: Positive = Field(1.01, description="the gross return on savings")
    interest_on: Timing = Field("savings", description=TIMING)

    def wealth_with_interest(self, at: Values) -> Array:
        """Return wealth, with any interest that is paid on it before the household consumes."""
        return self.R * at["wealth"] if self.interest_on == "wealth" else at["wealth"]

    def cost(self, at: Values, saved: Array) -> Array:
        return saved if self.interest_on == "wealth" else saved / self.R

    def parameter_warnings(self) -> tuple[str, ...]:
        """Warn if the gross return `R` seems to be confused with a net rate, or with the key `r`.

        The key `r` is another way to give the discount factor, and does not affect the return.
        """
        if self.R < _MIN_PLAUSIBLE_RETURN:
            remedy = f"{self.R:.0%} interest is R: {1 + self.R:g}"
            return (f"`R` is a gross return, so {self.R:g} loses most savings; {remedy}",)
        if self.r is not None and "R" not in self.model_fields_set:
            return (
                f"`r` sets the discount, beta = {self.discount:.4g}, and the return stays at "
                f"R = {self.R:g}; for the return on savings, write a capital `R`",
            )
        return ()

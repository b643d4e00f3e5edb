"""The neoclassical growth model, with Brock and Mirman's closed form for comparison.

*Cash* is what the planner has to consume or keep as capital. `curvature` is gamma in the utility
c^(1 - gamma) / (1 - gamma). A *guide* is a reference line in a chart. An end of a grid is *open* if
it only cuts the grid off, and is not a real limit.
"""

import math

import numpy as np
from pydantic import Field, field_validator

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import NonNegative, Number, Positive, Share
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Size
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.models.shared.consumer import GAMMA, Consumer, Values, target_asset
from mdpcli.reporting.charts import Line
from mdpcli.reporting.panels import curves_panel
from mdpcli.reporting.slices import describe_slice, slice_along


class Growth(Consumer):
    """A planner splits output between consumption and capital.

    v(k, z) = max over k' of u(z k^alpha + (1 - delta) k - k') + beta E v(k', z')
    """

    beta: Number | None = Field(0.95, description=BETA)
    gamma: NonNegative | None = Field(1.0, description=GAMMA)
    alpha: Positive = Field(0.65, description="capital's share of output")
    delta: Share = Field(1.0, description="the rate of depreciation")
    capital: Grid = Field(Grid(min=1e-6, max=2, size=500), description="the grid")
    productivity: MarkovShock | None = Field(None, description="log z, an AR(1); else z = 1")

    @field_validator("capital")
    @classmethod
    def _check_capital(cls, capital: Grid) -> Grid:
        return capital.not_negative()

    def dimensions(self) -> Size:
        chain = self.productivity.count if self.productivity else 1
        return Size(states=self.capital.count * chain, actions=self.capital.count, chain=chain)

    def axes(self) -> list[Axis]:
        # Simulations start a twentieth of the way up the grid. At the bottom, output may be too
        # small to pay for the next grid point, and capital would then never grow.
        start = self.capital.count // 20
        lowest, _ = self.capital.ends
        capital = self.capital.axis("capital", start=start, open_below=lowest > 0, open_above=True)
        if not self.productivity:
            return [capital]
        return [capital, self.productivity.axis("productivity", exponential=True)]

    def output(self, at: Values) -> Array:
        return np.asarray(at.get("productivity", 1.0) * at["capital"] ** self.alpha)

    def cash(self, at: Values) -> Array:
        return self.output(at) + (1 - self.delta) * at["capital"]

    def cash_rises(self, space: Space) -> bool:
        """Return whether cash rises with capital, which is sure unless productivity is negative."""
        return not self.productivity or bool(space["productivity"].values.min() >= 0)

    def series(self, at: Values, date: int) -> dict[str, Array]:
        return {**super().series(at, date), "output": self.output(at)}

    @property
    def has_closed_form(self) -> bool:
        """Whether utility is logarithmic and capital lasts one period, as the closed form needs."""
        is_brock_mirman = self.is_plain_discounted and self.curvature == 1 and self.delta == 1
        return is_brock_mirman and 0 < self.closed_form_saving_rate < 1

    @property
    def closed_form_saving_rate(self) -> float:
        """The share of output that becomes capital, in the closed form."""
        return self.alpha * self.discount

    def closed_form_policy(self, solution: SolutionView) -> Array:
        """Return next capital at each state, in the closed form."""
        return self.closed_form_saving_rate * solution.series["output"]

    def policy_guides(self, solution: SolutionView) -> list[Line]:
        """Return the closed form beside each line of the policy, or else the 45° line."""
        if not self.has_closed_form:
            return super().policy_guides(solution)
        # This panel is never drawn. It gives lines at the same productivities as the policy's.
        panel = curves_panel(
            solution.space, self.closed_form_policy(solution), along="capital", y_label=""
        )
        # Only the first line has a label, so that the legend has one entry for them all.
        return [
            Line(line.x, line.y, label="closed form" if number == 0 else "", style="reference")
            for number, line in enumerate(panel.lines)
        ]

    def value_guides(self, solution: SolutionView) -> list[Line]:
        """Return the closed form of the value, if there is one and productivity is constant."""
        if not self.has_closed_form or self.productivity:
            return []
        grid = solution.space["capital"].values
        capital = grid[grid > 0]
        rate = self.closed_form_saving_rate
        intercept = (math.log(1 - rate) + rate * math.log(rate) / (1 - rate)) / (1 - self.discount)
        value = intercept + self.alpha * np.log(capital) / (1 - rate)
        return [Line(capital, value, label="closed form", style="reference")]

    def findings(self, solution: SolutionView) -> Findings:
        """Report the steady state at middle productivity, and any gap to the closed form."""
        space = solution.space
        next_capital = slice_along(space, solution.action, "capital")
        steady_state = target_asset(space["capital"].values, next_capital)
        if steady_state is None:
            sentence = "Every level of capital is a dead end"
        else:
            sentence = f"Capital grows until it reaches {steady_state:.5g}"
        figures = {"steady_state": steady_state}
        place = describe_slice(space, "capital")  # such as "at productivity 1", or empty
        sentences = [f"{sentence} {place}".strip() + "."]

        if self.has_closed_form:
            gaps = np.abs(solution.action - self.closed_form_policy(solution))
            gap = float(np.nanmax(gaps))  # a state with no feasible action has NaN
            figures["policy_gap"] = gap
            sentences.append(
                f"The policy is within {gap:.2g} of the closed form, k' = alpha beta z k^alpha."
            )
        return Findings(figures, sentences)

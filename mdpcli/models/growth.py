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
from mdpcli.models.shared.consumer import GAMMA, Consumer, Values
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Line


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
        return Size(self.capital.count * chain, self.capital.count, chain)

    def axes(self) -> list[Axis]:
        # Paths start a little way up: from the very bottom, the next point may be out of reach.
        start, (least, _) = self.capital.count // 20, self.capital.ends
        capital = self.capital.axis("capital", start=start, open_below=least > 0, open_above=True)
        shock = (
            [self.productivity.axis("productivity", exponential=True)] if self.productivity else []
        )
        return [capital, *shock]

    def output(self, at: Values) -> Array:
        return np.asarray(at.get("productivity", 1.0) * at["capital"] ** self.alpha)

    def cash(self, at: Values) -> Array:
        return self.output(at) + (1 - self.delta) * at["capital"]

    def cash_rises(self, space: Space) -> bool:
        return not self.productivity or bool(space["productivity"].values.min() >= 0)

    def series(self, at: Values, date: int) -> dict[str, Array]:
        return {**super().series(at, date), "output": self.output(at)}

    @property
    def has_closed_form(self) -> bool:
        is_log = self.is_textbook and self.curvature == self.delta == 1
        return is_log and 0 < self.alpha * self.discount < 1

    def policy_guides(self, solution: SolutionView) -> list[Line]:
        if not self.has_closed_form:
            return super().policy_guides(solution)
        exact = self.alpha * self.discount * solution.series["output"]
        lines = plots.curves(solution.space, exact, "capital", "").lines
        return [
            Line(line.x, line.y, "" if k else "closed form", "reference")
            for k, line in enumerate(lines)
        ]

    def value_guides(self, solution: SolutionView) -> list[Line]:
        if not self.has_closed_form or self.productivity:
            return []
        capital, saved = solution.space["capital"].values, self.alpha * self.discount
        capital = capital[capital > 0]
        level = (math.log(1 - saved) + saved * math.log(saved) / (1 - saved)) / (1 - self.discount)
        return [
            Line(
                capital,
                level + self.alpha * np.log(capital) / (1 - saved),
                "closed form",
                "reference",
            )
        ]

    def findings(self, solution: SolutionView) -> Findings:
        capital = solution.space["capital"].values
        chosen = plots.section(solution.space, solution.action, "capital")
        growing, living = np.flatnonzero(chosen > capital), capital[~np.isnan(chosen)]
        steady, sentence = None, "Every level of capital is a dead end"
        if len(living):
            steady = float(chosen[growing[-1]] if len(growing) else living[0])
            sentence = f"Capital grows until it reaches {steady:.5g}"
        figures = {"steady_state": steady}
        sentences = [f"{sentence} {plots.held_fixed(solution.space, 'capital')}".strip() + "."]
        if self.has_closed_form:
            exact = self.alpha * self.discount * solution.series["output"]
            figures["policy_gap"] = gap = float(np.nanmax(np.abs(solution.action - exact)))
            sentences.append(
                f"The policy is within {gap:.2g} of the closed form, k' = alpha beta z k^alpha."
            )
        return Findings(figures, sentences)

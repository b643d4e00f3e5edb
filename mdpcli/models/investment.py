from collections.abc import Mapping

import numpy as np
from pydantic import Field

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.adjustment import Firm, QuadraticAdjustment
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import NonNegative, Number, Positive
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import RATE
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Panel


class Investment(Model):
    """A monopolist faces shifting demand, and pays to change its output.

    v(y, z) = max over y' of (a0 - a1 y + z - c) y - gamma (y' - y)^2 + beta E v(y', z')
    """

    COMPANION = "frictionless"

    r: Number | None = Field(0.04, description=RATE)
    a0: Number = Field(10.0, description="the intercept of inverse demand")
    a1: Positive = Field(1.0, description="the slope of inverse demand")
    gamma: NonNegative = Field(25.0, description="the cost of adjustment")
    c: Number = Field(1.0, description="the cost of a unit of output")
    output: Grid = Field(Grid(min=0, max=20, size=100), description="the grid")
    shock: MarkovShock = Field(
        MarkovShock(rho=0.9, nu=1, size=25),
        description="demand z: an AR(1) in levels, or {values, matrix}",
    )

    def dimensions(self) -> Size:
        return Size(self.output.count * self.shock.count, self.output.count, self.shock.count)

    def profit(self, at: Mapping[str, Array]) -> Array:
        return (self.a0 - self.a1 * at["output"] + at["shock"] - self.c) * at["output"]

    def frictionless(self, shock: Array) -> Array:
        return (self.a0 - self.c + shock) / (2 * self.a1)

    def build(self, full_search: bool) -> Primitives:
        shock, has_floor = self.shock.axis("shock"), self.output.ends[0] == 0
        output = self.output.axis("output", open_below=not has_floor, open_above=True)
        space = Space(output.starting_near(self.frictionless(shock.values[shock.start])), shock)
        firm = Firm(space.tabulate(self.profit), output.values, self.gamma)
        return Primitives(
            space,
            QuadraticAdjustment(self.discount, space.shocks, firm, full_search),
            Axis("next_output", output.values),
            lambda at, date: {"frictionless": self.frictionless(at["shock"])},
        )

    def findings(self, solution: SolutionView) -> Findings:
        output = solution.space["output"].values
        move = plots.section(solution.space, solution.action, "output") - output
        rest = output[np.abs(move) == np.abs(move).min()]
        target, ideal = (
            float(rest.mean()),
            float(plots.section(solution.space, solution.series["frictionless"], "output")[0]),
        )
        figures: dict[str, float | None] = {"target_output": target, "adjustment_speed": None}
        held = plots.held_fixed(solution.space, "output")
        sentence = f"Output heads for {plots.brief(target)} {held}".strip()
        sentence += f" (frictionless: {plots.brief(ideal)})"
        if len(output) > 1:
            gap = target - output
            figures["adjustment_speed"] = speed = float((move * gap).sum() / (gap * gap).sum())
            sentence += f", closing {speed:.0%} of the gap each period"
        return Findings(figures, [sentence + "."])

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        lines = [
            simulation_plots.path_line(simulation.path[name], name)
            for name in ("output", "frictionless")
        ]
        path = Chart(
            "path", "Output beside its frictionless level", [Panel("period", "output", lines)]
        )
        return [path, simulation_plots.distribution_chart(simulation, "output")]

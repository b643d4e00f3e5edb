"""A monopolist's choice of output under a quadratic cost of adjustment."""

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
from mdpcli.reporting.charts import Chart, Panel
from mdpcli.reporting.formatting import format_brief
from mdpcli.reporting.simulation_plots import distribution_chart, path_line
from mdpcli.reporting.slices import describe_slice, middle_index, slice_along


class Investment(Model):
    """A monopolist faces shifting demand, and pays to change its output.

    v(y, z) = max over y' of (a0 - a1 y + z - c) y - gamma (y' - y)^2 + beta E v(y', z')
    """

    # A sweep draws this series beside each simulated path of output.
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
        return Size(
            states=self.output.count * self.shock.count,
            actions=self.output.count,
            chain=self.shock.count,
        )

    def profit(self, at: Mapping[str, Array]) -> Array:
        price = self.a0 - self.a1 * at["output"] + at["shock"]
        return (price - self.c) * at["output"]

    def frictionless(self, shock: Array) -> Array:
        """Return the output that would be best if it cost nothing to adjust."""
        return (self.a0 - self.c + shock) / (2 * self.a1)

    def build(self, full_search: bool) -> Primitives:
        shock = self.shock.axis("shock")
        lowest, _ = self.output.ends
        # An output of 0 is a real limit. Any other end of the grid only cuts it off.
        output = self.output.axis("output", open_below=lowest != 0, open_above=True)
        starting_output = self.frictionless(shock.values[shock.start])
        space = Space(output.starting_near(starting_output), shock)
        profit_by_state = space.tabulate(self.profit)
        firm = Firm(profit=profit_by_state, grid=output.values, cost=self.gamma)
        return Primitives(
            space,
            QuadraticAdjustment(self.discount, space.shocks, firm, full_search),
            actions=Axis("next_output", output.values),
            series=lambda at, date: {"frictionless": self.frictionless(at["shock"])},
        )

    def findings(self, solution: SolutionView) -> Findings:
        """Report where output heads under the middle shock, and how fast."""
        space = solution.space
        output = space["output"].values
        next_output = slice_along(space, solution.action, "output")  # at the middle shock
        change = next_output - output
        # On a grid, output may come to rest at several neighbouring points.
        resting_points = output[np.abs(change) == np.abs(change).min()]
        target = float(resting_points.mean())
        shock = space["shock"]
        middle_shock = shock.values[middle_index(shock)]
        frictionless = float(self.frictionless(middle_shock))

        place = describe_slice(space, "output")  # such as "at shock 0", or empty
        sentence = f"Output heads for {format_brief(target)} {place}"
        sentence = f"{sentence.strip()} (frictionless: {format_brief(frictionless)})"
        speed = None
        if len(output) > 1:
            gap = target - output
            # Fit change = speed * gap by least squares.
            speed = float((change * gap).sum() / (gap * gap).sum())
            sentence += f", closing {speed:.0%} of the gap each period"
        return Findings({"target_output": target, "adjustment_speed": speed}, [sentence + "."])

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        lines = [
            path_line(simulation.path[name], label=name) for name in ("output", "frictionless")
        ]
        panel = Panel(x_label="period", y_label="output", lines=lines, is_path=True)
        return [
            Chart("path", "Output beside its frictionless level", [panel]),
            distribution_chart(simulation, "output"),
        ]

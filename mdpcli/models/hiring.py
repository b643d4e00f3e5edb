from collections.abc import Mapping

import numpy as np
from pydantic import Field, field_validator

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.adjustment import Firm, FixedAdjustment
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import NonNegative, Number, Positive
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import RATE
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Line, Panel


def _inaction(solution: SolutionView) -> Array:
    """By productivity: the least and the most labor that is left as it is, and where moves go."""
    labor = solution.space["labor"].values[:, None]
    stays = solution.action == labor
    low, high = (
        np.where(stays, labor, np.inf).min(axis=0),
        np.where(stays, labor, -np.inf).max(axis=0),
    )
    target = solution.action[stays.argmin(axis=0), np.arange(stays.shape[1])]
    return np.array([low, high, np.where(stays.all(axis=0), np.nan, target)])


class Hiring(Model):
    """A firm pays a fixed cost whenever it hires or fires.

    v(l, z) = max over l' of p z l^alpha - w l - kappa 1{l' != l} + beta E v(l', z')
    """

    r: Number | None = Field(0.04, description=RATE)
    kappa: NonNegative = Field(1.0, description="the fixed cost of changing labor")
    alpha: Positive = Field(0.4, description="the elasticity of output to labor")
    p: Number = Field(1.0, description="the price of output")
    w: Number = Field(1.0, description="the wage")
    labor: Grid = Field(Grid(min=0, max=30, size=100), description="the grid")
    productivity: MarkovShock = Field(
        MarkovShock(rho=0.9, nu=0.4, intercept=1, n_std=6, size=100),
        description="z: an AR(1) in levels, or {values, matrix}",
    )

    @field_validator("labor")
    @classmethod
    def _check_labor(cls, labor: Grid) -> Grid:
        return labor.not_negative()

    def dimensions(self) -> Size:
        chain = self.productivity.count
        return Size(self.labor.count * chain, self.labor.count, chain)

    def profit(self, at: Mapping[str, Array]) -> Array:
        return self.p * at["productivity"] * at["labor"] ** self.alpha - self.w * at["labor"]

    def build(self, full_search: bool) -> Primitives:
        labor = self.labor.axis("labor", open_below=self.labor.ends[0] > 0, open_above=True)
        shock = self.productivity.axis("productivity")
        typical = self.profit({"labor": labor.values, "productivity": shock.values[shock.start]})
        space = Space(labor.starting_near(labor.values[typical.argmax()]), shock)
        firm = Firm(space.tabulate(self.profit), labor.values, self.kappa)
        return Primitives(
            space,
            FixedAdjustment(self.discount, space.shocks, firm, full_search),
            Axis("next_labor", labor.values),
            lambda at, date: {"adjusts": 1.0 * (at["action"] != at["labor"])},
        )

    def findings(self, solution: SolutionView) -> Findings:
        column = _inaction(solution)[:, plots.middle_index(solution.space["productivity"])]
        low, high, target = (float(level) if np.isfinite(level) else None for level in column)
        held = plots.held_fixed(solution.space, "labor")
        sentence = (
            f"Leave labor alone from {plots.brief(low)} to {plots.brief(high)} {held}".strip()
        )
        if target is not None:
            sentence += f"; otherwise move it to {plots.brief(target)}"
        figures = {"inaction_from": low, "inaction_to": high, "target_labor": target}
        return Findings(figures, [sentence + "."])

    def policy_chart(self, solution: SolutionView) -> Chart:
        productivity, levels = solution.space["productivity"].values, _inaction(solution)
        lines = [
            Line(productivity, levels[2], "target, when adjusting"),
            Line(productivity, levels[:2], "band of inaction", "band"),
        ]
        panels = [*super().policy_chart(solution).panels, Panel("productivity", "labor", lines)]
        return Chart("policy", "The hiring policy and its band of inaction", panels)

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [
            simulation_plots.path_chart(simulation, "labor", "productivity"),
            simulation_plots.distribution_chart(simulation, "labor"),
        ]

"""A firm's demand for labor under a fixed cost of adjustment, which gives a band of inaction.

The *band of inaction* is the range of labor that the firm leaves as it is, at a given productivity.
Outside the band, it moves its labor to a *target*. An end of a grid is *open* if it only cuts the
grid off, and is not a real limit.
"""

from collections.abc import Mapping
from typing import NamedTuple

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
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.formatting import format_brief
from mdpcli.reporting.simulation_plots import distribution_chart, path_chart
from mdpcli.reporting.slices import describe_slice, middle_index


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
        return Size(
            states=self.labor.count * self.productivity.count,
            actions=self.labor.count,
            chain=self.productivity.count,
        )

    def profit(self, at: Mapping[str, Array]) -> Array:
        return self.p * at["productivity"] * at["labor"] ** self.alpha - self.w * at["labor"]

    def build(self, full_search: bool) -> Primitives:
        lowest, _ = self.labor.ends
        labor = self.labor.axis("labor", open_below=lowest > 0, open_above=True)
        productivity = self.productivity.axis("productivity")
        # Paths start with the labor that is most profitable at the starting productivity.
        at_start = {"labor": labor.values, "productivity": productivity.values[productivity.start]}
        best_labor = labor.values[self.profit(at_start).argmax()]
        space = Space(labor.starting_near(best_labor), productivity)
        profit_by_state = space.tabulate(self.profit)
        firm = Firm(profit=profit_by_state, grid=labor.values, cost=self.kappa)
        return Primitives(
            space,
            FixedAdjustment(self.discount, space.shocks, firm, full_search),
            actions=Axis("next_labor", labor.values),
            series=self.series,
        )

    def series(self, at: Mapping[str, Array], date: int) -> dict[str, Array]:
        """Return the extra quantity to report: 1 where the firm changes its labor, and else 0."""
        return {"adjusts": (at["action"] != at["labor"]).astype(float)}

    def findings(self, solution: SolutionView) -> Findings:
        """Report the band of inaction and the target, at middle productivity."""
        band = _inaction_band(solution)
        middle = middle_index(solution.space["productivity"])
        low = _finite_or_none(band.low[middle])
        high = _finite_or_none(band.high[middle])
        target = _finite_or_none(band.target[middle])

        place = describe_slice(solution.space, "labor")  # such as "at productivity 10", or empty
        sentence = f"Leave labor alone from {format_brief(low)} to {format_brief(high)} {place}"
        sentence = sentence.strip()
        if target is not None:
            sentence += f"; otherwise move it to {format_brief(target)}"
        figures = {"inaction_from": low, "inaction_to": high, "target_labor": target}
        return Findings(figures, [sentence + "."])

    def policy_chart(self, solution: SolutionView) -> Chart:
        """Return the usual chart of the policy, with a panel for the band of inaction."""
        productivity = solution.space["productivity"].values
        band = _inaction_band(solution)
        lines = [
            Line(productivity, band.target, label="target, when adjusting"),
            Line(
                productivity,
                np.array([band.low, band.high]),
                label="band of inaction",
                style="band",
            ),
        ]
        panels = [
            *super().policy_chart(solution).panels,
            Panel(x_label="productivity", y_label="labor", lines=lines),
        ]
        return Chart("policy", "The hiring policy and its band of inaction", panels)

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [
            path_chart(simulation, "labor", "productivity"),
            distribution_chart(simulation, "labor"),
        ]


class _InactionBand(NamedTuple):
    """Where the firm leaves its labor alone. Each array has an entry for each productivity."""

    low: Array  # the least labor that is left alone, or inf if none is
    high: Array  # the most labor that is left alone, or -inf if none is
    target: Array  # the labor that a firm outside the band moves to, or NaN if none moves


def _inaction_band(solution: SolutionView) -> _InactionBand:
    labor = solution.space["labor"].values[:, None]
    stays = solution.action == labor  # shape (labor, productivity)
    # With a fixed cost, all who move choose the same labor, so any one of them shows the target.
    first_mover = stays.argmin(axis=0)  # at each productivity, the first labor that is changed
    target = solution.action[first_mover, np.arange(len(first_mover))]
    return _InactionBand(
        low=np.where(stays, labor, np.inf).min(axis=0),
        high=np.where(stays, labor, -np.inf).max(axis=0),
        target=np.where(stays.all(axis=0), np.nan, target),
    )


def _finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None

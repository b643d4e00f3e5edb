import numpy as np
from pydantic import Field

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import Number, Share
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting import plots, simulation_plots
from mdpcli.reporting.charts import Chart, Line, Panel

REJECT, WORK = 0, 1


class JobSearch(Model):
    """A worker takes a wage offer, or waits for the next.

    Rejecting pays c and brings a new offer. Working pays w, and the job lasts at that wage until
    it ends, with probability `separation`, and a new offer comes.
    """

    beta: Number | None = Field(0.98, description=BETA)
    c: Number = Field(1.0, description="unemployment compensation")
    separation: Share = Field(0.0, description="the chance that a job ends each period")
    wage: MarkovShock = Field(
        MarkovShock(rho=0.9, nu=0.2, size=200),
        description="log offers: an AR(1), or {values, matrix}",
    )

    def dimensions(self) -> Size:
        count = self.wage.count
        return Size(2 * count, 2, count, count + 1, extra_bytes=150.0 * count**2)

    def build(self, full_search: bool) -> Primitives:
        offers = self.wage.axis("wage", exponential=True)
        assert offers.matrix is not None
        count, wages = len(offers.values), np.arange(len(offers.values))
        # A job freezes the wage, so the wage is a state that decisions move, not a shock.
        space = Space(
            Axis("employed", np.arange(2)), Axis("wage", offers.values, start=offers.start)
        )
        targets = np.column_stack([np.broadcast_to(wages, (count, count)), count + wages])
        rejecting = np.column_stack([offers.matrix, np.zeros(count)])
        working = np.column_stack(
            [self.separation * offers.matrix, np.full(count, 1 - self.separation)]
        )
        table = PairTable.of(
            space.size,
            np.concatenate([wages, wages, count + wages]),
            np.repeat([REJECT, WORK, WORK], count),
            np.concatenate([np.full(count, self.c), offers.values, offers.values]),
            Lottery.from_table(np.vstack([targets] * 3), np.vstack([rejecting, working, working])),
        )
        operator = Pairs(self.discount, Shocks(space.size), 2, table, full_search)
        return Primitives(space, operator, Axis("work", np.arange(2)), other_shocks=(offers,))

    def main_axis(self, space: Space) -> str:
        return "wage"

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        return "chance of accepting", np.broadcast_to(
            solution.chance_of(WORK)[0], solution.space.shape
        )

    def findings(self, solution: SolutionView) -> Findings:
        wages, accepts = solution.space["wage"].values, solution.policy[0] == WORK
        if not accepts.any():
            return Findings({"reservation_wage": None}, ["Reject every offer."])
        lowest = float(wages[accepts].min())
        sentence = f"The reservation wage is {lowest:.5g}"
        rest = (
            "accept offers from there up"
            if accepts[wages >= lowest].all()
            else "some higher offers are rejected"
        )
        return Findings({"reservation_wage": lowest}, [f"{sentence}: {rest}."])

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        wages, (label, chance) = solution.space["wage"].values, self.main_policy(solution)
        values = [
            Line(wages, solution.value[0], "holding the offer"),
            Line(wages, solution.value[1], "employed"),
        ]
        lowest = self.findings(solution).figures["reservation_wage"]
        title = "" if lowest is None else f"reservation wage {plots.brief(lowest)}"
        return [
            Chart("value", "The value function", [Panel("wage", "value", values, title=title)]),
            Chart(
                "policy",
                "Which offers to accept",
                [Panel("wage offer", label, [Line(wages, chance[0], style="step")], title=title)],
            ),
        ]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [
            simulation_plots.path_chart(simulation, "wage", "employed", style="step"),
            simulation_plots.distribution_chart(simulation, "wage"),
        ]

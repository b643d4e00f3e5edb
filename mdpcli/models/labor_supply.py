from collections.abc import Mapping

import numpy as np
from pydantic import Field

from mdpcli.engine.markov.banded import reduce_dense
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import Number, Whole
from mdpcli.modelling.iid_shocks import IidShock
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.section import Section
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting import simulation_plots
from mdpcli.reporting.charts import Chart, Line, Panel

HOME, WORK = 0, 1


class Experience(Section):
    max: Whole


def _working_by_income(solution: SolutionView) -> Array:
    """The share who work, by experience and income."""
    preference, wage_shock = solution.space["preference"].probs, solution.space["wage_shock"].probs
    assert preference is not None and wage_shock is not None
    return np.asarray(np.einsum("hfxe,x,e->hf", solution.chance_of(WORK), preference, wage_shock))


def _working(solution: SolutionView) -> Array:
    """The share who work by experience, with income at its stationary distribution."""
    chain = solution.space["income"].matrix
    assert chain is not None
    return np.asarray(
        np.minimum(1, (_working_by_income(solution) * reduce_dense(chain)).sum(axis=1))
    )


class LaborSupply(Model):
    """A parent of n children stays home, or works and gains experience h.

    Home pays f + alpha n + xi. Work pays f + gamma h + eta - childcare n. Other income f is
    persistent; the preference xi and the wage shock eta are IID. The defaults are illustrative.
    """

    beta: Number | None = Field(0.95, description=BETA)
    children: Whole = Field(2, description="the number of children, n")
    alpha: Number = Field(0.1, description="the value of being home, for each child")
    childcare: Number = Field(0.3, description="the cost of childcare, for each child")
    gamma: Number = Field(0.01, description="the return to a period of experience")
    experience: Experience = Field(Experience(max=20), description="it runs from 0 to max")
    income: MarkovShock = Field(MarkovShock(rho=0.9, nu=0.1, size=7), description="log f, an AR(1)")
    preference: IidShock = Field(IidShock(min=-0.3, max=0.3, size=5), description="xi, IID")
    wage_shock: IidShock = Field(IidShock(min=0.2, max=1, size=5), description="eta, IID")

    def dimensions(self) -> Size:
        shocks = self.income.count * self.preference.count * self.wage_shock.count
        states = (self.experience.max + 1) * shocks
        return Size(states, 2, self.income.count, 1, 200.0 * states, shocks // self.income.count)

    def at_home(self, at: Mapping[str, Array]) -> Array:
        pay: Array = at["income"] + self.alpha * self.children + at["preference"]
        return pay

    def at_work(self, at: Mapping[str, Array]) -> Array:
        pay: Array = at["income"] + self.gamma * at["experience"] + at["wage_shock"]
        return pay - self.childcare * self.children

    def build(self, full_search: bool) -> Primitives:
        space = Space(
            Axis("experience", np.arange(self.experience.max + 1)),
            self.income.axis("income", exponential=True),
            self.preference.axis("preference"),
            self.wage_shock.axis("wage_shock"),
        )
        states = np.arange(space.size)
        stays = space.shocks.post_state_of(states)
        gains = stays + (space.indices(states)[0] < self.experience.max)
        table = PairTable.of(
            space.size,
            np.tile(states, 2),
            np.repeat([HOME, WORK], space.size),
            np.append(space.tabulate(self.at_home), space.tabulate(self.at_work)),
            Lottery.certain(np.append(stays, gains)),
        )
        operator = Pairs(self.discount, space.shocks, 2, table, full_search)
        return Primitives(space, operator, Axis("work", np.arange(2)))

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        return "share who work", np.broadcast_to(
            _working(solution)[:, None, None, None], solution.space.shape
        )

    def findings(self, solution: SolutionView) -> Findings:
        shares = _working(solution)
        sentence = (
            f"{shares[0]:.0%} work with no experience, "
            f"and {shares[-1]:.0%} with {len(shares) - 1} periods of it."
        )
        return Findings({"share_working": shares.tolist()}, [sentence])

    def policy_chart(self, solution: SolutionView) -> Chart:
        line = Line(solution.space["experience"].values, _working(solution), style="dotted")
        return Chart("policy", "Who works", [Panel("experience", "share who work", [line])])

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        path = simulation_plots.path_chart(simulation, "experience", "income", style="step")
        return [path, simulation_plots.distribution_chart(simulation, "experience")]

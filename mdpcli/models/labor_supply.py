"""A parent's choice of whether to work, when work builds experience that raises the wage.

The state is (experience, income, preference, wage shock). The model is built as a table of
state-action pairs, each with a reward and the post-decision state that it leads to.
"""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from mdpcli.engine.markov.banded import stationary_of_dense_matrix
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
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.simulation_plots import distribution_chart, path_chart

HOME, WORK = 0, 1  # the actions
# A rough allowance for the table of state-action pairs, while building.
_BYTES_PER_STATE = 200.0


class Experience(Section):
    max: Whole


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
        iid_combination_count = self.preference.count * self.wage_shock.count
        states = (self.experience.max + 1) * self.income.count * iid_combination_count
        return Size(
            states=states,
            actions=2,
            chain=self.income.count,
            extra_bytes=_BYTES_PER_STATE * states,
            draws=iid_combination_count,
        )

    def reward_at_home(self, at: Mapping[str, Array]) -> Array:
        reward: Array = at["income"] + self.alpha * self.children + at["preference"]
        return reward

    def reward_at_work(self, at: Mapping[str, Array]) -> Array:
        total_income: Array = at["income"] + self.gamma * at["experience"] + at["wage_shock"]
        return total_income - self.childcare * self.children

    def build(self, full_search: bool) -> Primitives:
        space = Space(
            Axis("experience", np.arange(self.experience.max + 1)),
            self.income.axis("income", exponential=True),
            self.preference.axis("preference"),
            self.wage_shock.axis("wage_shock"),
        )
        actions = Axis("work", np.array([HOME, WORK]))
        pairs = self._state_action_pairs(space)
        action_count = len(actions.values)
        operator = Pairs(self.discount, space.shocks, action_count, pairs, full_search)
        return Primitives(space, operator, actions)

    def _state_action_pairs(self, space: Space) -> PairTable:
        """Tabulate staying home at each state, and then working at each state."""
        states = np.arange(space.size)
        # A post-decision state is the income and the new experience, before the next shocks.
        # Experience varies fastest in their numbering, so adding 1 adds a period of experience.
        after_home = space.shocks.post_state_of(states)
        can_gain = space.values_along("experience") < self.experience.max
        after_work = np.where(can_gain, after_home + 1, after_home)

        actions = np.repeat([HOME, WORK], space.size)
        home_rewards = space.tabulate(self.reward_at_home)
        work_rewards = space.tabulate(self.reward_at_work)
        rewards = np.append(home_rewards, work_rewards)
        moves = Lottery.certain(np.append(after_home, after_work))
        state_of_pair = np.tile(states, 2)
        return PairTable.of(space.size, state_of_pair, actions, rewards, moves)

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        # The share depends only on experience, so it is repeated along the three shocks' axes.
        shares = _share_working(solution)[:, None, None, None]
        return "share who work", np.broadcast_to(shares, solution.space.shape)

    def findings(self, solution: SolutionView) -> Findings:
        """Report the share who work at each level of experience."""
        shares = _share_working(solution)
        sentence = (
            f"{shares[0]:.0%} work with no experience, "
            f"and {shares[-1]:.0%} with {len(shares) - 1} periods of it."
        )
        return Findings({"share_working": shares.tolist()}, [sentence])

    def policy_chart(self, solution: SolutionView) -> Chart:
        line = Line(solution.space["experience"].values, _share_working(solution), style="dotted")
        return Chart(
            "policy",
            "Who works",
            [Panel(x_label="experience", y_label="share who work", lines=[line])],
        )

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [
            path_chart(simulation, "experience", "income", style="step"),
            distribution_chart(simulation, "experience"),
        ]


def _share_working(solution: SolutionView) -> Array:
    """Return the share who work at each experience, with income at its stationary distribution."""
    _, income, preference, wage_shock = solution.space.axes
    assert income.matrix is not None
    assert preference.probs is not None and wage_shock.probs is not None
    works = solution.probability_of(WORK)
    # Average over the two IID shocks. The letters stand for the axes: experience h, income f,
    # preference x and wage shock e.
    by_income = np.einsum("hfxe,x,e->hf", works, preference.probs, wage_shock.probs)
    income_distribution = stationary_of_dense_matrix(income.matrix)
    shares = (by_income * income_distribution).sum(axis=1)
    return np.asarray(np.minimum(1, shares))  # rounding may take a sum just past 1

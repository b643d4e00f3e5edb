import numpy as np
from pydantic import Field

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.consumption import Budget, Consumption
from mdpcli.engine.operators.utility import crra_utility
from mdpcli.modelling.fields import Number, Positive, Whole
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting import plots


class Storage(Model):
    """A household stores part of its stock, and then harvests U, uniform on 0..B.

    v(s) = max over a <= min(s, M) of (s - a)^alpha + beta E v(a + U)
    """

    beta: Number | None = Field(0.9, description=BETA)
    B: Whole = Field(10, description="the largest harvest")
    M: Whole = Field(5, description="the most that can be stored")
    alpha: Positive = Field(0.5, description="the curvature of utility")

    def dimensions(self) -> Size:
        return Size(self.M + self.B + 1, self.M + 1, outcomes=self.B + 1)

    def build(self, full_search: bool) -> Primitives:
        stock, stored = np.arange(self.M + self.B + 1), np.arange(self.M + 1)
        space = Space(Axis("stock", stock))
        harvest = Lottery.from_table(
            stored[:, None] + np.arange(self.B + 1), np.array(1 / (self.B + 1))
        )
        budget = Budget(
            1.0 * stock[None], 1.0 * stored[None], crra_utility(1 - self.alpha, self.alpha)
        )
        is_convex = self.alpha > 1  # and then monotone search is not exact
        return Primitives(
            space,
            Consumption(
                self.discount, space.shocks, stock, budget, full_search or is_convex, harvest
            ),
            Axis("amount_stored", stored),
            lambda at, date: {"consumption": at["stock"] - at["action"]},
        )

    def findings(self, solution: SolutionView) -> Findings:
        storing, most = np.flatnonzero(solution.action), int(solution.action.max())
        if not len(storing):
            return Findings({"stores_from": None, "most_stored": 0}, ["Never store."])
        first, full = int(storing[0]), plots.brief(solution.action.argmax())
        sentence = (
            f"Store nothing below stock {first}; the most stored is {most}, from stock {full}."
        )
        return Findings({"stores_from": first, "most_stored": most}, [sentence])

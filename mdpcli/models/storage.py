"""A household's storage of a good in whole units, against a random harvest."""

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


class Storage(Model):
    """A household stores part of its stock, and then harvests U, uniform on 0..B.

    v(s) = max over a <= min(s, M) of (s - a)^alpha + beta E v(a + U)
    """

    beta: Number | None = Field(0.9, description=BETA)
    B: Whole = Field(10, description="the largest harvest")
    M: Whole = Field(5, description="the most that can be stored")
    alpha: Positive = Field(0.5, description="the curvature of utility")

    def dimensions(self) -> Size:
        return Size(states=self.M + self.B + 1, actions=self.M + 1, outcomes=self.B + 1)

    def build(self, full_search: bool) -> Primitives:
        stock = np.arange(self.M + self.B + 1)
        stored = np.arange(self.M + 1)
        harvests = np.arange(self.B + 1)
        space = Space(Axis("stock", stock))
        next_stock = Lottery.from_table(stored[:, None] + harvests, np.array(1 / len(harvests)))
        # c^alpha is alpha times the CRRA utility whose risk aversion is 1 - alpha.
        utility = crra_utility(1 - self.alpha, self.alpha)
        # A budget has a row for each value of the shocks, and here there is just one.
        budget = Budget(stock[None].astype(float), stored[None].astype(float), utility)
        if self.alpha > 1:  # utility is convex, so a monotone search would not be exact
            full_search = True
        return Primitives(
            space,
            Consumption(self.discount, space.shocks, stock, budget, full_search, next_stock),
            actions=Axis("amount_stored", stored),
            series=lambda at, date: {"consumption": at["stock"] - at["action"]},
        )

    def findings(self, solution: SolutionView) -> Findings:
        """Report the stock at which storage begins, and the most that is ever stored."""
        stored = solution.action  # its index is the stock
        stocks_with_storage = np.flatnonzero(stored)
        if len(stocks_with_storage) == 0:
            return Findings({"stores_from": None, "most_stored": 0}, ["Never store."])
        threshold = int(stocks_with_storage[0])
        most = int(stored.max())
        sentence = (
            f"Store nothing below stock {threshold}; "
            f"the most stored is {most}, from stock {stored.argmax()}."
        )
        return Findings({"stores_from": threshold, "most_stored": most}, [sentence])

"""A household's storage of a good in whole units, against a random harvest.

The state is the stock after the harvest, from 0 to M + B. The action is the amount stored, from 0
to M. The rest of the stock is consumed.
"""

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

        # The distribution of next period's stock: a row for each amount stored, and an equally
        # likely outcome for each harvest. A stock is also its own index on the grid.
        stock_after_harvest = stored[:, None] + harvests
        harvest_probability = np.array(1 / len(harvests))
        next_stock = Lottery.from_table(stock_after_harvest, harvest_probability)

        # c^alpha is alpha times the CRRA utility whose risk aversion is 1 - alpha.
        utility = crra_utility(gamma=1 - self.alpha, factor=self.alpha)
        # Consumption is cash less cost. Both arrays need a row for each value of the shocks that
        # are seen before deciding. This model has no such shock, so they have one row.
        budget = Budget(
            cash=stock[np.newaxis, :].astype(float),
            cost=stored[np.newaxis, :].astype(float),
            utility=utility,
        )
        if self.alpha > 1:
            # The quick search assumes that the amount stored rises with the stock. With convex
            # utility it need not, so every action must be tried.
            full_search = True
        operator = Consumption(
            beta=self.discount,
            shocks=space.shocks,
            grid=stock,
            budget=budget,
            full_search=full_search,
            transitions=next_stock,
        )
        return Primitives(
            space,
            operator,
            actions=Axis("amount_stored", stored),
            # What else to report. `at` holds the stock and the action at some states.
            series=lambda at, date: {"consumption": at["stock"] - at["action"]},
        )

    def findings(self, solution: SolutionView) -> Findings:
        """Report the stock at which storage begins, and the most that is ever stored."""
        stored = solution.action  # `stored[s]` is the best amount to store at the stock s
        stocks_with_storage = np.flatnonzero(stored)
        if len(stocks_with_storage) == 0:
            return Findings(
                figures={"stores_from": None, "most_stored": 0}, sentences=["Never store."]
            )
        threshold = int(stocks_with_storage[0])
        most = int(stored.max())
        sentence = (
            f"Store nothing below stock {threshold}; "
            f"the most stored is {most}, from stock {stored.argmax()}."
        )
        return Findings(
            figures={"stores_from": threshold, "most_stored": most}, sentences=[sentence]
        )

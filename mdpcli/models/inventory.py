"""A firm's inventory under random demand and a fixed cost of ordering."""

import numpy as np
from pydantic import Field

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.stock import Stock, StockPayoff
from mdpcli.modelling.fields import Number, Whole
from mdpcli.modelling.iid_shocks import CountShock
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting.charts import Chart
from mdpcli.reporting.formatting import format_range
from mdpcli.reporting.panels import curves_panel
from mdpcli.reporting.slices import runs_of

# A rule of thumb for how many sizes of order fit in one sentence.
_MAX_ORDERS_LISTED = 4


class Inventory(Model):
    """A firm orders stock to meet random demand D.

    v(x) = max over a <= K - x of E min(x, D) - c a - kappa 1{a > 0} + beta E v(max(x - D, 0) + a)
    """

    beta: Number | None = Field(0.98, description=BETA)
    K: Whole = Field(40, description="the most stock that can be held")
    c: Number = Field(0.2, description="the cost of each unit ordered; a unit sells for 1")
    kappa: Number = Field(2.0, description="the fixed cost of an order")
    demand: CountShock = Field(
        CountShock(dist="geometric", p=0.6),
        description="{dist: geometric, p}, {dist: poisson, mean} or {probs}",
    )

    def dimensions(self) -> Size:
        return Size(states=self.K + 1, actions=self.K + 1)

    def build(self, full_search: bool) -> Primitives:
        units = np.arange(self.K + 1)
        pmf, tail = self.demand.pmf_and_tail(self.K + 1)  # P(D = d) and P(D >= d), for d = 0..K
        # E min(x, D) is the sum of P(D >= d) over d = 1..x.
        expected_sales = np.append(0, np.cumsum(tail[1:]))
        order_cost = self.c * units + np.where(units > 0, self.kappa, 0.0)
        # The operator needs the distribution of demand too, since that decides the next stock.
        payoff = StockPayoff(expected_sales, order_cost, pmf, tail)
        return Primitives(
            Space(Axis("stock", units)),
            Stock(self.discount, payoff, full_search),
            actions=Axis("order", units.copy()),
            series=lambda at, date: {"expected_sales": expected_sales[at["stock"]]},
            warnings=self.demand.warnings("demand"),
        )

    def findings(self, solution: SolutionView) -> Findings:
        """Report the highest stock at which the firm orders, and its orders up to there."""
        # `solution.action[x]` is the best order at the stock x.
        stocks_with_orders = np.flatnonzero(solution.action)
        if len(stocks_with_orders) == 0:
            return Findings({"reorder_point": None, "order_sizes": []}, ["Never order."])
        reorder_point = int(stocks_with_orders[-1])
        orders = solution.action[: reorder_point + 1]
        # A clause for each run of stocks with the same order, as in "25 at stock 0 to 1".
        clauses = [
            f"{orders[first]} at stock {format_range(solution.space['stock'], first, last)}"
            for first, last in runs_of(orders)
        ]
        if len(clauses) > _MAX_ORDERS_LISTED:
            clauses = [clauses[0], "...", clauses[-1]]
        figures = {"reorder_point": reorder_point, "order_sizes": orders.tolist()}
        sentence = f"Order {', '.join(clauses)}; order nothing above {reorder_point}."
        return Findings(figures, [sentence])

    def policy_chart(self, solution: SolutionView) -> Chart:
        panel = curves_panel(
            solution.space, solution.action, along="stock", y_label="order", style="step"
        )
        return Chart("policy", "The optimal order", [panel])

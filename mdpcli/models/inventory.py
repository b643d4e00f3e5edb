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
from mdpcli.reporting import plots
from mdpcli.reporting.charts import Chart

_MOST_STRETCHES_TOLD = 4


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
        return Size(self.K + 1, self.K + 1)

    def build(self, full_search: bool) -> Primitives:
        units = np.arange(self.K + 1)
        pmf, tail = self.demand.pmf_and_tail(self.K + 1)
        sales = np.append(0, np.cumsum(tail[1:]))  # E min(x, D) adds up P(D >= d) to d = x
        payoff = StockPayoff(sales, self.c * units + self.kappa * (units > 0), pmf, tail)
        return Primitives(
            Space(Axis("stock", units)),
            Stock(self.discount, payoff, full_search),
            Axis("order", units.copy()),
            lambda at, date: {"expected_sales": sales[at["stock"]]},
            warnings=self.demand.warnings("demand"),
        )

    def findings(self, solution: SolutionView) -> Findings:
        stock, ordering = solution.space["stock"], np.flatnonzero(solution.action)
        if not len(ordering):
            return Findings({"reorder_point": None, "order_sizes": []}, ["Never order."])
        point = int(ordering[-1])
        sizes = solution.action[: point + 1]
        told = [f"{sizes[a]} at stock {plots.stretch(stock, a, b)}" for a, b in plots.runs(sizes)]
        if len(told) > _MOST_STRETCHES_TOLD:
            told = [told[0], "...", told[-1]]
        figures = {"reorder_point": point, "order_sizes": sizes.tolist()}
        return Findings(figures, [f"Order {', '.join(told)}; order nothing above {point}."])

    def policy_chart(self, solution: SolutionView) -> Chart:
        panel = plots.curves(solution.space, solution.action, "stock", "order", style="step")
        return Chart("policy", "The optimal order", [panel])

"""Stock that meets random demand and is then topped up: `x' = max(x - D, 0) + a`.

With y = x + a, the expected value is `sum over d < x of pmf(d) v(y - d)` plus `P(D >= x) v(a)`.
For fixed y the sum gains one term as x rises, so a greedy step is O(K^2) in O(K) memory.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import PolicyOperator, Stepper
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, summing_kernel, unsigned
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import pieces, run_on_threads


class StockPayoff(NamedTuple):
    revenue: Array  # by stock
    order_cost: Array  # by order
    pmf: Array  # of demand, up to its last positive entry below the capacity
    tail: Array  # P(D >= x)


@inlined
def _expected(payoff: StockPayoff, stock: int, order: int, value: Array) -> float:
    total, top = payoff.tail[stock] * value[order], stock + order
    for demand in range(min(stock, len(payoff.pmf))):
        total += payoff.pmf[demand] * value[unsigned(top - demand)]
    return float(total)


@kernel
def _running_search(
    start: int,
    stop: int,
    payoff: StockPayoff,
    beta: float,
    h: Array,
    sums: Array,
    table: Array,
    out: tuple[Array, Array],
) -> None:
    """Stocks must come in order, as `sums` runs on. Fills the table too, unless it is empty."""
    for stock in range(start, stop):
        running, tail, revenue = sums[stock:], payoff.tail[stock], payoff.revenue[stock]
        if 0 < stock <= len(payoff.pmf):
            weight = payoff.pmf[stock - 1]
            for order in range(len(running)):
                running[order] += weight * h[order + 1]
        best, chosen = -np.inf, 0
        for order in range(len(running)):
            expected = running[order] + tail * h[order]
            score = revenue - payoff.order_cost[order] + beta * expected
            if score > best:
                best, chosen = score, order
            if len(table):
                table[stock, order] = expected
        out[0][stock], out[1][stock] = best, chosen


@kernel
def _full_search(
    start: int, stop: int, payoff: StockPayoff, beta: float, h: Array, out: tuple[Array, Array]
) -> None:
    for stock in range(start, stop):
        best, chosen = -np.inf, 0
        for order in range(len(h) - stock):
            reward = payoff.revenue[stock] - payoff.order_cost[order]
            score = reward + beta * _expected(payoff, stock, order, h)
            if score > best:
                best, chosen = score, order
        out[0][stock], out[1][stock] = best, chosen


@summing_kernel
def _follow_orders(
    start: int,
    stop: int,
    steps: tuple[int, int],
    orders: tuple[Array, Array, Array],
    beta: float,
    initial: Array,
    base: Array,
    buffers: Array,
) -> None:
    policy, reversed_pmf, tail = orders
    for step in range(steps[0], steps[1]):
        source, out = buffers[1 - step % 2] if step else initial, buffers[step % 2]
        for stock in range(start, stop):
            terms = min(stock, len(reversed_pmf))
            weights = reversed_pmf[len(reversed_pmf) - terms :]
            values = source[stock + policy[stock] + 1 - terms :]
            total = tail[stock] * source[policy[stock]]
            for k in range(terms):
                total += weights[k] * values[k]
            out[stock] = base[stock] + beta * total if len(base) else beta * total


class _Orders(PolicyOperator):
    cheapest_dtype = np.float64

    def __init__(self, operator: "Stock", choice: Array) -> None:
        super().__init__(operator, choice)
        self._orders = choice, operator.payoff.pmf[::-1].copy(), operator.payoff.tail

    @property
    def step_cost(self) -> float:
        return len(self.choice) * (10 + 0.1 * len(self._orders[1]))

    def expect(self, h: Array) -> Array:
        out = np.empty((1, len(h)))
        run_on_threads(
            lambda a, b: _follow_orders(a, b, (0, 1), self._orders, 1.0, h, h[:0], out),
            len(h),
            self.step_cost,
        )
        return out.ravel()

    def _stepper(self, initial: Array, base: Array) -> Stepper:
        return lambda steps, out, a, b: _follow_orders(
            a, b, steps, self._orders, self.beta, initial, base, out
        )


class Stock(Operator):
    def __init__(self, beta: float, payoff: StockPayoff, full_search: bool) -> None:
        levels = len(payoff.revenue)
        self.payoff = payoff._replace(pmf=np.trim_zeros(payoff.pmf[: levels - 1], "b"))
        super().__init__(beta, Shocks(levels), levels, len(self.payoff.pmf) + 1)
        self._full_search = full_search
        self.method = "full search" if full_search else "running sums over demand"

    @property
    def cost(self) -> float:
        return 0.7 * self.actions**2 * (self.outcomes if self._full_search else 1)

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        return self._search(h, np.empty((0, 0)))

    def expected_value(self, h: Array) -> Array:
        table = np.zeros((self.actions, self.actions))
        self._search(h, table)
        return table

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return _Orders(self, choice)

    def rewards(self, states: Array, actions: Array) -> Array:
        reward = self.payoff.revenue[states] - self.payoff.order_cost[actions]
        return np.where(states + actions < self.actions, reward, -np.inf)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        lengths = np.minimum(states, len(self.payoff.pmf)) + 1
        require_memory(50.0 * lengths.sum(), "listing the transitions", "use a smaller `K`")
        starts = starts_of(lengths)
        demand = np.arange(starts[-1]) - starts[:-1].repeat(lengths)
        targets = (states + actions).repeat(lengths) - demand
        weights = np.append(self.payoff.pmf, 0.0)[demand]
        targets[starts[1:] - 1], weights[starts[1:] - 1] = actions, self.payoff.tail[states]
        return Lottery.of(starts, targets, weights)

    def _search(self, h: Array, table: Array) -> Greedy:
        levels, payoff, beta = self.actions, self.payoff, self.beta
        out = np.empty(levels), np.empty(levels, np.int32)
        if self._full_search and not len(table):
            run_on_threads(lambda a, b: _full_search(a, b, payoff, beta, h, out), levels, self.cost)
        else:
            sums = np.zeros(levels)
            for start, stop in pieces(levels, levels**2):
                _running_search(start, stop, payoff, beta, h, sums, table, out)
        return Greedy(out[0], self.policy_operator(out[1]))

"""A stock x that meets a random demand D, and is topped up by an order: `x' = max(x - D, 0) + a`.

With y = x + a, the expected value is `sum over d < x of pmf(d) v(y - d)` plus `P(D >= x) v(a)`.
For a fixed y, the sum gains one term as x rises. So with K levels of stock, a greedy step takes
O(K^2) time and O(K) memory. There are no other shocks, so h is v.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.policy import PolicyOperator, Stepper, StepRange
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, summing_kernel, unsigned
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import pieces, run_on_threads

# Rough times in nanoseconds.
_COST_OF_A_GREEDY_TERM = 0.7
_COST_OF_A_STATE = 10  # in a policy step
_COST_OF_A_POLICY_TERM = 0.1  # these are vectorised
# Listing an entry of a lottery takes several temporary arrays.
_BYTES_FOR_AN_ENTRY = 50.0


class StockPayoff(NamedTuple):
    """The rewards and the demand of an inventory problem."""

    revenue: Array  # (levels,): the expected revenue from each stock
    order_cost: Array  # (levels,): the cost of each order
    pmf: Array  # the probability of each demand
    tail: Array  # (levels,): P(D >= x)


class Stock(Operator):
    """The operator whose state is the stock, and whose action is the order."""

    def __init__(self, beta: float, payoff: StockPayoff, full_search: bool) -> None:
        levels = len(payoff.revenue)
        # A demand that takes the whole of even a full stock is counted in `tail`.
        pmf = np.trim_zeros(payoff.pmf[: levels - 1], "b")
        super().__init__(beta, Shocks(levels), actions=levels, outcomes=len(pmf) + 1)
        self.payoff = payoff._replace(pmf=pmf)
        self._full_search = full_search
        self.method = "full search" if full_search else "running sums over demand"

    @property
    def cost(self) -> float:
        terms_for_a_pair = self.outcomes if self._full_search else 1
        return _COST_OF_A_GREEDY_TERM * self.actions**2 * terms_for_a_pair

    def rewards(self, states: Array, actions: Array) -> Array:
        reward = self.payoff.revenue[states] - self.payoff.order_cost[actions]
        is_within_capacity = states + actions < self.actions
        return np.where(is_within_capacity, reward, -np.inf)

    def lottery(self, states: Array, actions: Array) -> Lottery:
        # A row has an entry for each demand below the stock, and a last one for selling out.
        lengths = np.minimum(states, len(self.payoff.pmf)) + 1
        size = _BYTES_FOR_AN_ENTRY * lengths.sum()
        require_memory(size, "listing the transitions", "use a smaller `K`")
        starts = starts_of(lengths)
        demand = np.arange(starts[-1]) - starts[:-1].repeat(lengths)
        targets = (states + actions).repeat(lengths) - demand
        weights = np.append(self.payoff.pmf, 0.0)[demand]
        sold_out = starts[1:] - 1
        targets[sold_out] = actions
        weights[sold_out] = self.payoff.tail[states]
        return Lottery.of(starts, targets, weights)

    def expected_value(self, h: Array) -> Array:
        expected = np.zeros((self.actions, self.actions))
        self._search_by_running_sums(h, expected)
        return expected

    def greedy(self, h: Array, previous: PolicyOperator | None = None) -> Greedy:
        if self._full_search:
            return self._search_in_full(h)
        return self._search_by_running_sums(h, expected=np.empty((0, 0)))

    def policy_operator(self, choice: Array) -> PolicyOperator:
        return _Orders(self, choice)

    def _search_by_running_sums(self, h: Array, expected: Array) -> Greedy:
        """Take a greedy step, and fill `expected` (states, actions) unless it has no rows."""
        levels = self.actions
        value = np.empty(levels)
        policy = np.empty(levels, np.int32)
        sums = np.zeros(levels)
        for start, stop in pieces(levels, cost=levels**2):
            _running_search(start, stop, self.payoff, self.beta, h, sums, expected, value, policy)
        return Greedy(value, self.policy_operator(policy))

    def _search_in_full(self, h: Array) -> Greedy:
        """Take a greedy step, with a sum over the demand for each pair."""
        value = np.empty(self.actions)
        policy = np.empty(self.actions, np.int32)

        def search_stocks(start: int, stop: int) -> None:
            _full_search(start, stop, self.payoff, self.beta, h, value, policy)

        run_on_threads(search_stocks, self.actions, self.cost)
        return Greedy(value, self.policy_operator(policy))


class _Orders(PolicyOperator):
    """The operator of a policy whose steps sum over the demand, and so need no listed lottery."""

    cheapest_dtype = np.float64

    def __init__(self, operator: Stock, choice: Array) -> None:
        super().__init__(operator, choice)
        # Reversed, the probabilities run the same way as the values that they weigh.
        self._reversed_pmf = operator.payoff.pmf[::-1].copy()
        # This is a plain tuple, because a kernel takes longer to accept a named one.
        self._moves = (choice, self._reversed_pmf, operator.payoff.tail)

    @property
    def step_cost(self) -> float:
        for_terms = _COST_OF_A_POLICY_TERM * len(self._reversed_pmf)
        return len(self.choice) * (_COST_OF_A_STATE + for_terms)

    def expect(self, h: Array) -> Array:
        out = np.empty((1, len(h)))
        one_step = (0, 1)
        no_discount = 1.0
        no_base = h[:0]

        def fill_stocks(start: int, stop: int) -> None:
            _follow_orders(start, stop, one_step, self._moves, no_discount, h, no_base, out)

        run_on_threads(fill_stocks, len(h), self.step_cost)
        return out.ravel()

    def _stepper(self, initial: Array, base: Array) -> Stepper:
        def stepper(steps: StepRange, buffers: Array, start: int, stop: int) -> None:
            _follow_orders(start, stop, steps, self._moves, self.beta, initial, base, buffers)

        return stepper


@kernel
def _running_search(
    start: int,
    stop: int,
    payoff: StockPayoff,
    beta: float,
    h: Array,
    sums: Array,
    expected: Array,
    value: Array,
    policy: Array,
) -> None:
    """Fill `value` and `policy` at the stocks from start to stop, and `expected` if it has rows.

    `sums[y]` is the sum over the demands below the last stock, so the stocks must come in order.
    """
    for stock in range(start, stop):
        sum_by_order = sums[stock:]
        tail = payoff.tail[stock]
        revenue = payoff.revenue[stock]
        if 0 < stock <= len(payoff.pmf):
            # The new term is for a demand that leaves one unit.
            probability = payoff.pmf[stock - 1]
            for order in range(len(sum_by_order)):
                sum_by_order[order] += probability * h[order + 1]
        best_score = -np.inf
        best_order = 0
        for order in range(len(sum_by_order)):
            mean = sum_by_order[order] + tail * h[order]
            score = revenue - payoff.order_cost[order] + beta * mean
            if score > best_score:
                best_score = score
                best_order = order
            if len(expected):
                expected[stock, order] = mean
        value[stock] = best_score
        policy[stock] = best_order


@kernel
def _full_search(
    start: int, stop: int, payoff: StockPayoff, beta: float, h: Array, value: Array, policy: Array
) -> None:
    """Fill `value` and `policy` at the stocks from start to stop."""
    for stock in range(start, stop):
        best_score = -np.inf
        best_order = 0
        for order in range(len(h) - stock):
            reward = payoff.revenue[stock] - payoff.order_cost[order]
            score = reward + beta * _expected(payoff, stock, order, h)
            if score > best_score:
                best_score = score
                best_order = order
        value[stock] = best_score
        policy[stock] = best_order


@inlined
def _expected(payoff: StockPayoff, stock: int, order: int, h: Array) -> float:
    """Return the expected value of one pair."""
    total = payoff.tail[stock] * h[order]
    without_demand = stock + order
    for demand in range(min(stock, len(payoff.pmf))):
        total += payoff.pmf[demand] * h[unsigned(without_demand - demand)]
    return float(total)


@summing_kernel
def _follow_orders(
    start: int,
    stop: int,
    steps: StepRange,
    moves: tuple[Array, Array, Array],
    beta: float,
    initial: Array,
    base: Array,
    buffers: Array,
) -> None:
    """Take the steps `h = base + beta L h`, as a `Stepper` does. An empty base is zero."""
    orders, reversed_pmf, tail = moves
    first_step, stop_step = steps
    for step in range(first_step, stop_step):
        source = buffers[1 - step % 2] if step else initial
        out = buffers[step % 2]
        for stock in range(start, stop):
            terms = min(stock, len(reversed_pmf))
            weights = reversed_pmf[len(reversed_pmf) - terms :]
            values = source[stock + orders[stock] + 1 - terms :]
            total = tail[stock] * source[orders[stock]]
            for k in range(terms):
                total += weights[k] * values[k]
            out[stock] = base[stock] + beta * total if len(base) else beta * total

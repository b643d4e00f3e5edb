"""The Euler equation in closed form, where marginal utility is a power of consumption.

    consumption = cash(asset) + earnings - price * saving
    marginal utility = weight * consumption^-gamma

*Earnings* come from any actions within the period, such as hours. They depend only on the marginal
utility. `euler.py` explains the steps and the other terms.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.expectation import ShockMatrices, average, scratch_for
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.euler import MAX_FALL, MAX_MARGINAL_VALUE, EulerStep, not_concave
from mdpcli.engine.operators.utility import Utility, crra_utility, utility
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.calls import address_of, call_at
from mdpcli.engine.runtime.jit import expanded, inlined, kernel, unsigned

_NONE = np.empty((0, 0))
_addresses: list[int] = []  # those of `average` and `_step`, once they are compiled


class PowerBudget(NamedTuple):
    """The numbers in the two equations above. Arrays are (rows, points) unless they say."""

    knots: Array  # (knots,)
    price: Array  # (rows,), positive
    weight: Array  # (rows,), positive
    cash: Array  # rising along each row
    cash_slope: Array  # its derivative in the asset
    lower: Array  # the limits on saving
    upper: Array
    # These have no rows if they are zero.
    extra_slope: Array = _NONE  # the derivative of the terms of the reward that hold no action
    earnings_at_lower: Array = _NONE  # if saving is at that limit
    earnings_at_upper: Array = _NONE


class _Scratch(NamedTuple):
    cash: Array  # (knots,): one row's endogenous points
    slope: Array  # (knots,): of saving in cash, from each endogenous point to the next
    segments: Array  # (rows, points): the endogenous point below each point, in the latest step


class _Inputs(NamedTuple):
    """What a step reads."""

    budget: PowerBudget
    marginal: Utility  # the power that gives marginal utility
    inverse: Utility  # its inverse
    scratch: _Scratch
    beta: float
    future: Array  # (rows, knots); if it has fewer rows, then consecutive rows share one
    earnings: Array  # (rows, knots), or with no rows if they are zero


class PowerSteps:
    """Takes steps on the Euler equation of a budget."""

    def __init__(self, budget: PowerBudget, gamma: float) -> None:
        self._budget = budget
        # `utility` computes any power quickly.
        marginal = crra_utility(1 + gamma, factor=-gamma)
        inverse = crra_utility(1 + 1 / gamma, factor=-1 / gamma)
        segments = np.empty(budget.cash.shape, np.uint32)
        segments[:] = np.linspace(0, len(budget.knots) - 2, len(segments[0]))
        scratch = _Scratch(np.empty(len(budget.knots)), np.empty(len(budget.knots)), segments)
        self._inputs = (budget, marginal, inverse, scratch)

    def step(self, future: Array, earnings: Array = _NONE) -> EulerStep:
        """Take a step from the discounted marginal value of saving, shaped (rows, knots).

        `earnings` are those at the same places. The marginal value that is returned is by row.
        """
        saving = np.empty_like(self._budget.cash)
        marginal_value = np.empty(saving.size)
        is_concave = np.ones(1, bool)
        _step(_Inputs(*self._inputs, 1.0, future, earnings), saving, marginal_value, is_concave)
        if not is_concave[0]:
            raise not_concave()
        return EulerStep(saving, marginal_value)

    def last_two(
        self, beta: float, shocks: Shocks, marginal_value: Array, steps: int
    ) -> tuple[EulerStep, EulerStep]:
        """Do as `EulerEquation.last_two` does, if saving is itself the next asset."""
        savings = np.empty((2, *self._budget.cash.shape))
        marginals = np.empty((2, shocks.states))
        marginals[1] = marginal_value
        is_concave = np.ones(1, bool)
        h = np.empty(shocks.post_states)
        inputs = _Inputs(*self._inputs, float(beta), h.reshape(-1, shocks.points), _NONE)
        if not _addresses:
            _addresses.append(address_of(average, 0, 0, shocks.packed, h, h, h))
            _addresses.append(address_of(_step, inputs, savings[0], h, is_concave))
        expectation = (shocks.packed, h, scratch_for(shocks.packed))
        _take_steps(steps, tuple(_addresses), expectation, inputs, savings, marginals, is_concave)
        if not is_concave[0]:
            raise not_concave()
        before, last = (EulerStep(savings[k % 2], marginals[k % 2]) for k in (steps - 2, steps - 1))
        return before, last


@kernel
def _take_steps(
    steps: int,
    addresses: tuple[int, ...],
    expectation: tuple[ShockMatrices, Array, Array],
    inputs: _Inputs,
    savings: Array,
    marginals: Array,
    is_concave: Array,
) -> None:
    """Take steps from `marginals[1]`. Step k writes row `k % 2` of that and of `savings`.

    `expectation` has the arguments of `average`, whose output h is also `inputs.future`.
    """
    average_address, step_address = addresses
    packed, h, tiles = expectation
    for step in range(steps):
        new = step % 2
        call_at(average_address, (0, packed.points, packed, marginals[1 - new], h, tiles))
        call_at(step_address, (inputs, savings[new], marginals[new], is_concave))


@kernel
def _step(inputs: _Inputs, saving: Array, marginal_value: Array, is_concave: Array) -> None:
    """Fill `saving` and the flat `marginal_value`. Clear `is_concave[0]` if v is not concave."""
    budget, marginal, inverse, scratch, beta, future, earnings = inputs
    row_count, point_count = budget.cash.shape
    rows_for_a_future = row_count // len(future)
    for row in range(row_count):
        its_future = future[row // rows_for_a_future]
        if not _find_endogenous_cash(budget, inverse, row, beta, its_future, earnings, scratch):
            is_concave[0] = False
        consumption = marginal_value[row * point_count : (row + 1) * point_count]
        saved = saving[row]
        cash = budget.cash[row]
        price = budget.price[row]
        _interpolate(budget, row, scratch, saved)
        for i in range(point_count):
            consumption[i] = cash[i] - price * saved[i]
        if len(earnings):
            _add_earnings(budget, row, earnings[row], scratch.segments[row], saved, consumption)

        # The envelope condition turns consumption into the marginal value, in place.
        _raise_to_power(consumption, marginal)
        weight = budget.weight[row]
        cash_slope = budget.cash_slope[row]
        for i in range(point_count):
            consumption[i] = min(weight * consumption[i] * cash_slope[i], MAX_MARGINAL_VALUE)
        if len(budget.extra_slope):
            for i in range(point_count):
                consumption[i] += budget.extra_slope[row, i]


@inlined
def _raise_to_power(numbers: Array, power: Utility) -> None:
    """Raise numbers to a negative power, in place. One that is not above zero gives a huge one."""
    # The commonest powers have loops of their own, which use vector instructions.
    if power.power == -1:
        for i in range(len(numbers)):
            numbers[i] = min(1 / max(numbers[i], 0.0), MAX_MARGINAL_VALUE)
    elif power.power == -2:
        for i in range(len(numbers)):
            numbers[i] = min(1 / max(numbers[i], 0.0) ** 2, MAX_MARGINAL_VALUE)
    elif power.power == -0.5:
        for i in range(len(numbers)):
            numbers[i] = min(1 / np.sqrt(max(numbers[i], 0.0)), MAX_MARGINAL_VALUE)
    else:
        for i in range(len(numbers)):
            result = utility(numbers[i], power) if numbers[i] > 0 else np.inf
            numbers[i] = min(result, MAX_MARGINAL_VALUE)


@expanded
def _find_endogenous_cash(
    budget: PowerBudget,
    inverse: Utility,
    row: int,
    beta: float,
    future: Array,
    earnings: Array,
    scratch: _Scratch,
) -> bool:
    """Fill `scratch` for one row, and return whether its endogenous points rise."""
    knots = budget.knots
    cash = scratch.cash
    price = budget.price[row]
    factor = beta / (price * budget.weight[row])
    for j in range(len(knots)):
        cash[j] = factor * future[j]
    _raise_to_power(cash, inverse)  # this is now consumption
    for j in range(len(knots)):
        cash[j] += price * knots[j]
    if len(earnings):
        for j in range(len(knots)):
            cash[j] -= earnings[row, j]

    falls = 0
    later_cash = cash[1:]
    later_knots = knots[1:]
    for j in range(len(later_knots)):
        rise = later_cash[j] - cash[j]
        falls += rise < -MAX_FALL * abs(cash[j])
        scratch.slope[j] = (later_knots[j] - knots[j]) / max(rise, 1 / MAX_MARGINAL_VALUE)
    return falls == 0


@expanded
def _interpolate(budget: PowerBudget, row: int, scratch: _Scratch, saving: Array) -> None:
    """Fill in saving at one row's own points, and their segments between the endogenous points."""
    cash = budget.cash[row]
    segments = scratch.segments[row]
    ends = scratch.cash[1:]
    last = unsigned(len(budget.knots) - 2)
    one = unsigned(1)
    for i in range(len(cash)):
        # A point seldom leaves its segment of the step before, so these loops seldom run.
        j = unsigned(segments[i])
        while ends[j] < cash[i] and j < last:
            j += one
        while cash[i] <= scratch.cash[j] and j > 0:
            j -= one
        segments[i] = j
        saving[i] = budget.knots[j] + max(cash[i] - scratch.cash[j], 0.0) * scratch.slope[j]
    lower = budget.lower[row]
    upper = budget.upper[row]
    for i in range(len(cash)):
        saving[i] = min(max(saving[i], lower[i]), upper[i])


@expanded
def _add_earnings(
    budget: PowerBudget, row: int, earnings: Array, segments: Array, saving: Array, out: Array
) -> None:
    """Add the earnings at one row's own points to `out`, given those at the endogenous points."""
    knots = budget.knots
    for i in range(len(saving)):
        if saving[i] == budget.lower[row, i]:
            out[i] += budget.earnings_at_lower[row, i]
        elif saving[i] == budget.upper[row, i]:
            out[i] += budget.earnings_at_upper[row, i]
        else:
            j = unsigned(segments[i])
            end = j + unsigned(1)
            share = (saving[i] - knots[j]) / (knots[end] - knots[j])
            out[i] += earnings[j] + share * (earnings[end] - earnings[j])

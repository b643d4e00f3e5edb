"""How far a consumption policy is from the Euler equation of the problem without a grid.

With risk aversion `gamma`, the Euler equation calls for the consumption c* that satisfies

    price * c*^-gamma = beta * E[return' * c'^-gamma],

where `price` is the cost today of a unit of the asset, `return'` is the cash that it yields next
period, and c' is next period's consumption under the policy. The error is `|1 - c* / c|`. The
equation holds only *off the constraint*, where the amount saved is at neither end of the grid.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov import weighted
from mdpcli.engine.markov.space import Space
from mdpcli.engine.runtime import Array
from mdpcli.models.shared.consumer import Consumer
from mdpcli.problems.series import series_at
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import Distribution

# Errors are raised to this, the precision of floating point, so that they have logarithms.
_MIN_ERROR = 1e-16
# A state with no more mass than this is taken as never visited.
_MAX_NEGLIGIBLE_MASS = 1e-9
# Marginal utility is infinite at zero consumption, and infinity times a zero probability is NaN.
_MAX_MARGINAL_UTILITY = 1e100
# The relative step of the finite difference that gives the asset's return.
_RELATIVE_STEP = 1e-6


class EulerSummary(NamedTuple):
    """The figures that `check.json` holds. The first three are None if no state has mass."""

    mean: float | None
    mean_log10: float | None
    max: float | None  # among the states that have mass
    max_anywhere: float
    share_unconstrained: float


class EulerErrors(NamedTuple):
    """The errors off the constraint, with an entry in each array for each such state.

    Under a horizon, there are entries for every date but the last.
    """

    points: Array  # the index on the asset's grid
    errors: Array
    weights: Array  # the share of the whole population

    def summarise(self) -> EulerSummary:
        is_visited = self.weights > _MAX_NEGLIGIBLE_MASS
        return EulerSummary(
            mean=self._mean(self.errors),
            mean_log10=self._mean(np.log10(self.errors)),
            max=float(self.errors[is_visited].max()) if is_visited.any() else None,
            max_anywhere=float(self.errors.max()),
            share_unconstrained=float(self.weights.sum()),
        )

    def _mean(self, values: Array) -> float | None:
        has_mass = self.weights > 0
        if not has_mass.any():
            return None
        return float(weighted.describe(values[has_mass], self.weights[has_mass])["mean"])


def euler_errors(solution: Solution, distribution: Distribution) -> EulerErrors | None:
    """Return a solution's errors; None if the equation does not apply, or applies in no state."""
    problem = solution.problem
    model = problem.config.model
    if not isinstance(model, Consumer) or not model.gamma or not model.discount:
        return None
    if model.taste_shock or model.risk_sensitivity or problem.operator.dead is not None:
        return None

    occupied = list(distribution.occupied())
    if model.horizon:
        occupied.pop()  # the last date has no next period
    grid_size = len(problem.space.axes[0].values)
    points, errors, weights = [], [], []
    for date, (occupied_states, mass) in enumerate(occupied):
        with np.errstate(all="ignore"):
            errors_by_state = _errors_at_date(solution, model, date)
        mass_by_state = np.bincount(occupied_states, mass, problem.space.size) / len(occupied)
        states = np.flatnonzero(np.isfinite(errors_by_state))
        points.append(states % grid_size)  # the asset varies fastest among the flat states
        errors.append(np.maximum(errors_by_state[states], _MIN_ERROR))
        weights.append(mass_by_state[states])
    if not any(len(at_date) for at_date in points):
        return None
    return EulerErrors(np.concatenate(points), np.concatenate(errors), np.concatenate(weights))


def _errors_at_date(solution: Solution, model: Consumer, date: int) -> Array:
    """Return the error in each state, with NaN where the constraint binds."""
    problem = solution.problem
    space = problem.space
    states = np.arange(space.size)
    policy = solution.policy_operator(date)
    today = series_at(problem, states, policy.choice, date)
    tomorrow = today
    if model.horizon:
        next_policy = solution.policy_operator(date + 1)
        tomorrow = series_at(problem, states, next_policy.choice, date + 1)

    assert model.gamma
    price, gross_return = _price_and_return(model, space)
    marginal_value = tomorrow["consumption"] ** -model.gamma * gross_return
    marginal_value = np.minimum(marginal_value, _MAX_MARGINAL_UTILITY)
    expected = policy.expect(space.shocks.expect(marginal_value))
    implied_consumption = (model.discount * expected / price) ** (-1 / model.gamma)
    errors = np.abs(1 - implied_consumption / today["consumption"])

    grid = space.axes[0].values
    is_unconstrained = (grid[0] < today["action"]) & (today["action"] < grid[-1])
    return np.where(is_unconstrained, errors, np.nan)


def _price_and_return(model: Consumer, space: Space) -> tuple[Array, Array]:
    """Return, in each state, the cost of a unit of the asset and the cash from a further unit."""
    asset = space.axes[0]
    values = {name: space.values_along(name) for name in space.names}
    price = model.cost(values, np.ones(space.size)) - model.cost(values, np.zeros(space.size))

    holdings = values[asset.name]
    grid_range = asset.values[-1] - asset.values[0]
    step = _RELATIVE_STEP * np.where(holdings == 0, grid_range, np.abs(holdings))
    cash_with_more = model.cash({**values, asset.name: holdings + step})
    return price, (cash_with_more - model.cash(values)) / step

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

# A smaller error is replaced by this, the precision of floating point, so that it has a logarithm.
_MIN_ERROR = 1e-16
# A state with no more mass than this is taken as never visited.
_MAX_NEGLIGIBLE_MASS = 1e-9
# Marginal utility is capped at this. It would be infinite at zero consumption, and infinity times a
# zero probability is NaN.
_MAX_MARGINAL_UTILITY = 1e100
# The relative step of the finite difference that gives the asset's return.
_RELATIVE_STEP = 1e-6


class EulerSummary(NamedTuple):
    """The statistics of the errors that `check.json` holds.

    `mean`, `mean_log10` and `max` are None if nobody is off the constraint.
    """

    mean: float | None
    mean_log10: float | None
    max: float | None  # among the states that have mass
    max_anywhere: float  # among all states off the constraint, even those that nobody is in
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
        statistics = weighted.describe(values[has_mass], self.weights[has_mass])
        return float(statistics["mean"])


def euler_errors(solution: Solution, distribution: Distribution) -> EulerErrors | None:
    """Return a solution's errors; None if the equation does not apply, or applies in no state."""
    problem = solution.problem
    model = problem.config.model
    if not isinstance(model, Consumer) or not model.gamma or not model.discount:
        return None
    has_dead_ends = problem.operator.dead is not None
    if model.taste_scale or model.risk_sensitivity or has_dead_ends:
        return None

    # For each date, the states that have mass, and their mass. With no horizon there is one entry.
    occupied = list(distribution.occupied())
    if model.horizon:
        occupied.pop()  # the last date has no next period
    date_count = len(occupied)
    asset = problem.space.axes[0]
    grid_size = len(asset.values)
    points, errors, weights = [], [], []
    for date, (occupied_states, mass) in enumerate(occupied):
        with np.errstate(all="ignore"):
            errors_by_state = _errors_at_date(solution, model, date)
        mass_at_date = np.bincount(occupied_states, weights=mass, minlength=problem.space.size)
        mass_by_state = mass_at_date / date_count  # all dates count equally
        states = np.flatnonzero(np.isfinite(errors_by_state))
        points.append(states % grid_size)  # states are numbered with the asset varying fastest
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
    # `today` and `tomorrow` map names, such as "consumption", to their values in every state.
    today = series_at(problem, states, policy.choice, date)
    tomorrow = today
    if model.horizon:
        next_policy = solution.policy_operator(date + 1)
        tomorrow = series_at(problem, states, next_policy.choice, date + 1)

    assert model.gamma
    price, gross_return = _price_and_return(model, space)
    marginal_value = tomorrow["consumption"] ** -model.gamma * gross_return
    marginal_value = np.minimum(marginal_value, _MAX_MARGINAL_UTILITY)
    by_post_decision_state = space.shocks.expect(marginal_value)  # averaged over the next shocks
    expected = policy.expect(by_post_decision_state)  # by today's state, given what is saved there
    implied_consumption = (model.discount * expected / price) ** (-1 / model.gamma)
    errors = np.abs(1 - implied_consumption / today["consumption"])

    grid = space.axes[0].values
    saved = today["action"]
    is_unconstrained = (grid[0] < saved) & (saved < grid[-1])
    return np.where(is_unconstrained, errors, np.nan)


def _price_and_return(model: Consumer, space: Space) -> tuple[Array, Array]:
    """Return, in each state, the cost of a unit of the asset and the cash from a further unit."""
    asset = space.axes[0]
    values = {name: space.values_along(name) for name in space.names}
    cost_of_saving_one = model.cost(values, np.ones(space.size))
    cost_of_saving_nothing = model.cost(values, np.zeros(space.size))
    price = cost_of_saving_one - cost_of_saving_nothing

    holdings = values[asset.name]
    grid_range = asset.values[-1] - asset.values[0]
    step = _RELATIVE_STEP * np.where(holdings == 0, grid_range, np.abs(holdings))
    cash_with_more = model.cash({**values, asset.name: holdings + step})
    gross_return = (cash_with_more - model.cash(values)) / step
    return price, gross_return

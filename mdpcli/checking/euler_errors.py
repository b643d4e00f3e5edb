"""How far a consumption policy is from the Euler equation of the problem without a grid.

The error is `|1 - c* / c|`, where c* is the consumption that next period's policy calls for today.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.models.shared.consumer import Consumer
from mdpcli.problems.series import series_at
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import Distribution

_LEAST = 1e-16


class EulerErrors(NamedTuple):
    """At the states off the constraint, and short of the grid's top; at all dates but the last."""

    points: Array  # on the asset's grid
    errors: Array
    weights: Array

    @property
    def summary(self) -> dict[str, float | None]:
        held, logs = self.weights > 0, np.log10(self.errors)
        return {
            "mean": float(np.average(self.errors, weights=self.weights)) if held.any() else None,
            "mean_log10": float(np.average(logs, weights=self.weights)) if held.any() else None,
            "max": float(self.errors[self.weights > 1e-9].max())
            if self.weights.max() > 1e-9
            else None,
            "max_anywhere": float(self.errors.max()),
            "share_unconstrained": float(self.weights.sum()),
        }


def euler_errors(solution: Solution, distribution: Distribution) -> EulerErrors | None:
    """None unless the model is one of consumption under expected utility, with a state to show."""
    problem, model = solution.problem, solution.problem.config.model
    if not isinstance(model, Consumer) or not model.gamma or not model.discount:
        return None
    if model.taste_shock or model.risk_sensitivity or problem.operator.dead is not None:
        return None
    space, states, gamma = problem.space, np.arange(problem.space.size), model.gamma
    asset, at = space.axes[0], {name: space.values_along(name) for name in space.names}
    step = 1e-6 * np.where(
        at[asset.name], np.abs(at[asset.name]), asset.values[-1] - asset.values[0]
    )
    dated, found = list(distribution.occupied()), []
    with np.errstate(all="ignore"):
        returns = (model.cash({**at, asset.name: at[asset.name] + step}) - model.cash(at)) / step
        price = model.cost(at, np.ones(space.size)) - model.cost(at, np.zeros(space.size))
        for date, (held, mass) in enumerate(dated[:-1] if model.horizon else dated):
            T_sigma = solution.policy_operator(date)
            now = series_at(problem, states, T_sigma.choice, date)
            later = (
                series_at(problem, states, solution.policy_operator(date + 1).choice, 0)
                if model.horizon
                else now
            )
            marginal = np.minimum(later["consumption"] ** -gamma * returns, 1e100)
            wanted = (model.discount * T_sigma.expect(space.shocks.expect(marginal)) / price) ** (
                -1 / gamma
            )
            errors = np.abs(1 - wanted / now["consumption"])
            free = (
                (now["action"] > asset.values[0])
                & (now["action"] < asset.values[-1])
                & np.isfinite(errors)
            )
            weights = np.bincount(held, mass, space.size) / max(1, len(dated) - 1)
            found.append(
                (states[free] % len(asset.values), np.maximum(errors[free], _LEAST), weights[free])
            )
    if not any(len(points) for points, *_ in found):
        return None
    return EulerErrors(*map(np.concatenate, zip(*found, strict=True)))

"""The shares of codes: whole numbers that only stand for labels, and so have no useful mean."""

from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import Distribution, Occupied


def with_code_shares(solution: Solution, distribution: Distribution) -> dict[str, Any]:
    """Return the distribution's report, with `shares` added to the statistics of each code."""
    report = dict(distribution.report)
    primitives = solution.problem.primitives
    if not primitives.codes:
        return report
    date_count = solution.problem.config.model.horizon or 1
    masses = [_mass_on_codes(solution, distribution, date) for date in range(date_count)]
    surviving = np.array(report["surviving"][:-1]) if "surviving" in report else np.ones(date_count)

    def add_shares(section: str, name: str, shares: dict[str, Any]) -> None:
        # Copies, so that the distribution's own report stays as it is.
        report[section] = {**report[section], name: {**report[section][name], "shares": shares}}

    for name in masses[0]:
        dated = np.array([mass[name] for mass in masses])  # (dates, codes)
        pooled = surviving @ dated / surviving.sum()
        labels = primitives.label_order(name)
        commonest_first = [k for k in np.argsort(-pooled, kind="stable") if pooled[k] > 0]
        pooled_shares = {labels[k]: float(pooled[k]) for k in commonest_first}
        if "stationary" in report:
            add_shares("stationary", name, pooled_shares)
        else:
            add_shares("all_dates", name, pooled_shares)
            by_date = {labels[k]: _while_surviving(dated[:, k], surviving) for k in commonest_first}
            add_shares("by_date", name, by_date)
    return report


def _while_surviving(shares: Array, surviving: Array) -> list[float | None]:
    """Return a share for each date, or None where everyone has exited."""
    return [float(x) if left > 0 else None for x, left in zip(shares, surviving, strict=True)]


def _occupied_at(solution: Solution, distribution: Distribution, date: int) -> Occupied:
    """Return the states with mass at one date, and their shares of those who are still there."""
    problem = solution.problem
    if not problem.config.model.horizon:
        return next(distribution.occupied())
    if date == 0:
        return Occupied(distribution.start.states, distribution.start.mass)
    flat = problem.stored_space.flatten(distribution.shaped[date])
    if problem.is_averaged:
        return Occupied(*problem.space.shocks.states_with_mass(flat))
    return Occupied(np.flatnonzero(flat), flat[flat != 0])


def _mass_on_codes(solution: Solution, distribution: Distribution, date: int) -> dict[str, Array]:
    """Return the mass on each value of each axis and action that is a code, at one date."""
    primitives = solution.problem.primitives
    space = primitives.space
    states, mass = _occupied_at(solution, distribution, date)

    masses = {}
    for axis, indices in zip(space.axes, space.indices(states), strict=True):
        if axis.name in primitives.codes:
            masses[axis.name] = np.bincount(indices, mass, len(axis.values))

    mass_by_action: Array = np.zeros(len(primitives.actions.values))
    if len(states):
        choice = solution.choice_at(date, states)
        if choice.ndim == 1:
            mass_by_action = np.bincount(choice, mass, len(mass_by_action))
        else:  # under taste shocks it holds the probability of each action
            mass_by_action = mass @ choice
    components = primitives.action_components or {"action": primitives.actions.values}
    for name, values in components.items():
        if name in primitives.codes:
            codes = values.astype(str)
            labels = primitives.label_order(name)
            masses[name] = np.array([mass_by_action[codes == label].sum() for label in labels])
    return masses

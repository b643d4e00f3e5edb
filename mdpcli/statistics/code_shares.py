"""The share of the population at each value of a *code*.

A code is a state variable, a shock or an action whose values are whole numbers that only stand for
categories, so that its mean is of no use. `primitives.codes` holds the names of the codes. *Mass*
is probability, and a *flat* state is one integer that numbers a combination of the state variables
and the shocks. The shares of an action are among those to whom it applies.
"""

from typing import Any

import numpy as np

from mdpcli.engine.operators.options import indices_in
from mdpcli.engine.operators.policy import pairs_taken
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
    masses_by_date = [_mass_on_codes(solution, distribution, date) for date in range(date_count)]
    # The share of agents who have not exited, at each date with a decision.
    if "surviving" in report:
        surviving = np.array(report["surviving"][:-1])  # the last entry follows the last decision
    else:
        surviving = np.ones(date_count)

    def add_shares(section: str, name: str, shares: dict[str, Any]) -> None:
        # Both dicts are copied, so that the distribution's own report stays as it is.
        statistics = {**report[section][name], "shares": shares}
        report[section] = {**report[section], name: statistics}

    for name in masses_by_date[0]:
        dated = np.array([masses[name] for masses in masses_by_date])  # shaped (dates, values)
        counted = surviving  # at each date, the share of all agents that the shares are of
        if name in primitives.conditional_series:
            applying = dated.sum(axis=1)  # the share of the survivors to whom the action applies
            counted = surviving * applying
            dated = dated / np.where(applying > 0, applying, 1)[:, None]
        if not counted.any():
            continue
        numbers = counted * distribution.date_weights
        pooled = numbers @ dated / numbers.sum()  # the mean over dates, weighted by their numbers
        labels = primitives.label_order(name)  # the code's values, as text
        commonest_first = [k for k in np.argsort(-pooled, kind="stable") if pooled[k] > 0]
        pooled_shares = {labels[k]: float(pooled[k]) for k in commonest_first}
        if "stationary" in report:
            add_shares("stationary", name, pooled_shares)
        else:
            add_shares("all_dates", name, pooled_shares)
            by_date = {labels[k]: _where_counted(dated[:, k], counted) for k in commonest_first}
            add_shares("by_date", name, by_date)
    return report


def _where_counted(shares: Array, counted: Array) -> list[float | None]:
    """Return a share for each date, or None where there is nobody to count."""
    return [float(share) if mass > 0 else None for share, mass in zip(shares, counted, strict=True)]


def _occupied_at(solution: Solution, distribution: Distribution, date: int) -> Occupied:
    """Return the flat states with mass at one date, and the share of the survivors in each."""
    problem = solution.problem
    if not problem.config.model.horizon:
        return next(distribution.occupied())  # a stationary distribution yields only one item
    if date == 0:
        return Occupied(distribution.start.states, distribution.start.mass)
    flat = problem.stored_space.flatten(distribution.shaped[date])
    if problem.is_averaged:
        # The stored array has no axes for the IID shocks, so spread its mass over their values.
        return Occupied(*problem.space.shocks.states_with_mass(flat))
    return Occupied(np.flatnonzero(flat), flat[flat != 0])


def _mass_on_codes(solution: Solution, distribution: Distribution, date: int) -> dict[str, Array]:
    """Return the mass on each value of each code, at one date."""
    primitives = solution.problem.primitives
    space = primitives.space
    states, mass = _occupied_at(solution, distribution, date)

    masses = {}
    for axis, indices in zip(space.axes, space.indices(states), strict=True):
        if axis.name in primitives.codes:
            masses[axis.name] = np.bincount(indices, weights=mass, minlength=len(axis.values))

    mass_by_action: Array = np.zeros(len(primitives.actions.values))
    if len(states):
        choice = solution.choice_at(date, states)
        kind = solution.problem.operator.policy_kind
        _, actions, mass_on_pairs = pairs_taken(states, choice, kind, mass)
        actions = indices_in(actions)
        mass_by_action = np.bincount(actions, weights=mass_on_pairs, minlength=len(mass_by_action))
    # An action may combine several variables. Each *component* is one's value at each action.
    components = primitives.action_components or {"action": primitives.actions.values}
    for name, values in components.items():
        if name in primitives.codes:
            label_of_action = values.astype(str)
            labels = primitives.label_order(name)
            counted = mass_by_action
            if name in primitives.conditional_series and len(states):
                counted = _mass_where_applies(solution, name, Occupied(states, mass), date)
            totals = [counted[label_of_action == label].sum() for label in labels]
            masses[name] = np.array(totals)
    return masses


def _mass_where_applies(solution: Solution, name: str, occupied: Occupied, date: int) -> Array:
    """Return the mass on each action, counting only those to whom the component `name` applies."""
    primitives = solution.problem.primitives
    choice = solution.choice_at(date, occupied.states)
    kind = solution.problem.operator.policy_kind
    states, actions, mass = pairs_taken(occupied.states, choice, kind, occupied.mass)
    applies = primitives.applies(name, primitives.space.indices(states), actions, date)
    actions = indices_in(actions)
    return np.bincount(actions, weights=mass * applies, minlength=len(primitives.actions.values))

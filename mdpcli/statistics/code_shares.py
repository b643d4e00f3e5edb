"""Shares for the numbers that stand for labels, whose mean says nothing."""

from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.results.solution import Solution
from mdpcli.statistics.distribution import Distribution


def _masses(solution: Solution, distribution: Distribution, date: int) -> dict[str, Array]:
    """On each value of each code."""
    problem = solution.problem
    primitives, space, is_dated = problem.primitives, problem.space, problem.config.model.horizon
    flat = problem.stored_space.flatten(distribution.shaped[date if is_dated else ...])
    states, mass = np.flatnonzero(flat), flat[flat != 0]
    if is_dated and date == 0:
        states, mass = distribution.start.states, distribution.start.mass
    elif problem.is_averaged:
        states, mass = space.shocks.states_with_mass(flat)
    choice, count = (
        solution.choice_at(date, states) if len(states) else states,
        len(primitives.actions.values),
    )
    by_action = np.bincount(choice, mass, count) if choice.ndim == 1 else mass @ choice
    found = {
        axis.name: np.bincount(at, mass, len(axis.values))
        for axis, at in zip(space.axes, space.indices(states), strict=True)
        if axis.name in primitives.codes
    }
    for name, values in (primitives.components or {"action": primitives.actions.values}).items():
        if order := primitives.label_order(name) if name in primitives.codes else ():
            found[name] = np.array([by_action[values.astype(str) == k].sum() for k in order])
    return found


def with_code_shares(solution: Solution, distribution: Distribution) -> dict[str, Any]:
    """The distribution's report, with `shares` beside each code's moments."""
    report, primitives = dict(distribution.report), solution.problem.primitives
    if not primitives.codes:
        return report
    dates = range(solution.problem.config.model.horizon or 1)
    masses = [_masses(solution, distribution, date) for date in dates]
    there = np.array(report.get("surviving", [1.0] * len(dates))[: len(dates)])
    for name in masses[0]:
        dated = np.array([found[name] for found in masses])
        pooled, labels = there @ dated / there.sum(), primitives.label_order(name)
        for key in {"stationary", "all_dates", "by_date"} & report.keys():
            table = np.where(there > 0, dated.T, None) if key == "by_date" else pooled  # type: ignore[call-overload]
            shares = {
                labels[k]: table.tolist()[k]
                for k in np.argsort(-pooled, kind="stable")
                if pooled[k]
            }
            report[key] = report[key] | {name: report[key][name] | {"shares": shares}}
    return report

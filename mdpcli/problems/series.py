"""What is reported of a pair: its axes, its action, its reward and the model's own series."""

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import Weighted
from mdpcli.problems.problem import Problem


def own_series(problem: Problem) -> list[str]:
    """The names of the model's own series."""
    first, primitives = np.zeros(1, int), problem.primitives
    found = primitives.series_at([first] * len(problem.space.axes), first, 0)
    return [name for name in found if name != "action" and name not in primitives.components]


def series_of_shocks(problem: Problem) -> set[str] | None:
    """Those whose distribution no policy affects; None if it decides who is there at all."""
    if problem.operator.may_end and not problem.primitives.ends_by_chance:
        return None
    shocks = {axis.name for axis in problem.space.axes if axis.is_shock}
    return (
        shocks | problem.primitives.of_shocks | ({"t"} if problem.config.model.horizon else set())
    )


def series_at(problem: Problem, states: Array, actions: Array, date: int) -> dict[str, Array]:
    """Every series, at some pairs of a state and an action."""
    indices = problem.space.indices(states)
    axes = {
        axis.name: axis.values[at] for axis, at in zip(problem.space.axes, indices, strict=True)
    }
    return axes | _chosen_series(problem, indices, states, actions, date)


def _chosen_series(
    problem: Problem, indices: list[Array], states: Array, actions: Array, date: int
) -> dict[str, Array]:
    primitives = problem.primitives
    found = primitives.series_at(indices, actions, date)
    chosen = {name: found.pop(name) for name in ("action", *primitives.components)}
    reward = primitives.sign * problem.operator.at_date(date).rewards(states, actions)
    return (
        chosen
        | {"reward": reward}
        | {n: np.broadcast_to(x, states.shape) for n, x in found.items()}
    )


def weighted_series(
    problem: Problem, states: Array, actions: Array, mass: Array, date: int
) -> Weighted:
    """Every series but the axes: its values at some pairs, and the mass on each."""
    primitives = problem.primitives
    found = primitives.tallied((states, actions), mass, date)
    if found is None:
        series = _chosen_series(problem, problem.space.indices(states), states, actions, date)
        found = {name: (values, mass) for name, values in series.items()}
    if problem.is_continuous:
        return found
    sums = np.bincount(actions, mass)
    held, parts = (
        np.flatnonzero(sums),
        {"action": primitives.actions.values, **primitives.components},
    )
    chosen = {name: (values[held], sums[held]) for name, values in parts.items()}
    return chosen | {name: series for name, series in found.items() if name not in parts}

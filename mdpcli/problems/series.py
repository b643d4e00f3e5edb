"""The series that are reported of state-action pairs.

They are the axes, the action and its components, the reward, and the model's own series. Here a
series that uses noise is its mean given the pair; `statistics` goes on to the noise's outcomes.
"""

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Pairs, WeightedValues
from mdpcli.problems.problem import Problem


def model_series_names(problem: Problem) -> list[str]:
    """Return the names of the model's own series, such as consumption."""
    primitives = problem.primitives
    first = np.zeros(1, int)
    names = primitives.series_at([first] * len(problem.space.axes), first, 0)
    return [name for name in names if name != "action" and name not in primitives.action_components]


def policy_free_series(problem: Problem) -> set[str] | None:
    """Return the series whose distribution no policy affects.

    Return None if the policy decides who ends, since it then affects every distribution.
    """
    if problem.operator.may_end and not problem.primitives.has_exogenous_ending:
        return None
    names = {axis.name for axis in problem.space.axes if axis.is_shock}
    names |= problem.primitives.exogenous_series
    if problem.config.model.horizon:
        names.add("t")
    return names


def smooth_series(problem: Problem) -> frozenset[str]:
    """Return the series that stand for a continuum, as a continuous or refined choice sets them."""
    primitives = problem.primitives
    if not problem.is_continuous:
        return primitives.refined_series
    states = [axis.name for axis in problem.space.axes if not axis.is_shock]
    names = frozenset([*states, "action", "reward", "value", *model_series_names(problem)])
    return names - primitives.exogenous_series


def series_at(problem: Problem, states: Array, actions: Array, date: int) -> dict[str, Array]:
    """Return every series at some pairs. All arrays are shaped (pairs,)."""
    indices = problem.space.indices(states)
    axes = {
        axis.name: axis.values[index]
        for axis, index in zip(problem.space.axes, indices, strict=True)
    }
    return axes | _series_but_axes(problem, indices, Pairs(states, actions), date)


def _series_but_axes(
    problem: Problem, indices: list[Array], pairs: Pairs, date: int
) -> dict[str, Array]:
    """Return the actions, the reward and the model's own series, in that order."""
    primitives = problem.primitives
    from_model = primitives.series_at(indices, pairs.actions, date)
    series = {name: from_model.pop(name) for name in ("action", *primitives.action_components)}
    rewards = problem.operator.at_date(date).rewards(pairs.states, pairs.actions)
    series["reward"] = primitives.sign * rewards
    for name, values in from_model.items():
        series[name] = np.broadcast_to(values, pairs.states.shape)
    return series


def weighted_series(
    problem: Problem, pairs: Pairs, mass: Array, date: int
) -> dict[str, WeightedValues]:
    """Return the distribution of every series but the axes, given the mass on each pair."""
    primitives = problem.primitives
    distributions = primitives.tally(pairs, mass, date)
    if distributions is None:
        series = _series_but_axes(problem, problem.space.indices(pairs.states), pairs, date)
        distributions = {name: WeightedValues(values, mass) for name, values in series.items()}
    if problem.is_continuous:
        return distributions

    # There are far fewer actions than pairs, so adding up the mass on each saves sorting later.
    mass_by_action = np.bincount(pairs.actions, mass)
    taken = np.flatnonzero(mass_by_action)
    action_values = {"action": primitives.actions.values, **primitives.action_components}
    result = {
        name: WeightedValues(values[taken], mass_by_action[taken])
        for name, values in action_values.items()
    }
    for name, distribution in distributions.items():
        result.setdefault(name, distribution)
    return result

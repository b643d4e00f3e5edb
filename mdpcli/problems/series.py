"""The series of a model: the quantities that are reported for a state-action pair.

They are the axes, the action and its components, the reward, and the model's own series, such as
consumption. An action has *components* if it is made of several choices, such as hours and saving.

*Noise* is randomness that is drawn after the action is chosen. For a series that depends on noise,
this module gives the mean, given the state and the action. The package `statistics` gives the
distribution over the noise's outcomes.
"""

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Pairs, WeightedValues, blanks_in
from mdpcli.problems.problem import Problem


def model_series_names(problem: Problem) -> list[str]:
    """Return the names of the model's own series, such as consumption."""
    primitives = problem.primitives
    if primitives.series_names is not None:
        return list(primitives.series_names)
    # The names are the same everywhere, so compute the series at the first state and action only.
    first_index = np.zeros(1, int)
    first_state = [first_index] * len(problem.space.axes)
    first_action = primitives.actions_at(first_index)
    names = primitives.series_at(first_state, first_action, date=0)
    return [name for name in names if name != "action" and name not in primitives.action_components]


def policy_free_series(problem: Problem) -> set[str] | None:
    """Return the series whose distribution no policy affects.

    Return None if the state or the action affects the probability that the process ends. The
    policy then decides who survives, and so affects every distribution.
    """
    if problem.operator.may_end and not problem.primitives.has_exogenous_ending:
        return None
    names = {axis.name for axis in problem.space.axes if axis.is_shock}
    names |= problem.primitives.exogenous_series
    if problem.config.model.horizon:
        names.add("t")
    return names


def smooth_series(problem: Problem) -> dict[str, Array | None]:
    """Return the series that approximate a continuous variable, each with its grid if it has one.

    These depend on a continuous choice, or on a *refined* action, which is an action whose grid the
    setting `refine` has made finer than the state's.
    """
    primitives = problem.primitives
    grids = {axis.name: axis.values for axis in problem.space.axes if not axis.is_shock}
    if primitives.chooses_one_amount:
        every_name = frozenset([*grids, "action", "reward", "value", *model_series_names(problem)])
        names = every_name - primitives.exogenous_series
    else:
        names = primitives.refined_series
    return {name: grids.get(name) for name in names}


def rewards_at(problem: Problem, pairs: Pairs, date: int) -> Array:
    """Return the series `reward` at some pairs. It holds costs if the model minimises."""
    rewards = problem.operator.at_date(date).rewards(pairs.states, pairs.actions)
    return np.asarray(problem.primitives.sign * rewards)


def series_at(problem: Problem, states: Array, actions: Array, date: int) -> dict[str, Array]:
    """Return every series at the pairs `(states[i], actions[i])`, where the states are flat."""
    indices = problem.space.indices(states)  # for each axis, the index of each state along it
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
    series["reward"] = rewards_at(problem, pairs, date)
    for name, values in from_model.items():
        series[name] = np.broadcast_to(values, pairs.states.shape)
    return series


def weighted_series(
    problem: Problem, pairs: Pairs, mass: Array, date: int
) -> dict[str, WeightedValues]:
    """Return the distribution of every series except the axes.

    `mass` is the probability of each of the state-action pairs. The distribution of an action
    leaves out the pairs at which it does not apply, and so may be empty.
    """
    primitives = problem.primitives
    # Some models have a quick way to these distributions. The others return None.
    distributions = primitives.tally(pairs, mass, date)
    if distributions is None:
        series = _series_but_axes(problem, problem.space.indices(pairs.states), pairs, date)
        distributions = {name: WeightedValues(values, mass) for name, values in series.items()}
    if problem.is_continuous:
        for name in primitives.conditional_series:
            applies = ~blanks_in(distributions[name].values)
            distributions[name] = WeightedValues(distributions[name].values[applies], mass[applies])
        return distributions

    # There are far fewer actions than pairs, so adding up the mass on each saves sorting later.
    total_by_action = np.bincount(pairs.actions, mass)
    result = {}
    for name in ("action", *primitives.action_components):
        mass_by_action = total_by_action
        if name in primitives.conditional_series:
            applies = primitives.applies(
                name, problem.space.indices(pairs.states), pairs.actions, date
            )
            mass_by_action = np.bincount(pairs.actions, mass * applies)
        taken = np.flatnonzero(mass_by_action)
        result[name] = WeightedValues(primitives.action_values(name)[taken], mass_by_action[taken])
    for name, distribution in distributions.items():
        result.setdefault(name, distribution)
    return result

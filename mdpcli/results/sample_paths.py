"""Simulated paths of every series under a solution."""

from collections.abc import Callable, Mapping

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.paths import Walk, draw_states
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import spread
from mdpcli.problems.initial_state import first_state
from mdpcli.problems.problem import Problem
from mdpcli.results.solution import Solution


def length_of(problem: Problem, settings: SimulateSettings) -> int:
    """The periods to simulate, burn-in included, having checked that they will fit."""
    length = settings.burn_in + settings.periods
    length = min(length, problem.config.model.horizon or length)
    series = (
        2 * len(problem.space.axes)
        + len(problem.primitives.components)
        + len(problem.own_series)
        + 8
    )
    size = 8.0 * series * settings.paths * length
    with problem.config.source.locating():
        purpose = f"simulating {settings.paths:,} paths of {length:,} periods"
        require_memory(size, purpose, "use fewer `paths` or `periods`", "simulate")
    return length


def _all_series(problem: Problem, states: Array, actions: Array, date: int) -> Mapping[str, Array]:
    places = zip(problem.space.axes, problem.space.indices(states), strict=True)
    return {
        **{axis.name: axis.values[at] for axis, at in places},
        **problem.series_at(states, actions, date),
    }


def _looked_up(table: Array, visits: Array) -> Array:
    out = np.empty(len(visits), table.dtype)
    spread(
        lambda a, b: np.take(table, visits[a:b], out=out[a:b], mode="clip"), len(out), 2 * len(out)
    )
    return out


def _stretch(
    solution: Solution, walk: Walk, date: int, start: int, stop: int, skip: int
) -> dict[str, Array]:
    """Follow one date's policy from `start` to `stop`; the series leave out the first `skip`."""
    problem, T_sigma = solution.problem, solution.policy_operator(date)
    if T_sigma.choice.ndim == 2:
        states, actions = T_sigma.choice.nonzero()
        starts = starts_of(np.count_nonzero(T_sigma.choice, axis=1))
        offers = Lottery.of(starts, np.arange(len(states)), T_sigma.choice[states, actions])
        visits = walk.follow(start, stop, offers, T_sigma.dynamics.lottery(states, actions))
    else:
        states, actions = np.arange(len(T_sigma.choice)), T_sigma.choice
        visits = walk.follow(start, stop, None, T_sigma.lottery)
    shape, flat = visits[:, skip:].shape, visits[:, skip:].ravel()
    if len(flat) < len(states):
        series = _all_series(problem, states[flat], actions[flat], date)
    else:
        tables = _all_series(problem, states, actions, date)
        series = {name: _looked_up(table, flat) for name, table in tables.items()}
    return {name: np.ascontiguousarray(values).reshape(shape) for name, values in series.items()}


def simulate_paths(
    solution: Solution, settings: SimulateSettings, stationary: Callable[[], Array]
) -> dict[str, Array]:
    """Arrays of shape (paths, periods)."""
    problem = solution.problem
    length, (state, _) = length_of(problem, settings), first_state(problem, settings)
    if settings.initial == "stationary":
        first = draw_states(stationary(), settings.paths, settings.seed)
    else:
        first = np.full(settings.paths, state)
    walk = Walk(problem.space.shocks, first, length, settings.seed)
    if not problem.config.model.horizon:
        return _stretch(solution, walk, 0, 0, length, settings.burn_in)
    dated = [_stretch(solution, walk, date, date, date + 1, 0) for date in range(length)]
    return {
        name: np.hstack([series[name] for series in dated[settings.burn_in :]]) for name in dated[0]
    }

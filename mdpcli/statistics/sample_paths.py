"""Simulated paths of every series under a solution."""

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.lottery import Lottery, starts_of
from mdpcli.engine.markov.paths import Walk, draw_states
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import spread
from mdpcli.modelling.views import blanked
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import own_series, series_at
from mdpcli.results.solution import Solution


def length_of(problem: Problem, settings: SimulateSettings) -> int:
    """The periods to simulate, burn-in included, having checked that they will fit."""
    length = settings.burn_in + settings.periods
    length = min(length, problem.config.model.horizon or length)
    series = (
        2 * len(problem.space.axes)
        + len(problem.primitives.components)
        + len(own_series(problem))
        + 8
    )
    size = 8.0 * series * settings.paths * length
    with problem.config.source.locating():
        purpose = f"simulating {settings.paths:,} paths of {length:,} periods"
        require_memory(size, purpose, "use fewer `paths` or `periods`", "simulate")
    return length


def _looked_up(table: Array, visits: Array) -> Array:
    out = np.empty(len(visits), table.dtype)
    spread(
        lambda a, b: np.take(table, visits[a:b], out=out[a:b], mode="clip"), len(out), 2 * len(out)
    )
    return out


def _follow(
    problem: Problem,
    walk: Walk,
    date: int,
    periods: range,
    states: Array,
    choice: Array,
    rows: Array,
) -> dict[str, Array]:
    """Take some periods under the `choice` at these states, and give every series in them."""
    offers, actions = None, choice
    if choice.ndim == 2:
        which, actions = choice.nonzero()
        starts = starts_of(np.count_nonzero(choice, axis=1))
        states, offers = (
            states[which],
            Lottery.of(starts, np.arange(len(which)), choice[which, actions]),
        )
    outcomes = problem.operator.at_date(date).path_lottery(states, actions)
    visits = walk.follow(periods.start, periods.stop, offers, outcomes, rows)
    flat = visits.ravel()
    if len(flat) < len(states):
        series = series_at(problem, states[flat], actions[flat], date)
    else:
        series = {
            name: _looked_up(table, flat)
            for name, table in series_at(problem, states, actions, date).items()
        }
    has_ended = flat < 0 if problem.operator.may_end else np.zeros(0, bool)
    return {
        name: blanked(values, has_ended).reshape(visits.shape) for name, values in series.items()
    }


def _by_period(solution: Solution, walk: Walk, length: int) -> dict[str, Array]:
    """Looks only at the states that the paths are in."""
    problem, periods = solution.problem, list[dict[str, Array]]()
    undated = None if problem.config.model.horizon else solution.policy_operator().choice
    for period in range(length):
        now, date = walk.states_at(period), period if undated is None else 0
        if not len(states := np.unique(now[now >= 0])):
            periods += [
                {name: blanked(values, now[:, None] < 0) for name, values in periods[-1].items()}
            ] * (length - period)
            break
        choice = solution.choice_at(date, states) if undated is None else undated[states]
        periods.append(
            _follow(
                problem,
                walk,
                date,
                range(period, period + 1),
                states,
                choice,
                np.searchsorted(states, now),
            )
        )
    return {name: np.hstack([series[name] for series in periods]) for name in periods[0]}


def simulate_paths(
    solution: Solution, settings: SimulateSettings, states: Array, mass: Array
) -> dict[str, Array]:
    """Arrays of shape (paths, periods), from a distribution over these states."""
    problem, length = solution.problem, length_of(solution.problem, settings)
    first = states[draw_states(mass, settings.paths, settings.seed)]
    walk = Walk(problem.space.shocks, first, length, settings.seed, problem.operator.may_end)
    if problem.config.model.horizon or not (T_sigma := solution.policy_operator()).is_listable:
        paths = _by_period(solution, walk, length)
    else:
        every = np.arange(problem.space.size)
        paths = _follow(problem, walk, 0, range(length), every, T_sigma.choice, every[:0])
    return {
        name: np.ascontiguousarray(values[:, settings.burn_in :]) for name, values in paths.items()
    }

"""Simulated paths of every series under a solution.

A *series* is a quantity that is reported for each state-action pair, or *pair* for short: a state
variable, a shock, an action, the reward, or something that the model defines. A state is one
integer that numbers a combination of the shocks and the state variables. Once a path has ended,
its series are *blank*: NaN, or an empty label.

A `Walk` draws the shocks of every period at once, and then moves the paths under a policy. It takes
each set of probabilities as a `Lottery`, which is a sparse matrix with a distribution in each row.
*Noise*, which is drawn after the decision, is already summed out of those probabilities. So the
series that use noise are drawn last, conditional on the states that each path went through.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.formulas.sampling import ENDED, UNSEEN, Steps
from mdpcli.engine.markov.paths import Walk, draw_states
from mdpcli.engine.operators.options import lottery_over_pairs
from mdpcli.engine.operators.policy import PolicyKind
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import run_on_threads
from mdpcli.modelling.primitives import Noise, Pairs, with_blanks
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import model_series_names, series_at
from mdpcli.results.solution import Solution

# For the estimate of memory: the number of arrays shaped (paths, periods) that hold the action,
# the reward and scratch work.
_OTHER_ARRAY_COUNT = 8
# The further such arrays for drawing the noise: dates, states, actions, next states, and copies.
_NOISE_ARRAY_COUNT = 10
_BYTES_FOR_AN_ENTRY = 8.0
# In place of a state, once the path has ended.
_NO_STATE = -1
# Roughly what one entry of `_look_up` costs. It only decides how many threads to use.
_NANOSECONDS_PER_LOOK_UP = 2


class _Stretch(NamedTuple):
    """Some consecutive periods of all the paths. Every array is shaped (paths, periods)."""

    series: dict[str, Array]  # a series that uses noise holds its mean given the pair
    pairs: Pairs | None  # None unless there is noise to draw


def path_length(problem: Problem, settings: SimulateSettings) -> int:
    """Return the number of periods to simulate, burn-in included. Raise if they will not fit."""
    length = settings.burn_in + settings.periods
    if problem.config.model.horizon:
        length = min(length, problem.config.model.horizon)
    primitives = problem.primitives
    # A state variable or a shock needs an array of indices as well as one of values.
    array_count = (
        2 * len(problem.space.axes)
        + len(primitives.action_components)
        + len(model_series_names(problem))
        + _OTHER_ARRAY_COUNT
    )
    if primitives.noise is not None:
        array_count += _NOISE_ARRAY_COUNT
    size = _BYTES_FOR_AN_ENTRY * array_count * settings.paths * length
    with problem.config.source.errors_with_line_numbers():
        purpose = f"simulating {settings.paths:,} paths of {length:,} periods"
        require_memory(size, purpose, "use fewer `paths` or `periods`", "simulate")
    return length


def simulate_paths(
    solution: Solution, settings: SimulateSettings, states: Array, mass: Array
) -> dict[str, Array]:
    """Return every series, shaped (paths, periods), without the burn-in.

    A path starts in `states[k]` with probability `mass[k]`.
    """
    problem = solution.problem
    length = path_length(problem, settings)
    first_states = states[draw_states(mass, settings.paths, settings.seed)]
    walk = Walk(problem.space.shocks, first_states, length, settings.seed, problem.operator.may_end)
    T_sigma = None if problem.config.model.horizon else solution.policy_operator()
    if T_sigma is not None and T_sigma.is_listable:
        # One policy serves every period, and its transitions from all states fit in memory.
        every_state = np.arange(problem.space.size)
        stretch = _follow(problem, walk, range(length), every_state, T_sigma.choice)
    else:
        stretch = _follow_period_by_period(solution, walk, length)

    series = stretch.series
    if problem.primitives.noise is not None and stretch.pairs is not None:
        series |= _draw_noise(problem, problem.primitives.noise, stretch.pairs, settings.seed)
    return {
        name: np.ascontiguousarray(values[:, settings.burn_in :]) for name, values in series.items()
    }


def _follow(
    problem: Problem,
    walk: Walk,
    periods: range,
    states: Array,
    choice: Array,
    positions: Array | None = None,
) -> _Stretch:
    """Advance the paths through some periods, under the policy `choice` at these `states`.

    `choice` is the action at each state. Under taste shocks it is instead a mixed policy,
    shaped (states, options).

    If `states` lists only some of the model's states, `periods` must be a single period, and path
    i must be in the state `states[positions[i]]`.
    """
    date = periods.start if problem.config.model.horizon else 0
    actions = choice
    to_pairs = None  # under taste shocks, the lottery from each state to its pairs
    if problem.operator.policy_kind is PolicyKind.PROBABILITIES:
        # List every pair with positive probability. `states` then has an entry for each pair.
        rows, actions, to_pairs = lottery_over_pairs(choice)
        states = states[rows]
    # The lottery from each pair to the post-decision states.
    moves = problem.operator.at_date(date).path_lottery(states, actions)
    if positions is None:
        positions = np.empty(0, int)  # this tells the walk that the lotteries cover every state
    # The position of the pair that each path takes in each period, or -1 after its ending.
    visits = walk.follow(periods.start, periods.stop, to_pairs, moves, positions)

    # Evaluate the series at each visit or at each pair, whichever there are fewer of. A visit of
    # -1 gets an arbitrary value, which is then blanked.
    flat_visits = visits.ravel()
    if len(flat_visits) < len(states):
        series = series_at(problem, states[flat_visits], actions[flat_visits], date)
    else:
        by_pair = series_at(problem, states, actions, date)
        series = {name: _look_up(values, flat_visits) for name, values in by_pair.items()}
    if problem.operator.may_end:
        has_ended = flat_visits < 0
        series = {name: with_blanks(values, has_ended) for name, values in series.items()}

    pairs = None
    if problem.primitives.noise is not None:
        visited_states = np.where(visits < 0, _NO_STATE, states[visits])
        pairs = Pairs(visited_states, actions[visits])
    return _Stretch({name: x.reshape(visits.shape) for name, x in series.items()}, pairs)


def _look_up(table: Array, rows: Array) -> Array:
    """Return `table[rows]`, on several threads. A row of -1 gives an arbitrary entry."""
    result = np.empty(len(rows), table.dtype)

    def take(start: int, stop: int) -> None:
        np.take(table, rows[start:stop], out=result[start:stop], mode="clip")

    nanoseconds = _NANOSECONDS_PER_LOOK_UP * len(result)
    run_on_threads(take, len(result), nanoseconds)
    return result


def _follow_period_by_period(solution: Solution, walk: Walk, length: int) -> _Stretch:
    """Advance the paths one period at a time, looking only at the states that they are in."""
    problem = solution.problem
    stationary_choice = None
    if not problem.config.model.horizon:
        stationary_choice = solution.policy_operator().choice

    stretches: list[_Stretch] = []
    for period in range(length):
        path_states = walk.states_at(period)  # negative for a path that has ended
        states = np.unique(path_states[path_states >= 0])
        if len(states) == 0:  # every path has ended, so the remaining periods are blank
            stretches += [_after_ending(stretches[-1])] * (length - period)
            break
        if stationary_choice is None:
            choice = solution.choice_at(period, states)
        else:
            choice = stationary_choice[states]
        positions = np.searchsorted(states, path_states)
        stretches.append(
            _follow(problem, walk, range(period, period + 1), states, choice, positions)
        )
    return _join(stretches)


def _after_ending(last: _Stretch) -> _Stretch:
    """Return a stretch with the series and the shape of `last`, in which every path has ended."""
    series = {name: with_blanks(x, np.ones(x.shape, bool)) for name, x in last.series.items()}
    if last.pairs is None:
        return _Stretch(series, None)
    return _Stretch(series, Pairs(np.full_like(last.pairs.states, _NO_STATE), last.pairs.actions))


def _join(stretches: list[_Stretch]) -> _Stretch:
    """Return consecutive stretches as one."""
    series = {
        name: np.hstack([stretch.series[name] for stretch in stretches])
        for name in stretches[0].series
    }
    pairs = [stretch.pairs for stretch in stretches if stretch.pairs is not None]
    if not pairs:
        return _Stretch(series, None)
    states = np.hstack([some.states for some in pairs])
    actions = np.hstack([some.actions for some in pairs])
    return _Stretch(series, Pairs(states, actions))


def _draw_noise(problem: Problem, noise: Noise, pairs: Pairs, seed: int) -> dict[str, Array]:
    """Return each series that uses noise, drawn conditional on each period's next state.

    The arrays in `pairs`, and those returned, are shaped (paths, periods).
    """
    has_ended = pairs.states < 0
    # The grid point that each period leads to. It is `ENDED` if the path ends there, and `UNSEEN`
    # in the last period, whose next state was not simulated.
    next_points = np.full(pairs.states.shape, UNSEEN)
    # A state is numbered (index of the shocks) * grid_point_count + (grid point).
    grid_point_count = problem.space.shocks.points
    later_points = pairs.states[:, 1:] % grid_point_count
    next_points[:, :-1] = np.where(has_ended[:, 1:], ENDED, later_points)

    is_live = ~has_ended
    _, periods = np.nonzero(is_live)
    dates = periods if problem.config.model.horizon else np.zeros_like(periods)
    steps = Steps(dates, pairs.states[is_live], pairs.actions[is_live], next_points[is_live])
    series = {}
    for name, values in noise.sample(steps, seed).items():
        path = np.zeros(is_live.shape, values.dtype)
        path[is_live] = values
        series[name] = with_blanks(path, has_ended)
    return series

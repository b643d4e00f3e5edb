"""Simulate seeded paths of a controlled Markov chain.

A state is (z, e, x): the Markov shocks, the IID shocks and the grid point. Its *shock row* is the
number of its (z, e), so the state's number is `shock_row * grid_size + x`. In each period the
policy takes the state to a state-action *pair*, and the pair's outcome is a post-decision state
(z, x'), whose number is `z * grid_size + x'`. A *lottery* is a sparse matrix of probabilities.

In `Shocks`, `points` is the grid's size, and `draw_probabilities` has an entry for each value of e.

Each source of randomness has its own *stream* of uniform numbers, and is drawn by inverting its
cumulative distribution. So one seed gives the same shocks under any policy, and a small change in
the shocks' probabilities makes only a small change in the shocks that are drawn.
"""

import numpy as np

from mdpcli.engine.markov.lottery import MIN_ENDING_PROBABILITY, Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.threads import pieces

# Changing the number of a stream would change the paths that each seed gives.
_START_STREAM = 0
_ACTION_STREAM = 1
_OUTCOME_STREAM = 2
_IID_STREAM = 3
_FIRST_MARKOV_STREAM = 4  # each further Markov shock takes the next number

# The interval from 0 to 1 is cut into this many equal bins. A *guide table* gives the lowest
# outcome that a uniform number in each bin can select. The search for the outcome starts there.
_GUIDE_BINS = 256
_ENDED = -1  # stands for the state and the pair of a path that has ended


def draw_states(mass: Array, paths: int, seed: int) -> Array:
    """Draw a start for each path from the distribution `mass`, as indices of shape (paths,)."""
    if len(mass) == 1:
        return np.zeros(paths, int)
    uniforms = _uniforms(seed, _START_STREAM, (paths,))
    return np.searchsorted(_cumulative(mass), uniforms, side="right")


class Walk:
    """Paths of `periods` periods, which start from the states `first`, of shape (paths,).

    The shocks of all periods are drawn at once. Decisions are then taken by calls to `follow`,
    which may use a different policy each time. `may_end` says whether a path can end.
    """

    def __init__(
        self, shocks: Shocks, first: Array, periods: int, seed: int, may_end: bool
    ) -> None:
        self._shocks = shocks
        self._seed = seed
        self._may_end = may_end
        self._cached_streams: dict[int, Array] = {}
        first_rows, first_points = np.divmod(first.astype(np.int64), shocks.points)
        # (paths,): the grid point in the period that comes next. It is negative after an ending.
        self._points = first_points
        # (paths, periods): each entry starts as a shock row. When its period is simulated, it is
        # overwritten by the state-action pair.
        self._history = _draw_shock_rows(shocks, first_rows, periods, seed)

    def states_at(self, period: int) -> Array:
        """Return each path's state in `period`, or -1 for a path that has ended.

        `period` must be the first period that has not been simulated yet.
        """
        states = self._history[:, period] * self._shocks.points + self._points
        return np.where(self._points < 0, _ENDED, states)

    def follow(
        self, start: int, stop: int, offers: Lottery | None, outcomes: Lottery, rows: Array
    ) -> Array:
        """Simulate the periods from start to stop.

        Args:
            start: The first period that has not been simulated yet.
            stop: One past the last period to simulate.
            offers: The probabilities with which the policy takes each state to each pair. If it is
                None, state i always takes pair i.
            outcomes: The probabilities with which each pair leads to each post-decision state.
            rows: An empty array, if the lotteries have a row for every state. To simulate a single
                period, they may have rows for only some states. Then `rows`, of shape (paths,),
                gives the row that stands for each path's state.

        Returns:
            The pair that each path takes in each period, of shape (paths, stop - start). It is -1
            once the path has ended.
        """
        no_uniforms = np.empty((0, 0))
        if offers is None:
            action_uniforms = no_uniforms
            offers = outcomes  # it is never read, but the kernel needs some lottery in its place
        else:
            action_uniforms = self._stream(_ACTION_STREAM)
        has_several_targets_in_a_row = len(outcomes.targets) > outcomes.rows
        has_random_outcomes = has_several_targets_in_a_row or self._may_end
        outcome_uniforms = self._stream(_OUTCOME_STREAM) if has_random_outcomes else no_uniforms

        nanoseconds_per_step = 5 + len(outcomes.targets) / outcomes.rows  # roughly
        cost = (stop - start) * len(self._points) * nanoseconds_per_step
        grid_size = self._shocks.points
        draw_count = len(self._shocks.draw_probabilities)
        # The periods are taken in short pieces, so that Ctrl-C can interrupt between them.
        for piece_start, piece_stop in pieces(stop - start, cost):
            _take_decisions(
                start + piece_start,
                start + piece_stop,
                grid_size,
                draw_count,
                self._may_end,
                offers,
                outcomes,
                action_uniforms,
                outcome_uniforms,
                rows,
                self._points,
                self._history,
            )
        return self._history[:, start:stop]

    def _stream(self, stream: int) -> Array:
        """Return a stream's uniform numbers, of shape (paths, periods), drawing them only once."""
        if stream not in self._cached_streams:
            self._cached_streams[stream] = _uniforms(self._seed, stream, self._history.shape)
        return self._cached_streams[stream]


def _uniforms(seed: int, stream: int, shape: tuple[int, ...]) -> Array:
    return np.random.default_rng([stream, seed]).random(shape)


def _cumulative(probabilities: Array) -> Array:
    """Return cumulative sums along the last axis.

    They are scaled to be exactly 1 from the last possible outcome on. A uniform number is below 1,
    so it never selects a later outcome.
    """
    sums = np.cumsum(probabilities, axis=-1)
    return np.asarray(sums / sums[..., -1:])


def _draw_shock_rows(shocks: Shocks, first_rows: Array, periods: int, seed: int) -> Array:
    """Return the shock rows, of shape (paths, periods), given `first_rows` for period 0."""
    shape = (len(first_rows), periods)
    first_z, first_draws = np.divmod(first_rows, len(shocks.draw_probabilities))
    shock_rows = np.zeros(shape, np.int64)

    # A shock row is a number with one digit for each shock. A shock with n values is appended as
    # `shock_row * n + value`. The Markov shocks come first, and e is the last digit.
    later_states = shocks.markov_states  # the number of joint values of the shocks after this one
    for shock, matrix in enumerate(shocks.matrices):
        later_states //= len(matrix)
        first_values = first_z // later_states % len(matrix)
        cumulative = _cumulative(matrix)
        bin_starts = np.arange(_GUIDE_BINS) / _GUIDE_BINS
        guide = np.array([row.searchsorted(bin_starts, "right") for row in cumulative], np.uint32)
        uniforms = _uniforms(seed, _FIRST_MARKOV_STREAM + shock, shape)
        _append_markov_shock(cumulative, guide, first_values, uniforms, shock_rows)

    if len(shocks.draw_probabilities) == 1:
        return shock_rows
    uniforms = _uniforms(seed, _IID_STREAM, shape)
    draws = _cumulative(shocks.draw_probabilities).searchsorted(uniforms, side="right")
    draws[:, 0] = first_draws
    return np.asarray(shock_rows * len(shocks.draw_probabilities) + draws)


@kernel
def _append_markov_shock(
    cumulative: Array, guide: Array, first_values: Array, uniforms: Array, shock_rows: Array
) -> None:
    """Simulate one Markov shock, and append its value to `shock_rows` as one more digit.

    `cumulative` (n, n) holds the cumulative sums of each row of the shock's transition matrix, and
    `guide` (n, bins) holds each row's guide table. `first_values` (paths,) is the shock's value in
    period 0. `uniforms` and `shock_rows` have shape (paths, periods).
    """
    size = len(cumulative)
    for path in range(len(first_values)):
        value = unsigned(first_values[path])
        for period in range(uniforms.shape[1]):
            shock_rows[path, period] = shock_rows[path, period] * size + np.int64(value)
            # The next value is the first whose cumulative probability exceeds the uniform number.
            uniform = uniforms[path, period]
            sums = cumulative[value]
            guide_bin = np.uint32(uniform * _GUIDE_BINS)
            value = unsigned(guide[value, guide_bin])
            while sums[value] <= uniform:
                value += unsigned(1)


@inlined
def _draw_target(lottery: Lottery, row: int, uniform: float, may_end: bool) -> int:
    """Return the target in a row that a uniform number selects, or -1 if the process ends."""
    target = _ENDED
    remainder = uniform
    for entry in range(lottery.starts[row], lottery.starts[row + 1]):
        if lottery.weights[entry] > 0:
            target = int(np.int64(lottery.targets[entry]))
            remainder -= lottery.weights[entry]
            if remainder < 0:
                return target
    # The uniform number is at least the row's sum. If that sum falls short of 1 only by rounding,
    # the process does not end, and the last target is taken.
    row_sum = uniform - remainder
    if may_end and row_sum < 1 - MIN_ENDING_PROBABILITY:
        return _ENDED
    return target


@kernel
def _take_decisions(
    start: int,
    stop: int,
    grid_size: int,
    draw_count: int,
    may_end: bool,
    offers: Lottery,
    outcomes: Lottery,
    action_uniforms: Array,
    outcome_uniforms: Array,
    rows: Array,
    points: Array,
    history: Array,
) -> None:
    """Replace the shock rows in `history[:, start:stop]` by pairs, and move each path's point.

    `action_uniforms` is empty if state i always takes pair i. `outcome_uniforms` is empty if each
    pair has one certain outcome. `points` holds each path's grid point, and `draw_count` is the
    number of values of e. `Walk.follow` describes `offers`, `outcomes` and `rows`.
    """
    choice_may_end = False  # only the outcome of a pair can end a path, and never its choice
    for path in range(len(points)):
        point = points[path]
        path_history = history[path]
        listed_row = rows[path] if len(rows) > 0 else -1  # -1: a state's number is its row
        for period in range(unsigned(start), unsigned(stop)):
            if point < 0:  # the path has ended
                path_history[period] = _ENDED
                continue
            shock_row = path_history[period]
            state = listed_row if listed_row >= 0 else shock_row * grid_size + point

            if len(action_uniforms) > 0:
                pair = _draw_target(offers, state, action_uniforms[path, period], choice_may_end)
            else:
                pair = state
            path_history[period] = pair

            if len(outcome_uniforms) > 0:
                post_state = _draw_target(outcomes, pair, outcome_uniforms[path, period], may_end)
            else:
                post_state = int(np.int64(outcomes.targets[unsigned(pair)]))
            z = shock_row if draw_count == 1 else shock_row // draw_count  # division is slow
            point = post_state - z * grid_size  # this is negative if the path has ended
        points[path] = point

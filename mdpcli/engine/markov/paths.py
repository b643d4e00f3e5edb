"""Seeded paths.

Each source of chance has its own stream and is drawn by inverting its distribution. So one seed
gives the same shocks under any policy, and nearby shocks under a nearby process.
"""

import numpy as np

from mdpcli.engine.markov.lottery import LEAST_CHANCE_OF_ENDING, Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.threads import pieces

_GUIDE = 256
_START, _ACTION, _OUTCOME, _IID, _FIRST_CHAIN = range(5)


def _uniforms(seed: int, stream: int, shape: tuple[int, ...]) -> Array:
    return np.random.default_rng([stream, seed]).random(shape)


def _cumulative(rows: Array) -> Array:
    """Ends at exactly 1 from the last possible outcome on, so no draw can run past it."""
    sums = np.cumsum(rows, axis=-1)
    return np.asarray(sums / sums[..., -1:])


def draw_states(mass: Array, paths: int, seed: int) -> Array:
    if len(mass) == 1:
        return np.zeros(paths, int)
    return np.searchsorted(_cumulative(mass), _uniforms(seed, _START, (paths,)), side="right")


@kernel
def _walk_chain(sums: Array, guide: Array, first: Array, draws: Array, rows: Array) -> None:
    """Append the chain's state to `rows` as one more digit. `guide` skips most of the search."""
    for path in range(len(first)):
        state = unsigned(first[path])
        for period in range(draws.shape[1]):
            rows[path, period] = rows[path, period] * len(sums) + np.int64(state)
            draw, row = draws[path, period], sums[state]
            state = unsigned(guide[state, np.uint32(draw * _GUIDE)])
            while row[state] <= draw:
                state += unsigned(1)


@inlined
def _draw(lottery: Lottery, row: int, draw: float, may_end: bool) -> int:
    """A target, or -1 for the end."""
    chosen, left = -1, draw
    for entry in range(lottery.starts[row], lottery.starts[row + 1]):
        if lottery.weights[entry] > 0:
            chosen, left = int(np.int64(lottery.targets[entry])), left - lottery.weights[entry]
            if left < 0:
                return chosen
    return -1 if may_end and draw - left < 1 - LEAST_CHANCE_OF_ENDING else chosen


@kernel
def _walk(
    periods: tuple[int, int],
    sizes: tuple[int, int, bool],
    offers: Lottery,
    outcomes: Lottery,
    draws: tuple[Array, Array],
    rows: Array,
    points: Array,
    visits: Array,
) -> None:
    """Turn the shock rows in `visits` into the pairs taken, moving each path's grid point. Both
    become -1 once the path has ended."""
    grid_size, iid_size, may_end = sizes
    action_draws, outcome_draws = draws
    for path in range(len(points)):
        point = points[path]
        visited, given = visits[path], rows[path] if len(rows) else -1
        for period in range(unsigned(periods[0]), unsigned(periods[1])):
            if point < 0:
                visited[period] = -1
                continue
            row = visited[period]
            pair = row * grid_size + point if given < 0 else given
            if len(action_draws):
                pair = _draw(offers, pair, action_draws[path, period], False)
            visited[period] = pair
            if len(outcome_draws):
                post_state = _draw(outcomes, pair, outcome_draws[path, period], may_end)
            else:
                post_state = int(np.int64(outcomes.targets[unsigned(pair)]))
            point = post_state - (row if iid_size == 1 else row // iid_size) * grid_size
        points[path] = point


class Walk:
    """Paths from the states `first`. Shocks are drawn at once, and decisions by `follow`."""

    def __init__(
        self, shocks: Shocks, first: Array, periods: int, seed: int, may_end: bool
    ) -> None:
        self._shocks, self._seed, self._may_end = shocks, seed, may_end
        self._draws: dict[int, Array] = {}
        rows, self._points = np.divmod(first.astype(np.int64), shocks.points)
        self._visits = np.zeros((len(first), periods), np.int64)
        sizes = [len(matrix) for matrix in shocks.matrices]
        *chains, iid = np.unravel_index(rows, (*sizes, len(shocks.draws)))
        for axis, matrix in enumerate(shocks.matrices):
            sums, cuts = _cumulative(matrix), np.arange(_GUIDE) / _GUIDE
            guide = np.array([row.searchsorted(cuts, side="right") for row in sums], np.uint32)
            draws = _uniforms(seed, _FIRST_CHAIN + axis, self._visits.shape)
            _walk_chain(sums, guide, np.array(chains[axis]), draws, self._visits)
        if len(shocks.draws) > 1:
            draws = _uniforms(seed, _IID, self._visits.shape)
            drawn = _cumulative(shocks.draws).searchsorted(draws, side="right")
            drawn[:, 0] = iid
            self._visits = self._visits * len(shocks.draws) + drawn

    def states_at(self, period: int) -> Array:
        """In the period that comes next; -1 for the paths that have ended."""
        return np.where(
            self._points < 0, -1, self._visits[:, period] * self._shocks.points + self._points
        )

    def follow(
        self, start: int, stop: int, offers: Lottery | None, outcomes: Lottery, rows: Array
    ) -> Array:
        """Take these periods, which must come next, and return the pair taken in each.

        `offers` leads from states to pairs; without it a state is its own pair. `outcomes` leads
        from pairs to post-decision states. For one period, `rows` may stand for the paths' states.
        """
        is_random = len(outcomes.targets) > outcomes.rows or self._may_end
        draws = self._stream(_ACTION, offers is not None), self._stream(_OUTCOME, is_random)
        sizes = self._shocks.points, len(self._shocks.draws), self._may_end
        given = sizes, offers or outcomes, outcomes, draws, rows, self._points, self._visits
        cost = (stop - start) * len(self._points) * (5 + len(outcomes.targets) / outcomes.rows)
        for first, last in pieces(stop - start, cost):
            _walk((start + first, start + last), *given)
        return self._visits[:, start:stop]

    def _stream(self, stream: int, needed: bool) -> Array:
        if not needed:
            return np.empty((0, 0))
        if stream not in self._draws:
            self._draws[stream] = _uniforms(self._seed, stream, self._visits.shape)
        return self._draws[stream]

"""The greedy step over a list of pairs.

Two bounds eliminate most actions, without changing its result. No pair is worth more than its
reward plus beta max h. And when h changes, a state's action gap, by which its best action leads the
rest, cannot shrink by more than beta times the span of that change.

The rows that are left lie scattered in memory. So a block of states lists them first, and they are
then fetched ahead of their use.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, row_mean, starts_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, kernel, unsigned
from mdpcli.engine.runtime.lanes import prefetch

_AHEAD = 8


class PairTable(NamedTuple):
    """Pairs sorted by state, then action."""

    starts: Array  # each state's first pair
    action: Array
    reward: Array
    lottery: Lottery

    @classmethod
    def of(
        cls, count: int, states: Array, actions: Array, reward: Array, lottery: Lottery
    ) -> "PairTable":
        """From pairs in any order, for `count` states."""
        order, lottery = np.lexsort((actions, states)), lottery.without_zeros()
        if np.any(order[1:] < order[:-1]):
            actions, reward, lottery = actions[order], reward[order], lottery.take(order)
        starts = starts_of(np.bincount(states, minlength=count))
        return cls(starts, actions.astype(np.int32), np.array(reward, np.float64), lottery)

    @property
    def state(self) -> Array:
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))

    def best(self, scores: Array) -> Array:
        """Each state's first pair with the highest score."""
        firsts = self.starts[:-1]
        highest = np.maximum.reduceat(scores, firsts).repeat(np.diff(self.starts))
        tops = np.flatnonzero(~(scores < highest))
        return tops[np.searchsorted(tops, firsts)]


class ActionGaps(NamedTuple):
    """Each state's best pair, how far it leads the rest, and a copy of its row.

    The copy is made while the row is in cache, into a slot that fits any of the state's rows.
    Policy steps then read memory in order. Without slots, the copy has no rows.
    """

    pair: Array
    action: Array
    reward: Array
    gap: Array
    rows: Lottery


class Bounds(NamedTuple):
    floor: float  # on any pair's discounted future
    ceiling: float
    erosion: float  # of any gap since the last step


@inlined
def _copy_row(source: Lottery, row: int, copy: Lottery, slot: int) -> None:
    first, length = source.starts[row], source.starts[row + unsigned(1)] - source.starts[row]
    start, room = copy.starts[slot], copy.starts[slot + unsigned(1)] - copy.starts[slot]
    for k in range(room if not length else unsigned(0)):  # it surely ends
        copy.targets[start + k], copy.weights[start + k] = 0, 0.0
    for k in range(room if length else unsigned(0)):
        entry = first + min(k, length - unsigned(1))
        copy.targets[start + k] = source.targets[entry]
        copy.weights[start + k] = source.weights[entry] if k < length else 0.0


@inlined
def _open(
    table: PairTable, beta: float, h: Array, before: ActionGaps, bounds: Bounds, state: int
) -> tuple[int, float, float]:
    """The pair to beat, its score, and a score that the best pair is sure to reach."""
    if len(before.gap):
        pair = before.pair[state]
        source, row = (
            (before.rows, state) if len(before.rows.targets) else (table.lottery, unsigned(pair))
        )
        score = before.reward[state] + beta * row_mean(source, row, h)
        return pair, score, score
    most = -np.inf
    for other in range(unsigned(table.starts[state]), unsigned(table.starts[state + unsigned(1)])):
        most = max(most, table.reward[other])
    return -1, -np.inf, most + bounds.floor


@inlined
def _fetch(table: PairTable, candidates: Array, at: int, count: int) -> None:
    if at + 2 * _AHEAD < count:
        prefetch(table.lottery.starts, candidates[0, at + 2 * _AHEAD])
    if at + _AHEAD < count:
        entry = np.int64(table.lottery.starts[unsigned(candidates[0, at + _AHEAD])])
        for line in (0, 8, 16):
            prefetch(table.lottery.weights, entry + line)
        prefetch(table.lottery.targets, entry)
        prefetch(table.lottery.targets, entry + 16)


@kernel
def search(
    table: PairTable,
    beta: float,
    h: Array,
    before: ActionGaps,
    bounds: Bounds,
    value: Array,
    after: ActionGaps,
    candidates: Array,
    start: int,
    stop: int,
) -> None:
    """`candidates` is scratch for (pair, state), with room for more than any one state's pairs."""
    second = after.gap  # holds a bound on the rest, until the best is known
    while start < stop:
        count, end = 0, start
        while (
            end < stop
            and count + table.starts[end + 1] - table.starts[end] < candidates.shape[1]
            and end - start < 256
        ):
            state, end = unsigned(end), end + 1
            held, best, assured = _open(table, beta, h, before, bounds, state)
            rest = -np.inf
            if len(before.gap) and before.gap[state] > bounds.erosion:
                rest = best - (before.gap[state] - bounds.erosion)
            else:
                for pair in range(table.starts[state], table.starts[end]):
                    most = table.reward[unsigned(pair)] + bounds.ceiling
                    candidates[0, unsigned(count)], candidates[1, unsigned(count)] = pair, state
                    count += (most >= assured) & (pair != held)
                    rest = max(rest, most if most < assured else -np.inf)
            value[state], after.pair[state], second[state] = best, held, rest
        for at in range(count):
            _fetch(table, candidates, at, count)
            pair, state = candidates[0, at], unsigned(candidates[1, at])
            score = table.reward[unsigned(pair)] + beta * row_mean(table.lottery, unsigned(pair), h)
            best, held = value[state], after.pair[state]
            after.pair[state] = pair if (score > best) | ((score == best) & (pair < held)) else held
            value[state], second[state] = max(best, score), max(second[state], min(score, best))
        for state in range(unsigned(start), unsigned(end)):
            is_kept = len(before.gap) > 0 and after.pair[state] == before.pair[state]
            chosen = unsigned(max(after.pair[state], 0))
            after.action[state] = before.action[state] if is_kept else table.action[chosen]
            after.reward[state] = before.reward[state] if is_kept else table.reward[chosen]
            after.gap[state] = value[state] - second[state]
            if len(after.rows.targets):
                source, row = (before.rows, state) if is_kept else (table.lottery, chosen)
                _copy_row(source, row, after.rows, state)
        start = end

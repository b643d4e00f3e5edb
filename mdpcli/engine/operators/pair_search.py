"""The greedy step over a list of state-action pairs.

A pair's *score* is its reward plus beta times its mean of h. Two bounds rule out most pairs without
scoring them, and do not change the result:

- No pair scores more than its reward plus `beta max h`.
- A state's *action gap* is the lead of its best pair over the rest. When h changes, the gap cannot
  shrink by more than beta times the span of that change.

The pairs that are left are the *candidates*. Their rows of the lottery lie scattered in memory, so
a block of states lists them first, and they are then fetched ahead of their use.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery, row_mean, starts_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import expanded, inlined, kernel, unsigned
from mdpcli.engine.runtime.lanes import prefetch

# A row is fetched this many candidates before it is scored, which hides the wait for memory.
_FETCH_AHEAD = 8
# A cache line has 64 bytes.
_WEIGHTS_IN_A_LINE = 8
_TARGETS_IN_A_LINE = 16
# A block is short enough for its rows to be still in cache when the best ones are copied.
_MAX_STATES_IN_A_BLOCK = 256
_NO_PAIR = -1


class PairTable(NamedTuple):
    """The feasible pairs, sorted by state and then by action. Every state has at least one."""

    starts: Array  # (states + 1,): each state's first pair, and then the number of pairs
    action: Array  # (pairs,)
    reward: Array  # (pairs,)
    lottery: Lottery  # with a row for each pair

    @classmethod
    def of(
        cls, state_count: int, states: Array, actions: Array, reward: Array, lottery: Lottery
    ) -> "PairTable":
        """Make a table from pairs in any order."""
        lottery = lottery.without_zeros()
        order = np.lexsort((actions, states))
        if np.any(order[1:] < order[:-1]):
            actions = actions[order]
            reward = reward[order]
            lottery = lottery.take(order)
        starts = starts_of(np.bincount(states, minlength=state_count))
        return cls(starts, actions.astype(np.int32), np.array(reward, np.float64), lottery)

    @property
    def state(self) -> Array:
        """The state of each pair, shaped (pairs,)."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))

    def best(self, scores: Array) -> Array:
        """Return each state's first pair with the highest of these scores, which are (pairs,)."""
        first_pairs = self.starts[:-1]
        highest = np.maximum.reduceat(scores, first_pairs).repeat(np.diff(self.starts))
        unbeaten = np.flatnonzero(~(scores < highest))  # unlike `==`, this keeps a pair if NaN
        return unbeaten[np.searchsorted(unbeaten, first_pairs)]


class BestPairs(NamedTuple):
    """Each state's best pair in one greedy step. The arrays are shaped (states,).

    `rows` is a copy of their rows of the lottery, so that policy steps read memory in order. Each
    state has a *slot* there, which fits any of its rows. Without slots, `rows` has no entries.
    """

    pair: Array
    action: Array
    reward: Array
    gap: Array  # a lower bound on the action gap. It is empty if there has been no step yet.
    rows: Lottery


class Bounds(NamedTuple):
    """What is known of h before any pair is scored."""

    floor: float  # the least that beta times a pair's mean of h can be
    ceiling: float  # and the most
    erosion: float  # the most that any action gap can have shrunk since the last step


class Candidates(NamedTuple):
    """Scratch space for a block's candidates, with room for more than any one state's pairs."""

    pair: Array
    state: Array

    @classmethod
    def with_room_for(cls, count: int) -> "Candidates":
        return cls(np.empty(count, np.int64), np.empty(count, np.int64))


@kernel
def search(
    table: PairTable,
    beta: float,
    h: Array,
    before: BestPairs,
    bounds: Bounds,
    value: Array,
    after: BestPairs,
    candidates: Candidates,
    start: int,
    stop: int,
) -> None:
    """Fill `value` and `after` at the states from start to stop. `before` is the last step's."""
    # Until a state's best pair is known, its gap holds a bound on the scores of its other pairs.
    runner_up = after.gap
    while start < stop:
        # List the candidates of a block, which is the states from start to end.
        count = 0
        end = start
        while end < stop and end - start < _MAX_STATES_IN_A_BLOCK:
            if count + table.starts[end + 1] - table.starts[end] >= len(candidates.pair):
                break
            state = unsigned(end)
            end += 1
            incumbent, best_score, assured = _incumbent(table, beta, h, before, bounds, state)
            best_ruled_out = -np.inf
            if len(before.gap) and before.gap[state] > bounds.erosion:  # it is still the best
                best_ruled_out = best_score - (before.gap[state] - bounds.erosion)
            else:
                for pair in range(table.starts[state], table.starts[end]):
                    at_most = table.reward[unsigned(pair)] + bounds.ceiling
                    # Every pair is written, but only a candidate is counted, and so kept. A branch
                    # here would often be mispredicted.
                    candidates.pair[unsigned(count)] = pair
                    candidates.state[unsigned(count)] = state
                    count += (at_most >= assured) & (pair != incumbent)
                    best_ruled_out = max(best_ruled_out, at_most if at_most < assured else -np.inf)
            value[state] = best_score
            after.pair[state] = incumbent
            runner_up[state] = best_ruled_out

        # Score the candidates.
        for k in range(count):
            _fetch_ahead(table.lottery, candidates.pair, k, count)
            pair = candidates.pair[k]
            state = unsigned(candidates.state[k])
            score = table.reward[unsigned(pair)] + beta * row_mean(table.lottery, unsigned(pair), h)
            best_score = value[state]
            incumbent = after.pair[state]
            wins = (score > best_score) | ((score == best_score) & (pair < incumbent))
            after.pair[state] = pair if wins else incumbent
            value[state] = max(best_score, score)
            runner_up[state] = max(runner_up[state], min(score, best_score))

        for state in range(unsigned(start), unsigned(end)):
            after.gap[state] = value[state] - runner_up[state]
            _record_best(table, before, after, state)
        start = end


@inlined
def _incumbent(
    table: PairTable, beta: float, h: Array, before: BestPairs, bounds: Bounds, state: int
) -> tuple[int, float, float]:
    """Return the pair to beat at a state, its score, and a score that the best is sure to reach."""
    if len(before.gap):
        pair = before.pair[state]
        has_slots = len(before.rows.targets) > 0
        source = before.rows if has_slots else table.lottery
        row = state if has_slots else unsigned(pair)
        score = before.reward[state] + beta * row_mean(source, row, h)
        return pair, score, score
    best_reward = -np.inf
    for other in range(unsigned(table.starts[state]), unsigned(table.starts[state + unsigned(1)])):
        best_reward = max(best_reward, table.reward[other])
    return _NO_PAIR, -np.inf, best_reward + bounds.floor


@inlined
def _fetch_ahead(lottery: Lottery, pairs: Array, k: int, count: int) -> None:
    """Start loading the first cache lines of a later pair's row, and where a yet later one starts.

    Pair k of `count` is about to be scored.
    """
    if k + 2 * _FETCH_AHEAD < count:
        prefetch(lottery.starts, pairs[k + 2 * _FETCH_AHEAD])
    if k + _FETCH_AHEAD < count:
        entry = np.int64(lottery.starts[unsigned(pairs[k + _FETCH_AHEAD])])
        prefetch(lottery.weights, entry)
        prefetch(lottery.weights, entry + _WEIGHTS_IN_A_LINE)
        prefetch(lottery.weights, entry + 2 * _WEIGHTS_IN_A_LINE)
        prefetch(lottery.targets, entry)
        prefetch(lottery.targets, entry + _TARGETS_IN_A_LINE)


@expanded
def _record_best(table: PairTable, before: BestPairs, after: BestPairs, state: int) -> None:
    """Fill in the action, the reward and the row of the pair `after.pair[state]`."""
    # An unchanged pair is read from `before`, which is in order in memory.
    is_unchanged = len(before.gap) > 0 and after.pair[state] == before.pair[state]
    pair = unsigned(max(after.pair[state], 0))  # there is none if every score is -inf or NaN
    after.action[state] = before.action[state] if is_unchanged else table.action[pair]
    after.reward[state] = before.reward[state] if is_unchanged else table.reward[pair]
    if len(after.rows.targets):
        source = before.rows if is_unchanged else table.lottery
        row = state if is_unchanged else pair
        _copy_row(source, row, after.rows, state)


@inlined
def _copy_row(source: Lottery, row: int, copy: Lottery, slot: int) -> None:
    """Copy a row into a slot, and fill the rest of the slot with entries of zero weight."""
    row_start = source.starts[row]
    length = source.starts[row + unsigned(1)] - row_start
    slot_start = copy.starts[slot]
    room = copy.starts[slot + unsigned(1)] - slot_start
    if length == 0:  # the process is sure to end
        for k in range(room):
            copy.targets[slot_start + k] = 0
            copy.weights[slot_start + k] = 0.0
        return
    for k in range(room):
        entry = row_start + min(k, length - unsigned(1))  # the padding repeats the last target
        copy.targets[slot_start + k] = source.targets[entry]
        copy.weights[slot_start + k] = source.weights[entry] if k < length else 0.0

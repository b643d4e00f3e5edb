"""The searches of a formula model: from the future at each key, to the best at each state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.codegen import TABLE_SOURCE, Code, Tables
from mdpcli.engine.formulas.kernels import TILE, Kernels, Lines, compile_kernels
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.formulas.tabulation import Table
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.search import SearchArrays
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned
from mdpcli.engine.runtime.threads import run_on_threads

_MOST_SLOTS = 64
_SCORES_IN_CACHE = 2**15


class Rewards(NamedTuple):
    """A compiled reward, with its data."""

    kernels: Kernels
    tables: Tables
    shocks: Shocks
    cost: float  # of one, in rough nanoseconds
    widths: tuple[int, int] = (1, 1)  # see `Code`

    @classmethod
    def from_table(cls, table: Table, shocks: Shocks) -> "Rewards":
        return cls(compile_kernels(TABLE_SOURCE), Tables.of(table), shocks, 0.6)

    @classmethod
    def compiled(
        cls, scope: Scope, reward: Node, motion: bool = False, pair: tuple[str, str] | None = None
    ) -> "Rewards":
        program = scope.program
        code = program.cache.get((Code, reward, motion, pair)) or Code(
            program, reward, motion, pair
        )
        if reward is program.mean_reward:
            program.cache[Code, reward, motion, pair] = code
        return cls(
            compile_kernels(code.source, code.joint),
            code.tables(scope),
            program.space.shocks,
            code.cost,
            code.widths,
        )

    @property
    def is_table(self) -> bool:
        return self.kernels is compile_kernels(TABLE_SOURCE)

    def at(self, states: Array, actions: Array) -> Array:
        pairs, out = (states.astype(np.int64), actions.astype(np.int32)), np.empty(len(states))
        given = self.tables, self.shocks.points, pairs, out
        run_on_threads(
            lambda a, b: self.kernels.rewards(a, b, *given), len(out), (3 + self.cost) * len(out)
        )
        return out

    def best_members(self, members: Array, choices: Array) -> Array:
        if members.shape[1] == 1:
            return np.asarray(members[:, 0][choices])
        given, cost = (
            (self.tables, self.shocks.points, members, choices),
            self.cost * members.shape[1],
        )
        run_on_threads(
            lambda a, b: self.kernels.resolve(a, b, *given), len(choices), cost * len(choices)
        )
        return choices

    def survey(
        self, members: Array, tabulates: bool, checks: bool
    ) -> tuple["Rewards | None", bool]:
        """The best reward of each choice, and whether those have increasing differences."""
        shocks, count, found = self.shocks, len(members), list[bool]()
        table = np.empty((shocks.rows * tabulates, count, shocks.points))

        def piece(start: int, stop: int) -> None:
            given = self.tables, members, table, np.empty((2, count)), checks and all(found)
            found.append(self.kernels.survey(start, stop, *given))

        run_on_threads(piece, shocks.states, (1 + self.cost) * shocks.states * members.size)
        by_row = count * shocks.points * np.arange(shocks.rows)[:, None]
        best = Table(table.ravel(), by_row, shocks.points * np.arange(count), 1)
        return Rewards.from_table(best, shocks) if tabulates else None, all(found)


def full_search(rewards: Rewards, keys: Table, future: Array, mean: bool) -> tuple[Array, Array]:
    """The value and the policy; or the value's `mean` over the IID shocks, and no policy."""
    shocks, actions = rewards.shocks, len(keys.by_action)
    value = np.zeros((shocks.markov_states if mean else shocks.rows, shocks.points))
    policy = np.empty((0 if mean else shocks.rows, shocks.points), np.int32)
    draws, slots = (
        len(shocks.draw_probabilities),
        min(actions, _MOST_SLOTS) if len(shocks.draw_probabilities) > 1 else 1,
    )
    given, together = (
        (rewards.tables, keys, future, shocks.draw_probabilities),
        draws if mean else 1,
    )

    def piece(start: int, stop: int) -> None:
        scratch = (
            np.empty((2, TILE)),
            np.empty((2, TILE), np.int64),
            np.empty((slots, TILE)),
            np.empty(slots, np.int64),
        )
        rewards.kernels.full(start * together, stop * together, *given, (value, policy), scratch)

    units = shocks.rows * -(-shocks.points // TILE) // together
    run_on_threads(piece, units, rewards.cost * shocks.states * actions)
    return value.ravel(), policy.ravel()


def best_at(rewards: Rewards, keys: Table, future: Array, states: Array) -> Array:
    out, sizes = (
        np.empty(len(states), np.int32),
        (rewards.shocks.points, len(rewards.shocks.draw_probabilities)),
    )
    given = rewards.tables, keys, future, sizes, states.astype(np.int64, copy=False), out
    cost = (1 + rewards.cost) * len(states) * len(keys.by_action)
    run_on_threads(lambda a, b: rewards.kernels.best_at(a, b, *given), len(out), cost)
    return out


@kernel
def _futures(first: int, lines: Lines, keys: Table, future: Array, draws: int, out: Array) -> None:
    for number in range(len(out)):
        place, other = divmod(first + number, len(lines.members))
        row, base = divmod(place, len(lines.bases))
        source, members, point = future[row // draws], lines.members[other], lines.bases[base]
        own, filled = keys.data[keys.by_row[row, 0] + keys.step * point :], out[number]
        for j in range(unsigned(len(filled))):
            filled[j] = source[own[unsigned(keys.by_action[unsigned(members[j, 0])])]]


@kernel
def _best_of_lines(
    first: int, lines: Lines, found: SearchArrays, value: Array, policy: Array
) -> None:
    """Across the other actions, taking the lowest of equal actions."""
    for number in range(len(found.value)):
        place, other = divmod(first + number, len(lines.members))
        row, base = divmod(place, len(lines.bases))
        best, chosen = value[row, lines.bases[base] :], policy[row, lines.bases[base] :]
        numbers, scores, choices = lines.numbers[other], found.value[number], found.policy[number]
        for i in range(unsigned(len(scores))):
            at, action = i * unsigned(lines.stride), numbers[unsigned(choices[i])]
            if not other or scores[i] > best[at] or (scores[i] == best[at] and action < chosen[at]):
                best[at], chosen[at] = scores[i], action


def monotone_search(
    rewards: Rewards, keys: Table, future: Array, lines: Lines, search: Callable[..., None]
) -> tuple[Array, Array]:
    """The value, and the number of the best choice."""
    shocks, (others, choices, members) = rewards.shocks, lines.members.shape
    value = np.empty((shocks.rows, shocks.points))
    policy, length = np.empty(value.shape, np.int32), lines.length
    is_direct = others == len(lines.bases) == 1  # a line is a row, and a choice its own number
    step = others * max(1, _SCORES_IN_CACHE // (others * max(length, choices)))

    def piece(start: int, stop: int) -> None:
        for first in range(start * others, stop * others, step):
            count = min(step, stop * others - first)
            out = np.empty((count, length)), np.empty((count, length), np.int32)
            if is_direct:
                out = value[first : first + count], policy[first : first + count]
            found = SearchArrays(1.0, np.empty((count, choices)), 1, *out)
            _futures(first, lines, keys, future, len(shocks.draw_probabilities), found.future)
            given: tuple[object, ...] = rewards.tables, lines, first
            if search is rewards.kernels.envelope:
                parts = [
                    np.empty((count, n * w))
                    for n, w in zip((length, choices), rewards.widths, strict=True)
                ]
                rewards.kernels.prepare(given, *parts)
                given = rewards.tables.data, rewards.tables.utilities, *parts
            search(given, found, 0, count)
            if not is_direct:
                _best_of_lines(first, lines, found, value, policy)

    places = shocks.rows * len(lines.bases)
    run_on_threads(
        piece, places, 3 * (2 + rewards.cost) * places * others * members * (length + choices)
    )
    return value.ravel(), policy.ravel()

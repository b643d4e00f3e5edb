"""Choosing how to search.

Monotone search is used where the reward's form proves it exact, or a check of every pair does, or
the user vouches for it. Otherwise every choice is tried, where actions that lead to the same place
form one choice, worth the best of their rewards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.kernels import Lines
from mdpcli.engine.formulas.monotonicity import proved_pair
from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.noise import distinct
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.searches import Rewards, full_search, monotone_search
from mdpcli.engine.formulas.tabulation import Table, tabulate
from mdpcli.engine.runtime import Array


class Plan(NamedTuple):
    words: str
    rewards: Rewards
    members: Array | None = None  # (choice, member), if choices are not just the actions
    best: Rewards | None = None  # each choice's reward, if that is tabulated
    monotone: tuple[Lines, Callable[..., None]] | None = None
    is_vouched: bool = False
    proved: tuple[str, str] | None = None  # the state and action, if the reward's form allows this

    @property
    def cost(self) -> float:
        """For one state, in rough nanoseconds."""
        kernels, tables, _, each, _ = self.best or self.rewards
        if not self.monotone:
            return each * len(tables.by_action)
        (others, _, members), search = self.monotone[0].members.shape, self.monotone[1]
        return (2 + each) * int(others * members) * (5 if search is kernels.envelope else 12)

    def search(self, keys: Table, future: Array) -> tuple[Array, Array]:
        """The value and the policy."""
        if self.best and self.members is not None:
            keys = keys._replace(by_action=keys.by_action[self.members[:, 0]])
        if self.monotone:
            value, chosen = monotone_search(self.best or self.rewards, keys, future, *self.monotone)
        else:
            value, chosen = full_search(self.best or self.rewards, keys, future, mean=False)
        if self.members is None:
            return value, chosen
        return value, self.rewards.best_members(self.members, chosen)


def _rewards_of(
    scope: Scope, reward: Node, most_entries: float, pair: tuple[str, str] | None = None
) -> Rewards:
    """One table if that is small, which needs no compiling."""
    program = scope.program
    most = most_entries / (program.dates if program.is_dated else 1)
    table = tabulate(scope, program.where_feasible(reward), most)
    return (
        Rewards.from_table(table, program.space.shocks)
        if table
        else Rewards.compiled(scope, reward, pair=pair)
    )


def _lines_along(program: Program, state: str, choice: str) -> Lines:
    def numbered(names: list[str], last: str) -> Array:
        numbers = np.arange(program.size(names)).reshape([program.sizes[name] for name in names])
        return np.moveaxis(numbers, names.index(last), -1).reshape(-1, program.sizes[last])

    if (key := (Lines, state, choice)) not in program.cache:
        points = numbered(program.groups.states, state)
        actions = np.ascontiguousarray(numbered(program.groups.actions, choice), np.int32)
        stride, members = int(points[0, 1]), actions.reshape(*actions.shape, 1)
        program.cache[key] = Lines(points[:, 0].copy(), stride, points.shape[1], members, actions)
    lines: Lines = program.cache[key]
    return lines


def _bisecting(rewards: Rewards, members: Array) -> tuple[Lines, Callable[..., None]]:
    numbers = np.arange(len(members), dtype=np.int32).reshape(1, -1)
    members = np.ascontiguousarray(members, np.int32).reshape(1, *members.shape)
    return Lines(
        np.zeros(1, np.int64), 1, rewards.shocks.points, members, numbers
    ), rewards.kernels.bisection


def _grouped(destinations: Array) -> Array:
    """(choice, member): the actions with each destination, padded by repeats. Choices are in the
    order of their first actions, so that ties go to the lowest."""
    choice, _ = distinct([destinations], destinations.shape)
    counts = np.bincount(choice)
    places = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    order = np.argsort(choice, kind="stable").astype(np.int32)
    return np.asarray(order[(counts.cumsum() - counts)[:, None] + places])


def plan_search(
    scope: Scope, reward: Node, moves: Transitions, dead_ends: bool, vouched: bool
) -> Plan:
    program, keys, shocks = scope.program, moves.keys, scope.program.space.shocks
    if program.is_plain:
        return Plan("full search", _rewards_of(scope, reward, budget.MAX_INTERPRETED_ENTRIES))
    if pair := proved_pair(scope, reward):
        rewards = _rewards_of(scope, reward, budget.INTERPRETED_FOR_MONOTONE_SEARCH, pair)
        words = "monotone search, verified from the reward's form"
        words += ", for each value of the other actions" * (len(program.action_axes) > 1)
        monotone = _lines_along(program, *pair), rewards.kernels.envelope
        return Plan(words, rewards, monotone=monotone, proved=pair)

    is_shared = program.moves_with_actions_alone
    members = _grouped(keys.data[keys.by_action] if is_shared else keys.by_action)
    static = "static actions maximised out, " * (members.shape[1] > 1)
    may_rise = is_shared and len(program.states) == 1 and not dead_ends  # which stop a bisection
    if may_rise and vouched:
        rewards = _rewards_of(scope, reward, budget.INTERPRETED_FOR_MONOTONE_SEARCH)
        reached = moves.expect(np.tile(np.arange(float(shocks.points)), shocks.markov_states))[0]
        members = members[
            np.argsort(reached[keys.data[keys.by_action[members[:, 0]]]], kind="stable")
        ]
        words = f"{static}monotone search on your word (`monotone: true`), so the bound rests on it"
        return Plan(words, rewards, members, None, _bisecting(rewards, members), True)

    rewards = _rewards_of(scope, reward, budget.MAX_INTERPRETED_ENTRIES)
    pays = (static or not rewards.is_table) and (may_rise or not program.is_dated)
    tabulates = bool(pays) and shocks.states * len(members) <= budget.ENTRIES
    best, rises = (
        rewards.survey(members, tabulates, may_rise) if tabulates or may_rise else (None, False)
    )
    if rises:
        words = f"{static}monotone search, verified at every pair"
        if best and static:
            return Plan(
                words, rewards, members, best, _bisecting(best, np.arange(len(members))[:, None])
            )
        return Plan(words, rewards, members, None, _bisecting(rewards, members))
    return (
        Plan(f"{static}full search", rewards, members, best)
        if best
        else Plan("full search", rewards)
    )

"""Where the whole model's actions lead, when each branch may have moves of its own.

A pair's *key* picks its lottery over the grid points. Each branch's `Transitions` has keys of its
own, and here they are numbered one block after another. All the branches whose moves are certain
share one block, whose keys are the grid points themselves.

`expect` goes backward, from the continuation value to each key's mean of it. `push` goes forward.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.tabulation import PairIndex, axes_in, flatten, row_of
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.planner.branches import branch_by_action
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned
from mdpcli.engine.runtime.threads import run_on_threads

# The rough time to find one pair's key, in nanoseconds.
_COST_OF_A_KEY = 2.5


class _Block(NamedTuple):
    """The keys from start to stop, and where they lead."""

    transitions: Transitions
    start: int
    stop: int


class _KeyTables(NamedTuple):
    """A pair's key is `by_action + data[entry]`, and its entry is found as by a `PairIndex`."""

    branch: Array  # (actions,)
    by_action: Array  # (actions,)
    data: Array
    entry_by_shocks: Array  # (branches, rows of shocks)
    entry_by_point: Array  # (branches, grid points)
    entry_by_action: Array  # (actions,)


class Moves:
    """The moves of a program, given the `Transitions` of each of some branches that cover it.

    Attributes:
        key_count: The number of keys.
        outcomes: The most grid points that one pair can lead to.
        terms: The most terms that were added to make one probability.
        cost: The rough time that `expect` takes, in nanoseconds.
        is_certain: Whether each key is itself the grid point that it leads to.
    """

    def __init__(
        self, program: Program, branches: Sequence[Program], transitions: Sequence[Transitions]
    ) -> None:
        self._program = program
        self.branches = list(branches)
        self.transitions = list(transitions)
        self.outcomes = max(each.outcomes for each in transitions)
        self.terms = max(each.terms for each in transitions)
        self.cost = sum(each.cost for each in transitions)
        self.is_certain = all(each.is_certain for each in transitions)

        self.key_count = 0
        self._blocks: list[_Block] = []
        self.first_keys: list[int] = []  # of each branch's block
        for each in transitions:
            certain_blocks = [block for block in self._blocks if block.transitions.is_certain]
            if each.is_certain and certain_blocks:
                self.first_keys.append(certain_blocks[0].start)
                continue
            self.first_keys.append(self.key_count)
            self._blocks.append(_Block(each, self.key_count, self.key_count + each.key_count))
            self.key_count += each.key_count

    @cached_property
    def largest_row_sum(self) -> float:
        """A bound on what the weights of any key add up to. They may hold a moving discount."""
        return max(
            math.prod(factor.largest_row_sum for factor in each.factors)
            for each in self.transitions
        )

    def key_parts(self, branch: int) -> list[Array]:
        """Return arrays on the mesh whose sum is the key of each pair of one branch."""
        return [np.array(self.first_keys[branch]), *self.transitions[branch].key_parts]

    def expect(self, h: Array) -> Array:
        """Return the mean of h (post_states,) under each key, shaped (Markov states, keys).

        The result may be a view of h.
        """
        means = [block.transitions.expect(h) for block in self._blocks]
        return means[0] if len(means) == 1 else np.concatenate(means, axis=1)

    def push(self, mass: Array) -> Array:
        """Move mass from (Markov states, keys) to the post-decision states (post_states,)."""
        first, *others = (
            transitions.push(np.ascontiguousarray(mass[:, start:stop]))
            for transitions, start, stop in self._blocks
        )
        return np.asarray(sum(others, start=first))

    def lottery(self, keys: Array) -> Lottery:
        """Return the lottery over grid points that has a row for each of these keys."""
        if len(self._blocks) == 1:
            return self._blocks[0].transitions.lottery(keys)
        lotteries = []
        rows = np.empty(len(keys), np.int64)  # each key's row in the stacked lotteries
        row_count = 0
        for transitions, start, stop in self._blocks:
            inside = np.flatnonzero((start <= keys) & (keys < stop))
            lotteries.append(transitions.lottery(keys[inside] - start))
            rows[inside] = row_count + np.arange(len(inside))
            row_count += len(inside)
        return Lottery.stacked(lotteries).take(rows)

    @cached_property
    def lottery_of_every_key(self) -> Lottery:
        """The lottery over grid points, with a row for each key."""
        return self.lottery(np.arange(self.key_count))

    def keys(self, states: Array, actions: Array) -> Array:
        """Return the key of each of some state-action pairs."""
        if self._program.moves_with_actions_alone:
            return actions if self._key_by_action is None else self._key_by_action.take(actions)
        return self._look_up_keys(states, actions)

    @cached_property
    def _key_by_action(self) -> Array | None:
        """Each action's key, if no state affects it. It is None if that is the action's number."""
        every_action = np.arange(self._program.actions)
        keys = self._look_up_keys(np.zeros_like(every_action), every_action)
        return None if np.array_equal(keys, every_action) else keys

    def _look_up_keys(self, states: Array, actions: Array) -> Array:
        tables = self._key_tables
        states = np.ascontiguousarray(states, np.int64)
        actions = np.ascontiguousarray(actions, np.int32)
        keys = np.empty(len(states), np.int32)

        def find_some(start: int, stop: int) -> None:
            _find_keys(start, stop, tables, states, actions, keys)

        run_on_threads(find_some, len(states), _COST_OF_A_KEY * len(states))
        return keys

    @cached_property
    def _key_tables(self) -> _KeyTables:
        program = self._program
        # An action that is in no branch is infeasible, so any key will do for it.
        branch_of = np.maximum(branch_by_action(program, self.branches), 0)
        by_action = np.empty(program.actions, np.int64)
        entry_by_action = np.empty(program.actions, np.int64)
        data: list[Array] = []
        indexes: list[PairIndex] = []
        for branch in range(len(self.branches)):
            of_actions = rest = np.zeros((), np.int64)
            for part in self.key_parts(branch):
                if axes_in(program, part) <= program.action_names:
                    of_actions = of_actions + part
                else:
                    rest = rest + part
            index = PairIndex.of(program, program.in_mesh_order(axes_in(program, rest)))
            is_its_action = branch_of == branch
            of_actions = flatten(program, np.asarray(of_actions), program.layout.choices)
            np.copyto(by_action, of_actions, where=is_its_action)
            np.copyto(entry_by_action, index.by_action + sum(map(len, data)), where=is_its_action)
            data.append(np.ravel(rest).astype(np.uint32))
            indexes.append(index)
        return _KeyTables(
            branch=branch_of,
            by_action=by_action,
            data=np.concatenate(data),
            entry_by_shocks=np.array([index.by_shocks for index in indexes]),
            entry_by_point=np.array([index.by_point for index in indexes]),
            entry_by_action=entry_by_action,
        )


@kernel
def _find_keys(
    start: int, stop: int, tables: _KeyTables, states: Array, actions: Array, keys: Array
) -> None:
    point_count = tables.entry_by_point.shape[1]
    row = 0
    for k in range(unsigned(start), unsigned(stop)):
        row = row_of(states[k], point_count, row)
        point = unsigned(states[k] - row * point_count)
        action = unsigned(actions[k])
        branch = unsigned(tables.branch[action])
        entry = tables.entry_by_shocks[branch, unsigned(row)] + tables.entry_by_point[branch, point]
        from_table = tables.data[unsigned(entry + tables.entry_by_action[action])]
        keys[k] = tables.by_action[action] + from_table

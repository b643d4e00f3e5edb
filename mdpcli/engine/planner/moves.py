"""Where the whole model's actions lead, when each branch may have moves of its own.

Each branch's `Transitions` gives expected values by Markov state and key. They are stored end to
end in one flat array, and a pair's *position* is the index of its expected value there. Branches
whose moves are all certain share their part of that array, which is the continuation value itself.

`expect` goes backward, from the continuation value to that array. `push` is its transpose.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.tabulation import PairIndex, axes_in, flatten, row_of
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.planner.branches import branch_by_action
from mdpcli.engine.planner.step import positions_in
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, unsigned
from mdpcli.engine.runtime.threads import run_on_threads

# The rough time to find one pair's position, in nanoseconds.
_COST_OF_A_POSITION = 2.5


class _Block(NamedTuple):
    """A part of the array of expected values."""

    transitions: Transitions
    start: int
    stop: int


class _PositionTables(NamedTuple):
    """A pair's position is `by_shocks + by_action + data[entry]`, for its branch."""

    branch: Array  # (actions,)
    by_shocks: Array  # (branches, rows of shocks)
    by_action: Array  # (actions,)
    data: Array
    # The entry is the sum of three offsets, as in a `PairIndex`.
    entry_by_shocks: Array  # (branches, rows of shocks)
    entry_by_point: Array  # (branches, grid points)
    entry_by_action: Array  # (actions,)


class Moves:
    """The moves of a program, given the `Transitions` of each of some branches that cover it.

    Attributes:
        size: The length of the array of expected values.
        outcomes: The most grid points that one pair can lead to.
        terms: The most terms that were added to make one probability.
        cost: The rough time that `expect` takes, in nanoseconds.
    """

    def __init__(
        self, program: Program, branches: Sequence[Program], transitions: Sequence[Transitions]
    ) -> None:
        self._program = program
        self._markov_states = program.space.shocks.markov_states
        self.branches = list(branches)
        self.transitions = list(transitions)
        self.outcomes = max(each.outcomes for each in transitions)
        self.terms = max(each.terms for each in transitions)
        self.cost = sum(each.cost for each in transitions)

        self.size = 0
        self._blocks: list[_Block] = []
        self._starts = []  # of each branch's block
        for each in transitions:
            certain_blocks = [block for block in self._blocks if block.transitions.is_certain]
            if each.is_certain and certain_blocks:
                self._starts.append(certain_blocks[0].start)
                continue
            start = self.size
            self.size += self._markov_states * each.key_count
            self._blocks.append(_Block(each, start, self.size))
            self._starts.append(start)

    @property
    def is_certain(self) -> bool:
        """Whether a pair's position is itself the post-decision state that the pair leads to."""
        return all(each.is_certain for each in self.transitions)

    def position_parts(self, branch: int) -> list[Array]:
        """Return arrays on the mesh whose sum is the position of each pair of one branch."""
        transitions = self.transitions[branch]
        markov_state = positions_in(self._program, self._program.markov_shocks)
        block_parts = [transitions.key_count * part for part in markov_state]
        return [np.array(self._starts[branch]), *block_parts, *transitions.key_parts]

    def expect(self, h: Array) -> Array:
        """Return the expected values (size,), given the continuation value h (post_states,).

        The result may be a view of h.
        """
        means = [block.transitions.expect(h).ravel() for block in self._blocks]
        return means[0] if len(means) == 1 else np.concatenate(means)

    def push(self, mass: Array) -> Array:
        """Move mass from the positions (size,) to the post-decision states."""
        first, *others = (
            block.transitions.push(mass[block.start : block.stop]) for block in self._blocks
        )
        return np.asarray(sum(others, start=first))

    def lottery(self, positions: Array) -> Lottery:
        """Return the lottery over grid points that has a row for each of these positions."""
        if len(self._blocks) == 1:
            transitions = self._blocks[0].transitions
            return transitions.lottery(positions % transitions.key_count)
        lotteries = []
        rows = np.empty(len(positions), np.int64)  # each position's row in the stacked lotteries
        row_count = 0
        for transitions, start, stop in self._blocks:
            inside = np.flatnonzero((start <= positions) & (positions < stop))
            lotteries.append(
                transitions.lottery((positions[inside] - start) % transitions.key_count)
            )
            rows[inside] = row_count + np.arange(len(inside))
            row_count += len(inside)
        return Lottery.stacked(lotteries).take(rows)

    def positions(self, states: Array, actions: Array) -> Array:
        """Return the position of each of some state-action pairs."""
        tables = self._position_tables
        states = np.ascontiguousarray(states, np.int64)
        actions = np.ascontiguousarray(actions, np.int32)
        positions = np.empty(len(states), np.int64)

        def find_some(start: int, stop: int) -> None:
            _find_positions(start, stop, tables, states, actions, positions)

        run_on_threads(find_some, len(states), _COST_OF_A_POSITION * len(states))
        return positions

    @cached_property
    def point_by_action(self) -> Array | None:
        """For certain moves that vary with the actions alone: the grid point that each leads to.

        It is None if each action's number is itself that point.
        """
        every_action = np.arange(self._program.actions)
        points = self.positions(np.zeros_like(every_action), every_action)
        return None if np.array_equal(points, every_action) else points.astype(np.int32)

    @cached_property
    def _position_tables(self) -> _PositionTables:
        program = self._program
        # An action that is in no branch is infeasible, so any position will do for it.
        branch_of = np.maximum(branch_by_action(program, self.branches), 0)
        by_action = np.empty(program.actions, np.int64)
        entry_by_action = np.empty(program.actions, np.int64)
        by_shocks: list[Array] = []
        data: list[Array] = []
        indexes: list[PairIndex] = []
        for branch in range(len(self.branches)):
            of_shocks = of_actions = rest = np.zeros((), np.int64)
            for part in self.position_parts(branch):
                axes = axes_in(program, part)
                if axes.issubset(program.layout.rows):
                    of_shocks = of_shocks + part
                elif axes <= program.action_names:
                    of_actions = of_actions + part
                else:
                    rest = rest + part
            index = PairIndex.of(program, program.in_mesh_order(axes_in(program, rest)))
            is_its_action = branch_of == branch
            of_actions = flatten(program, np.asarray(of_actions), program.layout.choices)
            np.copyto(by_action, of_actions, where=is_its_action)
            np.copyto(entry_by_action, index.by_action + sum(map(len, data)), where=is_its_action)
            by_shocks.append(flatten(program, np.asarray(of_shocks), program.layout.rows))
            data.append(np.ravel(rest).astype(np.uint32))
            indexes.append(index)
        return _PositionTables(
            branch=branch_of,
            by_shocks=np.array(by_shocks),
            by_action=by_action,
            data=np.concatenate(data),
            entry_by_shocks=np.array([index.by_shocks for index in indexes]),
            entry_by_point=np.array([index.by_point for index in indexes]),
            entry_by_action=entry_by_action,
        )


@kernel
def _find_positions(
    start: int, stop: int, tables: _PositionTables, states: Array, actions: Array, positions: Array
) -> None:
    point_count = tables.entry_by_point.shape[1]
    row = 0
    for k in range(unsigned(start), unsigned(stop)):
        row = row_of(states[k], point_count, row)
        shocks = unsigned(row)
        point = unsigned(states[k] - row * point_count)
        action = unsigned(actions[k])
        branch = unsigned(tables.branch[action])
        entry = tables.entry_by_shocks[branch, shocks] + tables.entry_by_point[branch, point]
        from_table = tables.data[unsigned(entry + tables.entry_by_action[action])]
        positions[k] = tables.by_shocks[branch, shocks] + tables.by_action[action] + from_table

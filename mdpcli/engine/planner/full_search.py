"""The step that tries every choice at every cell.

It works on a *tile* of consecutive points at a time, so that its inner loops use vector
instructions and stay in the processor's cache.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.codegen import Columns, load, name_of
from mdpcli.engine.formulas.tabulation import row_of, start_of
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.step import Best, Keys, Later, Step, key_of, shift_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned, variant
from mdpcli.engine.runtime.threads import run_on_threads

_TILE = 256  # points
# What `later` holds at a tile's keys is kept for at most this many choices, to stay in the cache.
_MAX_SLOTS = 64
_EMPTY = -1  # marks a slot that holds nothing yet
# The rough time, in nanoseconds, to start on one more choice in a tile.
_COST_OF_A_CHOICE = 8.0


class _Slots(NamedTuple):
    """For each choice, what `later` holds at a tile's keys. Draws mostly share their keys."""

    value: Array  # (slots, tile)
    action: Array  # (slots, tile)
    origin: Array  # (slots, 2): the table's start and the shift that the slot was filled for


class _Leaders(NamedTuple):
    """The best choice so far at each point of a tile.

    Each array has two rows, which take turns as input and output. An update in place would compile
    to a masked store, which is slow.
    """

    value: Array
    action: Array


class FullSearch(Step):
    """Finds the best choice by trying them all."""

    method = "full search"

    def __init__(self, rewards: Rewards, numbers: Array | None = None) -> None:
        super().__init__(rewards, numbers)
        # The probabilities of the draws of the IID shocks, if those are the last axes of the rows.
        self._draws = np.ones(1)
        if self.layout.rows == self.program.layout.rows:
            self._draws = self.program.space.shocks.draw_probabilities

    @property
    def cost(self) -> float:
        tile_count = math.ceil(self.point_count / _TILE)
        for_a_choice = self.rewards.cost * self.point_count + _COST_OF_A_CHOICE * tile_count
        return for_a_choice * self.choice_count * self.row_count

    @property
    def has_shocks_as_rows(self) -> bool:
        """Whether its rows are the model's shocks and its points are the model's grid points."""
        whole = self.program.layout
        return self.layout.rows == whole.rows and self.layout.points == whole.points

    def search(self, keys: Keys, later: Later) -> Best:
        best = self._empty_result()
        self._run(keys, later, best.value, best.action)
        return best

    def mean_value(self, keys: Keys, later: Later) -> Array:
        """Return the best value, averaged over the IID shocks. It needs `has_shocks_as_rows`."""
        shocks = self.program.space.shocks
        if len(self._draws) == 1 or not self.program.dates:
            # Such a solve stores every state's action anyway, so spare it compiling another kernel.
            return shocks.mean_over_draws(self.search(keys, later).value)
        mean = np.zeros(shocks.post_states)
        self._run(keys, Later(later.value), mean, None)
        return mean

    def best_at(self, keys: Keys, later: Later, cells: Array) -> Array:
        """Return the number of the best action at some cells."""
        search_cells = _compile(self.rewards.source).search_cells
        cells = np.ascontiguousarray(cells, np.int64)
        actions = np.empty(len(cells), np.int32)
        inputs = (self.rewards.columns, keys, self.numbers, *later, self.point_count)

        def search_some(start: int, stop: int) -> None:
            search_cells(*inputs, cells[start:stop], actions[start:stop])

        cost = (1 + self.rewards.cost) * len(cells) * self.choice_count
        run_on_threads(search_some, len(cells), cost)
        return actions

    def _run(self, keys: Keys, later: Later, value: Array, action: Array | None) -> None:
        search_tiles = _compile(self.rewards.source).search_tiles
        inputs = (self.rewards.columns, keys, self.numbers, *later, self._draws, self.point_count)
        draw_count = len(self._draws)
        slot_count = min(self.choice_count, _MAX_SLOTS) if draw_count > 1 else 1
        # One thread takes all the draws of a tile if they are added up in one place.
        together = draw_count if action is None else 1

        def search_some(start: int, stop: int) -> None:
            slots = _Slots(
                value=np.empty((slot_count, _TILE)),
                action=np.empty((slot_count, _TILE), np.int64),
                origin=np.empty((slot_count, 2), np.int64),
            )
            leaders = _Leaders(np.empty((2, _TILE)), np.empty((2, _TILE), np.int64))
            search_tiles(start * together, stop * together, *inputs, value, action, slots, leaders)

        tile_count = self.row_count * math.ceil(self.point_count / _TILE)
        run_on_threads(search_some, tile_count // together, self.cost)


@inlined
def _gather(keys: Keys, start: int, shift: int, count: int, source: Array, out: Array) -> None:
    """Fill `out` from `source`, at the keys of a tile that begins at `start` in their table."""
    shifted = source[shift:]
    entries = keys.table.data[start:]
    if keys.table.step:
        for i in range(count):
            out[i] = shifted[entries[i]]
    else:
        same_everywhere = shifted[entries[0]]
        for i in range(count):
            out[i] = same_everywhere


class _Kernels(NamedTuple):
    search_tiles: Callable[..., None]
    search_cells: Callable[..., None]


@cache
def _compile(source: str) -> _Kernels:
    offsets = load(source, "offsets")
    reward = load(source, "reward")

    @variant(name_of(source))
    def search_tiles(
        start: int,
        stop: int,
        columns: Columns,
        keys: Keys,
        numbers: Array,
        later_value: Array,
        later_action: Array | None,
        draws: Array,
        point_count: int,
        value: Array,
        action: Array | None,
        slots: _Slots,
        leaders: _Leaders,
    ) -> None:
        """Search the tiles from start to stop, which are numbered by (group of rows, tile, draw).

        If `action` is None, add each value times its draw's probability to its group's `value`.
        """
        tiles_in_a_row = (point_count + _TILE - 1) // _TILE
        for tile in range(start, stop):
            group_and_tile, draw = divmod(tile, len(draws))
            group, tile_in_row = divmod(group_and_tile, tiles_in_a_row)
            row = unsigned(group * len(draws) + draw)
            first_point = tile_in_row * _TILE
            count = unsigned(min(_TILE, point_count - first_point))
            if draw == 0 or tile == start:
                for slot in range(len(slots.origin)):
                    slots.origin[slot, 0] = _EMPTY
            for i in range(count):
                leaders.value[0, i] = -np.inf
                leaders.action[0, i] = 0

            for j in range(len(numbers)):
                slot = min(j, len(slots.origin) - 1)
                future = slots.value[slot]
                later_number = slots.action[slot]
                keys_start = start_of(keys.table, row, unsigned(j)) + keys.table.step * first_point
                shift = shift_of(keys, row, unsigned(j))
                if slots.origin[slot, 0] != keys_start or slots.origin[slot, 1] != shift:
                    slots.origin[slot, 0] = keys_start
                    slots.origin[slot, 1] = shift
                    _gather(keys, keys_start, shift, count, later_value, future)
                    if later_action is not None:
                        _gather(keys, keys_start, shift, count, later_action, later_number)

                at = offsets(columns, row, unsigned(j))
                old_value = leaders.value[j % 2]
                old_action = leaders.action[j % 2]
                new_value = leaders.value[1 - j % 2]
                new_action = leaders.action[1 - j % 2]
                own_number = np.int64(numbers[j])
                for i in range(count):
                    score = reward(columns, at, unsigned(first_point) + i) + future[i]
                    leading_score = old_value[i]
                    wins = score > leading_score
                    if action is not None:
                        number = own_number
                        leading_number = old_action[i]
                        if later_action is not None:
                            # Here the numbers need not rise with j, so a tie must be settled.
                            number += later_number[i]
                            wins |= (score == leading_score) & (number < leading_number)
                        new_action[i] = number if wins else leading_number
                    new_value[i] = score if wins else leading_score

            best_value = leaders.value[len(numbers) % 2]
            best_action = leaders.action[len(numbers) % 2]
            if action is None:
                mean = value[group * point_count + first_point :]
                for i in range(count):
                    mean[i] += draws[draw] * best_value[i]
            else:
                first_cell = np.int64(row) * point_count + first_point
                tile_value = value[first_cell:]
                tile_action = action[first_cell:]
                for i in range(count):
                    tile_value[i] = best_value[i]
                    tile_action[i] = best_action[i]

    @variant(name_of(source))
    def search_cells(
        columns: Columns,
        keys: Keys,
        numbers: Array,
        later_value: Array,
        later_action: Array | None,
        point_count: int,
        cells: Array,
        actions: Array,
    ) -> None:
        row = 0
        for k, cell in enumerate(cells):
            row = row_of(cell, point_count, row)
            i = unsigned(cell - row * point_count)
            best_score = -np.inf
            best_number = np.int64(0)
            for j in range(unsigned(len(numbers))):
                key = key_of(keys, unsigned(row), j, i)
                score = reward(columns, offsets(columns, unsigned(row), j), i) + later_value[key]
                number = np.int64(numbers[j])
                if later_action is not None:
                    number += later_action[key]
                if score > best_score or (score == best_score and number < best_number):
                    best_score = score
                    best_number = number
            actions[k] = best_number

    return _Kernels(search_tiles, search_cells)

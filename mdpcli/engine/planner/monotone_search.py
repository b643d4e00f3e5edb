"""The step for a payoff with increasing differences, which takes a few scores for each cell.

Its choices are of two kinds. The *searched* actions go through the envelope search, in their order.
That is done once for each value of the *other* actions, and the best of those results is kept.

A choice's *gain* is the part of its score that is the same at every point: what `later` holds for
it, plus a *bonus*, which is the part of the reward that only the choice affects.

A later choice does best against an earlier one at the last point. If it loses even there, it is
*dominated*, and is dropped before the search. That saves time. It also keeps the search from being
misled at a point whose rewards are so large that rounding hides the differences in gain.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas.codegen import Columns, load, name_of
from mdpcli.engine.formulas.tabulation import Table, at_pairs, offsets_of, strides_of
from mdpcli.engine.operators.envelope import Stack, compile_envelope
from mdpcli.engine.planner.ordering import Order
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.step import Best, Keys, Later, Step
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned, variant
from mdpcli.engine.runtime.threads import run_on_threads

# A search takes about this many scores for each point and each choice.
_SCORES_FOR_AN_ENTRY = 2.5
# The rough time for a score, in nanoseconds, beside that of its reward.
_COST_OF_A_SCORE = 2.0


class _Sequences(NamedTuple):
    """An `Order` as a kernel reads it. See `_sequence_of`."""

    sequences: Array
    by_row: Array
    by_choice: Array  # it differs only with the other actions


class _Problem(NamedTuple):
    """All that the kernel needs, apart from the keys and `later`."""

    columns: Columns
    bonus: Table
    numbers: Array
    points: _Sequences
    choices: _Sequences


class _Scratch(NamedTuple):
    """One line's data, in the order of the search. The choices are those that were not dropped."""

    point_slots: Array  # S and C of `codegen.Code`
    choice_slots: Array
    gains: Array
    numbers: Array
    value: Array
    choice: Array
    stack: Stack


class MonotoneSearch(Step):
    """Finds the best choices by the envelope search.

    The choices of `rewards.layout` are the other actions, followed by the searched ones. `bonus` is
    an array on the mesh.
    """

    def __init__(self, rewards: Rewards, bonus: Array, points: Order, choices: Order) -> None:
        super().__init__(rewards)
        self.searched = choices.axes
        self.is_sorted = points.key is not None
        self._bonus = bonus
        self._searched_count = self.program.size(choices.axes)
        self._problem = _Problem(
            columns=rewards.columns,
            bonus=Table.of(self.program, self.layout, bonus),
            numbers=self.numbers,
            points=self._for_kernel(points),
            choices=self._for_kernel(choices),
        )
        self.method = "monotone search, verified from the reward's form"
        if self.is_sorted:
            self.method += ", sorted by cash and cost"
        if len(choices.axes) < len(self.layout.choices):
            self.method += ", for each value of the other actions"

    def _for_kernel(self, order: Order) -> _Sequences:
        program = self.program
        layout = self.layout

        def find_offsets() -> tuple[Array, Array]:
            strides = strides_of(program, order.other_axes)
            by_row = offsets_of(program, layout.rows, strides)
            return by_row, offsets_of(program, layout.choices, strides)

        name = ("offsets of an order", layout, order.other_axes)
        return _Sequences(order.sequence, *reused(program, name, (), find_offsets))

    @property
    def cost(self) -> float:
        line_count = self.row_count * self.choice_count // self._searched_count
        entries = line_count * (self.point_count + self._searched_count)
        return _SCORES_FOR_AN_ENTRY * entries * (_COST_OF_A_SCORE + self.rewards.cost)

    def search(self, keys: Keys, later: Later) -> Best:
        search_rows = _compile(self.rewards.source)
        best = self._empty_result()
        # An empty array stands for no actions here, so that one compiled kernel serves both cases.
        later_action = best.action[:0] if later.action is None else later.action
        point_count = self.point_count
        choice_count = self._searched_count

        def search_some(start: int, stop: int) -> None:
            scratch = _Scratch(
                point_slots=np.empty(point_count * self.rewards.point_width),
                choice_slots=np.empty(choice_count * self.rewards.choice_width),
                gains=np.empty(choice_count),
                numbers=np.empty(choice_count, np.int32),
                value=np.empty(point_count),
                choice=np.empty(point_count, np.int32),
                stack=Stack.for_choices(choice_count),
            )
            search_rows(
                start, stop, self._problem, keys, Best(later.value, later_action), best, scratch
            )

        run_on_threads(search_some, self.row_count, self.cost)
        return best

    def add_rewards(self, states: Array, actions: Array, total: Array) -> None:
        super().add_rewards(states, actions, total)
        if self._bonus.any():
            total += at_pairs(self.program, self._bonus, states, actions)


@inlined
def _sequence_of(order: _Sequences, row: int, choice: int) -> int:
    """Return which sequence serves one row, and the other actions' values in this choice."""
    return int(order.by_row[row] + order.by_choice[choice])


@inlined
def _has_lower_number(line: Any, m: int, earlier: int) -> bool:
    _, _, _, numbers = line
    return bool(numbers[m] < numbers[earlier])


@cache
def _compile(source: str) -> Callable[..., None]:
    name = name_of(source)
    offsets = load(source, "offsets")
    store_point = load(source, "store_point")
    store_choice = load(source, "store_choice")
    joint = load(source, "joint")

    @variant(name, inlined)
    def score(line: Any, k: int, m: int, _beta: float, gains: Array) -> float:
        columns, point_slots, choice_slots, _ = line
        return float(joint(columns, point_slots, choice_slots, k, m) + gains[m])

    envelope = compile_envelope(name, score, _has_lower_number)

    @variant(name)
    def search_rows(
        start: int,
        stop: int,
        problem: _Problem,
        keys: Keys,
        later: Best,
        best: Best,
        scratch: _Scratch,
    ) -> None:
        columns = problem.columns
        bonus = problem.bonus
        line = (columns, scratch.point_slots, scratch.choice_slots, scratch.numbers)
        point_count = len(scratch.value)
        last_point = unsigned(point_count - 1)
        for row in range(unsigned(start), unsigned(stop)):
            value = best.value[np.int64(row) * point_count :]
            action = best.action[np.int64(row) * point_count :]
            for i in range(point_count):
                value[i] = -np.inf
                action[i] = 0

            # Neither the keys nor the bonus vary by point, and their rows suit every choice.
            row_key = keys.by_row[row, 0]
            key_entries = keys.table.data[keys.table.by_row[row, 0] :]
            bonuses = bonus.data[bonus.by_row[row, 0] :]

            for first_choice in range(0, len(problem.numbers), len(scratch.gains)):
                points = problem.points.sequences[_sequence_of(problem.points, row, first_choice)]
                choices = problem.choices.sequences[
                    _sequence_of(problem.choices, row, first_choice)
                ]
                at = offsets(columns, row, unsigned(first_choice))
                for k in range(unsigned(point_count)):
                    store_point(columns, at, unsigned(points[k]), scratch.point_slots, k)

                # List the choices that are feasible and are not dominated.
                count = 0
                record_score = -np.inf  # the best so far at the last point
                record_gain = np.inf
                for searched in choices:
                    j = unsigned(first_choice + np.int64(searched))
                    key_entry = key_entries[unsigned(keys.table.by_choice[j])]
                    key = unsigned(row_key + keys.by_choice[j] + key_entry)
                    gain = later.value[key] + bonuses[unsigned(bonus.by_choice[j])]
                    m = unsigned(count)
                    store_choice(columns, offsets(columns, row, j), scratch.choice_slots, m)
                    scratch.gains[m] = gain
                    found = score(line, last_point, m, 1.0, scratch.gains)
                    if found > record_score or (found == record_score and gain >= record_gain):
                        record_score = found
                        record_gain = gain
                        scratch.numbers[m] = problem.numbers[j]
                        if len(later.action):
                            scratch.numbers[m] += later.action[key]
                        count += 1
                if record_score == -np.inf:
                    continue
                gains = scratch.gains[:count]
                envelope(line, 1.0, gains, scratch.value, scratch.choice, scratch.stack)

                # Keep the result wherever it beats that for the other actions' earlier values.
                for k in range(unsigned(point_count)):
                    point = points[k]
                    found = scratch.value[k]
                    if found >= value[point]:
                        number = scratch.numbers[unsigned(scratch.choice[k])]
                        if found > value[point] or number < action[point]:
                            value[point] = found
                            action[point] = number

    return search_rows

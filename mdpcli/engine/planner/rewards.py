"""A payoff in the form that kernels read: one table if it is small, and else compiled code.

A table takes no compiling, because all tables share one source. Compiled code takes little memory.
"""

from collections.abc import Callable, Collection
from functools import cache
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.cases import tabulate
from mdpcli.engine.formulas.codegen import TABLE_SOURCE, Code, Columns, load, name_of
from mdpcli.engine.formulas.program import DATE, Layout, Program, Scope
from mdpcli.engine.formulas.tabulation import PairIndex, Table, position_of, row_of
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.terms import Payoff
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import variant
from mdpcli.engine.runtime.threads import run_on_threads

# The rough times, in nanoseconds, to read a reward from a table, and to locate a pair.
_COST_OF_A_LOOKUP = 0.6
_COST_OF_LOCATING = 4.0


class _Locator(NamedTuple):
    """Finds the row, the choice and the point of a state-action pair of the model."""

    row: PairIndex
    choice: PairIndex
    point: PairIndex


class Rewards(NamedTuple):
    """A payoff on one date, in one layout. `codegen.Code` describes the source's functions."""

    program: Program
    layout: Layout
    source: str
    columns: Columns
    cost: float  # the rough time for one reward, in nanoseconds
    point_width: int = 1
    choice_width: int = 1

    @classmethod
    def of(
        cls,
        scope: Scope,
        layout: Layout,
        payoff: Payoff,
        max_table_entries: float,
        searched: Collection[str] = (),
    ) -> "Rewards":
        """Return a table, if its entries over all dates are few enough, and else compiled code."""
        program = scope.program
        axes = program.axes_of(*payoff.formulas)
        entries = program.size(axes.union(layout.points))
        if DATE in axes:
            entries *= program.dates
        if entries > max_table_entries:
            return cls.compiled(scope, layout, payoff, searched=searched)
        values = tabulate(scope, program.where(*payoff))
        return cls.from_table(program, layout, Table.of(program, layout, values, by_point=True))

    @classmethod
    def from_table(cls, program: Program, layout: Layout, table: Table) -> "Rewards":
        return cls(program, layout, TABLE_SOURCE, Columns.of(table), _COST_OF_A_LOOKUP)

    @classmethod
    def compiled(
        cls,
        scope: Scope,
        layout: Layout,
        payoff: Payoff,
        with_motion: bool = False,
        searched: Collection[str] = (),
    ) -> "Rewards":
        program = scope.program
        code = reused(
            program,
            key=("code", layout, with_motion, *searched),
            inputs=payoff.formulas,
            make=lambda: Code(program, layout, payoff.tests, payoff.reward, with_motion, searched),
        )
        columns = code.columns(scope)
        return cls(
            program, layout, code.source, columns, code.cost, code.point_width, code.choice_width
        )

    @property
    def is_table(self) -> bool:
        return self.source is TABLE_SOURCE

    def at_pairs(self, states: Array, actions: Array) -> Array:
        """Return the payoff at some state-action pairs of the model."""
        rewards = np.zeros(len(states))
        self.add_at_pairs(states, actions, rewards)
        return rewards

    def add_at_pairs(self, states: Array, actions: Array, total: Array) -> None:
        """Add the payoff at some state-action pairs of the model to `total`."""
        add_rewards = _compile(self.source)
        locator = _Locator(*[PairIndex.of(self.program, axes) for axes in self.layout])
        states = np.ascontiguousarray(states, np.int64)
        actions = np.ascontiguousarray(actions, np.int32)

        def add_some(start: int, stop: int) -> None:
            add_rewards(start, stop, self.columns, locator, states, actions, total)

        run_on_threads(add_some, len(total), (_COST_OF_LOCATING + self.cost) * len(total))


@cache
def _compile(source: str) -> Callable[..., None]:
    offsets = load(source, "offsets")
    reward = load(source, "reward")

    @variant(name_of(source))
    def add_rewards(
        start: int,
        stop: int,
        columns: Columns,
        locator: _Locator,
        states: Array,
        actions: Array,
        total: Array,
    ) -> None:
        grid_point_count = len(locator.row.by_point)
        shocks = 0
        for k in range(start, stop):
            shocks = row_of(states[k], grid_point_count, shocks)
            grid_point = states[k] - shocks * grid_point_count
            row = position_of(locator.row, shocks, grid_point, actions[k])
            j = position_of(locator.choice, shocks, grid_point, actions[k])
            i = position_of(locator.point, shocks, grid_point, actions[k])
            total[k] += reward(columns, offsets(columns, row, j), i)

    return add_rewards

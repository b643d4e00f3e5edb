"""What a custom model's formulas give under a policy: its series, and moves beyond its grids."""

from collections.abc import Callable
from typing import cast

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.interpolation import is_beyond
from mdpcli.engine.formulas.interpreter import flat
from mdpcli.engine.formulas.pairwise import FormulaOperator
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import Table, axes_in, size_of, table_of, tabulate
from mdpcli.engine.runtime import Array
from mdpcli.modelling.views import At, Weighted

_FEWEST_PAIRS_TO_TALLY = 10_000
_STATES_AT_ONCE = 2**16


def _shown(program: Program, node: Node, values: Array) -> Array:
    if not program.linker.labels_of(node):
        return values
    return np.asarray(np.array(list(program.linker.codes))[values.astype(int)])


def series(program: Program, at: At, date: int) -> dict[str, Array]:
    """The definitions, averaged over any noise that they use."""
    scope = Scope(program, date, program.places(at.indices, at.policy))
    return {
        name: _shown(program, node, scope.number(program.averaged(node)))
        for name, node in program.series.items()
    }


def tallied(
    program: Program, sign: int, pairs: tuple[Array, Array], mass: Array, date: int
) -> Weighted | None:
    """The reward and the definitions, with the mass gathered by their tables' entries; None where
    those are no fewer than the pairs. Across many IID draws, most pairs share an entry."""
    shocks, scope, tables = program.space.shocks, Scope(program, date), dict[str, Table]()
    if len(shocks.draws) == 1 or shocks.states < _FEWEST_PAIRS_TO_TALLY:
        return None
    for name, node in {"reward": program.reward, **program.series}.items():
        mean = program.averaged(node)
        table = program.kept.get((Table, mean)) or tabulate(
            scope, mean, min(budget.INTERPRETED, shocks.states / 4)
        )
        if table is None:
            return None
        if DATE not in program.axes_of(mean):
            program.kept[Table, mean] = table
        tables[name] = table
    found = {}
    for name, table in tables.items():
        values, weights = table.tally(shocks.points, *pairs, mass)
        found[name] = (
            (sign * values if name == "reward" else _shown(program, program.series[name], values)),
            weights,
        )
    return found


def _suspects(operator: FormulaOperator, date: int) -> Table | None:
    """Marks the feasible pairs that may move beyond a grid; None if there are none."""
    program = operator.program
    is_dated = DATE in program.axes_of(*program.motion, *program.feasible)
    if not is_dated and _suspects in program.kept:
        return cast(Table | None, program.kept[_suspects])
    dated = operator.at_date(date) if DATE in program.axes_of(*program.motion) else operator
    beyond = np.asarray(cast(FormulaOperator, dated).beyond)
    for test in program.feasible if beyond.any() else ():
        if size_of(program, program.axes_of(test) | axes_in(program, beyond)) <= budget.INTERPRETED:
            beyond = beyond & (np.abs(Scope(program, date).number(test)) > 0)
    program.kept[_suspects] = found = table_of(program, beyond) if beyond.any() else None
    return found


def _beyond(scope: Scope, grid: Array, roots: list[Node]) -> tuple[Array, Array]:
    """Given a move and survival: the places that can go beyond the grid, and where to."""
    try:
        draws = scope.draws(roots)
    except budget.TooLarge:
        hits, reached = [], list[float]()
        for (move, goes_on), chance in scope.jointly(roots):
            beyond = is_beyond(grid, move) & (goes_on.number > 0) & (chance > 0)
            hits.append(beyond.reshape(len(beyond), -1).any(axis=1))
            found = np.broadcast_to(move.number, beyond.shape)[beyond]
            reached += [found.min(), found.max()] if len(found) else []
        return np.concatenate(hits), np.array(reached)
    move, goes_on = draws.values
    beyond = flat(is_beyond(grid, move) & (goes_on.number > 0), (draws.size,))
    hit = draws.mean(beyond) if beyond.any() else np.zeros(())
    return hit, flat(move.number, beyond.shape)[beyond]


def overshoots(operator: FormulaOperator, date: int, policy: Callable[[], Array]) -> dict[str, str]:
    """A warning for each state that the policy sends beyond its grid."""
    program = operator.program
    if not (suspects := _suspects(operator, date)):
        return {}
    states = np.flatnonzero((actions := policy()) >= 0)
    states = states[suspects.data[suspects.cells(operator.shocks.points, states, actions[states])]]
    actions = actions[states]
    warnings, goes_on = {}, program.survival or program.linker.number(1)
    for axis, grid, move in zip(program.states, program.grids, program.moves, strict=True):
        count, reached = 0, list[float]()
        for first in range(0, len(states), _STATES_AT_ONCE):
            some = slice(first, first + _STATES_AT_ONCE)
            places = program.places(program.space.indices(states[some]), actions[some])
            hit, found = _beyond(Scope(program, date, places), grid, [move, goes_on])
            if len(found):
                count += int(np.count_nonzero(flat(hit, states[some].shape)))
                reached += [found.min(), found.max()]
        if count:
            warnings[axis.name] = (
                f"the optimal policy sends {axis.name} beyond its grid, as far as "
                f"{max(reached) if max(reached) > grid[-1] else min(reached):.4g}, from {count:,} "
                "states; it is put at the grid's end. Widen the grid, or bound it with `min` or "
                "`max` in `next`"
            )
    return warnings

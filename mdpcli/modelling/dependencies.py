"""What the variables and definitions of a `custom` model depend on, as statistics need to know."""

from collections.abc import Collection, Iterable

import numpy as np

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.runtime import Array


def is_exogenous(program: Program, formula: Node) -> bool:
    """Return whether no state and no action affects a formula."""
    return program.axes_of(formula).isdisjoint([*program.groups.actions, *program.groups.states])


def series_moved_by(program: Program, actions: Collection[str]) -> frozenset[str]:
    """Return the series that depend on some actions, directly or through the states they move."""
    if not actions:
        return frozenset()
    moved = set(actions)
    # A state may be moved through another, so each round can add one more.
    for _ in program.states:
        for state, move in zip(program.states, program.moves, strict=True):
            if not program.axes_of(move).isdisjoint(moved):
                moved.add(state.name)
    formulas = {"reward": program.reward, **program.series}
    series = {name for name, x in formulas.items() if not program.axes_of(x).isdisjoint(moved)}
    series.add("value")
    if len(program.action_axes) == 1:
        series.add("action")  # with several actions, this is only the number of their combination
    return frozenset(moved | series)


def arrays_by_state(program: Program, parameters: Iterable[str]) -> dict[str, Array]:
    """Return the parameters and definitions that vary with nothing but the states and the shocks.

    Each broadcasts to the shape of the model's axes.
    """
    space = program.space
    indices = dict(zip(space.names, np.indices(space.shape, sparse=True), strict=True))
    formulas = {name: program.linker.node("name", value=name) for name in parameters}
    formulas.update(program.series)
    return {
        name: Scope(program, 0, indices).number(formula)
        for name, formula in formulas.items()
        if program.axes_of(formula) <= indices.keys() and not program.linker.labels_of(formula)
    }

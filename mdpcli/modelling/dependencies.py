"""Which variables the formulas of a `custom` model depend on.

A `Program` holds the model's formulas, each of which is a `Node`. An *axis* is a state, a shock or
an action, and `program.axes_of(formula)` gives the names of the axes that a formula varies with,
along with any noise that it uses, and the date if it uses that. A *series* is a quantity that is
reported. `program.series` holds the formulas of those that the user defines under `define`.
"""

from collections.abc import Collection, Iterable

import numpy as np

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.runtime import Array


def is_exogenous(program: Program, formula: Node) -> bool:
    """Return whether no state and no action affects a formula."""
    if program.expectations.are_used_by(formula):  # later actions may affect it
        return False
    return program.axes_of(formula).isdisjoint([*program.layout.choices, *program.layout.points])


def series_moved_by(program: Program, actions: Collection[str]) -> frozenset[str]:
    """Return the series that depend on these actions, directly or through states' next values."""
    if not actions:
        return frozenset()
    moved = set(actions)  # these actions, and the states found so far to depend on them
    # A state may depend on an action through a chain of other states. No chain is longer than the
    # number of states, so that many rounds find them all.
    for _ in range(len(program.states)):
        for state, next_formula in zip(program.states, program.moves, strict=True):
            if not program.axes_of(next_formula).isdisjoint(moved):
                moved.add(state.name)
    formulas = {"reward": program.reward, **program.series}
    series = {
        name for name, formula in formulas.items() if not program.axes_of(formula).isdisjoint(moved)
    }
    series.add("value")
    # With several actions, the series `action` only numbers their combinations, so it is left out.
    if len(program.action_axes) == 1:
        series.add("action")
    return frozenset(moved | series)


def arrays_by_state(program: Program, parameters: Iterable[str]) -> dict[str, Array]:
    """Return the parameters and definitions that vary with nothing but the states and the shocks.

    Each array broadcasts to a shape with a dimension for each state and each shock. Definitions
    whose values are labels (words) are left out.
    """
    space = program.space
    indices = dict(zip(space.names, np.indices(space.shape, sparse=True), strict=True))
    formulas = {name: program.linker.node("name", value=name) for name in parameters}
    formulas.update(program.series)
    arrays = {}
    for name, formula in formulas.items():
        varies_by_state_alone = program.axes_of(formula) <= indices.keys()
        is_known = not program.expectations.are_used_by(formula)
        if varies_by_state_alone and is_known and not program.linker.labels_of(formula):
            # A `Scope` evaluates formulas at given indices. This one does not depend on the date.
            at_every_state = Scope(program, date=0, places=indices)
            arrays[name] = at_every_state.number(formula)
    return arrays

"""The actions of a `custom` model that apply only sometimes, as they have a condition `when`.

Where its condition is false, such a *conditional* action is held at its first point by one more
condition in `feasible`. That is all that the engine knows of it. Results leave it blank there.

A `Program` holds the model's formulas, each of which is a `Node`.
"""

from collections.abc import Sequence

import numpy as np

from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array


def applies_or_is_first_point(linker: Linker, action: Axis, when: Node) -> Node:
    """Return the formula `<when> or <action> == <its first point>`."""
    first = action.values[0]
    if action.is_numeric:
        first_point = linker.number(first)
    else:
        first_point = linker.node("label", value=linker.codes[str(first)])
    is_first_point = linker.node("==", linker.node("name", value=action.name), first_point)
    return linker.node("or", when, is_first_point)


def condition_holds(
    program: Program, when: Node, indices: Sequence[Array], actions: Array, date: int | Array
) -> Array:
    """Return whether a condition holds at some state-action pairs. NaN counts as false.

    `indices` has the pairs' indices along each axis, and `actions` the index of each pair's action.
    """
    places = program.places(indices, actions)
    places[DATE] = np.asarray(date)  # which takes the place of the scope's own date
    values = Scope(program, date=0, places=places).number(when)
    return np.asarray(np.abs(values) > 0)  # `!= 0` would be true for NaN

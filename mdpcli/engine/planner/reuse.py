"""Reusing a part of the plan from one date to the next."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar, cast

from mdpcli.engine.formulas.program import Program

T = TypeVar("T")


def reused(program: Program, key: Hashable, inputs: Sequence[object], make: Callable[[], T]) -> T:
    """Return `make()`, or its last result under this key if the `inputs` are the same objects."""
    if not program.dates:
        # Most results refer to the program. Keeping one would leave its arrays to the garbage
        # collector, and a sweep makes many programs before that runs.
        return make()
    if key in program.cache:
        last_inputs, result = program.cache[key]
        if list(map(id, inputs)) == list(map(id, last_inputs)):
            return cast(T, result)
    result = make()
    program.cache[key] = (inputs, result)
    return result

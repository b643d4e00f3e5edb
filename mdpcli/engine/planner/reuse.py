"""Reusing a part of the plan from one date to the next."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar, cast

from mdpcli.engine.formulas.program import Program

T = TypeVar("T")


def reused(program: Program, key: Hashable, inputs: Sequence[object], make: Callable[[], T]) -> T:
    """Return `make()`, or its last result under this key if the `inputs` are the same.

    `key` only names the result, and `inputs` are all that can make it differ from date to date.
    """
    if not program.dates:
        # Most results refer to the program. Keeping one would leave its arrays to the garbage
        # collector, and a sweep makes many programs before that runs.
        return make()
    if key in program.cache:
        last_inputs, result = program.cache[key]
        if len(inputs) == len(last_inputs) and all(map(_is_same, inputs, last_inputs)):
            return cast(T, result)
    result = make()
    program.cache[key] = (inputs, result)
    return result


def _is_same(first: object, second: object) -> bool:
    """Return whether these are equal whole numbers, or else the very same object."""
    if isinstance(first, int) and isinstance(second, int):
        return first == second
    return first is second

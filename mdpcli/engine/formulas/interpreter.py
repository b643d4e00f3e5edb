"""Formulas on NumPy arrays. By broadcasting, each part is worked out over only what it uses."""

from collections.abc import Callable, Container, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas.arithmetic import OPERATIONS, PLAIN, error_of
from mdpcli.engine.formulas.budget import Allowance
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.runtime import Array

EXACT = np.zeros(())


class Value(NamedTuple):
    number: Array
    error: Array = EXACT  # broadcasts to the number

    @classmethod
    def given(cls, number: Any) -> "Value":
        number = np.asarray(number, np.float64)
        return cls(number, error_of(number))

    @property
    def nbytes(self) -> int:
        return self.number.nbytes + self.error.nbytes

    def pick(self, shape: tuple[int, ...], places: Array) -> "Value":
        """At some flat places of this shape. What is one number stays one."""
        return Value(*(_picked(array, shape, places) for array in self))


def _picked(array: Array, shape: tuple[int, ...], places: Array) -> Array:
    if array.size == 1:
        return array.reshape(())
    return np.asarray(broadcast_flat(array, shape)[places])


def joint_shape(*arrays: Array) -> tuple[int, ...]:
    sizes = zip_longest(*(array.shape[::-1] for array in arrays), fillvalue=1)
    return tuple(max(size) if min(size) else 0 for size in sizes)[::-1]


def broadcast_flat(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast to a shape, in one dimension."""
    if array.shape != shape:
        array, given = np.empty(shape, array.dtype), array
        array[...] = given
    return array.ravel()


def compute(
    roots: Sequence[Node],
    found: dict[Node, Value],
    other: Callable[[Node, list[Value]], Value],
    careful: Container[Node] | None = None,
) -> list[Value]:
    """Adds to what is `found` already. `other` gives what is neither a number nor an operation.
    Only the `careful` nodes need their errors; None means all."""
    stack = list(roots)
    allowance = Allowance("tabulating the formulas", "use smaller grids", "model")
    with np.errstate(all="ignore"):
        while stack:
            node = stack[-1]
            if node in found:
                stack.pop()
                continue
            op, args = node.op, () if node.op == "mean" else node.args
            if op == "if":  # a branch that is nowhere taken is not worked out
                test = found.get(args[0])
                if test is None or test.number.size == 1:
                    needed = args[0 if test is None else 1 if abs(test.number.item()) > 0 else 2]
                    if test is not None and needed in found:
                        found[node] = found[needed]
                    else:
                        stack.append(needed)
                    continue
            if missing := [arg for arg in args if arg not in found]:
                stack += missing
                continue
            values = [found[arg] for arg in args]
            if op in ("number", "label"):
                found[node] = Value.given(node.value)
            elif op not in OPERATIONS:
                found[node] = other(node, values)
            elif op in PLAIN and careful is not None and node not in careful:
                found[node] = Value(np.asarray(PLAIN[op](*[value.number for value in values])))
            else:
                number, error = OPERATIONS[op](*[array for value in values for array in value])
                found[node] = Value(np.asarray(number), np.asarray(error))
            allowance.take(found[node].nbytes)
    return [found[root] for root in roots]


def evaluate(roots: Sequence[Node], values: Mapping[str, Any]) -> list[Array]:
    """Given the value of each name."""
    found = compute(roots, {}, lambda node, _: Value.given(values[node.value]))
    return [value.number for value in found]

"""Evaluate formulas on NumPy arrays.

The arrays broadcast, so each subexpression is computed over only the axes that it depends on.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas.arithmetic import OPERATIONS, PLAIN, error_of
from mdpcli.engine.formulas.budget import Allowance
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.runtime import Array

_NO_ERROR = np.zeros(())


class Value(NamedTuple):
    """An array of numbers, with a bound on the rounding error of each."""

    number: Array
    error: Array = _NO_ERROR  # broadcasts to the shape of `number`

    @classmethod
    def given(cls, number: Any) -> "Value":
        """Make a value from numbers that were typed, or worked out in a step or two."""
        number = np.asarray(number, np.float64)
        return cls(number, error_of(number))

    @property
    def nbytes(self) -> int:
        """The memory that the two arrays take."""
        return self.number.nbytes + self.error.nbytes

    def pick(self, shape: tuple[int, ...], places: Array) -> "Value":
        """Broadcast to `shape`, and return the entries at the flat indices `places`.

        The result has the shape of `places`, except that a single number stays a scalar.
        """
        return Value(_pick(self.number, shape, places), _pick(self.error, shape, places))


def _pick(array: Array, shape: tuple[int, ...], places: Array) -> Array:
    if array.size == 1:
        return array.reshape(())
    if array.shape != shape and places.size * len(shape) < math.prod(shape):
        # The places are few, so finding their indices is quicker than broadcasting the array.
        return np.asarray(np.broadcast_to(array, shape)[np.unravel_index(places, shape)])
    return np.asarray(broadcast_flat(array, shape).take(places))


def joint_shape(*arrays: Array) -> tuple[int, ...]:
    """Return the shape to which these arrays broadcast, without checking that they do."""
    # Broadcasting lines the shapes up by their last axes.
    reversed_shapes = [reversed(array.shape) for array in arrays]
    reversed_joint_shape = []
    for lengths in zip_longest(*reversed_shapes, fillvalue=1):
        if 0 in lengths:
            reversed_joint_shape.append(0)
        else:
            reversed_joint_shape.append(max(lengths))
    return tuple(reversed(reversed_joint_shape))


def broadcast_flat(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast an array to a shape, and flatten it. The result may share the array's memory."""
    if array.shape == shape:
        return array.ravel()
    filled = np.empty(shape, array.dtype)
    filled[...] = array
    return filled.ravel()


def evaluate(roots: Sequence[Node], values: Mapping[str, Any]) -> list[Array]:
    """Return the numbers that some formulas give, from a number or an array for each name."""

    def value_of_name(node: Node, _: list[Value]) -> Value:
        return Value.given(values[node.value])

    return [value.number for value in compute(roots, found={}, other=value_of_name)]


def compute(
    roots: Sequence[Node],
    found: dict[Node, Value],
    other: Callable[[Node, list[Value]], Value],
    careful: Container[Node] | None = None,
) -> list[Value]:
    """Return the value of each formula in `roots`.

    `found` holds the values that are known already, and gains every value that is computed.
    `other(node, values of its arguments)` computes any node that is neither a constant nor one of
    `OPERATIONS`, such as a name. `careful` holds the nodes whose rounding errors are needed, and
    None means all of them.
    """
    allowance = Allowance("tabulating the formulas", "use smaller grids", "model")
    # Linked formulas can be too deep for recursion. A node stays on this stack until it is found.
    stack = list(roots)
    with np.errstate(all="ignore"):
        while stack:
            node = stack[-1]
            if node in found:
                stack.pop()
                continue

            if node.op == "if":
                # Compute the test first, so as to skip a branch that is never taken.
                test, if_true, if_false = node.args
                if test not in found:
                    stack.append(test)
                    continue
                if found[test].number.size == 1:
                    branch = if_true if abs(found[test].number.item()) > 0 else if_false
                    if branch in found:
                        found[node] = found[branch]
                    else:
                        stack.append(branch)
                    continue

            # The argument of a mean has no one value here. `other` computes it for each outcome.
            args = () if node.op == "mean" else node.args
            missing = [arg for arg in args if arg not in found]
            if missing:
                stack += missing
                continue

            value = _apply(node, [found[arg] for arg in args], other, careful)
            found[node] = value
            allowance.take(value.nbytes)
    return [found[root] for root in roots]


def _apply(
    node: Node,
    arguments: list[Value],
    other: Callable[[Node, list[Value]], Value],
    careful: Container[Node] | None,
) -> Value:
    """Return the value of one node, given those of its arguments. See `compute` for the rest."""
    op = node.op
    if op in ("number", "label"):
        return Value.given(node.value)
    if op not in OPERATIONS:
        return other(node, arguments)

    needs_error = careful is None or node in careful
    if op in PLAIN and not needs_error:
        numbers = [argument.number for argument in arguments]
        return Value(np.asarray(PLAIN[op](*numbers)))

    numbers_and_errors: list[Array] = []
    for argument in arguments:
        numbers_and_errors += (argument.number, argument.error)
    number, error = OPERATIONS[op](*numbers_and_errors)
    return Value(np.asarray(number), np.asarray(error))

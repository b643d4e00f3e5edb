"""Derivatives that stay of use at an edge of a formula's domain.

At zero a root is infinitely steep, so the chain rule gives NaN for `sqrt(wage*hours)` at a wage of
zero. For `sqrt(labor*capital)` at the origin it can give no gain from either, although more of both
is better. So the searches differentiate a formula in which each such zero is *lifted* to a tiny
positive number. Its gradient is that of a point just inside the domain.
"""

from collections.abc import Collection

import numpy as np

from mdpcli.engine.formulas.derivatives import Derivative
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.runtime import EPSILON
from mdpcli.engine.runtime.jit import inlined

# The operation `lift(base, exponent)`, which only a compiled objective can compute.
LIFT = "lift"
# Even a tenth root of this is negligible, and its cube is still above zero.
_TINY = 1e-100
# `lift` is told this exponent for a logarithm too, since neither has a value below zero.
_ROOT = 0.5


@inlined
def lift(base: float, exponent: float) -> float:
    """Return the base, or a tiny number if it is zero. A root's base may be less, by rounding."""
    if not base <= 0:
        return base
    is_whole = abs(exponent - np.rint(exponent)) <= 4 * EPSILON * abs(exponent)
    return base if base < 0 and is_whole else _TINY


def with_zeros_lifted(linker: Linker, root: Node, variables: Collection[str]) -> Node:
    """Return a formula in which no varying base, divisor or factor of another is ever zero."""
    rebuilt: dict[Node, Node] = {}
    for node in in_order(root):
        varies = [not arg.uses.isdisjoint(variables) for arg in node.args]
        if not any(varies):
            rebuilt[node] = node
            continue
        args = [rebuilt[arg] for arg in node.args]
        if node.op in ("log", "sqrt", "crra") and varies[0]:
            args[0] = lifted_argument(linker, args[0])
        elif node.op == "^" and varies[0] and not _is_counting_number(node.args[1]):
            args[0] = linker.node(LIFT, *args)
        elif node.op == "/" and varies[1]:
            args[1] = linker.node(LIFT, args[1], linker.number(1))
        elif node.op == "*" and all(varies):
            args = [linker.node(LIFT, arg, linker.number(1)) for arg in args]
        rebuilt[node] = linker.node(node.op, *args, value=node.value)
    return rebuilt[root]


def lifted_argument(linker: Linker, argument: Node) -> Node:
    """Return the formula for the argument of a root or a logarithm, kept above zero."""
    return linker.node(LIFT, argument, linker.number(_ROOT))


def _is_counting_number(node: Node) -> bool:
    return node.op == "number" and node.value >= 1 and node.value.is_integer()


class FirstDerivative(Derivative):
    def _differentiate(self, node: Node) -> Node:
        if node.op == LIFT:
            return self._derivatives[node.args[0]]
        return super()._differentiate(node)


class SecondDerivative(Derivative):
    """It is NaN where a zero was lifted. The curvature there would mislead a Newton step."""

    def __init__(self, linker: Linker, name: str) -> None:
        super().__init__(linker, name, reuses_powers=True)

    def _differentiate(self, node: Node) -> Node:
        if node.op != LIFT:
            return super()._differentiate(node)
        make = self._linker.node
        base = node.args[0]
        slope = self._derivatives[base]
        if slope is self._zero:
            return slope
        leaves_the_edge = make("and", make("<", base, node), slope)
        return make("if", leaves_the_edge, self._linker.number(np.nan), slope)

"""Finding whether a formula is a straight line in one variable, perhaps between two limits.

A next state such as `min(saving*(R + stocks*excess)/growth + income, 60)` is one in `saving`:

    min(max(slope*variable + offset, low), high)

The slope, the offset and the limits may use anything but the variable's axis, including noise. The
variable may use nothing else but the date. It need not be the axis itself, so `k^alpha` can be one.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import DATE, Program


class LinearForm(NamedTuple):
    variable: Node
    slope: Node
    offset: Node
    low: Node
    high: Node


class _Line(NamedTuple):
    slope: Node
    offset: Node


def linear_form(program: Program, formula: Node, axis: str) -> LinearForm | None:
    """Return the form of a formula that varies with this axis, or None if it has no such form."""

    def varies(node: Node) -> bool:
        return axis in program.axes_of(node)

    limits = []  # from the outermost inward, each as ("min" or "max", the limit)
    while formula.op in ("min", "max") and not all(map(varies, formula.args)):
        limit, inside = sorted(formula.args, key=varies)
        limits.append((formula.op, limit))
        formula = inside
    low = program.linker.number(-np.inf)
    high = program.linker.number(np.inf)
    for op, limit in reversed(limits):
        low = Node(op, (low, limit))
        high = Node(op, (high, limit))

    zero = Node("number", value=0.0)  # not the linker's, so that no zero of the user's is this one
    one = program.linker.number(1)
    leaves = {node for node in in_order(formula) if not _keeps_lines(program, node, axis)}
    variables = [
        node for node in in_order(formula, leaves=leaves) if node in leaves and varies(node)
    ]
    if len(variables) != 1 or not program.axes_of(*variables) <= {axis, DATE}:
        return None

    lines: dict[Node, _Line] = {}
    for node in in_order(formula, leaves=leaves):
        if node in leaves:
            lines[node] = _Line(one, zero) if varies(node) else _Line(zero, node)
            continue
        slopes: list[Node] = []
        offsets: list[Node] = []
        for position, arg in enumerate(node.args):
            # A factor, a divisor or a test applies to the slope and to the offset alike.
            is_test = node.op == "if" and position == 0
            is_shared = is_test or (node.op in ("*", "/") and not varies(arg))
            slopes.append(arg if is_shared else lines[arg].slope)
            offsets.append(arg if is_shared else lines[arg].offset)
        lines[node] = _Line(_applied(node.op, slopes, zero), _applied(node.op, offsets, zero))

    form = LinearForm(variables[0], *lines[formula], low, high)
    program.careful.update(in_order(*form))
    return form


def _applied(op: str, args: list[Node], zero: Node) -> Node:
    """Return the node for an operation, which is left out if a zero settles it.

    A factor that is not finite is not lost so, since it also applies to the other part of its line.
    """
    if op in ("*", "/", "negate") and args[0] is zero:
        return zero
    if op == "*" and args[1] is zero:
        return zero
    if op in ("+", "-") and args[1] is zero:
        return args[0]
    if op == "+" and args[0] is zero:
        return args[1]
    return Node(op, tuple(args))


def _keeps_lines(program: Program, node: Node, axis: str) -> bool:
    """Return whether a node varies with the axis, and is a line in it if its arguments are."""
    varies = [axis in program.axes_of(arg) for arg in node.args]
    if not any(varies):
        return False
    if node.op == "*":
        return not all(varies)
    if node.op == "/":
        return not varies[1]
    if node.op == "if":
        return not varies[0]
    return node.op in ("+", "-", "negate")

"""Finding where a formula jumps as one variable rises. A derivative does not show a jump."""

from collections.abc import Collection, Sequence

import numpy as np

from mdpcli.engine.formulas.derivatives import Derivative, substituted
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.formulas.tabulation import table_node
from mdpcli.engine.planner.continuous.closed_form import at_zero
from mdpcli.engine.planner.continuous.constraints import is_linear
from mdpcli.engine.runtime import Array

# A formula is compared at this share of the grid's width on each side of a threshold. It jumps if
# it differs by more than this share of its size, which allows for any ordinary slope.
_DISTANCE = 1e-12
_LEAST_JUMP = 1e-6


def part_that_jumps(
    scope: Scope, formulas: Sequence[Node], name: str, grid: Array, others: Collection[str]
) -> Node | None:
    """Return a part of some formulas that may jump as the variable `name` moves along its grid.

    Only the parts that hold none of the `others` are looked at.
    """
    parts = {
        node for node in in_order(*formulas) if name in node.uses and node.uses.isdisjoint(others)
    }
    for part in in_order(*formulas, leaves=parts):
        if part not in parts:
            continue
        for node in in_order(part):
            if name not in node.uses:
                continue
            if node.op in ("==", "%", "floor", "ceil", "round"):
                return node
            if node.op in ("<", "<=") and _jumps_at(scope, part, node, name, grid):
                return node
    return None


def _jumps_at(scope: Scope, part: Node, test: Node, name: str, grid: Array) -> bool:
    """Return whether a part jumps where a test in it turns. `r*a if a > 0 else 0` does not."""
    program = scope.program
    linker = program.linker
    gap = linker.node("-", *test.args)
    if not is_linear(gap, [name]):
        return True
    distance = _DISTANCE * np.ptp(grid)
    with np.errstate(all="ignore"):
        slope = scope.number(Derivative(linker, name)(gap))
        threshold = -scope.number(at_zero(linker, gap, [name])) / slope
        sides = []
        for amount in (threshold - distance, threshold + distance):
            replacement = {linker.node("name", value=name): table_node(program, amount)}
            sides.append(scope.number(substituted(linker, part, replacement)))
        jumps = np.abs(sides[1] - sides[0]) > _LEAST_JUMP * (1 + np.abs(sides[0]))
    return bool((jumps & (grid[0] <= threshold) & (threshold <= grid[-1])).any())

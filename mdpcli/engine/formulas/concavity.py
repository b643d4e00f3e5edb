"""Proving from a reward's form that it is concave in an action's value, wherever it is feasible.

It adds to the proof in `monotonicity`, which has shown that the reward is nowhere NaN or +inf.
"""

import numpy as np

from mdpcli.engine.formulas.monotonicity import (
    CONCAVE,
    CONVEX,
    LINEAR,
    Proof,
    Shape,
    agreed,
    require,
)
from mdpcli.engine.formulas.parser import Node


class Concavity(Proof):
    def restrict(self, test: Node) -> None:
        """The choices that a test allows must be an interval."""
        if test.op == "and":
            for part in test.args:
                self.restrict(part)
        elif self._varies(test):
            require(test.op in ("<", "<="))
            low, high = map(self._curvature, test.args)
            require(low >= 0 >= high)
            self._tests.append(test)

    def prove(self, node: Node, sign: int = 1, is_scaled: bool = False) -> None:
        require(sign * self._curvature(node) <= 0)

    def _varies(self, node: Node) -> bool:
        return self._choice in self._program.axes_of(node)

    def _curvature(self, node: Node) -> int:
        if not self._varies(node):
            return LINEAR
        if node not in self._shapes:  # a definition may be used many times over
            self._shapes[node] = Shape(0, 0, curvature=self._find_curvature(node))
        return self._shapes[node].curvature

    def _find_curvature(self, node: Node) -> int:
        op, args = node.op, node.args
        if op == "name":
            require(node.value == self._choice)
            return LINEAR
        if op in ("+", "-", "negate"):
            signs = {"+": (1, 1), "-": (1, -1)}.get(op, (-1,))
            first, *rest = (s * self._curvature(part) for s, part in zip(signs, args, strict=True))
            return agreed(first, sum(rest))
        if op in ("*", "/"):
            part, factor = args if self._varies(args[0]) else args[::-1]
            require(not self._varies(factor) and (op == "*" or part is args[0]))
            curvature = self._curvature(part)
            return curvature and curvature * self._sign(self._finite(factor))
        if op == "if":
            require(not self._varies(args[0]))
            return agreed(*map(self._curvature, args[1:]))
        if op in ("min", "max"):
            own = CONCAVE if op == "min" else CONVEX
            return agreed(own, agreed(*map(self._curvature, args)))
        require(op in ("abs", "exp", "log", "sqrt", "crra", "^"))
        require(not any(map(self._varies, args[1:])))
        slope, own = self._outer(node)
        require(self._curvature(args[0]) in (LINEAR, slope * own))
        return own

    def _outer(self, node: Node) -> tuple[int, int]:
        """A function's slope, which is 0 if that changes sign, and its curvature."""
        op, args = node.op, node.args
        if op in ("abs", "exp"):
            return int(op == "exp"), CONVEX
        if op == "crra":
            require(self._finite(args[1]).min() >= 0)
            return 1, CONCAVE
        power = self._finite(args[1]) if op == "^" else np.array(0.5)
        if (power == 2).all():
            return 0, CONVEX
        require(self._is_positive(args[0], power.min() < 0))
        return self._sign(power) or 1, self._sign(power * (power - 1)) or CONCAVE

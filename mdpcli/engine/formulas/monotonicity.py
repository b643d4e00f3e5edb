"""Proving increasing differences from a reward's form.

A budget is a sum of a part in the state and a part in the choice. If one part rises and the other
falls, a concave function of the budget has increasing differences. Parts that do not hold both the
state and the choice are small, so their signs and slopes are simply looked up. The proof holds for
each value of everything else, and shows too that the reward is nowhere NaN or +inf.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.runtime import Array

_FEWEST_CHOICES = 8  # below this, trying them all is as quick
CONCAVE, LINEAR, CONVEX = -1, 0, 1


class _Unproved(Exception):
    pass


def require(holds: object) -> None:
    if not holds:
        raise _Unproved


def agreed(first: int, second: int) -> int:
    """The sign of a sum."""
    require(first * second >= 0)
    return first or second


class Shape(NamedTuple):
    """A function of one budget."""

    in_state: int  # the signs of the budget's slopes
    in_choice: int
    slope: int | None = 1  # the function's own; None if it changes sign
    curvature: int = LINEAR
    is_finite: bool = True  # False if it is -inf at low budgets

    def times(self, sign: int) -> "Shape":
        require(self.is_finite)
        if self.curvature == LINEAR:
            return Shape(sign * self.in_state, sign * self.in_choice)
        return self._replace(
            slope=self.slope and sign * self.slope, curvature=sign * self.curvature
        )

    def inside(self, slope: int | None, curvature: int) -> "Shape":
        """As the argument of a function with this slope and curvature."""
        is_kept = self.curvature == LINEAR or (slope and slope * self.curvature == curvature)
        require(is_kept and self.is_finite)
        return self._replace(slope=slope and self.slope and slope * self.slope, curvature=curvature)

    @property
    def allows_low_choices(self) -> bool:
        """Whether it is above a given level for more choices as the state rises: the lowest."""
        return bool(self.slope and self.slope * self.in_state >= 0 >= self.slope * self.in_choice)


class Proof:
    def __init__(self, scope: Scope, state: str, choice: str) -> None:
        self._scope, self._program = scope, scope.program
        self._state, self._choice, self.feasible = state, choice, scope.program.feasible
        self._tests: list[Node] = []  # that hold wherever the reward is used
        self._shapes: dict[Node, Shape] = {}
        self._proved: set[tuple[Node, int]] = set()

    def _holds(self, node: Node) -> int:
        """How many of the state and the choice."""
        return len(self._program.axes_of(node) & {self._state, self._choice})

    def _values(self, node: Node) -> Array:
        require(self._program.size(self._program.axes_of(node)) <= budget.MAX_INTERPRETED_ENTRIES)
        return self._scope.number(node)

    def _finite(self, node: Node) -> Array:
        require(np.isfinite(values := self._values(node)).all())
        return values

    def _sign(self, values: Array) -> int:
        return agreed(int((values > 0).any()), -int((values < 0).any()))

    def _slope(self, values: Array, name: str) -> int:
        place = -self._program.mesh[name].ndim
        if values.ndim < -place or values.shape[place] == 1:
            return 0
        return self._sign(np.diff(values, axis=place))

    def _is_positive(self, node: Node, strictly: bool) -> bool:
        if self._holds(node) < 2:
            least = self._finite(node).min()
            return bool(least > 0 if strictly else least >= 0)
        for test in self._tests:
            low, high = test.args
            if node.op == "-" and node.args == (high, low) and (test.op == "<" or not strictly):
                return True
            if high is node and not self._holds(low):
                return self._is_positive(low, strictly and test.op != "<")
        factors = node.args[:1] if node.op in ("^", "sqrt") else node.args * (node.op in "*/")
        return bool(factors) and all(self._is_positive(part, strictly) for part in factors)

    def _scaling(self, node: Node) -> tuple[Node, Array]:
        """The part of a product or a ratio that holds both, and what it is multiplied by."""
        part, factor = node.args if self._holds(node.args[0]) == 2 else node.args[::-1]
        require(not self._holds(factor) and (node.op == "*" or part is node.args[0]))
        values = self._finite(factor)
        require(node.op == "*" or values.all())
        return part, values

    def _shape(self, node: Node) -> Shape:
        if node not in self._shapes:
            self._shapes[node] = self._find_shape(node)
        return self._shapes[node]

    def _find_shape(self, node: Node) -> Shape:
        op, args = node.op, node.args
        if op in ("+", "-"):
            with suppress(_Unproved):  # the terms are smaller than their sum, so try them first
                first, second = self._shape(args[0]), self._shape(args[1])
                return self._sum(first, second if op == "+" else second.times(-1))
        if self._holds(node) < 2:
            values = self._finite(node)
            return Shape(self._slope(values, self._state), self._slope(values, self._choice))
        if op == "negate":
            return self._shape(args[0]).times(-1)
        if op in ("*", "/"):
            part, factor = self._scaling(node)
            shape = self._shape(part)
            return shape if factor.min() > 0 else shape.times(self._sign(factor))
        if op in ("min", "max"):
            part, limit = sorted(args, key=self._holds, reverse=True)
            require(not self._holds(limit) and not np.isnan(self._values(limit)).any())
            return self._shape(part).inside(1, CONCAVE if op == "min" else CONVEX)
        require(
            op in ("abs", "exp", "log", "sqrt", "crra", "^") and not any(map(self._holds, args[1:]))
        )
        inner = self._shape(args[0])
        if op == "exp":  # an overflow would rule out the lowest choices, at the highest states
            corner = {self._state: self._program.sizes[self._state] - 1, self._choice: 0}
            scope = Scope(self._program, self._scope.date, self._program.mesh | corner)
            require(not np.isinf(scope.number(node)).any())
        if op in ("abs", "exp"):
            return inner.inside(1 if op == "exp" else None, CONVEX)
        if op == "crra":
            require(inner.allows_low_choices and self._finite(args[1]).min() >= 0)
            return inner.inside(1, CONCAVE)._replace(is_finite=False)
        power = self._finite(args[1]) if op == "^" else np.array(0.5)
        if (power == 2).all():
            return inner.inside(None, CONVEX)
        require(self._is_positive(args[0], op == "log" or power.min() < 0))
        return inner.inside(self._sign(power) or 1, self._sign(power * (power - 1)) or CONCAVE)

    def _sum(self, first: Shape, second: Shape) -> Shape:
        for bent, other in ((first, second), (second, first)):
            if bent.curvature != LINEAR:
                require(other.curvature == LINEAR and not other.in_state and not other.in_choice)
                return bent
        slopes = (
            agreed(first.in_state, second.in_state),
            agreed(first.in_choice, second.in_choice),
        )
        return Shape(*slopes)

    def restrict(self, test: Node) -> None:
        """A test must allow the lowest choices, and more of them as the state rises."""
        if test.op == "and":
            for part in test.args:
                self.restrict(part)
        elif self._holds(test) == 2:
            require(test.op in ("<", "<="))
            low, high = map(self._shape, test.args)
            require(self._sum(high, low.times(-1)).allows_low_choices)
            self._tests.append(test)
        elif self._state in self._program.axes_of(test):
            require(self._slope(1 * (np.abs(self._values(test)) > 0), self._state) >= 0)

    def prove(self, node: Node, sign: int = 1, is_scaled: bool = False) -> None:
        """That `sign * node` has increasing differences. Unless it `is_scaled`, by a factor that
        may be zero, it may be -inf where that leaves the order of the states alone."""
        if (node, 2 * sign + is_scaled) in self._proved:
            return
        self._proved.add((node, 2 * sign + is_scaled))
        op, args = node.op, node.args
        if self._holds(node) < 2:
            is_free = not is_scaled and self._state not in self._program.axes_of(node)
            require((sign * (self._values if is_free else self._finite)(node) < np.inf).all())
        elif op in ("+", "-", "negate"):
            for part, own in zip(args, {"+": (1, 1), "-": (1, -1)}.get(op, (-1,)), strict=True):
                self.prove(part, sign * own, is_scaled)
        elif op == "if" and not self._holds(args[0]):
            holds = np.abs(self._values(args[0])) > 0
            for branch in (args[1],) * bool(holds.any()) + (args[2],) * (not holds.all()):
                self.prove(branch, sign, is_scaled)
        elif op == "*" and self._holds(args[0]) == self._holds(args[1]) == 1:
            first, second = map(self._shape, args)
            require(
                sign * (first.in_state * second.in_choice + first.in_choice * second.in_state) >= 0
            )
        elif op in ("*", "/"):
            part, factor = self._scaling(node)
            self.prove(part, sign * (self._sign(factor) or 1), is_scaled or not factor.all())
        else:
            shape = self._shape(node)
            require(shape.is_finite or (sign > 0 and not is_scaled))
            require(sign * shape.curvature * shape.in_state * shape.in_choice >= 0)


def is_proved(proof: Proof, reward: Node) -> bool:
    tests = list(proof.feasible)
    while (
        reward.op == "if"
        and reward.args[2].op == "negate"
        and reward.args[2].args[0].value == np.inf
    ):
        tests.append(reward.args[0])
        reward = reward.args[1]
    try:
        for test in tests:
            proof.restrict(test)
        proof.prove(reward)
    except (_Unproved, RecursionError):
        return False
    return True


def proved_pair(scope: Scope, reward: Node) -> tuple[str, str] | None:
    """A state and an action whose best value rises with it, whatever the continuation value and
    the other actions. No move may depend on that state."""
    program, (_, actions, states) = scope.program, scope.program.groups
    moving = program.axes_of(*program.motion)
    for choice in sorted(actions, key=lambda name: (name not in moving, -program.sizes[name])):
        for state in sorted(set(states) - moving, key=lambda name: (-program.sizes[name], name)):
            is_large = min(program.sizes[choice], program.sizes[state]) >= _FEWEST_CHOICES
            if is_large and is_proved(Proof(scope, state, choice), reward):
                return state, choice
    return None

"""Proving from a reward's form that it has increasing differences, so monotone search is exact.

The points and the choices each come in an `Order`. A reward has *increasing differences* if the
gain from a later choice never falls from one point to the next. The best choice then rises with the
point, whatever the future is worth.

A *budget* is a sum of a part in the points and a part in the choices. If one part rises and the
other falls, a concave function of the budget has increasing differences. A sum of rewards that have
them has them too. The proof follows the formula's tree with such rules. A part that is not *joint*,
which means that it does not vary with both groups, is small, so its signs and slopes are simply
looked up.

A proof holds for each value of all the other axes. It also shows that the reward is nowhere NaN or
+inf. Signs, slopes and curvatures are all written as -1, 0 or 1.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.planner.ordering import Order
from mdpcli.engine.planner.terms import Payoff
from mdpcli.engine.runtime import EPSILON, Array

CONCAVE = -1
LINEAR = 0
CONVEX = 1

# If a sum has more entries than this, its terms are looked up first, since they have fewer.
_LARGE_SUM = 10_000

# The sign with which each argument enters a sum.
SIGNS_IN_A_SUM = {"+": (1, 1), "-": (1, -1), "negate": (-1,)}


class Unproved(Exception):
    """No rule applies. `obstacle` is the smallest joint part of the formula that is to blame."""

    def __init__(self, obstacle: Node | None = None) -> None:
        super().__init__()
        self.obstacle = obstacle


def require(holds: object) -> None:
    if not holds:
        raise Unproved


def sign_of_sum(first: int, second: int) -> int:
    """Return the sign of a sum of two terms with these signs, which must not be opposite."""
    require(first * second >= 0)
    return first or second


def sign_of(values: Array) -> int:
    """Return the sign of some values, which must not include both a positive and a negative one."""
    return sign_of_sum(int((values > 0).any()), -int((values < 0).any()))


def _is_zero(node: Node) -> bool:
    return node.op == "number" and node.value == 0


class Function(NamedTuple):
    """What is known of a function of one argument."""

    slope: int | None  # None if it changes sign
    curvature: int


class Facts:
    """What can be looked up about the parts of a payoff, on one date."""

    def __init__(self, scope: Scope, points: Order, choices: Order) -> None:
        self.scope = scope
        self._program = scope.program
        self._points = points
        self._choices = choices
        self.inequalities: list[Node] = []  # those that hold wherever the reward is used

    def has_points(self, node: Node) -> bool:
        return not self._program.axes_of(node).isdisjoint(self._points.axes)

    def has_choices(self, node: Node) -> bool:
        return not self._program.axes_of(node).isdisjoint(self._choices.axes)

    def is_joint(self, node: Node) -> bool:
        return self.has_points(node) and self.has_choices(node)

    def has_neither(self, node: Node) -> bool:
        return not self.has_points(node) and not self.has_choices(node)

    def values(self, node: Node) -> Array:
        require(self._program.size(self._program.axes_of(node)) <= budget.MAX_INTERPRETED_ENTRIES)
        return self.scope.number(node)

    def finite_values(self, node: Node) -> Array:
        values = self.values(node)
        require(np.isfinite(values).all())
        return values

    def is_positive(self, node: Node, strictly: bool) -> bool:
        """Return True only if a formula is positive, or else at least 0, wherever it is used."""
        if not self.is_joint(node):
            least = self.finite_values(node).min()
            return bool(least > 0 if strictly else least >= 0)
        for inequality in self.inequalities:
            low, high = inequality.args
            is_strict = inequality.op == "<"
            if node.op == "-" and node.args == (high, low) and (is_strict or not strictly):
                return True
            if node is high and self.has_neither(low):
                return self.is_positive(low, strictly and not is_strict)
        if node.op in ("^", "sqrt"):
            return self.is_positive(node.args[0], strictly)
        if node.op in ("*", "/", "+"):
            return all(self.is_positive(arg, strictly) for arg in node.args)
        return False

    def function_of(self, node: Node) -> Function:
        """Describe an operation as a function of its first argument, on that argument's range."""
        require(node.op in ("abs", "exp", "log", "sqrt", "crra", "^"))
        if node.op == "abs":
            return Function(None, CONVEX)
        if node.op == "exp":
            return Function(1, CONVEX)
        if node.op == "crra":
            require(self.finite_values(node.args[1]).min() >= 0)
            return Function(1, CONCAVE)
        # A logarithm has the slope and the curvature of a square root.
        power = self.finite_values(node.args[1]) if node.op == "^" else np.array(0.5)
        if (power == 2).all():
            return Function(None, CONVEX)
        require(self.is_positive(node.args[0], strictly=node.op == "log" or power.min() < 0))
        return Function(sign_of(power) or 1, sign_of(power * (power - 1)) or CONCAVE)


class _Shape(NamedTuple):
    """A formula that is a function of one budget."""

    in_points: int  # the budget's slope along the points
    in_choices: int  # the budget's slope along the choices
    slope: int | None = 1  # the function's own slope, or None if that changes sign
    curvature: int = LINEAR
    is_finite: bool = True  # False if it is -inf at low budgets

    def times(self, sign: int) -> "_Shape":
        """Return the shape of the formula times a factor with this sign."""
        require(self.is_finite)
        if self.curvature == LINEAR:
            return _Shape(sign * self.in_points, sign * self.in_choices)
        slope = None if self.slope is None else sign * self.slope
        return self._replace(slope=slope, curvature=sign * self.curvature)

    def plus(self, other: "_Shape") -> "_Shape":
        """Return the shape of a sum. A curved formula can only have a constant added to it."""
        for curved, addend in ((self, other), (other, self)):
            if curved.curvature != LINEAR:
                require(addend == _Shape(0, 0))
                return curved
        in_points = sign_of_sum(self.in_points, other.in_points)
        return _Shape(in_points, sign_of_sum(self.in_choices, other.in_choices))

    def inside(self, outer: Function) -> "_Shape":
        """Return the shape of a function of the formula."""
        require(self.is_finite)
        if self.curvature != LINEAR:
            # For example, a rising concave function of a concave one is concave.
            require(outer.slope is not None and outer.slope * self.curvature == outer.curvature)
        slope = None if outer.slope is None or self.slope is None else outer.slope * self.slope
        return self._replace(slope=slope, curvature=outer.curvature)

    @property
    def allows_early_choices(self) -> bool:
        """Whether it rises with the points and falls with the choices.

        It is then above any given level for the earliest choices, and more so at later points.
        """
        if not self.slope:
            return False
        return self.slope * self.in_points >= 0 >= self.slope * self.in_choices


class IncreasingDifferences:
    """The proof for one payoff and one pair of orders. Making it raises `Unproved` if it fails."""

    def __init__(self, scope: Scope, payoff: Payoff, points: Order, choices: Order) -> None:
        self._facts = Facts(scope, points, choices)
        self._points = points
        self._choices = choices
        self._shapes: dict[Node, _Shape] = {}
        self._proved: set[tuple[Node, int, bool]] = set()
        # No rule covers a joint mean, and generated code cannot stage one. So it is refused even in
        # an arm of an `if` that this date does not take.
        for node in in_order(*payoff.formulas):
            if node.op == "mean" and self._facts.is_joint(node):
                raise Unproved(node)
        for test in payoff.tests:
            with self._blaming(test):
                self._prove_test(test)
        self._prove(payoff.reward, sign=1, must_be_finite=False)

    @contextmanager
    def _blaming(self, node: Node) -> Iterator[None]:
        try:
            yield
        except Unproved as failure:
            if failure.obstacle is None and self._facts.is_joint(node):
                failure.obstacle = node
            raise

    def _slope(self, values: Array, order: Order) -> int:
        return sign_of(order.differences(self._facts.scope.program, values))

    def _prove_test(self, test: Node) -> None:
        """Prove that a test allows the earliest choices, and no fewer of them at a later point."""
        facts = self._facts
        if facts.is_joint(test):
            require(test.op in ("<", "<="))
            low, high = test.args
            slack = self._shape(high).plus(self._shape(low).times(-1))
            require(slack.allows_early_choices)
            facts.inequalities.append(test)
            return
        holds = (np.abs(facts.values(test)) > 0).astype(np.int8)
        require(self._slope(holds, self._points) >= 0)

    def _prove(self, node: Node, sign: int, must_be_finite: bool) -> None:
        """Prove that `sign * node` has increasing differences.

        Unless it `must_be_finite`, it may be -inf, provided that this rules out only late choices
        or the same choices at every point.
        """
        if (node, sign, must_be_finite) not in self._proved:
            self._proved.add((node, sign, must_be_finite))
            with self._blaming(node):
                self._apply_a_rule(node, sign, must_be_finite)

    def _apply_a_rule(self, node: Node, sign: int, must_be_finite: bool) -> None:
        facts = self._facts
        if not facts.is_joint(node):
            if must_be_finite or facts.has_points(node):
                facts.finite_values(node)
            else:
                require((sign * facts.values(node) < np.inf).all())
        elif node.op in SIGNS_IN_A_SUM:
            for term, its_sign in zip(node.args, SIGNS_IN_A_SUM[node.op], strict=True):
                self._prove(term, sign * its_sign, must_be_finite)
        elif node.op == "if" and facts.has_neither(node.args[0]):
            test, if_true, if_false = node.args
            holds = np.abs(facts.values(test)) > 0
            if holds.any():
                self._prove(if_true, sign, must_be_finite)
            if not holds.all():
                self._prove(if_false, sign, must_be_finite)
        elif node.op == "*" and not any(map(facts.is_joint, node.args)):
            # One factor is in the points and the other in the choices.
            left, right = (self._shape(factor) for factor in node.args)
            cross_slope = left.in_points * right.in_choices + left.in_choices * right.in_points
            require(sign * cross_slope >= 0)
        elif node.op in ("*", "/") and not self._is_reciprocal(node):
            joint, factor = self._scaling(node)
            can_be_zero = not factor.all()  # zero times -inf would be NaN
            self._prove(joint, sign * (sign_of(factor) or 1), must_be_finite or can_be_zero)
        else:
            shape = self._shape(node)
            require(shape.is_finite or (sign > 0 and not must_be_finite))
            require(sign * shape.curvature * shape.in_points * shape.in_choices >= 0)

    def _is_reciprocal(self, node: Node) -> bool:
        """Return whether a joint formula is like `-1/c`, and varies only in its denominator."""
        return node.op == "/" and self._facts.has_neither(node.args[0])

    def _scaling(self, node: Node) -> tuple[Node, Array]:
        """Return the joint part of a product or a ratio, and the values of the other part."""
        joint, other = node.args
        if node.op == "*" and not self._facts.is_joint(joint):
            joint, other = other, joint
        require(self._facts.has_neither(other))
        values = self._facts.finite_values(other)
        require(node.op == "*" or values.all())
        return joint, values

    def _shape(self, node: Node) -> _Shape:
        if node not in self._shapes:
            with self._blaming(node):
                self._shapes[node] = self._find_shape(node)
        return self._shapes[node]

    def _find_shape(self, node: Node) -> _Shape:
        facts = self._facts
        if node is self._points.key:
            facts.finite_values(node)
            return _Shape(self._points.key_slope, 0)
        if node is self._choices.key:
            facts.finite_values(node)
            return _Shape(0, self._choices.key_slope)
        if not facts.is_joint(node):
            program = facts.scope.program
            if node.op in SIGNS_IN_A_SUM and program.size(program.axes_of(node)) > _LARGE_SUM:
                with suppress(Unproved):
                    return self._shape_of_sum(node)
            values = facts.finite_values(node)
            return _Shape(self._slope(values, self._points), self._slope(values, self._choices))

        if node.op in SIGNS_IN_A_SUM:
            return self._shape_of_sum(node)
        if self._is_reciprocal(node):
            numerator, denominator = node.args
            require(facts.is_positive(denominator, strictly=True))
            reciprocal = self._shape(denominator).inside(Function(-1, CONVEX))
            return reciprocal.times(sign_of(facts.finite_values(numerator)))
        if node.op in ("*", "/"):
            joint, factor = self._scaling(node)
            shape = self._shape(joint)
            return shape if factor.min() > 0 else shape.times(sign_of(factor))
        if node.op in ("min", "max"):
            joint, limit = node.args if facts.is_joint(node.args[0]) else node.args[::-1]
            require(facts.has_neither(limit) and not np.isnan(facts.values(limit)).any())
            return self._shape(joint).inside(Function(1, CONCAVE if node.op == "min" else CONVEX))
        if node.op == "if":
            return self._shape_of_kink(node)
        if node.op == "^":
            with suppress(Unproved):
                return self._shape_of_ces(node)
        return self._shape_of_function(node)

    def _shape_of_sum(self, node: Node) -> _Shape:
        if node.op == "negate":
            return self._shape(node.args[0]).times(-1)
        left, right = (self._shape(term) for term in node.args)
        return left.plus(right if node.op == "+" else right.times(-1))

    def _shape_of_kink(self, node: Node) -> _Shape:
        """Return the shape of a formula such as `x if x >= 0 else 1.1*x`."""
        test, if_true, if_false = node.args
        require(test.op in ("<", "<="))
        low, high = test.args
        if _is_zero(low):
            inner, above_zero, below_zero = high, if_true, if_false
        else:
            require(_is_zero(high))
            inner, above_zero, below_zero = low, if_false, if_true
        slope_above = self._multiple_of(inner, above_zero)
        slope_below = self._multiple_of(inner, below_zero)
        slopes = np.append(slope_above, slope_below)
        slope = None if slopes.min() < 0 < slopes.max() else sign_of(slopes)
        curvature = sign_of(slope_above - slope_below) or CONCAVE
        return self._shape(inner).inside(Function(slope, curvature))

    def _multiple_of(self, inner: Node, node: Node) -> Array:
        """Return the factor by which a formula is a multiple of a joint one."""
        if _is_zero(node):
            return np.zeros(())
        if node is inner:
            return np.ones(())
        require(node.op == "*" and self._facts.is_joint(node))
        joint, factor = self._scaling(node)
        require(joint is inner)
        return factor

    def _shape_of_ces(self, node: Node) -> _Shape:
        """Return the shape of `(w*x^p + rest)^q`, as in a CES aggregate of x and other goods.

        It rises with x, and is concave if `p <= 1` and `0 < p*q <= 1`.
        """
        facts = self._facts
        total, outer_power = node.args
        require(total.op == "+" and facts.has_neither(outer_power))
        term, rest = total.args if facts.is_joint(total.args[0]) else total.args[::-1]
        require(facts.has_neither(rest) and facts.finite_values(rest).min() >= 0)
        if term.op == "*":
            term, weight = self._scaling(term)
            require(weight.min() > 0)
        require(term.op == "^" and facts.has_neither(term.args[1]))
        x, inner_power = term.args
        p = facts.finite_values(inner_power)
        degree = p * facts.finite_values(outer_power)
        # `p*(1/p)` may be rounded to just above 1.
        require(p.max() <= 1 and degree.min() > 0 and degree.max() <= 1 + 4 * EPSILON)
        require(facts.is_positive(x, strictly=True))
        return self._shape(x).inside(Function(1, CONCAVE))

    def _shape_of_function(self, node: Node) -> _Shape:
        facts = self._facts
        require(all(map(facts.has_neither, node.args[1:])))
        outer = facts.function_of(node)
        inner = self._shape(node.args[0])
        if node.op == "exp":
            # An overflow at the last point and the first choice would rule out an early choice.
            program = facts.scope.program
            corner = self._points.place(program, -1) | self._choices.place(program, 0)
            at_corner = Scope(program, facts.scope.date, program.mesh | corner).number(node)
            require(not np.isinf(at_corner).any())
        if node.op == "crra":
            require(inner.allows_early_choices)
            return inner.inside(outer)._replace(is_finite=False)
        return inner.inside(outer)

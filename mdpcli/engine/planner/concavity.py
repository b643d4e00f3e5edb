"""Proving from a reward's form that it is concave in some actions together, where it is feasible.

The proof follows the formula's tree with the usual rules: a sum of concave terms is concave, and so
is a rising concave function of a concave one. A part that holds none of the actions is *given*, and
its signs are simply looked up.

Cobb-Douglas and CES aggregates need one more idea. A formula has the *degree* d if it equals `g^d`
for some g that is concave and not negative. Degrees add in a product, and multiply under a power.
A formula with a degree from 0 to 1 is concave, and one with a negative degree is convex.

The argument of a logarithm, a root or a fractional power is taken not to be negative. Callers must
make sure of that.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.derivatives import Derivative, is_number
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.runtime import EPSILON, Array

# `p*(1/p)`, or shares that add up to one, may be rounded to just above 1.
_ONE = 1 + 8 * EPSILON


class _Shape(NamedTuple):
    """What is known of a formula. It is linear if it is both concave and convex."""

    is_concave: bool
    is_convex: bool
    least: float = -np.inf
    most: float = np.inf
    degree: Array | None = None  # on the mesh

    @property
    def is_linear(self) -> bool:
        return self.is_concave and self.is_convex

    def negated(self) -> "_Shape":
        return _Shape(self.is_convex, self.is_concave, -self.most, -self.least)


_UNKNOWN = _Shape(is_concave=False, is_convex=False)


def obstacle_to_concavity(
    scope: Scope,
    actions: Collection[str],
    reward: Node,
    slacks: Sequence[Node],
    occasional_slacks: Sequence[Node] = (),
) -> Node | None:
    """Return the part of a formula for which the proof fails, or None if it succeeds.

    The reward is used only where each of the `slacks` is at least zero. At some states, so is each
    of the `occasional_slacks`. The proof also shows that those amounts form a convex set.
    """
    prover = _Prover(scope, actions, slacks)
    for slack in (*slacks, *occasional_slacks):
        if prover.shape_of(slack).is_concave:
            continue
        # It does no harm if it cannot bind. That must be shown without assuming that it holds.
        concave_slacks = [other for other in slacks if prover.shape_of(other).is_concave]
        if not _Prover(scope, actions, concave_slacks).shape_of(slack).least >= 0:
            return prover.blame(slack)
    return None if prover.shape_of(reward).is_concave else prover.blame(reward)


def slacks_of(scope: Scope, inequalities: Iterable[Node]) -> list[Node]:
    """Return `high - low` for each test of the form `low < high` or `low <= high`."""
    make = scope.program.linker.node
    pairs = [test.args for test in inequalities]
    return [high if is_number(low, 0) else make("-", high, low) for low, high in pairs]


class _Prover:
    def __init__(self, scope: Scope, actions: Collection[str], slacks: Sequence[Node]) -> None:
        self._scope = scope
        self._program = scope.program
        self._actions = frozenset(actions)
        self._shapes: dict[Node, _Shape] = {}
        self._not_negative = set(slacks)
        for slack in slacks:
            # If `c - floor` is not negative, and neither is the floor, then neither is c.
            has_a_floor = slack.op == "-" and self._is_given(slack.args[1])
            if has_a_floor and self._values(slack.args[1]).min() >= 0:
                self._not_negative.add(slack.args[0])

    def _is_given(self, node: Node) -> bool:
        return self._program.axes_of(node).isdisjoint(self._actions)

    def _values(self, node: Node) -> Array:
        return self._scope.number(node)

    def shape_of(self, root: Node) -> _Shape:
        given = {node for node in in_order(root) if self._is_given(node)}
        for node in in_order(root, leaves=given.union(self._shapes)):
            if node in self._shapes:
                continue
            if node in given:
                shape = _constant(self._values(node))
            else:
                shape = self._shape_of_operation(node)
            if node in self._not_negative and not shape.least >= 0:
                shape = shape._replace(least=0.0)
            self._shapes[node] = shape
        return self._shapes[root]

    def blame(self, root: Node) -> Node:
        """Return the smallest part of a formula that is neither concave nor convex, if any is."""
        for node in in_order(root):
            shape = self._shapes.get(node)
            if shape is None or shape.is_concave or shape.is_convex or shape.degree is not None:
                continue
            if node.op not in ("<", "<=", "and", "or", "not"):
                return node
        return root

    def _shape_of_operation(self, node: Node) -> _Shape:
        if node.op == "name":
            if node.value not in self._actions:  # a parameter that varies with an action
                return _UNKNOWN
            values = self._values(node)
            return _Shape(True, True, float(values.min()), float(values.max()))
        if node.op in ("mean", "draw", "table"):
            return _UNKNOWN
        args = [self._shapes[arg] for arg in node.args]
        if node.op == "negate":
            return args[0].negated()
        if node.op == "+":
            return _sum(*args)
        if node.op == "-":
            return _sum(args[0], args[1].negated())
        if node.op in ("min", "max"):
            return _extreme(node.op, *args)
        if node.op == "abs":
            return _Shape(False, args[0].is_linear, least=0.0)
        if node.op == "exp":
            return _Shape(False, args[0].is_convex, least=0.0)
        if node.op == "log":
            return _logarithm(args[0])
        if node.op == "sqrt":
            return _power(args[0], np.array(0.5))
        if node.op == "*":
            return self._shape_of_product(node)
        if node.op == "/":
            return self._shape_of_ratio(node)
        if node.op == "if":
            return self._shape_of_cases(node)
        if node.op == "^" and self._is_given(node.args[1]):
            return _power(args[0], self._values(node.args[1]))
        if node.op == "^" and self._is_given(node.args[0]):
            return _Shape(False, args[0].least > 0 and args[1].is_linear, least=0.0)
        if node.op == "crra" and self._is_given(node.args[1]):
            return _crra(args[0], self._values(node.args[1]))
        return _UNKNOWN

    def _shape_of_product(self, node: Node) -> _Shape:
        left, right = node.args
        if self._is_given(left):
            return _scaled(self._shapes[right], self._shapes[left])
        if self._is_given(right):
            return _scaled(self._shapes[left], self._shapes[right])
        shapes = (self._shapes[left], self._shapes[right])
        if shapes[0].is_linear and left is right:
            return _power(shapes[0], np.array(2.0))
        names = self._program.axes_of(node) & self._actions
        if shapes[0].is_linear and shapes[1].is_linear and len(names) == 1:
            # This is a parabola, such as a price times a linear demand.
            slope_of = Derivative(self._program.linker, min(names))
            bend = self._values(slope_of(left)) * self._values(slope_of(right))
            return _Shape(bool((bend <= 0).all()), bool((bend >= 0).all()))
        return _product(*shapes)

    def _shape_of_ratio(self, node: Node) -> _Shape:
        numerator, denominator = (self._shapes[arg] for arg in node.args)
        if self._is_given(node.args[1]):
            with np.errstate(divide="ignore"):
                return _scaled(numerator, _constant(1 / self._values(node.args[1])))
        reciprocal = _power(denominator, np.array(-1.0))
        if self._is_given(node.args[0]):
            return _scaled(reciprocal, numerator)
        return _product(numerator, reciprocal)

    def _shape_of_cases(self, node: Node) -> _Shape:
        test, *arms = node.args
        if not self._is_given(test):
            return self._shape_of_kink(node)
        holds = self._scope.holds(test)
        is_taken = (holds.any(), not holds.all())
        shapes = [self._shapes[arm] for arm, taken in zip(arms, is_taken, strict=True) if taken]
        if len(shapes) == 1:
            return shapes[0]
        return _Shape(
            is_concave=all(shape.is_concave for shape in shapes),
            is_convex=all(shape.is_convex for shape in shapes),
            least=min(shape.least for shape in shapes),
            most=max(shape.most for shape in shapes),
        )

    def _shape_of_kink(self, node: Node) -> _Shape:
        """Return the shape of a formula such as `x if x >= 0 else 1.1*x`, with x linear."""
        test, if_true, if_false = node.args
        if test.op not in ("<", "<="):
            return _UNKNOWN
        low, high = test.args
        if is_number(low, 0):
            x, above_zero, below_zero = high, if_true, if_false
        elif is_number(high, 0):
            x, above_zero, below_zero = low, if_false, if_true
        else:
            return _UNKNOWN
        bend = self._multiple_of(x, above_zero) - self._multiple_of(x, below_zero)
        if not self._shapes[x].is_linear:
            return _UNKNOWN
        return _Shape(bool((bend <= 0).all()), bool((bend >= 0).all()))

    def _multiple_of(self, x: Node, node: Node) -> Array:
        """Return the factor by which a formula is a multiple of x, or NaN if it is not one."""
        if is_number(node, 0):
            return np.zeros(())
        if node is x:
            return np.ones(())
        if node.op == "*" and x in node.args:
            (factor,) = [arg for arg in node.args if arg is not x] or [x]
            if self._is_given(factor):
                return self._values(factor)
        if node.op == "/" and node.args[0] is x and self._is_given(node.args[1]):
            return 1 / self._values(node.args[1])
        return np.array(np.nan)


def _constant(values: Array) -> _Shape:
    """Return the shape of a part that is given."""
    # Where a part is NaN the pair is either infeasible or faulty, and no proof is needed.
    least = float(np.fmin.reduce(values, axis=None, initial=np.inf))
    most = float(np.fmax.reduce(values, axis=None, initial=-np.inf))
    return _Shape(True, True, least, most, degree=np.zeros(()) if least >= 0 else None)


def _degree_of(shape: _Shape) -> Array | None:
    if shape.degree is None and shape.is_concave and shape.least >= 0:
        return np.ones(())
    return shape.degree


def _of_degree(degree: Array) -> _Shape:
    is_concave = bool(((degree >= 0) & (degree <= _ONE)).all())
    return _Shape(is_concave, is_convex=bool((degree <= 0).all()), least=0.0, degree=degree)


def _sum(left: _Shape, right: _Shape) -> _Shape:
    shape = _Shape(
        is_concave=left.is_concave and right.is_concave,
        is_convex=left.is_convex and right.is_convex,
        least=left.least + right.least,
        most=left.most + right.most,
    )
    first, second = _degree_of(left), _degree_of(right)
    if first is None or second is None or (first * second < 0).any():
        return shape
    # Both terms have the degree that is further from zero. If that is at most 1, then their sum is
    # that power of a CES aggregate, which is concave.
    degree = np.where(np.abs(first) > np.abs(second), first, second)
    return shape._replace(degree=degree) if (degree <= _ONE).all() else shape


def _scaled(shape: _Shape, factor: _Shape) -> _Shape:
    """Return the shape of a formula times a factor that is given."""
    with np.errstate(invalid="ignore", over="ignore"):
        corners = np.multiply.outer([shape.least, shape.most], [factor.least, factor.most])
    corners = np.where(np.isnan(corners), 0.0, corners)  # zero times an unknown bound
    least, most = float(corners.min()), float(corners.max())
    if factor.least == factor.most == 0:
        return _Shape(True, True, least, most, degree=np.zeros(()))
    if factor.least >= 0:
        return shape._replace(least=least, most=most)
    if factor.most <= 0:
        return shape.negated()._replace(least=least, most=most)
    return _Shape(shape.is_linear, shape.is_linear, least, most)


def _product(left: _Shape, right: _Shape) -> _Shape:
    first, second = _degree_of(left), _degree_of(right)
    if first is None or second is None or (first * second < 0).any():
        return _UNKNOWN
    return _of_degree(first + second)


def _extreme(op: str, left: _Shape, right: _Shape) -> _Shape:
    """Return the shape of a minimum or a maximum."""
    if op == "max":
        return _extreme("min", left.negated(), right.negated()).negated()
    is_concave = left.is_concave and right.is_concave
    return _Shape(is_concave, False, min(left.least, right.least), min(left.most, right.most))


def _power(base: _Shape, exponent: Array) -> _Shape:
    if (exponent == 1).all():
        return base
    if (np.abs(exponent - np.rint(exponent)) > 4 * EPSILON * np.abs(exponent)).all():
        base = base._replace(least=max(base.least, 0.0))
    if base.least < 0:
        is_even = bool(((exponent % 2 == 0) & (exponent > 0)).all())
        return _Shape(False, base.is_linear, least=0.0) if is_even else _UNKNOWN
    degree = _degree_of(base)
    shape = _UNKNOWN._replace(least=0.0) if degree is None else _of_degree(degree * exponent)
    if base.is_convex and (exponent >= 1).all():
        return shape._replace(is_convex=True)
    return shape


def _logarithm(argument: _Shape) -> _Shape:
    degree = _degree_of(argument._replace(least=0.0))
    if degree is None:
        return _UNKNOWN
    return _Shape(bool((degree >= 0).all()), bool((degree <= 0).all()))


def _crra(consumption: _Shape, gamma: Array) -> _Shape:
    degree = _degree_of(consumption._replace(least=0.0))
    if degree is None:
        return _UNKNOWN
    return _Shape(bool(((degree >= 0) & (degree * (1 - gamma) <= _ONE)).all()), False)

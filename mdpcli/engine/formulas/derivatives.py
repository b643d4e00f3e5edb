"""The derivatives of formulas, as formulas, and the replacing of one part of a formula by another.

At a kink, such as that of `abs` or `max`, the derivative is the slope on one side. A condition, and
a function that moves in steps such as `floor`, has the derivative 0.
"""

from collections.abc import Mapping

from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import Node, in_order

_STEP_FUNCTIONS = ("<", "<=", "==", "and", "or", "not", "floor", "ceil", "round")


def substituted(linker: Linker, root: Node, replacements: Mapping[Node, Node]) -> Node:
    """Return a formula in which each of some parts is replaced by another."""
    rebuilt = dict(replacements)
    for node in in_order(root, leaves=replacements):
        if node in rebuilt:
            continue
        args = tuple(rebuilt[arg] for arg in node.args)
        rebuilt[node] = node if args == node.args else linker.node(node.op, *args, value=node.value)
    return rebuilt[root]


def is_number(node: Node, number: float) -> bool:
    """Return whether a formula is just this number."""
    return node.op == "number" and node.value == number


class Derivative:
    """Differentiates formulas with respect to the variable `name`, when it is called.

    No mean over noise may hold the variable, and no noise's distribution may depend on it.

    If `reuses_powers`, the derivative of `x^p` is written `p*x^p/x`. That spares a call of `pow`,
    but is NaN where x is 0.
    """

    def __init__(self, linker: Linker, name: str, reuses_powers: bool = False) -> None:
        self._linker = linker
        self._name = name
        self._reuses_powers = reuses_powers
        self._zero = linker.number(0)
        self._one = linker.number(1)
        self._derivatives: dict[Node, Node] = {}

    def __call__(self, root: Node) -> Node:
        for node in in_order(root, leaves=self._derivatives):
            if node not in self._derivatives:
                self._derivatives[node] = self._differentiate(node)
        return self._derivatives[root]

    def _differentiate(self, node: Node) -> Node:
        """Return the derivative of a node, given those of its arguments."""
        if self._name not in node.uses or node.op in _STEP_FUNCTIONS:
            return self._zero
        if node.op == "name":
            return self._one
        if len(node.args) == 1:
            (inner,) = node.args
            return self._times(self._slope_of_function(node), self._derivatives[inner])
        if node.op == "if":
            test, if_true, if_false = node.args
            return self._choose(test, self._derivatives[if_true], self._derivatives[if_false])
        return self._differentiate_operator(node)

    def _slope_of_function(self, node: Node) -> Node:
        """Return the slope of a function of one argument."""
        make = self._linker.node
        number = self._linker.number
        (x,) = node.args
        if node.op == "negate":
            return number(-1)
        if node.op == "abs":
            return make("if", make("<", x, self._zero), number(-1), self._one)
        if node.op == "exp":
            return node
        if node.op == "log":
            return make("/", self._one, self._not_below_zero(x))
        assert node.op == "sqrt", node.op
        return make("/", number(0.5), node)

    def _differentiate_operator(self, node: Node) -> Node:
        """Return the derivative of an operation on two arguments, x and y."""
        make = self._linker.node
        x, y = node.args
        dx = self._derivatives[x]
        dy = self._derivatives[y]
        if node.op == "+":
            return self._plus(dx, dy)
        if node.op == "-":
            return self._minus(dx, dy)
        if node.op == "*":
            return self._plus(self._times(dx, y), self._times(x, dy))
        if node.op == "/":
            numerator = self._minus(dx, self._times(node, dy))
            return numerator if numerator is self._zero else make("/", numerator, y)
        if node.op == "%":
            return self._minus(dx, self._times(make("floor", make("/", x, y)), dy))
        if node.op == "min":
            return self._choose(make("<", x, y), dx, dy)
        if node.op == "max":
            return self._choose(make("<", x, y), dy, dx)
        if node.op == "^":
            through_exponent = self._times(make("*", node, make("log", x)), dy)
            return self._plus(self._times(self._slope_of_power(node), dx), through_exponent)
        assert node.op == "crra", node.op
        # In the curvature y, the slope of `x^(1 - y)/(1 - y)` is itself times `1/(1 - y) - log x`.
        growth = make("-", make("/", self._one, make("-", self._one, y)), make("log", x))
        through_curvature = self._times(make("*", node, growth), dy)
        return self._plus(self._times(self.marginal_utility(node), dx), through_curvature)

    def marginal_utility(self, crra: Node) -> Node:
        """Return the formula `c^-gamma`, given the formula `crra(c, gamma)`."""
        consumption, gamma = crra.args
        exponent = self._linker.node("negate", gamma)
        return self._linker.node("^", self._not_below_zero(consumption), exponent)

    def _slope_of_power(self, power: Node) -> Node:
        make = self._linker.node
        base, exponent = power.args
        if is_number(exponent, 2):
            return make("*", exponent, base)
        if self._reuses_powers:
            return make("*", exponent, make("/", power, base))
        return make("*", exponent, make("^", base, make("-", exponent, self._one)))

    def _not_below_zero(self, x: Node) -> Node:
        """Return `max(x, 0)`, so that rounding just below zero cannot turn a slope's sign."""
        return self._linker.node("max", x, self._zero)

    # Operations that leave out the terms which are zero, and the factors which are one.

    def _plus(self, x: Node, y: Node) -> Node:
        if x is self._zero:
            return y
        return x if y is self._zero else self._linker.node("+", x, y)

    def _minus(self, x: Node, y: Node) -> Node:
        if y is self._zero:
            return x
        return self._linker.node("negate", y) if x is self._zero else self._linker.node("-", x, y)

    def _times(self, x: Node, y: Node) -> Node:
        if x is self._zero or y is self._zero:
            return self._zero
        if x is self._one:
            return y
        return x if y is self._one else self._linker.node("*", x, y)

    def _choose(self, test: Node, if_true: Node, if_false: Node) -> Node:
        if if_true is if_false:
            return if_true
        return self._linker.node("if", test, if_true, if_false)

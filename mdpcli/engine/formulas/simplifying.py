"""Simplifying a program's formulas, above all once an action has been fixed.

With `move` fixed at `wait`, the formula `(1 - delta)*k + (target - k if move == invest else 0)`
becomes `(1 - delta)*k`, and no longer varies with `target`. Three kinds of change are made:

- A part that the fixed actions settle is replaced by its value, and a settled `if` by its branch.
- Adding 0, or multiplying by 0 or 1, is carried out.
- In a state's next value, terms that cancel are dropped, as k is from `k + (target - k)`.

No change alters a value by more than rounding. In particular `0*x` and `x - x` are NaN if x is not
finite, so they are simplified only where x is proved to be finite.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.markov.named_distributions import COUNTS

SUMS = ("+", "-", "negate")
_CONDITIONS = ("<", "<=", "==", "and", "or", "not")  # the operations that give 0 or 1

# A part is evaluated to see whether it is finite only if it has at most this many entries.
_MAX_ENTRIES_TO_INSPECT = 1e5
# A sum is searched for terms that cancel only if it has at most this many. Definitions that use
# each other could otherwise unfold into billions of terms.
MAX_TERMS = 100
# An expectation is always finite. This stands for its size, and a product of a few is finite too.
_MAGNITUDE_OF_AN_EXPECTATION = 1e50


def simplified(program: Program, assumed: Mapping[Node, bool] | None = None) -> Program:
    """Return the program with simpler formulas, and none of its `series`.

    Each condition in `assumed` is taken to be true or false everywhere.
    """
    simplify = Simplifier(program, assumed)
    feasible = [simplify(test) for test in program.feasible]
    reward = simplify(program.reward)
    moves = [simplify.cancel(simplify(move)) for move in program.moves]
    survival = None if program.survival is None else simplify(program.survival)
    return replace(
        program.with_moves(moves, survival),
        feasible=[test for test in feasible if not _is_number(test, 1)],
        reward=reward,
        noises={
            name: noise._replace(draw=simplify(noise.draw))
            for name, noise in program.noises.items()
        },
        series={},
    )


def _is_number(node: Node, number: float) -> bool:
    return node.op == "number" and node.value == number


class Simplifier:
    """Simplifies formulas of one program. Each condition in `assumed` is taken as true or false."""

    def __init__(self, program: Program, assumed: Mapping[Node, bool] | None = None) -> None:
        self._program = program
        self._linker = program.linker
        self._simplified = {
            test: self._linker.number(truth) for test, truth in (assumed or {}).items()
        }
        self._constants: dict[Node, Value] = {}
        self._magnitudes: dict[Node, float] = {}

    def __call__(self, root: Node) -> Node:
        """Return a formula with its settled parts worked out."""
        for node in in_order(root, leaves=self._simplified):
            if node not in self._simplified:
                self._simplified[node] = self._simplify(node)
        return self._simplified[root]

    def _simplify(self, node: Node) -> Node:
        """Simplify a node whose arguments have been simplified."""
        args = tuple(self._simplified[arg] for arg in node.args)
        if node.op == "mean" and args[0].uses.isdisjoint(self._program.noises):
            return args[0]
        new = node if args == node.args else self._linker.node(node.op, *args, value=node.value)
        if new is not node:
            self._program.originals.setdefault(new, node)
        is_affected = new is not node or not node.uses.isdisjoint(self._program.fixed)
        if is_affected and self._is_constant(new):
            number = self.constant(new)
            # Any other constant stays a formula, so that it keeps its rounding error.
            if number.is_integer():
                return self._linker.number(number)
        if new.op == "if":
            return self._simplify_if(new)
        if new.op in ("and", "or"):
            return self._simplify_logic(new)
        if new.op in ("+", "-", "*"):
            return self._simplify_arithmetic(new)
        return new

    def _simplify_if(self, node: Node) -> Node:
        test, if_true, if_false = node.args
        if not self._is_constant(test):
            return node
        return if_true if abs(self.constant(test)) > 0 else if_false

    def _simplify_logic(self, node: Node) -> Node:
        for known, other in (node.args, node.args[::-1]):
            if not self._is_constant(known):
                continue
            is_true = abs(self.constant(known)) > 0
            if node.op == "or" and is_true:
                return self._linker.number(1)
            if node.op == "and" and not is_true:
                return self._linker.number(0)
            if other.op in _CONDITIONS:
                return other
        return node

    def _simplify_arithmetic(self, node: Node) -> Node:
        left, right = node.args
        if node.op == "-":
            return left if _is_number(right, 0) else node
        for known, other in ((left, right), (right, left)):
            if node.op == "+" and _is_number(known, 0):
                return other
            if node.op == "*" and _is_number(known, 1):
                return other
            if node.op == "*" and _is_number(known, 0) and self.is_finite(other):
                return known
        return node

    def _is_constant(self, node: Node) -> bool:
        # A mean over noise may vary with nothing, but only a `Scope` can compute it.
        program = self._program
        if program.axes_of(node) or program.expectations.are_used_by(node):
            return False
        return node.uses.isdisjoint(program.noises)

    def constant(self, node: Node) -> float:
        """Return the value of a formula that varies with nothing."""

        def parameter(leaf: Node, _: list[Value]) -> Value:
            value = self._program.leaf_of(leaf).value
            assert value is not None
            return value

        (value,) = compute([node], self._constants, parameter)
        return float(value.number)

    # Cancelling terms.

    def cancel(self, root: Node) -> Node:
        """Return a formula without the terms that cancel in its sums."""
        rebuilt: dict[Node, Node] = {}
        for node in in_order(root):
            args = tuple(rebuilt[arg] for arg in node.args)
            if node.op == "draw" or args == node.args:  # a draw must stay the noise's own node
                new = node
            else:
                new = self._linker.node(node.op, *args, value=node.value)
            rebuilt[node] = self._cancel_in_sum(new) if new.op in ("+", "-") else new
        return rebuilt[root]

    def _cancel_in_sum(self, root: Node) -> Node:
        terms = self.terms_of_sum(root)
        factors_by_term: dict[Node, list[Node]] = {}
        for factor, term in terms:
            factors_by_term.setdefault(term, []).append(factor)

        cancelled = set()
        for term, factors in factors_by_term.items():
            if len(factors) == 1 or self._is_constant(term):
                continue
            total = factors[0]
            for factor in factors[1:]:
                total = self._linker.node("+", total, factor)
            if self.constant(total) == 0 and self.is_finite(term):
                cancelled.add(term)
        if not cancelled:
            return root

        remainder = self._linker.number(0)
        for factor, term in terms:
            if term not in cancelled:
                product = self._simplify_arithmetic(self._linker.node("*", factor, term))
                remainder = self._simplify_arithmetic(self._linker.node("+", remainder, product))
        return remainder

    def terms_of_sum(self, root: Node) -> list[tuple[Node, Node]]:
        """Return a formula as a sum of (constant factor, term), or no terms if there are many."""
        make = self._linker.node
        terms: list[tuple[Node, Node]] = []
        waiting = [(self._linker.number(1), root)]
        while waiting:
            if len(terms) + len(waiting) > MAX_TERMS:
                return []
            factor, node = waiting.pop()
            is_constant = [self._is_constant(arg) for arg in node.args]
            if all(is_constant):
                terms.append((factor, node))
            elif node.op == "negate":
                waiting.append((make("negate", factor), node.args[0]))
            elif node.op in ("+", "-"):
                right_factor = factor if node.op == "+" else make("negate", factor)
                waiting += [(right_factor, node.args[1]), (factor, node.args[0])]
            elif node.op in ("*", "/") and is_constant[1]:
                waiting.append((make(node.op, factor, node.args[1]), node.args[0]))
            elif node.op == "*" and is_constant[0]:
                waiting.append((make("*", factor, node.args[0]), node.args[1]))
            else:
                terms.append((factor, node))
        return terms

    # Proving that a formula is finite.

    def is_finite(self, root: Node) -> bool:
        """Return True only if a formula is finite at every place and every date."""
        for node in in_order(root, leaves=self._magnitudes):
            if node not in self._magnitudes:
                self._magnitudes[node] = self._magnitude(node)
        return math.isfinite(self._magnitudes[root])

    def _magnitude(self, node: Node) -> float:
        """Return a bound on a node's absolute value, from those of its arguments.

        The result is infinite or NaN if no bound is found.
        """
        program = self._program
        of_args = [self._magnitudes[arg] for arg in node.args]
        if node.op in ("number", "label"):
            return float(abs(node.value))
        if node.op in _CONDITIONS:
            return 1.0
        if node.op == "expectation":
            return _MAGNITUDE_OF_AN_EXPECTATION
        if node.op in ("name", "table"):
            leaf = program.leaf_of(node)
            if leaf.value is None:  # the date, or the number of an outcome
                return float(max(program.dates, program.size(leaf.axes)))
            return float(np.abs(leaf.value.number).max())
        if node.op == "draw" and program.noises[node.value].distribution.family in COUNTS:
            return float(program.sizes[node.value])

        bound = math.inf
        if node.op in (*SUMS, "abs", "min", "max", "if"):
            bound = sum(of_args)
        elif node.op == "*":
            bound = math.prod(of_args)
        return bound if math.isfinite(bound) else self._magnitude_by_inspection(node)

    def _magnitude_by_inspection(self, node: Node) -> float:
        program = self._program
        if program.expectations.are_used_by(node):  # their values are not known yet
            return math.inf
        axes = program.axes_of(node)
        dates = range(program.dates if DATE in axes else 1)
        if program.size(axes) * len(dates) > _MAX_ENTRIES_TO_INSPECT:
            return math.inf
        # A simplified mean holds a simplified draw, which this program's noises do not know.
        if any(part.op == "mean" for part in in_order(node)):
            return math.inf
        program.careful.update(in_order(node))  # a denominator that is zero on paper must be zero
        return float(np.max([np.abs(Scope(program, date).number(node)).max() for date in dates]))

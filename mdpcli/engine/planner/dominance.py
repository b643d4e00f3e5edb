"""Proving that one payoff is nowhere above another that differs from it in a small part.

`crra(cash - fee - saving, 2)` is at most `crra(cash - saving, 2)`, because `crra` rises with its
argument and the fee is not negative. Only the fee has to be computed for that, and it may have far
fewer entries than the payoffs have.
"""

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.formulas.simplifying import Simplifier
from mdpcli.engine.planner.terms import Payoff

_RISING_FUNCTIONS = ("crra", "log", "sqrt", "exp")


def is_dominated(scope: Scope, lower: Payoff, higher: Payoff) -> bool:
    """Return True only if `higher` is feasible and no worse wherever `lower` is feasible."""
    proof = _Dominance(scope, lower)
    for test in higher.tests:
        if not any(proof.implies(known, test) for known in lower.tests):
            return False
    return proof.is_at_most(lower.reward, higher.reward)


class _Dominance:
    def __init__(self, scope: Scope, lower: Payoff) -> None:
        self._scope = scope
        self._simplifier = Simplifier(scope.program)
        # The formulas that a test such as `c > 0` keeps positive.
        self._positive = {
            test.args[1]
            for test in lower.tests
            if test.op == "<" and test.args[0].op == "number" and test.args[0].value >= 0
        }

    def implies(self, known: Node, wanted: Node) -> bool:
        """Return True only if one test holds wherever another does."""
        if known is wanted:
            return True
        if known.op != wanted.op or known.op not in ("<", "<="):
            return False
        known_low, known_high = known.args
        wanted_low, wanted_high = wanted.args
        return self.is_at_most(wanted_low, known_low) and self.is_at_most(known_high, wanted_high)

    def is_at_most(self, low: Node, high: Node) -> bool:
        """Return True only if `low <= high` wherever the lower payoff is feasible."""
        if low is high:
            return True
        if "+" in (low.op, high.op) or "-" in (low.op, high.op):
            return self._sum_is_at_most(low, high)
        if low.op != high.op or not low.args:
            return False
        if low.op == "negate":
            return self.is_at_most(high.args[0], low.args[0])
        if low.op == "*" and low.args[0] is high.args[0]:
            return self._is_at_most_if_rising(low.args[0], low.args[1], high.args[1])
        if low.args[1:] != high.args[1:]:
            return False

        # From here on, the two differ only in their first arguments.
        first_of_low, first_of_high = low.args[0], high.args[0]
        if low.op in _RISING_FUNCTIONS:
            return self.is_at_most(first_of_low, first_of_high)
        if low.op in ("*", "/") or (
            low.op == "^" and self._is_positive(first_of_low, first_of_high)
        ):
            return self._is_at_most_if_rising(low.args[1], first_of_low, first_of_high)
        return False

    def _is_at_most_if_rising(self, slope: Node, low: Node, high: Node) -> bool:
        """Compare the arguments of a function that rises or falls with the sign of `slope`."""
        if self._holds_everywhere(Node("<", (self._zero, slope))):
            return self.is_at_most(low, high)
        if self._holds_everywhere(Node("<", (slope, self._zero))):
            return self.is_at_most(high, low)
        return False

    def _is_positive(self, first: Node, second: Node) -> bool:
        """Return True only if both are positive. One is a part of the lower payoff."""
        for own, other in ((first, second), (second, first)):
            if own in self._positive:
                return self.is_at_most(own, other)
        if first is second:
            return self._holds_everywhere(Node("<", (self._zero, first)))
        if first.op != second.op or first.op not in ("*", "/", "^", "+"):
            return False
        pairs = list(zip(first.args, second.args, strict=True))
        return all(self._is_positive(*pair) for pair in (pairs[:1] if first.op == "^" else pairs))

    def _sum_is_at_most(self, low: Node, high: Node) -> bool:
        low_terms = self._simplifier.terms_of_sum(low)
        high_terms = self._simplifier.terms_of_sum(high)
        if not low_terms or not high_terms:  # there are too many to list
            return False
        for pair in list(low_terms):
            if pair in high_terms:
                low_terms.remove(pair)
                high_terms.remove(pair)
        if self._holds_everywhere(Node("<=", (self._total(low_terms), self._total(high_terms)))):
            return True
        if len(low_terms) != 1 or len(high_terms) != 1:
            return False
        ((low_factor, low_term),) = low_terms
        ((high_factor, high_term),) = high_terms
        return low_factor is high_factor and self._is_at_most_if_rising(
            low_factor, low_term, high_term
        )

    @property
    def _zero(self) -> Node:
        return self._scope.program.linker.number(0)

    def _total(self, terms: list[tuple[Node, Node]]) -> Node:
        total = self._zero
        for factor, term in terms:
            total = Node("+", (total, Node("*", (factor, term))))
        return total

    def _holds_everywhere(self, test: Node) -> bool:
        """Return True only if a test is small enough to compute, and is true at every place."""
        program = self._scope.program
        if program.size(program.axes_of(test)) > budget.MAX_INTERPRETED_ENTRIES:
            return False
        return bool(np.all(self._scope.holds(test)))

"""Proving from a reward's form that it is concave in an action's value, wherever it is feasible.

This adds to the proof in `monotonicity`, which shows that the reward is nowhere NaN or +inf.
"""

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.planner.monotonicity import (
    CONCAVE,
    CONVEX,
    LINEAR,
    SIGNS_IN_A_SUM,
    Facts,
    require,
    sign_of,
    sign_of_sum,
)
from mdpcli.engine.planner.terms import Payoff


class Concavity:
    """The proof for one payoff, whose facts have one action as their choices.

    Making it raises `Unproved` if it fails.
    """

    def __init__(self, facts: Facts, payoff: Payoff, action: str) -> None:
        self._facts = facts
        self._action = action
        self._curvatures: dict[Node, int] = {}  # a definition may be used many times over
        for test in payoff.tests:
            if facts.has_choices(test):
                self._prove_interval(test)
        require(self._curvature(payoff.reward) != CONVEX)

    def _prove_interval(self, test: Node) -> None:
        """Prove that the values which a test allows form an interval."""
        require(test.op in ("<", "<="))
        low, high = test.args
        require(self._curvature(low) != CONCAVE and self._curvature(high) != CONVEX)
        self._facts.inequalities.append(test)

    def _curvature(self, node: Node) -> int:
        if not self._facts.has_choices(node):
            return LINEAR
        if node not in self._curvatures:
            self._curvatures[node] = self._find_curvature(node)
        return self._curvatures[node]

    def _find_curvature(self, node: Node) -> int:
        facts = self._facts
        if node.op == "name":
            require(node.value == self._action)  # and not a parameter that varies with it
            return LINEAR
        if node.op in SIGNS_IN_A_SUM:
            curvature = LINEAR
            for term, sign in zip(node.args, SIGNS_IN_A_SUM[node.op], strict=True):
                curvature = sign_of_sum(curvature, sign * self._curvature(term))
            return curvature
        if node.op in ("*", "/"):
            return self._curvature_of_product(node)
        if node.op == "if":
            test, if_true, if_false = node.args
            require(not facts.has_choices(test))
            return sign_of_sum(self._curvature(if_true), self._curvature(if_false))
        if node.op in ("min", "max"):
            left, right = (self._curvature(arg) for arg in node.args)
            return sign_of_sum(CONCAVE if node.op == "min" else CONVEX, sign_of_sum(left, right))

        require(not any(map(facts.has_choices, node.args[1:])))
        outer = facts.function_of(node)
        inner = self._curvature(node.args[0])
        if inner != LINEAR:
            # For example, a rising concave function of a concave one is concave.
            require(outer.slope is not None and outer.slope * inner == outer.curvature)
        return outer.curvature

    def _curvature_of_product(self, node: Node) -> int:
        varying, factor = node.args
        if node.op == "*" and not self._facts.has_choices(varying):
            varying, factor = factor, varying
        require(not self._facts.has_choices(factor))
        curvature = self._curvature(varying)
        if curvature == LINEAR:
            return LINEAR
        return curvature * sign_of(self._facts.finite_values(factor))

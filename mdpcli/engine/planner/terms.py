"""Taking a reward apart into the terms of a sum, by the variables that each term needs.

A search is between two groups of axes: its *points*, which are states, and its *choices*, which are
actions. A formula is *joint* if it varies with both groups. Often it only looks so:
`price*(target - k)` is the sum of `price*target` and `-price*k`, and neither of those is joint.

The same can be done inside a function. A *budget* is a sum of *cash*, which varies with the points,
and a term in the choices, which is minus their cost. In `crra(R*a + wage*hours - saving, 2)`, the
cash is `R*a` and the cost is `saving - wage*hours`.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.simplifying import MAX_TERMS


class Payoff(NamedTuple):
    """A part of the reward, which is -inf where any of the tests fails."""

    tests: tuple[Node, ...]
    reward: Node

    @property
    def formulas(self) -> tuple[Node, ...]:
        return (*self.tests, self.reward)

    @property
    def is_empty(self) -> bool:
        """Whether it is zero everywhere."""
        return not self.tests and self.reward.op == "number" and self.reward.value == 0


class Budget(NamedTuple):
    cash: Node  # its terms that vary with the points
    minus_cost: Node  # its terms that vary with the choices


def conjuncts(tests: Iterable[Node]) -> list[Node]:
    """Return the tests with each `a and b` replaced by a and b."""
    ordered = list(tests)
    if all(test.op != "and" for test in ordered):  # as is usual, which spares a walk at each date
        return list(dict.fromkeys(ordered))
    not_conjunctions = {node for node in in_order(*ordered) if node.op != "and"}
    return [node for node in in_order(*ordered, leaves=not_conjunctions) if node.op != "and"]


def payoff_of(program: Program, reward: Node) -> Payoff:
    """Return a reward with the program's tests. `x if test else -inf` counts as one more test."""
    tests = list(program.feasible)
    while reward.op == "if" and _is_minus_infinity(reward.args[2]):
        test, reward, _ = reward.args
        tests.append(test)
    return Payoff(tuple(conjuncts(tests)), reward)


def _is_minus_infinity(node: Node) -> bool:
    return node.op == "negate" and node.args[0].value == float("inf")


class Separator:
    """Separates formulas between some points and some choices.

    The nodes that it makes are its own, and not the linker's. So it can ask for their rounding
    errors, with no risk that an equal node has been computed already without its error.
    """

    def __init__(self, program: Program, points: Collection[str], choices: Collection[str]) -> None:
        self._program = program
        self._points = points
        self._choices = choices
        self._zero = program.linker.number(0)
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._terms: dict[Node, list[Node]] = {}
        self._regrouped: dict[Node, Node] = {}
        self.budgets: list[Budget] = []  # those that `regroup` has met, in order

    def has_points(self, node: Node) -> bool:
        return not self._program.axes_of(node).isdisjoint(self._points)

    def has_choices(self, node: Node) -> bool:
        return not self._program.axes_of(node).isdisjoint(self._choices)

    def is_joint(self, node: Node) -> bool:
        return self.has_points(node) and self.has_choices(node)

    def _has_neither(self, node: Node) -> bool:
        return not self.has_points(node) and not self.has_choices(node)

    def _node(self, op: str, *args: Node) -> Node:
        if (op, *args) not in self._nodes:
            self._nodes[op, *args] = Node(op, args)
        return self._nodes[op, *args]

    def total(self, terms: Sequence[Node]) -> Node:
        """Return the sum of some terms."""
        if not terms:
            return self._zero
        total = terms[0]
        for term in terms[1:]:
            if term.op == "negate":
                total = self._node("-", total, term.args[0])
            else:
                total = self._node("+", total, term)
        return total

    # Sums.

    def terms(self, node: Node) -> list[Node]:
        """Return terms that add up to a formula, of which as few as possible are joint."""
        if node not in self._terms:
            terms = self._find_terms(node)
            self._terms[node] = terms if len(terms) <= MAX_TERMS else [node]
        return self._terms[node]

    def _find_terms(self, node: Node) -> list[Node]:
        if node.op == "number" and node.value == 0:
            return []
        if self._has_neither(node):
            return [node]
        if node.op == "+":
            return self.terms(node.args[0]) + self.terms(node.args[1])
        if node.op == "-":
            return self.terms(node.args[0]) + self._negated_terms(node.args[1])
        if node.op == "negate":
            return self._negated_terms(node.args[0])
        if not self.is_joint(node):
            return [node]

        if node.op in ("*", "/"):
            left, right = node.args
            if self._has_neither(right) and len(self.terms(left)) > 1:
                return [self._node(node.op, term, right) for term in self.terms(left)]
            if node.op == "*" and self._has_neither(left) and len(self.terms(right)) > 1:
                return [self._node("*", left, term) for term in self.terms(right)]
        if node.op == "if" and self._has_neither(node.args[0]):
            test, if_true, if_false = node.args
            terms = [self._node("if", test, term, self._zero) for term in self.terms(if_true)]
            terms += [self._node("if", test, self._zero, term) for term in self.terms(if_false)]
            return terms
        return [node]

    def _negated_terms(self, node: Node) -> list[Node]:
        return [
            term.args[0] if term.op == "negate" else self._node("negate", term)
            for term in self.terms(node)
        ]

    # Budgets.

    def regroup(self, payoff: Payoff) -> Payoff:
        """Return an equal payoff, in each of whose joint sums the terms are gathered by group."""
        reward = self._regroup(payoff.reward)
        tests = tuple(self._regroup_test(test) for test in payoff.tests)
        return Payoff(tests, reward)

    def _regroup_test(self, test: Node) -> Node:
        """Write `saving <= cash` as `0 <= cash - saving`, so that it shares the reward's budget."""
        is_inequality = test.op in ("<", "<=")
        if is_inequality and self.is_joint(test) and not any(map(self._has_neither, test.args)):
            low, high = test.args
            one_sided = self._node(test.op, self._zero, self._node("-", high, low))
            self._program.originals[one_sided] = test
            test = one_sided
        regrouped = self._regroup(test)
        self._program.careful.update(in_order(regrouped))
        return regrouped

    def _regroup(self, node: Node) -> Node:
        if node not in self._regrouped:
            regrouped = self._gather_terms(node) if self.is_joint(node) else node
            if regrouped is not node and node in self._program.careful:
                self._program.careful.update(in_order(regrouped))
            self._regrouped[node] = regrouped
        return self._regrouped[node]

    def _gather_terms(self, node: Node) -> Node:
        terms = self.terms(node)
        joint = [self._regroup_arguments(term) for term in terms if self.is_joint(term)]
        others = [term for term in terms if not self.is_joint(term)]
        of_points = [term for term in others if self.has_points(term)]
        of_choices = [term for term in others if self.has_choices(term)]
        of_neither = [term for term in others if self._has_neither(term)]
        if of_points and of_choices and not joint:
            self.budgets.append(Budget(self.total(of_points), self.total(of_choices)))
        groups = [self.total(group) for group in (of_points, of_neither, of_choices) if group]
        return self.total(groups + joint)

    def _regroup_arguments(self, node: Node) -> Node:
        if node.op in ("mean", "draw", "name", "table", "expectation"):
            return node
        # The arms of an `if` keep their form, so that `1.1*x` can be seen to be a multiple of x.
        regroup = self._regroup_arm if node.op == "if" else self._regroup
        regrouped = self._node(node.op, *[regroup(arg) for arg in node.args])
        if regrouped is not node:
            self._program.originals[regrouped] = node
        return regrouped

    def _regroup_arm(self, node: Node) -> Node:
        if node.op != "*" or not self.is_joint(node):
            return self._regroup(node)
        regrouped = self._regroup_arguments(node)
        if node in self._program.careful:
            self._program.careful.update(in_order(regrouped))
        return regrouped

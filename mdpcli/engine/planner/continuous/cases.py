"""Splitting a payoff into *cases*, at the tests in it that hold a continuous action.

A reward with a fixed cost, such as `log(c) - cost*(hours > 0)`, jumps, and so is not concave. But
it is concave where the test holds, and also where it fails. Each side is therefore searched by
itself, with the test as one more constraint. The same goes for the two sides of an `or` in
`feasible`.
"""

from collections.abc import Collection
from typing import NamedTuple

from mdpcli.engine.formulas.derivatives import is_number
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.simplifying import Simplifier
from mdpcli.engine.planner.terms import Payoff, conjuncts

# Each case is compiled and searched by itself. This many inequalities make up to 16 of them.
_MAX_TESTS = 4


class Case(NamedTuple):
    payoff: Payoff
    answers: tuple[tuple[Node, bool], ...] = ()  # the tests that set it apart, each true or false


def split_into_cases(program: Program, case: Case, variables: Collection[str]) -> list[Case]:
    """Return cases that between them hold all the amounts that this one allows."""
    test = _test_to_split_at(case, variables)
    if test is None or len(case.answers) == _MAX_TESTS:
        return [case]
    cases = []
    for answer in (True, False):
        simplify = Simplifier(program, assumed={test: answer})
        tests = conjuncts([simplify(old_test) for old_test in case.payoff.tests])
        if any(is_number(new_test, 0) for new_test in tests):
            continue
        for region in _regions_of(program, test, answer):
            payoff = Payoff((*tests, region), simplify(case.payoff.reward))
            description = (test, False) if region.op == "not" else (region, True)
            narrower = Case(payoff, (*case.answers, description))
            cases += split_into_cases(program, narrower, variables)
    return cases or [case]


def _regions_of(program: Program, test: Node, answer: bool) -> list[Node]:
    """Return a test for each unbroken range of amounts in which a test has this answer."""
    make = program.linker.node
    if answer:
        return [test]
    if test.op == "==":
        left, right = test.args
        return [make("<", left, right), make("<", right, left)]
    return [make("not", test)]


def _test_to_split_at(case: Case, variables: Collection[str]) -> Node | None:
    """Return the first comparison with a variable, in the reward or in an `or` of two limits."""

    def varies(node: Node) -> bool:
        return not node.uses.isdisjoint(variables)

    alternatives = [
        node
        for node in in_order(*case.payoff.tests)
        if node.op == "or" and all(varies(side) for side in node.args)
    ]
    for node in in_order(case.payoff.reward, *alternatives):
        if node.op in ("<", "<=", "==") and varies(node):
            return node
    return None

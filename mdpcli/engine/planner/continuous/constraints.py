"""What limits the amounts of the continuous actions.

Each *constraint* says that a formula, its *slack*, must be at least zero. Some come from the tests
in `feasible`. Others are the *domain* of the reward, since `log(c)` has no value below zero.

A constraint that is linear in one action, and holds no other, is a *limit* on that action. Limits
are worked out beforehand, so they bind exactly. The search itself must mind the other constraints.

The *variables* are the names that a search varies, which are usually the continuous actions.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from mdpcli.engine.formulas.derivatives import Derivative, is_number, substituted
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.unparsing import unparse
from mdpcli.engine.planner.terms import Payoff
from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.errors import InputError

# A strict limit, as in `c > 0`, is moved inward by this many times its rounding error. A reward
# such as `-1/c` would have the wrong sign just beyond it.
_MARGIN_OF_A_STRICT_LIMIT = 4
# A limit of exactly zero has no rounding error, and is moved by about this.
_TINY = 1e-100

USE_LABELS = "make the cases a label action, and give the amount a `when`"


class Constraint(NamedTuple):
    slack: Node
    condition: Node | None = None  # it applies only where this holds; None means everywhere
    is_strict: bool = False
    is_domain: bool = False


class Limit(NamedTuple):
    """A constraint whose slack is `intercept + slope * action`."""

    constraint: Constraint
    action: str
    intercept: Node
    slope: Node


class Range(NamedTuple):
    """The amounts that the limits allow, as arrays on the mesh. None are if `lower > upper`."""

    lower: Array
    upper: Array


class Constraints:
    """The constraints of a payoff.

    Attributes:
        all: Every constraint that holds a variable. One that another needs comes before it.
        limits: Those that are limits.
        others: Those that are not.
    """

    def __init__(
        self,
        program: Program,
        payoff: Payoff,
        variables: Collection[str],
        left_out: Collection[Node] = (),
    ) -> None:
        """The tests' constraints whose slacks are `left_out` are ignored."""
        self._program = program
        self._variables = frozenset(variables)
        self._tests_without_variables = [test for test in payoff.tests if self._is_given(test)]
        self.all = self._domain_of(payoff.formulas)
        for test in payoff.tests:
            if not self._is_given(test):
                found = self._from_test(test, must_hold=True, condition=None)
                self.all += [constraint for constraint in found if constraint.slack not in left_out]
        # A test such as `c > 0` often repeats a part of the domain, and is then all that is needed.
        tested = {each.slack for each in self.all if each.is_strict and each.condition is None}
        self.all = [each for each in self.all if not (each.is_domain and each.slack in tested)]

        self.limits: list[Limit] = []
        self.others: list[Constraint] = []
        for constraint in self.all:
            limit = self._as_limit(constraint)
            if limit is None:
                self.others.append(constraint)
            else:
                self.limits.append(limit)

    def _is_given(self, node: Node) -> bool:
        return node.uses.isdisjoint(self._variables)

    def _both(self, condition: Node | None, test: Node, holds: bool) -> Node:
        """Return the formula for a condition together with a test being true, or being false."""
        make = self._program.linker.node
        test = test if holds else make("not", test)
        return test if condition is None else make("and", condition, test)

    # Finding the constraints.

    def _from_test(
        self, test: Node, must_hold: bool, condition: Node | None
    ) -> Iterator[Constraint]:
        """Yield the constraints under which a test is true if it `must_hold`, and else false."""
        linker = self._program.linker
        if self._is_given(test):
            passes = self._both(None, test, must_hold)
            slack = linker.node("if", passes, linker.number(1), linker.number(-1))
            yield Constraint(slack, condition)
        elif test.op == "not":
            yield from self._from_test(test.args[0], not must_hold, condition)
        elif test.op == "if" and self._is_given(test.args[0]):
            case, if_true, if_false = test.args
            yield from self._from_test(if_true, must_hold, self._both(condition, case, True))
            yield from self._from_test(if_false, must_hold, self._both(condition, case, False))
        elif test.op in ("and", "or"):
            yield from self._from_logic(test, must_hold, condition)
        elif test.op in ("<", "<="):
            low, high = test.args if must_hold else reversed(test.args)
            is_strict = (test.op == "<") == must_hold
            yield Constraint(self._difference(high, low), condition, is_strict)
        elif test.op == "==" and must_hold:
            yield from self._from_equation(test, condition)
        else:
            self._refuse(test, "does not describe a range of amounts", "use `<`, `<=`, `>` or `>=`")

    def _from_logic(
        self, test: Node, must_hold: bool, condition: Node | None
    ) -> Iterator[Constraint]:
        needs_both_sides = (test.op == "and") == must_hold
        if needs_both_sides:
            for side in test.args:
                yield from self._from_test(side, must_hold, condition)
            return
        given, other = test.args if self._is_given(test.args[0]) else reversed(test.args)
        if not self._is_given(given):
            self._refuse(test, "allows separate ranges of amounts", USE_LABELS)
        yield from self._from_test(other, must_hold, self._both(condition, given, not must_hold))

    def _from_equation(self, test: Node, condition: Node | None) -> Iterator[Constraint]:
        left, right = test.args
        for slack in (self._difference(left, right), self._difference(right, left)):
            constraint = Constraint(slack, condition)
            if self._as_limit(constraint) is None:
                remedy = "solve it for one action, and put that one under `define`"
                self._refuse(test, "is an equation that a search cannot follow", remedy)
            yield constraint

    def _difference(self, high: Node, low: Node) -> Node:
        return high if is_number(low, 0) else self._program.linker.node("-", high, low)

    def _refuse(self, test: Node, problem: str, remedy: str) -> NoReturn:
        name = min(test.uses & self._variables)
        text = unparse(self._program, test)
        message = f"`{name}` is continuous, and `{text}` {problem}; {remedy}"
        raise InputError(message, "model.feasible")

    def _domain_of(self, formulas: Sequence[Node]) -> list[Constraint]:
        """Return a constraint for each function that needs an argument of at least zero."""
        make = self._program.linker.node
        # The condition under which each node is used, found from the nodes that use it.
        conditions: dict[Node, Node | None] = dict.fromkeys(formulas)
        constraints = []
        for node in reversed(list(in_order(*formulas))):
            if self._is_given(node):
                continue
            condition = conditions[node]
            for position, arg in enumerate(node.args):
                used_if = condition
                if node.op == "if" and position > 0:
                    used_if = self._both(condition, node.args[0], holds=position == 1)
                elif node.op in ("and", "or") and self._is_given(node.args[1 - position]):
                    used_if = self._both(condition, node.args[1 - position], node.op == "and")
                earlier = conditions.get(arg, used_if)
                if earlier is None or used_if is None:
                    conditions[arg] = None
                else:
                    conditions[arg] = (
                        used_if if earlier is used_if else make("or", earlier, used_if)
                    )

            if node.op not in ("log", "sqrt", "crra", "^") or self._is_given(node.args[0]):
                continue
            if node.op == "^":
                exponent = node.args[1]
                if exponent.op == "number" and exponent.value.is_integer():
                    continue
                if self._is_given(exponent):
                    is_whole = make("==", exponent, make("round", exponent))
                    condition = self._both(condition, is_whole, holds=False)
            constraints.append(Constraint(node.args[0], condition, is_domain=True))
        return constraints[::-1]

    def _as_limit(self, constraint: Constraint) -> Limit | None:
        slack = constraint.slack
        names = slack.uses & self._variables
        if constraint.condition is not None and not self._is_given(constraint.condition):
            return None
        if len(names) > 1 or not is_linear(slack, self._variables):
            return None
        action = min(names or self._variables)  # a slack with no variable may limit any of them
        linker = self._program.linker
        at_zero = {linker.node("name", value=action): linker.number(0)}
        intercept = substituted(linker, slack, at_zero)
        slope = Derivative(linker, action)(slack)
        self._program.careful.update(in_order(intercept, slope))
        return Limit(constraint, action, intercept, slope)

    # The constraints on one date.

    def slacks(self, scope: Scope) -> tuple[list[Node], list[Node]]:
        """Return the slacks of the constraints that apply at all states, and then at some."""
        everywhere = []
        occasional = []
        for slack, condition, *_ in self.all:
            applies = np.array([True, False])  # as it may, if the condition holds a variable
            if condition is None:
                applies = np.array(True)
            elif self._is_given(condition):
                applies = scope.holds(condition)
            if applies.all():
                everywhere.append(slack)
            elif applies.any():
                occasional.append(slack)
        return everywhere, occasional

    def range_of(self, scope: Scope, action: str, span: Sequence[float] | None = None) -> Range:
        """Return the amounts of an action that its grid, its limits and the other tests allow.

        A `span` takes the place of the grid.
        """
        grid = self._program.continuous_grids[action] if span is None else span
        lower = np.array(grid[0])
        upper = np.array(grid[-1])
        for test in self._tests_without_variables:
            lower = np.where(scope.holds(test), lower, np.inf)
        for limit in self.limits:
            if limit.action == action:
                allowed = range_under(scope, limit)
                lower = np.maximum(lower, allowed.lower)
                upper = np.minimum(upper, allowed.upper)
        # Limits that meet on paper may have crossed by rounding.
        with np.errstate(invalid="ignore"):
            do_meet = (lower > upper) & (lower - upper < 4 * EPSILON * np.abs(lower))
        if do_meet.any():
            lower = np.where(do_meet, np.maximum(upper, grid[0]), lower)
            upper = np.where(do_meet, lower, upper)
        return Range(lower, upper)


def range_under(scope: Scope, limit: Limit) -> Range:
    """Return the amounts that one limit allows."""
    constraint = limit.constraint
    intercept, (slope, _) = scope([limit.intercept, limit.slope])
    with np.errstate(all="ignore"):
        slack_at_zero = intercept.number
        if constraint.is_strict:
            error = intercept.error + EPSILON * np.abs(slack_at_zero)
            error = np.nan_to_num(error, posinf=0.0) + _TINY
            slack_at_zero = slack_at_zero - _MARGIN_OF_A_STRICT_LIMIT * error
        amount = 0.0 - slack_at_zero / slope  # unlike a plain minus, this gives no negative zero

    applies = np.ones((), bool)
    if constraint.condition is not None:
        applies = scope.holds(constraint.condition)
    is_nan = np.isnan(slack_at_zero) | np.isnan(slope)
    if constraint.is_domain:
        applies = applies & ~is_nan  # the reward is then NaN, which the search reports
    allows_nothing = applies & (is_nan | ((slope == 0) & (slack_at_zero < 0)))
    lower = np.where(allows_nothing, np.inf, np.where(applies & (slope > 0), amount, -np.inf))
    upper = np.where(applies & ~is_nan & (slope < 0), amount, np.inf)
    return Range(lower, upper)


def is_linear(root: Node, variables: Collection[str]) -> bool:
    """Return whether a formula's form shows that it is linear in the variables, jointly."""
    for node in in_order(root):
        varies = [not arg.uses.isdisjoint(variables) for arg in node.args]
        if not any(varies) or node.op in ("+", "-", "negate"):
            continue
        is_scaled = (node.op == "*" and not all(varies)) or (node.op == "/" and not varies[1])
        has_given_test = node.op == "if" and not varies[0]
        if not is_scaled and not has_given_test:
            return False
    return True

"""Compiling a reward with its derivatives in some variables, for `newton` to maximise.

The compiled *objective* is `objective(inputs, probe)`. `inputs` holds the variables, and then the
parts of the formulas that hold no variable. Those parts are its *columns*, which NumPy computes
beforehand. It fills in `probe`, which `newton` describes. For `log(cash - saving)` it is about

    def objective(inputs, probe):
        v0 = inputs[1] - inputs[0]
        probe[0], probe[1], probe[2], probe[3] = 1.0, log(v0), -1/v0, -1/v0/v0

The searches call it by its address, so they are compiled only once for all models. As in `codegen`,
the source holds no name, number or other text of the user's.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

import numpy as np

from mdpcli.engine.formulas.codegen import name_of
from mdpcli.engine.formulas.derivatives import substituted
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.tabulation import table_node
from mdpcli.engine.formulas.unparsing import unparse
from mdpcli.engine.planner.continuous.constraints import USE_LABELS, Constraint, Constraints
from mdpcli.engine.planner.continuous.edges import (
    LIFT,
    FirstDerivative,
    SecondDerivative,
    lift,
    lifted_argument,
    with_zeros_lifted,
)
from mdpcli.engine.planner.continuous.newton import (
    BROKEN,
    FEASIBLE,
    GRADIENT,
    KIND,
    OUTSIDE_THE_DOMAIN,
    VALUE,
)
from mdpcli.engine.runtime import EPSILON
from mdpcli.engine.runtime.calls import address_of
from mdpcli.engine.runtime.jit import inlined, variant
from mdpcli.errors import InputError

# A mean over noise is written out term by term, and a longer one would take too long to compile.
_MAX_OUTCOMES_IN_A_MEAN = 100
# A strict constraint must hold by this share of the size of its two sides.
_MARGIN_OF_A_STRICT_CONSTRAINT = 32 * EPSILON

# The source of each operation. As elsewhere, NaN counts as false, and passes through min and max.
_TEMPLATES = {
    "+": "{0} + {1}",
    "-": "{0} - {1}",
    "*": "{0} * {1}",
    "/": "{0} / {1}",
    "%": "{0} % {1}",
    "^": "power({0}, {1})",
    LIFT: "lift({0}, {1})",
    "negate": "-{0}",
    "abs": "abs({0})",
    "exp": "np.exp({0})",
    "log": "np.log(0.0 if {0} < 0 else {0})",
    "sqrt": "np.sqrt(0.0 if {0} <= 0 else {0})",
    "crra": "crra({0}, {1}, {2})",
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "floor": "np.floor({0})",
    "ceil": "np.ceil({0})",
    "round": "np.rint({0})",
    "<": "np.float64({0} < {1})",
    "<=": "np.float64({0} <= {1})",
    "and": "np.float64(abs({0}) > 0 and abs({1}) > 0)",
    "or": "np.float64(abs({0}) > 0 or abs({1}) > 0)",
    "not": "np.float64(not abs({0}) > 0)",
    "if": "{1} if abs({0}) > 0 else {2}",
}


class Objective:
    """The objective for a reward, under the constraints that are not limits.

    Attributes:
        columns: The formulas whose values follow the variables in `inputs`.
        source: The Python source.
    """

    def __init__(
        self,
        program: Program,
        variables: Sequence[str],
        reward: Node,
        constraints: Constraints,
    ) -> None:
        self._program = program
        self._variables = variables
        self.columns: list[Node] = []
        self._first = [FirstDerivative(program.linker, name) for name in variables]
        self._second = [SecondDerivative(program.linker, name) for name in variables]
        self._lines = ["def objective(inputs, probe):"]
        self._texts: dict[Node, str] = {}  # how the source refers to each node that it has

        for constraint in constraints.others:
            self._write_constraint(constraint)
        self._write_reward(reward)
        self._write_edges([each for each in constraints.all if each.is_domain])
        self.source = "\n".join(self._lines)

    @property
    def address(self) -> int:
        """The address of the compiled function."""
        return _compile(self.source)[1]

    def _write_constraint(self, constraint: Constraint) -> None:
        """Write the lines that return the slack and its gradient, if the constraint is broken."""
        slack = self._text_of(constraint.slack)
        if constraint.is_strict:
            # Other code must find that the constraint holds, though it allows for rounding.
            parts = constraint.slack.args if constraint.slack.op == "-" else (constraint.slack,)
            size = " + ".join(f"abs({self._text_of(part)})" for part in parts)
            slack = f"({slack} - {_MARGIN_OF_A_STRICT_CONSTRAINT} * (1 + {size}))"
        gradient = [self._text_of(node) for node in self._gradient_of(constraint.slack)]
        # A NaN fails a test. In the domain it goes on to the reward, where it is reported.
        is_broken = f"{slack} < 0" if constraint.is_domain else f"not {slack} >= 0"
        is_broken = self._where_it_applies(is_broken, constraint)
        self._lines.append(f" if {is_broken}:")
        is_an_edge = constraint.is_domain or constraint.is_strict  # as in `c > 0`, beside `-1/c`
        self._write_probe("  ", OUTSIDE_THE_DOMAIN if is_an_edge else BROKEN, slack, gradient)
        self._lines.append("  return")

    def _where_it_applies(self, test: str, constraint: Constraint) -> str:
        """Return the source of a test that also fails where a constraint does not apply."""
        if constraint.condition is None:
            return test
        return f"{test} and abs({self._text_of(constraint.condition)}) > 0"

    def _gradient_of(self, formula: Node) -> list[Node]:
        lifted = with_zeros_lifted(self._program.linker, formula, self._variables)
        return [derivative(lifted) for derivative in self._first]

    def _write_reward(self, reward: Node) -> None:
        gradient = self._gradient_of(reward)
        hessian = []
        for row, column in itertools.product(range(len(gradient)), repeat=2):
            hessian.append(self._second[max(row, column)](gradient[min(row, column)]))
        derivatives = [self._text_of(node) for node in (*gradient, *hessian)]
        self._write_probe(" ", FEASIBLE, self._text_of(reward), derivatives)

    def _write_probe(
        self, indent: str, kind: float, value: str, derivatives: Sequence[str]
    ) -> None:
        entries = {KIND: str(kind), VALUE: value} | dict(enumerate(derivatives, GRADIENT))
        self._lines += [f"{indent}probe[{place}] = {text}" for place, text in entries.items()]

    def _write_edges(self, domain: Sequence[Constraint]) -> None:
        """Write the lines that count an edge of the domain as outside it, if it is worth -inf.

        Where several edges meet, any may be the cause. The sum of their slacks must then rise.
        """
        if not domain:
            return
        tests = []
        terms_by_edge = []
        for constraint in domain:
            test = self._where_it_applies(f"{self._text_of(constraint.slack)} <= 0", constraint)
            gradient = [self._text_of(node) for node in self._gradient_of(constraint.slack)]
            tests.append(test)
            terms_by_edge.append([f"({slope} if {test} else 0.0)" for slope in gradient])
        gradient = [" + ".join(terms) for terms in zip(*terms_by_edge, strict=True)]
        self._lines.append(f" if probe[{VALUE}] == -np.inf and ({' or '.join(tests)}):")
        self._write_probe("  ", OUTSIDE_THE_DOMAIN, "0.0", gradient)

    def _text_of(self, root: Node) -> str:
        """Write the lines that a formula still needs, and return the text for its value."""
        if root in self._texts:
            return self._texts[root]
        unwritten = in_order(root, leaves=self._texts)
        given = {node for node in unwritten if node.uses.isdisjoint(self._variables)}
        for node in in_order(root, leaves=given.union(self._texts)):
            if node in self._texts:
                continue
            if node.op == "number" and node.value in (0, 1):
                self._texts[node] = "1.0" if node.value else "0.0"
                continue
            expression = self._column(node) if node in given else self._operation(node)
            self._texts[node] = f"v{len(self._lines)}"
            self._lines.append(f" {self._texts[node]} = {expression}")
        return self._texts[root]

    def _column(self, node: Node) -> str:
        self.columns.append(node)
        return f"inputs[{len(self._variables) + len(self.columns) - 1}]"

    def _operation(self, node: Node) -> str:
        if node.op == "name":
            return f"inputs[{self._variables.index(node.value)}]"
        if node.op == "==":
            name = min(node.uses.intersection(self._variables))
            raise InputError(
                f"`{unparse(self._program, node)}` singles out one value of `{name}`, which a "
                f"search over a continuous range would never try; {USE_LABELS}",
                "model.reward",
            )
        args = [self._texts[arg] for arg in node.args]
        if node.op == "crra":
            linker = self._program.linker
            consumption, gamma = node.args
            if consumption.op != LIFT:  # so that this is the same power as in the gradient
                node = linker.node("crra", lifted_argument(linker, consumption), gamma)
            args.append(self._text_of(self._first[0].marginal_utility(node)))
        return _TEMPLATES[node.op].format(*args)


@inlined
def _power(base: float, exponent: float) -> float:
    """Compute a power, quickly for the commonest exponents. Its domain has been checked."""
    if exponent == 1:
        return base
    if exponent == 2:
        return base * base
    if exponent == 3:
        return base * base * base
    if exponent == -1:
        return 1 / base
    if exponent == -2:
        return 1 / (base * base)
    if base < 0:
        whole = np.rint(exponent)
        if abs(exponent - whole) <= 4 * EPSILON * abs(whole):
            exponent = whole
        else:
            base = 0.0  # it is below zero only by rounding
    return float(np.power(base, exponent))


@inlined
def _crra(consumption: float, gamma: float, marginal_utility: float) -> float:
    """Compute CRRA utility from the marginal utility, which spares a second power."""
    is_log = abs(1 - gamma) <= 4 * EPSILON
    if consumption <= 0:
        return -np.inf if gamma > 1 or is_log else 0.0
    if is_log:
        return float(np.log(consumption))
    return consumption * marginal_utility / (1 - gamma)


@cache
def _compile(source: str) -> tuple[Callable[..., None], int]:
    """Return a source's compiled function and its address, which lasts only as long."""
    namespace: dict[str, Any] = {"np": np, "power": _power, "crra": _crra, "lift": lift}
    # The cache on disk reads the file that a kernel is said to come from.
    exec(compile(source, __file__, "exec"), namespace)  # no text of the user's is in it
    objective = variant(name_of(source))(namespace["objective"])
    return objective, address_of(objective, np.empty(0), np.empty(0))


def with_means_written_out(scope: Scope, reward: Node, variables: Collection[str]) -> Node:
    """Return a reward in which each mean over noise that holds a variable is a sum of outcomes."""
    sums = {
        node: _sum_over_outcomes(scope, node.args[0], variables)
        for node in in_order(reward)
        if node.op == "mean" and not node.uses.isdisjoint(variables)
    }
    return substituted(scope.program.linker, reward, sums)


def _sum_over_outcomes(scope: Scope, formula: Node, variables: Collection[str]) -> Node:
    program = scope.program
    linker = program.linker
    noises = [name for name in program.noises if name in program.axes_of(formula)]
    _require_simple_noise(program, formula, noises, variables)
    given = {node for node in in_order(formula) if node.uses.isdisjoint(variables)}
    noisy_parts = [
        node
        for node in in_order(formula, leaves=given)
        if node in given and not program.axes_of(node).isdisjoint(noises)
    ]
    probabilities = np.ones(())
    for name in noises:
        probabilities = probabilities * np.nan_to_num(scope.number(program.chance(name)))

    def at(outcome: Sequence[int], array: Any) -> Node:
        for name, index in zip(noises, outcome, strict=True):
            dimension = -program.mesh[name].ndim
            if array.ndim >= -dimension and array.shape[dimension] > 1:
                array = array.take([index], axis=dimension)
        return table_node(program, array)

    total = linker.number(0)
    for outcome in itertools.product(*(range(program.sizes[name]) for name in noises)):
        parts = {node: at(outcome, scope.number(node)) for node in noisy_parts}
        probability = at(outcome, probabilities)
        term = linker.node("*", probability, substituted(linker, formula, parts))
        total = linker.node("+", total, linker.node("if", probability, term, linker.number(0)))
    return total


def _require_simple_noise(
    program: Program, formula: Node, noises: Sequence[str], variables: Collection[str]
) -> None:
    for name in noises:
        used = program.noises[name].draw.uses.intersection(variables)
        if used:
            raise InputError(
                f"it uses the noise `{name}`, whose distribution depends on `{min(used)}`, which "
                "is continuous; write the mean yourself, as in `p*prize`, or use a grid",
                "model.reward",
            )
    if program.size(noises) > _MAX_OUTCOMES_IN_A_MEAN:
        raise InputError(
            f"`{unparse(program, formula)}` joins a continuous action to {program.size(noises):,} "
            f"outcomes of noise, and at most {_MAX_OUTCOMES_IN_A_MEAN} are allowed; use fewer",
            "model.reward",
        )

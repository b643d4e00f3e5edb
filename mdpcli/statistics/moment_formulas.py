"""Reading formulas that hold moments, such as `mean(hours, t < 45) / mean(hours)`.

A moment is a statistic of the population. Reading a formula replaces each moment in it by a name,
which is the moment's own text, and records the moment under that name. The formula is then ordinary
arithmetic, to be evaluated once `moments.value_of` has given each name its number.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FUNCTIONS, NAME, FormulaError, Node, parse
from mdpcli.errors import suggest
from mdpcli.problems.problem import Problem

# The number of arguments of each statistic. Each may take one more, a condition on who counts.
STATISTICS = {"mean": 1, "sd": 1, "gini": 1, "quantile": 2, "corr": 2, "autocorr": 1}
# Moments of an agent who has just entered. They are plain names, with no arguments.
OF_ENTRANTS = ("lifetime", "entrant_value")
# How many dates each of these functions moves its argument along a transition.
_SHIFTS = {"lag": -1, "lead": 1}
# For the parser: each function's name, and its fewest and most arguments.
_CALLS = (
    *((name, count, count + 1) for name, count in STATISTICS.items()),
    *((name, 1, 1) for name in _SHIFTS),
)

# The name of each series, with its labels if its values are labels.
Series = Mapping[str, Sequence[str]]


class Moment(NamedTuple):
    """One statistic, such as `mean(hours, t < 45)`."""

    kind: str  # a name in STATISTICS or OF_ENTRANTS
    arguments: tuple[Node, ...] = ()
    condition: Node | None = None
    series: frozenset[str] = frozenset()  # the series that it uses
    numbers: frozenset[str] = frozenset()  # the other names that it uses
    codes: Mapping[str, float] = {}  # the number that stands for each label in its formulas


def moment_series(problem: Problem) -> Series:
    """Return every series that a moment of this model can use."""
    primitives = problem.primitives
    declared = {axis.name: axis.values for axis in problem.space.axes}
    declared["action"] = primitives.actions.values
    declared.update(primitives.action_components)
    series: dict[str, Sequence[str]] = {}
    for name, values in declared.items():
        is_labelled = values.dtype.kind == "U"
        series[name] = list(dict.fromkeys(values.tolist())) if is_labelled else ()
    declared_labels = [label for labels in series.values() for label in labels]
    series["reward"] = ()

    # The model's own series are known only by evaluating them, for which any one pair will do.
    first = np.zeros(1, int)
    action = primitives.actions.values[:1] if problem.is_continuous else first
    for name, values in primitives.series_at([first] * len(problem.space.axes), action, 0).items():
        if name not in declared:
            series[name] = declared_labels if values.dtype.kind == "U" else ()
    if primitives.noise is not None:
        series.update(primitives.noise.series)

    series["value"] = ()
    if problem.config.model.horizon:
        series["t"] = ()
    return series


def _as_text(node: Node, is_operand: bool = False) -> str:
    """Return a formula in one standard spelling. An operand of an operator gets parentheses."""
    if node.op == "name":
        return str(node.value)
    if node.op == "number":
        return repr(node.value).removesuffix(".0")
    if node.op == "call" or node.op in FUNCTIONS:
        function = node.value if node.op == "call" else node.op
        return f"{function}({', '.join(_as_text(argument) for argument in node.args)})"

    operands = [_as_text(argument, is_operand=True) for argument in node.args]
    if node.op == "if":
        test, if_true, if_false = operands
        text = f"{if_true} if {test} else {if_false}"
    elif node.op == "not":
        text = f"not {operands[0]}"
    elif node.op == "negate":
        text = f"-{operands[0]}"
    else:
        text = f" {node.op} ".join(operands)
    return f"({text})" if is_operand else text


class MomentFormulas:
    """Reads formulas, and collects the `moments` and the `shifts` in time that they hold."""

    def __init__(self, series: Series, numbers: Collection[str] = ()) -> None:
        """`numbers` are the names that are one number for the whole population, such as a price.

        Inside a moment, a name that is both a series and a number means the series.
        """
        self._series = series
        self._numbers = numbers
        self.moments: dict[str, Moment] = {}  # a moment comes after any that it holds
        self.shifts: dict[str, tuple[str, int]] = {}  # the name shifted, and by how many dates

    def read(self, text: str) -> Node:
        """Return the formula's tree, with a name in place of each moment and each shift."""
        return self._read_outside_moments(parse(text, _CALLS), text)

    def _read_outside_moments(self, node: Node, text: str) -> Node:
        if node.op == "call":
            return self._replace_call(node, text)
        if node.op != "name":
            arguments = tuple(self._read_outside_moments(part, text) for part in node.args)
            return Node(node.op, arguments, node.value, node.at)

        name = node.value
        if name in self._numbers:
            return node
        if name in OF_ENTRANTS:
            self.moments[name] = Moment(name)
            return node
        if name in self._series:
            message = f"`{name}` differs across the population; take a moment, as in mean({name})"
        else:
            message = f"unknown name `{name}`; {suggest(name, [*self._numbers, *OF_ENTRANTS])}"
        raise FormulaError(message, text, node.at)

    def _read_inside_moment(self, node: Node, text: str) -> Node:
        is_of_entrants = node.value in OF_ENTRANTS and node.value not in self._series
        if node.op == "call" or is_of_entrants:
            return self._read_outside_moments(node, text)
        arguments = tuple(self._read_inside_moment(part, text) for part in node.args)
        return Node(node.op, arguments, node.value, node.at)

    def _replace_call(self, call: Node, text: str) -> Node:
        """Record a moment or a shift, and return the name that stands for it."""
        name = _as_text(call)
        if call.value in _SHIFTS:
            shifted = self._read_outside_moments(call.args[0], text)
            if shifted.op != "name":
                message = f"`{call.value}` takes a name; put this formula under `define`"
                raise FormulaError(message, text, call.at)
            self.shifts[name] = shifted.value, _SHIFTS[call.value]
        else:
            self.moments[name] = self._read_moment(call, text)
        return Node("name", value=name, at=call.at)

    def _read_moment(self, call: Node, text: str) -> Moment:
        trees = [self._read_inside_moment(argument, text) for argument in call.args]
        linker = self._linker()
        formulas = [linker.link(text, tree=tree) for tree in trees]
        count = STATISTICS[call.value]
        arguments = tuple(formulas[:count])
        condition = formulas[count] if len(formulas) > count else None
        if call.value == "quantile" and not arguments[1].uses.isdisjoint(self._series):
            message = "the level must be one number from 0 to 1, as in quantile(wealth, 0.9)"
            raise FormulaError(message, text, call.args[1].at)

        names = frozenset(name for formula in formulas for name in formula.uses)
        series = names.intersection(self._series)
        return Moment(call.value, arguments, condition, series, names - series, linker.codes)

    def _linker(self) -> Linker:
        """Return a linker that knows every name and label that a moment may use."""
        names = dict.fromkeys([*self._series, *self._numbers, *self.moments, *self.shifts])
        labels_by_series = {}
        for series, labels in self._series.items():
            if labels:
                writable = [x for x in labels if x not in names and NAME.fullmatch(x)]
                # The placeholder still marks the series as labels, which take no arithmetic.
                labels_by_series[series] = writable or [""]
        return Linker(names, {}, labels_by_series)

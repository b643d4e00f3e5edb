"""Formulas that hold moments, such as `mean(hours, t < 45)`.

Reading one puts a name in the place of each moment, and keeps that moment apart under the name.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FUNCTIONS, NAME, FormulaError, Node, parse
from mdpcli.errors import suggest
from mdpcli.problems.problem import Problem

# Each may take one more argument, a condition.
STATISTICS = {"mean": 1, "sd": 1, "gini": 1, "quantile": 2, "corr": 2, "autocorr": 1}
OF_ENTRANTS = ("lifetime", "entrant_value")
_SHIFTS = {"lag": -1, "lead": 1}
_CALLS = (
    *((name, count, count + 1) for name, count in STATISTICS.items()),
    ("lag", 1, 1),
    ("lead", 1, 1),
)

Series = Mapping[str, Sequence[str]]  # each one's labels, if it has any


class Moment(NamedTuple):
    kind: str
    arguments: tuple[Node, ...] = ()
    condition: Node | None = None
    series: frozenset[str] = frozenset()  # that it uses
    numbers: frozenset[str] = frozenset()  # the other names
    codes: Mapping[str, float] = {}  # of the labels


def series_of(problem: Problem) -> Series:
    """All that a moment of this model can name."""
    first = np.zeros(1, int)
    action = problem.primitives.actions.values[:1] if problem.is_continuous else first
    found = problem.primitives.series_at([first] * len(problem.space.axes), action, 0)
    known = {axis.name: axis.values for axis in problem.space.axes}
    known |= {"action": problem.primitives.actions.values, **problem.primitives.components}
    labels = {n: list(dict.fromkeys(x.tolist())) for n, x in known.items() if x.dtype.kind == "U"}
    every = [label for listed in labels.values() for label in listed]
    labels |= {n: every for n, x in found.items() if n not in known and x.dtype.kind == "U"}
    names = [*known, "reward", *found, "value", *["t"] * bool(problem.config.model.horizon)]
    return {name: labels.get(name, ()) for name in names}


def _spelt(node: Node, is_inner: bool = False) -> str:
    op, parts = node.op, [_spelt(arg, node.op not in (*FUNCTIONS, "call")) for arg in node.args]
    if not parts:
        return str(node.value) if op == "name" else f"{node.value!r}".removesuffix(".0")
    if op in (*FUNCTIONS, "call"):
        return f"{node.value or op}({', '.join(parts)})"
    if op == "if":
        text = f"{parts[1]} if {parts[0]} else {parts[2]}"
    else:
        text = (
            f" {op} ".join(parts) if len(parts) > 1 else ("not " if op == "not" else "-") + parts[0]
        )
    return f"({text})" if is_inner else text


class MomentFormulas:
    """`numbers` are the names that stand outside moments. Inside one, a series comes first."""

    def __init__(self, series: Series, numbers: Collection[str] = ()) -> None:
        self._series, self._numbers = series, numbers
        self.moments: dict[str, Moment] = {}
        self.shifts: dict[str, tuple[str, int]] = {}  # the name, and by how many dates

    def read(self, text: str) -> Node:
        return self._outside(parse(text, _CALLS), text)

    def _outside(self, node: Node, text: str) -> Node:
        if node.op == "call":
            return self._named(node, text)
        if node.op != "name":
            args = tuple(self._outside(arg, text) for arg in node.args)
            return Node(node.op, args, node.value, node.at)
        if (name := node.value) in OF_ENTRANTS and name not in self._numbers:
            self.moments[name] = Moment(name)
        elif name in self._series and name not in self._numbers:
            message = f"`{name}` differs across the population; take a moment, as in mean({name})"
            raise FormulaError(message, text, node.at)
        elif name not in self._numbers:
            remedy = suggest(name, [*self._numbers, *OF_ENTRANTS])
            raise FormulaError(f"unknown name `{name}`; {remedy}", text, node.at)
        return node

    def _inside(self, node: Node, text: str) -> Node:
        if node.op == "call" or (node.value in OF_ENTRANTS and node.value not in self._series):
            return self._outside(node, text)
        return Node(node.op, tuple(self._inside(a, text) for a in node.args), node.value, node.at)

    def _named(self, call: Node, text: str) -> Node:
        name = _spelt(call)
        if call.value in _SHIFTS:
            if (shifted := self._outside(call.args[0], text)).op != "name":
                message = f"`{call.value}` takes a name; put this formula under `define`"
                raise FormulaError(message, text, call.at)
            self.shifts[name] = shifted.value, _SHIFTS[call.value]
        else:
            self.moments[name] = self._moment(call, text)
        return Node("name", value=name, at=call.at)

    def _moment(self, call: Node, text: str) -> Moment:
        trees, count = [self._inside(arg, text) for arg in call.args], STATISTICS[call.value]
        names = dict.fromkeys([*self._series, *self._numbers, *self.moments, *self.shifts])
        labels = {
            series: [word for word in listed if word not in names and NAME.fullmatch(word)] or [""]
            for series, listed in self._series.items()
            if listed
        }
        linker = Linker(names, {}, labels)
        linked = [linker.link(text, tree=tree) for tree in trees]
        uses = frozenset[str]().union(*(node.uses for node in linked))
        if call.value == "quantile" and linked[1].uses & self._series.keys():
            message = "the level must be one number from 0 to 1, as in quantile(wealth, 0.9)"
            raise FormulaError(message, text, call.args[1].at)
        series = uses.intersection(self._series)
        condition = linked[count] if len(linked) > count else None
        return Moment(
            call.value, tuple(linked[:count]), condition, series, uses - series, linker.codes
        )

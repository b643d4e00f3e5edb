"""Python source for a model's reward and motion, made from the tree alone, and the data it reads.

The source holds the templates below, zero, and whole numbers that count things, and nothing else.
Every part of a formula that does not vary with all the states and an action is worked out
beforehand, and read from a table. Names and constants never appear, so new ones need no new code.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.arithmetic import OPERATIONS, PLAIN, subtract
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.tabulation import Table, layout_of, size_of
from mdpcli.engine.operators.utility import Utility, crra_utility
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError

_PLAIN = {op: f"{{0}} {op} {{1}}" for op in "+-*/"}
_PLAIN |= {"negate": "-{0}", "if": "{1} if abs({0}) > 0 else {2}"}
_CHEAP_POWERS: dict[object, str] = {
    2.0: "multiply({0}, {0})",
    3.0: "multiply({0}, *multiply({0}, {0}))",
    0.5: "sqrt({0})",
}

# All rewards that are one table share this, and so are compiled once for all models.
TABLE_SOURCE = """def offsets(T, row, j):
 return T.by_row[row, unsigned(min(np.int64(j), T.by_row.shape[1] - 1))] + T.by_action[j, 0]
def reward(T, O, i): return T.data[O + i]
def by_state(T, O, i, S, k): S[k] = i
def by_choice(T, O, i, C, k): C[k] = O"""
TABLE_JOINT = "def joint(data, utilities, S, C, i, j): return data[unsigned(np.int64(S[i] + C[j]))]"


class Tables(NamedTuple):
    """What generated code reads: its tables end to end, and offsets with a column for each."""

    data: Array
    errors: Array
    by_row: Array
    by_action: Array
    by_noise: Array  # strides
    sizes: Array  # of the noises
    utilities: tuple[Utility, ...]

    @classmethod
    def of(cls, rewards: Table) -> "Tables":
        """For `TABLE_SOURCE`. A NaN becomes +inf, as in generated code."""
        data = rewards.data
        data = np.where(np.isnan(data), np.inf, data) if np.isnan(data.max()) else data
        by_row, by_action = (a.astype(np.uint64) for a in (rewards.by_row, rewards.by_action))
        unused = np.empty((0, 0), np.uint64), np.empty(0, np.int64), (crra_utility(0.0),)
        return cls(data, data[:0], by_row, by_action.reshape(-1, 1), *unused)


class Code:
    """Defines `offsets(T, row, j)`, which is called O; and `reward(T, O, i)`, which is +inf for
    NaN, so that a fault wins and is found. With `motion`, also `expected(T, O, i, grids, future)`.

    For monotone search on a `pair` of a state and an action, the reward comes in three more parts.
    `by_state` and `by_choice` store what holds just one of the two, for each point of a line, and
    `joint` finishes the reward from those.
    """

    def __init__(
        self, program: Program, reward: Node, motion: bool, pair: tuple[str, str] | None
    ) -> None:
        self._program, self._count = program, 0
        self._columns = [program.linker.number(1)]  # so that there is always one
        self._curvatures: list[Node] = []  # the gammas of `crra` that are constant
        roots = [*program.feasible, reward, *(program.motion if motion else ())]
        self._tabulated = {node for node in in_order(*roots) if self._is_tabulated(node)}
        self.cost = 3.0  # of a reward, in rough nanoseconds
        self.joint = TABLE_JOINT  # apart from the source, as many models share theirs
        self.widths = 1, 1  # the numbers that `by_state` and `by_choice` store for each point
        lines = ["def reward(T, O, i):", *self._reward(reward, {})]
        lines += [
            *(self._expected() if motion else ()),
            *(self._split(reward, *pair) if pair else ()),
        ]
        self._layouts = [layout_of(program, program.axes_of(node)) for node in self._columns]
        lines.append("def offsets(T, row, j): return (")
        for column, node in enumerate(self._columns):
            varies = not program.axes_of(node).isdisjoint(program.groups.actions)
            lines.append(
                f" T.by_row[row, {column}]" + f" + T.by_action[j, {column}]" * varies + ","
            )
        self.source = "\n".join([*lines, ")"])
        sizes = [math.prod(layout.shape) for layout in self._layouts]
        require_memory(
            48.0 * sum(sizes), "tabulating the noises' distributions", "use smaller grids"
        )
        starts = np.cumsum([0, *sizes[:-1]])
        self._offsets = [
            np.ascontiguousarray(np.array(offsets, np.uint64).T)
            for offsets in (
                [
                    layout.by_row + start
                    for layout, start in zip(self._layouts, starts, strict=True)
                ],
                [layout.by_action for layout in self._layouts],
                [layout.by_noise for layout in self._layouts],
            )
        ]

    def tables(self, scope: Scope) -> Tables:
        pairs = list(zip(scope(self._columns), self._layouts, strict=True))
        data = np.concatenate(
            [broadcast_flat(value.number, layout.shape) for value, layout in pairs]
        )
        errors = np.concatenate(
            [broadcast_flat(value.error, layout.shape) for value, layout in pairs]
        )
        gammas = [1 - subtract(1.0, 0.0, *gamma)[0].item() for gamma in scope(self._curvatures)]
        if not np.isfinite(gammas).all():
            raise InputError("the second argument of `crra` is not a finite number", "model.reward")
        sizes = np.array(
            [noise.distribution.size for noise in self._program.noises.values()], np.int64
        )
        by_row, by_action, by_noise = self._offsets
        utilities = tuple(map(crra_utility, gammas or [0.0]))
        return Tables(data, errors, by_row, by_action, by_noise, sizes, utilities)

    def _is_tabulated(self, node: Node) -> bool:
        program, (_, actions, states) = self._program, self._program.groups
        axes = program.axes_of(node)
        if node.op not in OPERATIONS and node.op != "mean":
            return True
        spans = bool(states) and axes.issuperset(states) and not axes.isdisjoint(actions)
        is_small = size_of(program, axes) <= budget.MAX_INTERPRETED_ENTRIES or not axes - {DATE}
        return is_small and (node.op == "mean" or not spans)

    def _reward(self, reward: Node, names: dict[Node, str]) -> Iterator[str]:
        for test in self._program.feasible:
            yield from self._compute(test, names, " ")
            yield f" if not abs(v{names[test]}) > 0: return -np.inf"
        yield from self._compute(reward, names, " ")
        yield f" return v{names[reward]} if v{names[reward]} == v{names[reward]} else np.inf"

    def _split(self, reward: Node, state: str, choice: str) -> list[str]:
        program, roots = self._program, [*self._program.feasible, reward]
        nodes = list(in_order(*roots))
        apart = {node for node in nodes if not program.axes_of(node) >= {state, choice}}
        parts = [n for n in in_order(*roots, leaves=apart) if n in apart and not _is_zero(n)]
        lines, reads, widths, known = [], [], [], dict[Node, str]()
        for function, array, index in (("by_state", "S", "i"), ("by_choice", "C", "j")):
            own = [n for n in parts if (choice in program.axes_of(n)) == (array == "C")]
            stored = [(n, kind) for n in own for kind in "ve"[: 1 + (n in program.careful)]]
            lines.append(f"def {function}(T, O, i, {array}, k):")
            names, width = dict[Node, str](), f"unsigned({len(stored)})"
            for node in own:
                lines += self._compute(node, names, " ")
                known[node] = names[node]
                reads.append(f" e{names[node]} = 0.0")
            for at, (node, kind) in enumerate(stored):
                lines.append(f" {array}[{width} * k + unsigned({at})] = {kind}{names[node]}")
                reads.append(f" {kind}{names[node]} = {array}[{width} * {index} + unsigned({at})]")
            lines.append(" return")
            widths.append(len(stored))
        self.widths, self._tabulated = (widths[0], widths[1]), self._tabulated & apart
        self._count, numbers = len(known), {name: str(k) for k, name in enumerate(known.values())}
        reads = [re.sub(r"(?<=^ [ve])\d+", lambda old: numbers[old[0]], read) for read in reads]
        body = self._reward(reward, {node: numbers[name] for node, name in known.items()})
        text = "\n".join(["def joint(data, utilities, S, C, i, j):", *reads, *body])
        self.joint = text.replace("T.utilities", "utilities")
        return lines

    def _expected(self) -> Iterator[str]:
        program, names = self._program, dict[Node, str]()
        yield "def expected(T, O, i, grids, future):\n total = 0.0"
        lines, indent, weight = self._loops(program.motion, names, " ")
        yield from lines
        if program.survival:
            yield from self._compute(program.survival, names, indent)
            yield f"{indent}if v{names[program.survival]} != 0:"
            indent, weight = f"{indent} ", f"{weight} * v{names[program.survival]}"
        for axis, move in enumerate(program.moves):
            yield from self._compute(move, names, indent)
            yield f"{indent}grids.point[{axis}, 0] = v{names[move]}"
            yield f"{indent}grids.point[{axis}, 1] = e{names[move]}"
        yield f"{indent}total += {weight} * interpolated(grids, future)\n return total"

    def _loops(
        self, roots: Sequence[Node], names: dict[Node, str], indent: str
    ) -> tuple[list[str], str, str]:
        """Over the possible outcomes of their noises: the lines, the indent, and the chance."""
        program, lines, weight = self._program, [], "1.0"
        for k, noise in enumerate(program.noises):
            if noise in program.axes_of(*roots):
                self._tabulated.add(chance := program.chance(noise))
                lines.append(f"{indent}for n{k} in range(unsigned(T.sizes[{k}])):")
                lines += self._compute(chance, names, indent := f"{indent} ")
                lines.append(f"{indent}if not v{names[chance]} > 0: continue")
                weight += f" * v{names[chance]}"
        return lines, indent, weight

    def _compute(self, root: Node, names: dict[Node, str], indent: str) -> Iterator[str]:
        means = [node for node in in_order(root, leaves=self._tabulated) if node.op == "mean"]
        for node in in_order(root, leaves={*self._tabulated, *means, *names}):
            if node in names:
                continue
            name, self._count = str(self._count), self._count + 1
            if node.op == "mean" and node not in self._tabulated:
                inner = dict(names)
                self.cost += 3 * self._program.size(node.uses & self._program.noises.keys())
                lines, deeper, weight = self._loops(node.args, inner, indent)
                yield from (f"{indent}v{name} = e{name} = 0.0", *lines)
                yield from self._compute(node.args[0], inner, deeper)
                yield f"{deeper}v{name} += {weight} * v{inner[node.args[0]]}"
            else:
                yield f"{indent}v{name}, e{name} = {self._expression(node, names)}"
            names[node] = name

    def _expression(self, node: Node, names: dict[Node, str]) -> str:
        """For a number and its rounding error."""
        program, is_careful = self._program, node in self._program.careful
        if _is_zero(node):
            return "0.0, 0.0"
        if node in self._tabulated:
            axes, column = program.axes_of(node), _place(node, self._columns)
            at = f"O[{column}]"
            at += " + i" * (not axes.isdisjoint(program.groups.states))
            for k in (k for k, noise in enumerate(program.noises) if noise in axes):
                at += f" + n{k} * T.by_noise[{k}, {column}]"
            return f"T.data[{at}], " + (f"T.errors[{at}]" if is_careful else "0.0")
        numbers, last = [f"v{names[arg]}" for arg in node.args], node.args[-1]
        pairs = [f"v{names[arg]}, e{names[arg]}" for arg in node.args]
        if node.op in PLAIN and not is_careful:
            return f"({_PLAIN[node.op].format(*numbers)}), 0.0"
        if node.op == "crra" and not program.axes_of(last) - {DATE}:
            u = f"T.utilities[{_place(last, self._curvatures)}]"
            return (
                f"tabulated_crra({pairs[0]}, {u})"
                if is_careful
                else f"utility({numbers[0]}, {u}), 0.0"
            )
        if node.op == "^" and last.op == "number" and last.value in _CHEAP_POWERS:
            return _CHEAP_POWERS[last.value].format(pairs[0])
        return f"{OPERATIONS[node.op].__name__}({', '.join(pairs)})"


def _is_zero(node: Node) -> bool:
    return node.op == "number" and node.value == 0


def _place(node: Node, nodes: list[Node]) -> int:
    if node not in nodes:
        nodes.append(node)
    return nodes.index(node)

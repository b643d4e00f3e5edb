"""Python source for a model's reward and law of motion, made from the tree alone.

The source holds the templates below and whole numbers that count things, and nothing else. Every
part of a formula that varies with at most one of shocks, states, actions and noise is computed
beforehand, and read from a table. Names and constants thus never appear, and a change of
parameters or grids leaves the source, and so the compiled code, as it was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mdpcli.engine.formulas.parser import Node, in_order

KINDS = ("constant", "shock", "state", "action", "noise")
_PLACES = {"constant": "0", "shock": "row", "state": "i", "action": "j", "noise": "n"}
_TEMPLATES = {
    **{op: f"{{0}} {op} {{1}}" for op in "+-*/"},
    **{op: f"1.0 if {{0}} {op} {{1}} else 0.0" for op in ("<", "<=", ">", ">=", "==", "!=")},
    **{op: f"np.{op}({{0}})" for op in ("exp", "log", "sqrt", "abs", "floor", "ceil")},
    "^": "{0} ** {1}",
    "negate": "-{0}",
    "min": "np.minimum({0}, {1})",
    "max": "np.maximum({0}, {1})",
    "crra": "plain_utility({0}, 1.0 - {1}, 1.0 / (1.0 - {1}))",
    "and": "1.0 if abs({0}) > 0 and abs({1}) > 0 else 0.0",
    "or": "1.0 if abs({0}) > 0 or abs({1}) > 0 else 0.0",
    "not": "0.0 if abs({0}) > 0 else 1.0",
    "if": "{1} if abs({0}) > 0 else {2}",
}
_CHEAP_POWERS: dict[object, str] = {2.0: "{0} * {0}", 3.0: "{0} * {0} * {0}", 0.5: "np.sqrt({0})"}


@dataclass
class Code:
    """Defines `reward(T, row, i, j)` and `move(T, row, i, j, n, out)`, where T holds the tables."""

    source: str = ""
    columns: dict[str, list[Node]] = field(default_factory=lambda: {kind: [] for kind in KINDS})
    curvatures: list[Node] = field(default_factory=list)  # constant gammas of `crra`


def _place(node: Node, nodes: list[Node]) -> int:
    if node not in nodes:
        nodes.append(node)
    return nodes.index(node)


def generate(
    feasible: Sequence[Node],
    reward: Node,
    moves: Sequence[Node],
    kinds_of: Callable[[Node], frozenset[str]],
) -> Code:
    """`kinds_of` tells which of shock, state, action and noise a node varies with."""
    code = Code()
    everything = in_order(*feasible, reward, *moves)
    tabulated = frozenset(node for node in everything if len(kinds_of(node)) <= 1)

    def expression(node: Node, names: dict[Node, str]) -> str:
        if node in tabulated:
            (kind,) = kinds_of(node) or {"constant"}
            return f"T.{kind}[{_place(node, code.columns[kind])}, {_PLACES[kind]}]"
        args, last = [names[arg] for arg in node.args], node.args[-1]
        if node.op == "crra" and not kinds_of(last):
            return f"utility({args[0]}, T.utilities[{_place(last, code.curvatures)}])"
        if node.op == "^" and last.value in _CHEAP_POWERS:
            return _CHEAP_POWERS[last.value].format(*args)
        return _TEMPLATES[node.op].format(*args)

    def compute(root: Node, names: dict[Node, str], indent: str) -> list[str]:
        lines = []
        for node in in_order(root, leaves=tabulated):
            if node not in names:
                lines.append(f"{indent}v{len(names)} = {expression(node, names)}")
                names[node] = f"v{len(names)}"
        return lines

    names: dict[Node, str] = {}
    lines = ["def reward(T, row, i, j):"]
    for test in feasible:
        lines += compute(test, names, " ")
        lines.append(f" if not abs({names[test]}) > 0: return -np.inf")
    if "noise" in kinds_of(reward):
        lines += [" total = 0.0", " for n in range(len(T.probs)):", *compute(reward, names, "  ")]
        lines += [f"  total += T.probs[n] * {names[reward]}", " return total"]
    else:
        lines += [*compute(reward, names, " "), f" return {names[reward]}"]
    names = {}
    lines.append("def move(T, row, i, j, n, out):")
    for axis, move in enumerate(moves):
        lines += [*compute(move, names, " "), f" out[{axis}] = {names[move]}"]
    code.source = "\n".join([*lines, " return None"])
    return code

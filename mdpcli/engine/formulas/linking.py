"""Replace the names in formulas by what they stand for, and check the use of labels."""

from collections.abc import Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from mdpcli.engine.formulas.parser import FUNCTIONS, FormulaError, Node, in_order, parse
from mdpcli.errors import suggest


class Linker:
    """Links formulas into one graph, in which equal parts are one node.

    `labels` gives the labels of each variable that has them. `distributions` gives each noise the
    names of the definitions that are its distribution's arguments. `faults` maps each definition
    that cannot be used to the reason.
    """

    def __init__(
        self,
        variables: Collection[str],
        definitions: Mapping[str, str],
        labels: Mapping[str, Sequence[str]] | None = None,
        distributions: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.defined: dict[str, Node] = {}
        self.faults: dict[str, FormulaError] = {}
        self._labels, distributions = labels or {}, distributions or {}
        every = dict.fromkeys(label for listed in self._labels.values() for label in listed)
        self.codes = {label: float(code) for code, label in enumerate(every)}
        self._known = dict.fromkeys([*variables, *definitions, *self.codes])
        self._shared: dict[tuple[object, ...], Node] = {}
        self._possible: dict[Node, frozenset[str]] = {}  # the labels that a node can be
        trees = {name: parse(text) for name, text in definitions.items()}
        needs = {name: sorted(tree.uses & {*trees, *distributions}) for name, tree in trees.items()}
        needs |= {name: list(arguments) for name, arguments in distributions.items()}
        for name in self._in_order(needs, definitions):
            if name in distributions:
                arguments = (
                    self.defined.get(each) or self.number(0) for each in distributions[name]
                )
                self.defined[name] = self._drawn(name, *arguments)
                continue
            try:
                self.defined[name] = self._link(trees[name], definitions[name], {})
            except FormulaError as error:
                self.faults.setdefault(name, error)

    def _in_order(self, needs: dict[str, list[str]], texts: Mapping[str, str]) -> list[str]:
        while True:
            try:
                return list(TopologicalSorter(needs).static_order())
            except CycleError as error:
                cycle = error.args[1][:0:-1]
                first = next(at for at, name in enumerate(cycle) if name in texts)
                name, *rest = cycle = cycle[first:] + cycle[: first + 1]
                at = next(n.at for n in in_order(parse(texts[name])) if n.value == rest[0])
                message = f"definitions go round in a cycle, {' -> '.join(cycle)}; break it"
                self.faults[name], needs[name] = FormulaError(message, texts[name], at), []

    def link(
        self, text: str, forbidden: Mapping[str, str] | None = None, tree: Node | None = None
    ) -> Node:
        """A formula for a number, or the part of it that is this `tree`. `forbidden` gives the
        reason for each name it may not use."""
        node = self._link(tree or parse(text), text, forbidden or {})
        if self.labels_of(node):
            raise FormulaError("this is a label, but a number or a condition is needed", text, 0)
        return node

    def link_label(self, text: str, state: str) -> Node:
        """A formula for one of a state's labels, as its place among them; NaN for any other."""
        node, labels = self._link(parse(text), text, {}), self._labels[state]
        if not self.labels_of(node) & set(labels):
            message = f"this must give a label of `{state}`: {', '.join(labels[:30])}"
            raise FormulaError(message, text, 0)
        place = self.number(float("nan"))
        for index, label in enumerate(labels):
            test = self.node("==", node, self.node("label", value=self.codes[label]))
            place = self.node("if", test, self.number(index), place)
        return place

    def labels_of(self, node: Node) -> frozenset[str]:
        """Those that it can be; none if it is a number."""
        return self._possible.get(node, frozenset())

    def node(self, op: str, *args: Node, value: Any = None) -> Node:
        key = op, value, *args
        if key not in self._shared:
            self._shared[key] = Node(op, args, value)
        return self._shared[key]

    def number(self, value: float) -> Node:
        return self.node("number", value=float(value))

    def _drawn(self, name: str, *arguments: Node) -> Node:
        """The name itself stands for the number of the outcome."""
        node = self.node("draw", self.node("name", value=name), *arguments, value=name)
        self._possible[node] = frozenset(self._labels.get(name, ()))
        return node

    def _link(self, tree: Node, text: str, forbidden: Mapping[str, str]) -> Node:
        linked: dict[Node, Node] = {}
        for node in in_order(tree):
            if node.op != "name":
                args = [linked[arg] for arg in node.args]
                linked[node] = self.node(node.op, *args, value=node.value)
                self._check_labels(linked[node], text, node.at)
                continue
            name = node.value
            if name not in self._known:
                raise FormulaError(self._unknown(name), text, node.at)
            linked[node] = self.defined.get(name) or self._leaf(name)
            for used in sorted(linked[node].uses & forbidden.keys()):
                through = "" if used == name else f" (through `{name}`)"
                raise FormulaError(f"`{used}`{through} {forbidden[used]}", text, node.at)
        return linked[tree]

    def _leaf(self, name: str) -> Node:
        is_label = name in self.codes
        node = (
            self.node("label", value=self.codes[name])
            if is_label
            else self.node("name", value=name)
        )
        self._possible[node] = frozenset([name] if is_label else self._labels.get(name, ()))
        return node

    def _check_labels(self, node: Node, text: str, at: int) -> None:
        kinds = [self.labels_of(arg) for arg in node.args]
        if not any(kinds):
            return
        if node.op == "if" and not kinds[0] and kinds[1] and kinds[2]:
            self._possible[node] = kinds[1] | kinds[2]
            return
        if node.op == "==" and kinds[0] & kinds[1]:
            return
        sides = [", ".join(sorted(labels)[:10]) or "a number" for labels in kinds]
        if node.op == "==":
            message = f"these can never be equal: one is {sides[0]}, and the other {sides[1]}"
        elif node.op == "if" and not kinds[0]:
            message = "one branch is a label and the other a number; make them the same kind"
        else:
            label = min(next(labels for labels in kinds if labels))
            message = (
                "labels are not numbers, so they take no arithmetic and have no order; "
                f"compare them, as in `... == {label}`"
            )
        raise FormulaError(message, text, at)

    def _unknown(self, name: str) -> str:
        if name in ("t", "horizon"):
            return f"`{name}` exists only in a model with a `horizon`"
        if name in FUNCTIONS:
            return f"`{name}` is a function; write `{name}(...)`"
        return f"unknown name `{name}`; {suggest(name, (n for n in self._known if '.' not in n))}"

"""Replace the names in formulas by what they stand for, and check the use of labels.

A *definition* is a formula with a name. A *label* is a value such as `employed`, which a variable
takes in place of a number. Each label is computed as a number, its *code*, but a formula may only
compare labels for equality and choose between them.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from mdpcli.engine.formulas.parser import (
    EXPECT,
    FUNCTIONS,
    FormulaError,
    Node,
    in_order,
    parse,
    text_of_call,
)
from mdpcli.errors import suggest

# So that it stays short, a message lists at most this many of a state's labels, and this many for
# each side of a comparison.
_MAX_LABELS_OF_STATE = 30
_MAX_LABELS_OF_SIDE = 10


class Linker:
    """Links formulas into one graph, in which equal subexpressions are one node.

    `definitions` gives the text of each definition, and `labels` gives the labels of each variable
    that has them. `distributions` gives, for each noise, the names of the definitions that are the
    arguments of its distribution.

    A call of `expect` becomes a leaf, so a definition may use itself inside one. Its argument is
    left for the caller to link.

    A mistake in linking a definition is put in `faults` and not raised, so that all such mistakes
    can be reported together.
    """

    def __init__(
        self,
        variables: Collection[str],
        definitions: Mapping[str, str],
        labels: Mapping[str, Sequence[str]] | None = None,
        distributions: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._labels_by_variable = labels or {}
        self.codes = _label_codes(self._labels_by_variable)
        self.defined: dict[str, Node] = {}  # the node of each definition and each noise
        self.faults: dict[str, FormulaError] = {}  # why a definition cannot be used
        # This is a dict and not a set, so that suggestions come in the same order in every run.
        self._known_names = dict.fromkeys([*variables, *definitions, *self.codes])
        self._nodes: dict[tuple[object, ...], Node] = {}  # by operation, value and arguments
        self._labels_by_node: dict[Node, frozenset[str]] = {}
        self._link_definitions(definitions, distributions or {})

    def link(
        self, text: str, forbidden: Mapping[str, str] | None = None, tree: Node | None = None
    ) -> Node:
        """Link a formula that must give a number or a condition, and return its node.

        `forbidden` maps each name that it may not use to the reason. If `tree` is given, it is a
        part of the parsed text, and only that part is linked.
        """
        node = self._link_tree(tree or parse(text), text, forbidden or {})
        if self.labels_of(node):
            raise FormulaError("this is a label, but a number or a condition is needed", text, 0)
        return node

    def link_label(self, text: str, state: str) -> Node:
        """Link a formula that must give a label of a state, and return a node for its index.

        The index is among that state's labels. It is NaN where the formula gives any other label.
        """
        node = self._link_tree(parse(text), text, forbidden={})
        labels = self._labels_by_variable[state]
        if self.labels_of(node).isdisjoint(labels):
            listed = ", ".join(labels[:_MAX_LABELS_OF_STATE])
            raise FormulaError(f"this must give a label of `{state}`: {listed}", text, 0)
        index_node = self.number(math.nan)
        for index, label in enumerate(labels):
            is_this_label = self.node("==", node, self.node("label", value=self.codes[label]))
            index_node = self.node("if", is_this_label, self.number(index), index_node)
        return index_node

    def labels_of(self, node: Node) -> frozenset[str]:
        """Return the labels that a node can take. There are none if it is a number."""
        return self._labels_by_node.get(node, frozenset())

    def like(self, original: Node, rewritten: Node) -> Node:
        """Return a rewritten formula, having recorded that it takes the original's labels."""
        self._labels_by_node[rewritten] = self.labels_of(original)
        return rewritten

    def node(self, op: str, *args: Node, value: Any = None) -> Node:
        """Return the graph's one node for this operation, which is made on first use."""
        key = (op, value, *args)
        if key not in self._nodes:
            self._nodes[key] = Node(op, args, value)
        return self._nodes[key]

    def number(self, value: float) -> Node:
        """Return the node for a constant."""
        return self.node("number", value=float(value))

    def _link_definitions(
        self, definitions: Mapping[str, str], distributions: Mapping[str, Sequence[str]]
    ) -> None:
        """Fill `defined` and `faults`, linking each definition and noise after those it uses."""
        trees = {name: parse(text, EXPECT) for name, text in definitions.items()}
        defined_names = {*definitions, *distributions}
        dependencies = {
            name: sorted({node.value for node in _names_outside_calls(tree)} & defined_names)
            for name, tree in trees.items()
        }
        for noise, argument_names in distributions.items():
            dependencies[noise] = list(argument_names)

        for name in self._dependency_order(dependencies, definitions):
            if name in distributions:
                self.defined[name] = self._draw(name, distributions[name])
                continue
            try:
                self.defined[name] = self._link_tree(trees[name], definitions[name], forbidden={})
            except FormulaError as error:
                self.faults.setdefault(name, error)  # a cycle, if there is one, was found first

    def _dependency_order(
        self, dependencies: dict[str, list[str]], definitions: Mapping[str, str]
    ) -> list[str]:
        """Return the names, each after those it depends on. Each cycle is a fault, and is cut."""
        while True:
            try:
                return list(TopologicalSorter(dependencies).static_order())
            except CycleError as error:
                name, fault = _blame_cycle(error, definitions)
                self.faults[name] = fault
                dependencies[name] = []

    def _draw(self, noise: str, argument_names: Sequence[str]) -> Node:
        """Return the node for the value of a noise.

        Its arguments are the index of the outcome, which goes by the name of the noise, and then
        the arguments of the distribution.
        """
        # Zero stands in for an argument that has a fault, so that linking can go on.
        arguments = [self.defined.get(name) or self.number(0) for name in argument_names]
        outcome = self.node("name", value=noise)
        node = self.node("draw", outcome, *arguments, value=noise)
        self._labels_by_node[node] = frozenset(self._labels_by_variable.get(noise, ()))
        return node

    def _link_tree(self, tree: Node, text: str, forbidden: Mapping[str, str]) -> Node:
        """Return the graph's node for a parsed tree. `text` is its source, for error messages."""
        linked: dict[Node, Node] = {}
        for parsed in _outside_calls(tree):
            if parsed.op == "name":
                node = self._link_name(parsed.value, forbidden, text, parsed.at)
            elif parsed.op == "call":
                node = self.node("expectation", value=text_of_call(parsed, text))
            else:
                args = [linked[arg] for arg in parsed.args]
                node = self.node(parsed.op, *args, value=parsed.value)
                self._infer_labels(node, text, parsed.at)
            linked[parsed] = node
        return linked[tree]

    def _link_name(self, name: str, forbidden: Mapping[str, str], text: str, at: int) -> Node:
        """Return the node that a name stands for, unless that uses a forbidden name."""
        if name not in self._known_names:
            raise FormulaError(self._describe_unknown(name), text, at)
        node = self.defined.get(name) or self._leaf(name)
        forbidden_uses = node.uses & forbidden.keys()
        if forbidden_uses:
            used = min(forbidden_uses)
            through = "" if used == name else f" (through `{name}`)"
            raise FormulaError(f"`{used}`{through} {forbidden[used]}", text, at)
        return node

    def _leaf(self, name: str) -> Node:
        """Return the node for a label or a variable."""
        if name in self.codes:
            node = self.node("label", value=self.codes[name])
            self._labels_by_node[node] = frozenset([name])
        else:
            node = self.node("name", value=name)
            self._labels_by_node[node] = frozenset(self._labels_by_variable.get(name, ()))
        return node

    def _infer_labels(self, node: Node, text: str, at: int) -> None:
        """Record the labels that an operation can give, or raise an error if it misuses labels."""
        labels_by_argument = [self.labels_of(arg) for arg in node.args]
        if not any(labels_by_argument):
            return

        if node.op == "==":
            left, right = labels_by_argument
            if left.isdisjoint(right):
                sides = f"one is {_describe_side(left)}, and the other {_describe_side(right)}"
                raise FormulaError(f"these can never be equal: {sides}", text, at)
            return

        if node.op == "if":
            of_test, if_true, if_false = labels_by_argument
            if not of_test:
                if not if_true or not if_false:
                    mismatch = "one branch is a label and the other a number"
                    raise FormulaError(f"{mismatch}; make them the same kind", text, at)
                self._labels_by_node[node] = if_true | if_false
                return

        misused = next(labels for labels in labels_by_argument if labels)
        message = (
            "labels are not numbers, so they take no arithmetic and have no order; "
            f"compare them, as in `... == {min(misused)}`"
        )
        raise FormulaError(message, text, at)

    def _describe_unknown(self, name: str) -> str:
        """Return the error message for a name that stands for nothing."""
        if name in ("t", "horizon"):
            return f"`{name}` exists only in a model with a `horizon`"
        if name in FUNCTIONS:
            return f"`{name}` is a function; write `{name}(...)`"
        # A name with a dot is internal, such as that of a distribution's argument.
        usable_names = [known for known in self._known_names if "." not in known]
        return f"unknown name `{name}`; {suggest(name, usable_names)}"


def calls_in(tree: Node) -> list[Node]:
    """Return the calls of `expect` in a parsed formula, including those inside others."""
    return [node for node in in_order(tree) if node.op == "call"]


def _outside_calls(tree: Node) -> Iterator[Node]:
    """Yield a parsed formula's nodes as `in_order` does, without the arguments of `expect`."""
    return in_order(tree, leaves=set(calls_in(tree)))


def _names_outside_calls(tree: Node) -> list[Node]:
    return [node for node in _outside_calls(tree) if node.op == "name"]


def _label_codes(labels_by_variable: Mapping[str, Sequence[str]]) -> dict[str, float]:
    """Number the distinct labels from 0. A label that two variables share has one code."""
    codes: dict[str, float] = {}
    for labels in labels_by_variable.values():
        for label in labels:
            if label not in codes:
                codes[label] = float(len(codes))
    return codes


def _blame_cycle(error: CycleError, definitions: Mapping[str, str]) -> tuple[str, FormulaError]:
    """Return the name of a definition in a cycle, and the error to report for it."""
    # graphlib puts each name before the one that uses it, and repeats the first name at the end.
    _, closed_cycle = error.args
    cycle = list(reversed(closed_cycle[1:]))  # each name uses the next, and the last the first

    # Start from a definition, since a noise has no text to point at.
    start = next(position for position, name in enumerate(cycle) if name in definitions)
    blamed = cycle[start]
    onward = [*cycle[start + 1 :], *cycle[:start], blamed]

    text = definitions[blamed]
    names = _names_outside_calls(parse(text, EXPECT))
    at = next(node.at for node in names if node.value == onward[0])
    path = " -> ".join([blamed, *onward])
    remedy = f"break it, or write `expect({onward[0]})` if you mean next period's"
    return blamed, FormulaError(f"definitions go round in a cycle, {path}; {remedy}", text, at)


def _describe_side(labels: frozenset[str]) -> str:
    """Say what one side of a comparison can be, given its labels."""
    return ", ".join(sorted(labels)[:_MAX_LABELS_OF_SIDE]) or "a number"

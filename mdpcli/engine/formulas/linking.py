"""Replace the names in formulas by what they are defined as, and find what each depends on."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from mdpcli.engine.formulas.parser import FUNCTIONS, FormulaError, Node, in_order, parse
from mdpcli.errors import suggest


def _names(tree: Node) -> list[Node]:
    return [node for node in in_order(tree) if node.op == "name"]


class Linker:
    """Links formulas into one graph, in which equal parts are one node.

    `faults` maps each definition that cannot be used to the reason.
    """

    def __init__(self, variables: Collection[str], definitions: Mapping[str, str]) -> None:
        self.defined: dict[str, Node] = {}
        self.faults: dict[str, FormulaError] = {}
        self._known = [*variables, *definitions]
        self._shared: dict[tuple[object, ...], Node] = {}
        self._uses: dict[Node, frozenset[str]] = {}
        trees = {name: parse(text) for name, text in definitions.items()}
        needs = {
            name: [n.value for n in _names(tree) if n.value in trees]
            for name, tree in trees.items()
        }
        while True:
            try:
                order = [str(name) for name in TopologicalSorter(needs).static_order()]
                break
            except CycleError as error:
                cycle = error.args[1][::-1]
                at = next(node.at for node in _names(trees[cycle[0]]) if node.value == cycle[1])
                message = f"definitions go round in a cycle, {' -> '.join(cycle)}; break it"
                self.faults[cycle[0]] = FormulaError(message, definitions[cycle[0]], at)
                needs[cycle[0]] = []
        for name in order:
            try:
                self.defined[name] = self._link(trees[name], definitions[name], {})
            except FormulaError as error:
                self.faults.setdefault(name, error)

    def link(self, text: str, forbidden: Mapping[str, str] | None = None) -> Node:
        """`forbidden` gives the reason for each variable that may not be used here."""
        return self._link(parse(text), text, forbidden or {})

    def uses(self, node: Node) -> frozenset[str]:
        return self._uses[node]

    def _link(self, tree: Node, text: str, forbidden: Mapping[str, str]) -> Node:
        linked: dict[Node, Node] = {}
        for node in in_order(tree):
            if node.op != "name":
                linked[node] = self._share(node, tuple(linked[arg] for arg in node.args))
                continue
            name = str(node.value)
            if name not in self._known:
                raise FormulaError(self._unknown(name), text, node.at)
            linked[node] = self.defined.get(name) or self._share(node, ())
            for used in sorted(self._uses[linked[node]] & forbidden.keys()):
                through = "" if used == name else f" (through `{name}`)"
                raise FormulaError(f"`{used}`{through} {forbidden[used]}", text, node.at)
        return linked[tree]

    def _unknown(self, name: str) -> str:
        if name == "t":
            return "the date `t` exists only in a model with a `horizon`"
        if name in ("beta", "β"):
            return (
                "formulas cannot use the discount, which is applied for you; "
                "name it in `parameters` if you need it"
            )
        if name in FUNCTIONS:
            return f"`{name}` is a function; write `{name}(...)`"
        return f"unknown name `{name}`; {suggest(name, self._known)}"

    def _share(self, node: Node, args: tuple[Node, ...]) -> Node:
        key = node.op, node.value, *args
        if key not in self._shared:
            shared = self._shared[key] = Node(node.op, args, node.value)
            own = frozenset([str(node.value)] if node.op == "name" else [])
            self._uses[shared] = own.union(*(self._uses[arg] for arg in args))
        return self._shared[key]

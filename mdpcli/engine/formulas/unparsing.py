"""Writing a linked formula out as text, to show in a message."""

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program

# How tightly each operator binds its arguments. A name, a number or a call binds tightest of all.
_PRECEDENCE = {
    "if": 1,
    "or": 2,
    "and": 3,
    "not": 4,
    **dict.fromkeys(("<", "<=", "=="), 5),
    **dict.fromkeys(("+", "-"), 6),
    **dict.fromkeys(("*", "/", "%"), 7),
    "negate": 8,
    "^": 9,
}
_TIGHTEST = 10
# Parts that are nested deeper than this are shown as `...`, to keep a message short.
_MAX_DEPTH = 5


def unparse(program: Program, root: Node) -> str:
    """Return a formula as the user wrote it, with the definitions in it shown by name."""
    for _ in program.originals:  # no chain of rewritings is longer than that
        root = program.originals.get(root, root)
    names = {node: name for name, node in program.linker.defined.items() if node.args}
    labels = {code: label for label, code in program.linker.codes.items()}

    def text_of(node: Node, depth: int, least_precedence: int = 0) -> str:
        if node.op == "mean":
            return text_of(node.args[0], depth, least_precedence)
        if node.op in ("name", "draw", "expectation"):
            return str(node.value)
        if node.op == "number":
            return f"{node.value:g}"
        if node.op == "label":
            return labels[node.value]
        if depth > 0 and node in names and names[node].isidentifier():
            return names[node]
        if depth > _MAX_DEPTH or node.op == "table":
            return "..."
        text = operation(node, depth + 1)
        needs_brackets = _PRECEDENCE.get(node.op, _TIGHTEST) < least_precedence
        return f"({text})" if needs_brackets else text

    def operation(node: Node, depth: int) -> str:
        if node.op not in _PRECEDENCE:
            return f"{node.op}({', '.join(text_of(arg, depth) for arg in node.args)})"
        precedence = _PRECEDENCE[node.op]
        tighter = [text_of(arg, depth, precedence + 1) for arg in node.args]
        if node.op == "if":
            test, if_true, if_false = tighter
            return f"{if_true} if {test} else {if_false}"
        if node.op == "not":
            return f"not {tighter[0]}"
        if node.op == "negate":
            return f"-{tighter[0]}"
        left = tighter[0] if node.op == "^" else text_of(node.args[0], depth, precedence)
        operator = node.op if node.op in ("*", "/", "^") else f" {node.op} "
        return left + operator + tighter[1]

    return text_of(root, depth=0)

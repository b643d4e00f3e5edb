"""Text to tree. The grammar is Python's for these operators, with `^` for powers too."""

import math
import re
import unicodedata
from collections.abc import Container, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from mdpcli.errors import suggest

LONGEST_FORMULA = 2000
DEEPEST_FORMULA = 100

FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "floor", "ceil", "round"), 1),
    **dict.fromkeys(("min", "max", "crra"), 2),
}
KEYWORDS = ("and", "or", "not", "if", "else")
NAME = re.compile(r"[^\W\d]\w*")

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CHOICE, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 10)
_BINDING = {
    **{"if": _CHOICE, "or": _OR, "and": _AND, "^": _POWER},
    **dict.fromkeys(_COMPARISONS, _COMPARE),
    **{"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "%": _PRODUCT},
}
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[<>=!]=|[-+*/%^<>(),−–×·≤≥≠])|(?P<other>\S)"
)
_REFUSED = {
    ".": "attribute access is not allowed",
    "[": "indexing is not allowed: name a parameter alone; means over noise are taken for you",
    "=": "write `==` to compare",
    '"': "strings are not allowed: write a label without quotes",
    "'": "strings are not allowed, nor primes in names: write `k_next` for k'",
    **dict.fromkeys("&|!~", "write `and`, `or` or `not`"),
}


Calls = tuple[tuple[str, int, int], ...]  # further functions, with their least and most arguments


class FormulaError(ValueError):
    """A message, with the formula and a mark under the place."""

    def __init__(self, message: str, text: str, at: int) -> None:
        start = max(0, at - 50)
        shown = re.sub(r"[\s\x00-\x1f]", " ", text[start : at + 30])
        super().__init__(f"{message}\n    {shown}\n    {' ' * (at - start)}^")


class Node:
    """`op` is `number`, `name`, `negate`, an operator or a function. Linking adds `label`, `draw`
    and `chance` (of a noise), `mean` (over the noise) and `table`. `uses` holds the names in it."""

    __slots__ = ("args", "at", "depth", "op", "uses", "value")

    def __init__(self, op: str, args: tuple["Node", ...] = (), value: Any = None, at: int = 0):
        self.op, self.args, self.value, self.at = op, args, value, at
        self.depth: int = 1 + max([arg.depth for arg in args], default=0)
        own = frozenset([value] if op == "name" else ())
        self.uses: frozenset[str] = own.union(*[arg.uses for arg in args])


def in_order(*roots: Node, leaves: Container[Node] = ()) -> Iterator[Node]:
    """Each node once, after its arguments, without looking inside `leaves`."""
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node not in leaves:
                stack += [(arg, False) for arg in reversed(node.args)]


def canonical_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


class _Parser:
    def __init__(self, text: str, calls: Calls) -> None:
        self.text, self.calls = text, {name: counts for name, *counts in calls}
        self.tokens = [_Token("end", "", len(text.rstrip()))]
        for match in reversed(list(_TOKEN.finditer(text))):
            word = _SPELLINGS.get(match[0], match[0])
            kind = "sign" if word in KEYWORDS else str(match.lastgroup)
            self.tokens.append(_Token(kind, word, match.start()))
        for token in (token for token in reversed(self.tokens) if token.kind == "other"):
            raise self.fail(_REFUSED.get(token.text, f"{token.text!r} is not allowed here"), token)
        self.nesting = 0

    def fail(self, message: str, token: _Token) -> FormulaError:
        return FormulaError(message, self.text, token.at)

    def node(self, op: str, token: _Token, *args: Node) -> Node:
        if op == "!=":
            op, args = "not", (Node("==", args, at=token.at),)
        elif op in (">", ">="):
            op, args = op.replace(">", "<"), args[::-1]
        node = Node(op, args, at=token.at)
        if node.depth > DEEPEST_FORMULA:
            raise self.too_deep(token)
        return node

    def too_deep(self, token: _Token) -> FormulaError:
        message = f"the formula is more than {DEEPEST_FORMULA} levels deep; name parts in `define`"
        return self.fail(message, token)

    def expect(self, word: str) -> None:
        token = self.tokens.pop()
        if token.text == word:
            return
        if token.kind in ("name", "number") or token.text == "(":
            raise self.fail("an operator is missing here; write `*` to multiply", token)
        raise self.fail(
            f"`{word}` is missing here" if word else f"unexpected `{token.text}`", token
        )

    def expression(self, weakest: int = 0) -> Node:
        """The longest expression whose operators bind more tightly than `weakest`."""
        self.nesting += 1
        if self.nesting > DEEPEST_FORMULA:
            raise self.too_deep(self.tokens[-1])
        left, compared = self.operand(), None
        while (binding := _BINDING.get(self.tokens[-1].text, 0)) > weakest:
            token = self.tokens.pop()
            if binding == _CHOICE:
                test = self.expression(_CHOICE)
                self.expect("else")
                left = self.node("if", token, test, left, self.expression())
                continue
            right = self.expression(_PRODUCT if binding == _POWER else binding)
            if binding == _COMPARE and compared:  # as in 0 < x < 1
                left = self.node("and", token, left, self.node(token.text, token, compared, right))
            else:
                left = self.node(token.text, token, left, right)
            compared = right if binding == _COMPARE else None
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        token = self.tokens.pop()
        if token.kind == "number":
            return Node("number", (), float(token.text), token.at)
        if token.kind == "name" and self.tokens[-1].text == "(":
            return self.call(token)
        if token.kind == "name":
            if token.text == "inf":
                return Node("number", value=math.inf, at=token.at)
            return Node("name", value=canonical_name(token.text), at=token.at)
        if token.text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if token.text in ("+", "-"):
            signed = self.expression(_SIGN)
            return signed if token.text == "+" else self.node("negate", token, signed)
        if token.text == "not":
            return self.node("not", token, self.expression(_NOT))
        raise self.fail("a number, a name or `(` is missing here", token)

    def call(self, token: _Token) -> Node:
        name = token.text
        if name not in (known := [*FUNCTIONS, *self.calls]):
            remedy = "did you mean `log`?" if name == "ln" else suggest(name, known)
            alone = "a parameter that varies is named alone"
            raise self.fail(f"unknown function `{name}`; {remedy} ({alone})", token)
        args: list[Node] = []
        while not args or self.tokens[-1].text == ",":
            self.tokens.pop()
            args.append(self.expression())
        self.expect(")")
        if name in self.calls:
            least, most = self.calls[name]
            if not least <= len(args) <= most:
                wanted = f"{least} to {most} arguments" if least < most else "one argument"
                raise self.fail(f"`{name}` takes {wanted}, not {len(args)}", token)
            return Node("call", tuple(args), name, token.at)
        while name in ("min", "max") and len(args) > 2:
            args[:2] = [self.node(name, token, *args[:2])]
        if len(args) != FUNCTIONS[name]:
            wanted = "one argument" if FUNCTIONS[name] == 1 else "two arguments"
            raise self.fail(f"`{name}` takes {wanted}, not {len(args)}", token)
        return self.node(name, token, *args)


@lru_cache(maxsize=1024)
def parse(text: str, calls: Calls = ()) -> Node:
    if len(text) > LONGEST_FORMULA:
        limit = f"a formula may have at most {LONGEST_FORMULA:,} characters"
        raise FormulaError(f"{limit}; name parts in `define`", text, LONGEST_FORMULA)
    parser = _Parser(text, calls)
    tree = parser.expression()
    parser.expect("")
    return tree

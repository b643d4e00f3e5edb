"""Parse the text of a formula into a tree of nodes.

The grammar is Python's for the operators that we allow, and `^` is a power as well as `**`. The
parser works by precedence climbing: it reads an operand, and then joins further operands to it for
as long as their operators bind tightly enough.
"""

import math
import re
import unicodedata
from collections.abc import Container, Iterator
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from mdpcli.errors import suggest

# No formula that a person writes comes near this many characters, and it bounds the work.
MAX_FORMULA_LENGTH = 2000
# The parser is recursive, and this keeps it well within Python's limit on recursion.
MAX_FORMULA_DEPTH = 100

# The number of arguments of each built-in function. `min` and `max` may also be given more.
FUNCTIONS = {
    "exp": 1,
    "log": 1,
    "sqrt": 1,
    "abs": 1,
    "floor": 1,
    "ceil": 1,
    "round": 1,
    "min": 2,
    "max": 2,
    "crra": 2,
}
KEYWORDS = ("and", "or", "not", "if", "else")
# A letter of any alphabet or an underscore, followed by any number of those or of digits.
NAME = re.compile(r"[^\W\d]\w*")

# Further functions that a caller allows, each as (name, fewest arguments, most arguments).
Calls = tuple[tuple[str, int, int], ...]
# `expect` is not among the `FUNCTIONS`, since only some formulas may call it, and since users may
# have the same name for something of their own.
EXPECT: Calls = (("expect", 1, 1),)

# The levels of precedence. An operator of a higher level binds more tightly.
_LOWEST = 0
_CONDITIONAL = 1
_OR = 2
_AND = 3
_NOT = 4
_COMPARISON = 5
_SUM = 6
_PRODUCT = 7
_SIGN = 8
_POWER = 9

# The precedence of each operator that follows an operand.
_PRECEDENCE = {
    "if": _CONDITIONAL,
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "%"), _PRODUCT),
    "^": _POWER,
}
# Python's power, and the signs that come with a formula that is pasted from a paper.
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/%^<>(),−–×·≤≥≠])"
    r"|(?P<illegal>\S)"
)
# What to say about the illegal characters that a user is most likely to try.
_ADVICE_ON_CHARACTER = {
    ".": "attribute access is not allowed",
    "[": "indexing is not allowed: name a parameter alone; means over noise are taken for you",
    "=": "write `==` to compare",
    '"': "strings are not allowed: write a label without quotes",
    "'": "strings are not allowed, nor primes in names: write `k_next` for k'",
    **dict.fromkeys("&|!~", "write `and`, `or` or `not`"),
}

# An error quotes this many characters around the mistake, which fit on a line of a terminal.
_QUOTED_BEFORE = 50
_QUOTED_AFTER = 30


class FormulaError(ValueError):
    """A mistake in a formula. The message quotes the text, with a caret under position `at`."""

    def __init__(self, message: str, text: str, at: int) -> None:
        start = max(0, at - _QUOTED_BEFORE)
        # A tab, a line break or a control character would put the caret out of line.
        quoted = re.sub(r"[\s\x00-\x1f]", " ", text[start : at + _QUOTED_AFTER])
        caret = "^".rjust(at - start + 1)
        super().__init__(f"{message}\n    {quoted}\n    {caret}")


class Node:
    """An operation in a formula, applied to the nodes `args`. Nodes are compared by identity.

    The parser makes nodes with these values of `op`:

    - `number` and `name`, where `value` is the number or the name.
    - `negate`, an operator, or a built-in function. The arguments of `if` are the test and the two
      branches. There is no `>`, `>=` or `!=`, since they are written with `<`, `<=` and `==`.
    - `call`, where `value` is the name of a function that the caller of `parse` allowed.

    Later steps add `label`, `draw` (the value of a noise), `chance` (the probability of that
    value), `mean` (over the noise), `table` and `expectation` (a call of `expect`, as a leaf).
    """

    __slots__ = ("args", "at", "depth", "op", "uses", "value")

    def __init__(self, op: str, args: tuple["Node", ...] = (), value: Any = None, at: int = 0):
        self.op = op
        self.args = args
        self.value = value
        self.at = at  # the position in the text, for error messages
        self.depth: int = 1 + max([arg.depth for arg in args], default=0)
        own_names = frozenset([value] if op in ("name", "expectation") else ())
        # Every name that occurs in this node or below it.
        self.uses: frozenset[str] = own_names.union(*[arg.uses for arg in args])


@lru_cache(maxsize=1024)  # sweeps and estimation build a model from the same formulas many times
def parse(text: str, calls: Calls = ()) -> Node:
    """Return the tree of a formula, or raise `FormulaError`. `calls` allows further functions."""
    if len(text) > MAX_FORMULA_LENGTH:
        limit = f"a formula may have at most {MAX_FORMULA_LENGTH:,} characters"
        raise FormulaError(f"{limit}; name parts in `define`", text, MAX_FORMULA_LENGTH)
    return _Parser(text, calls).formula()


def in_order(*roots: Node, leaves: Container[Node] = ()) -> Iterator[Node]:
    """Yield each node of some formulas once, after its arguments.

    A node that is in `leaves` is yielded, but its arguments are not visited.
    """
    seen: set[Node] = set()
    # Linked formulas can be too deep for recursion. So a node waits in `parents` while its
    # arguments are on the stack, and a None below them marks where they end.
    parents: list[Node] = []
    stack: list[Node | None] = list(roots[::-1])
    while stack:
        node = stack.pop()
        if node is None:
            yield parents.pop()
        elif node not in seen:
            seen.add(node)
            if node.args and node not in leaves:
                parents.append(node)
                stack.append(None)
                stack += node.args[::-1]
            else:
                yield node


def text_of_call(call: Node, text: str) -> str:
    """Return the part of a formula's text that makes a `call` node, with single spaces."""
    depth = 0
    for end in range(text.index("(", call.at), len(text)):
        depth += {"(": 1, ")": -1}.get(text[end], 0)
        if depth == 0:
            break
    return " ".join(text[call.at : end + 1].split())


def canonical_name(name: str) -> str:
    """Return a name with one spelling for letters that look alike, as the micro sign and mu do."""
    return unicodedata.normalize("NFKC", name)


class _Token(NamedTuple):
    """A word of a formula. Operators, keywords, parentheses and commas are all symbols."""

    kind: Literal["number", "name", "symbol", "end"]
    text: str
    at: int  # the position in the formula


def _tokenize(text: str) -> list[_Token]:
    """Split a formula into tokens, the last of which marks its end."""
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup
        word = match.group()
        at = match.start()
        if kind == "illegal":
            message = _ADVICE_ON_CHARACTER.get(word, f"{word!r} is not allowed here")
            raise FormulaError(message, text, at)
        if kind == "symbol" or word in KEYWORDS:
            tokens.append(_Token("symbol", _SPELLINGS.get(word, word), at))
        elif kind == "number":
            tokens.append(_Token("number", word, at))
        else:
            tokens.append(_Token("name", word, at))
    tokens.append(_Token("end", "", len(text.rstrip())))
    return tokens


class _Parser:
    """Reads the tokens of one formula from left to right."""

    def __init__(self, text: str, calls: Calls) -> None:
        self._text = text
        self._argument_counts = {name: (fewest, most) for name, fewest, most in calls}
        self._tokens = iter(_tokenize(text))
        self._next_token = next(self._tokens)
        self._nesting = 0  # the number of calls of `_expression` that are under way

    def formula(self) -> Node:
        """Read the whole text as one expression."""
        tree = self._expression()
        token = self._take()
        if token.kind != "end":
            raise self._unexpected(token, f"unexpected `{token.text}`")
        return tree

    def _expression(self, tighter_than: int = _LOWEST) -> Node:
        """Read the longest expression whose operators have a precedence above `tighter_than`."""
        self._nesting += 1
        if self._nesting > MAX_FORMULA_DEPTH:
            raise self._too_deep(self._next_token)
        left = self._operand()
        while True:
            precedence = _PRECEDENCE.get(self._next_token.text, _LOWEST)
            if precedence <= tighter_than:
                break
            if precedence == _CONDITIONAL:
                left = self._conditional(left)
            elif precedence == _COMPARISON:
                left = self._comparisons(left)
            else:
                left = self._binary_operation(left, precedence)
        self._nesting -= 1
        return left

    def _conditional(self, if_true: Node) -> Node:
        """Read the rest of `if_true if test else if_false`."""
        keyword = self._take()
        test = self._expression(tighter_than=_CONDITIONAL)
        self._expect("else")
        if_false = self._expression()
        return self._node("if", keyword, test, if_true, if_false)

    def _comparisons(self, first: Node) -> Node:
        """Read a chain of comparisons. As in Python, `0 < x < 1` means `0 < x and x < 1`."""
        operator = self._take()
        right = self._expression(tighter_than=_COMPARISON)
        chain = self._comparison(operator, first, right)
        while _PRECEDENCE.get(self._next_token.text) == _COMPARISON:
            left = right
            operator = self._take()
            right = self._expression(tighter_than=_COMPARISON)
            chain = self._node("and", operator, chain, self._comparison(operator, left, right))
        return chain

    def _comparison(self, operator: _Token, left: Node, right: Node) -> Node:
        """Return one comparison, written with `<`, `<=` or `==`."""
        if operator.text == ">":
            return self._node("<", operator, right, left)
        if operator.text == ">=":
            return self._node("<=", operator, right, left)
        if operator.text == "!=":
            return self._node("not", operator, self._node("==", operator, left, right))
        return self._node(operator.text, operator, left, right)

    def _binary_operation(self, left: Node, precedence: int) -> Node:
        """Read an operator of this precedence, and its right operand."""
        operator = self._take()
        if precedence == _POWER:
            # Powers group from the right, so the exponent takes in any further `^`.
            right = self._expression(tighter_than=_PRODUCT)
        else:
            right = self._expression(tighter_than=precedence)
        return self._node(operator.text, operator, left, right)

    def _operand(self) -> Node:
        """Read a number, a name, a call, a formula in parentheses, or a prefix and its operand."""
        token = self._take()
        if token.kind == "number":
            return Node("number", value=float(token.text), at=token.at)
        if token.kind == "name":
            if self._next_token.text == "(":
                return self._call(token)
            if token.text == "inf":
                return Node("number", value=math.inf, at=token.at)
            return Node("name", value=canonical_name(token.text), at=token.at)
        if token.text == "(":
            inner = self._expression()
            self._expect(")")
            return inner
        if token.text == "+":
            return self._expression(tighter_than=_SIGN)
        if token.text == "-":
            return self._node("negate", token, self._expression(tighter_than=_SIGN))
        if token.text == "not":
            return self._node("not", token, self._expression(tighter_than=_NOT))
        raise self._error("a number, a name or `(` is missing here", token)

    def _call(self, function: _Token) -> Node:
        """Read the parentheses and the arguments that follow the name of a function."""
        name = function.text
        known_functions = [*FUNCTIONS, *self._argument_counts]
        if name == "expect" and name not in known_functions:
            message = "`expect` may be used only in a model's `define`, `reward` and `feasible`"
            raise self._error(message, function)
        if name not in known_functions:
            remedy = "did you mean `log`?" if name == "ln" else suggest(name, known_functions)
            hint = "a parameter that varies is named alone"  # in case this was `wage(t)`
            raise self._error(f"unknown function `{name}`; {remedy} ({hint})", function)

        self._expect("(")
        args = [self._expression()]
        while self._next_token.text == ",":
            self._take()
            args.append(self._expression())
        self._expect(")")

        if name in self._argument_counts:
            return self._extra_function(function, args)
        return self._built_in_function(function, args)

    def _extra_function(self, function: _Token, args: list[Node]) -> Node:
        """Return a call of one of the functions that the caller of `parse` allowed."""
        name = function.text
        fewest, most = self._argument_counts[name]
        if not fewest <= len(args) <= most:
            wanted = f"{fewest} to {most} arguments" if fewest < most else "one argument"
            raise self._error(f"`{name}` takes {wanted}, not {len(args)}", function)
        return Node("call", tuple(args), value=name, at=function.at)

    def _built_in_function(self, function: _Token, args: list[Node]) -> Node:
        """Return a call of one of `FUNCTIONS`. `min(a, b, c)` becomes `min(min(a, b), c)`."""
        name = function.text
        if name in ("min", "max") and len(args) > 2:
            extreme, *others = args
            for other in others:
                extreme = self._node(name, function, extreme, other)
            return extreme
        if len(args) != FUNCTIONS[name]:
            wanted = "one argument" if FUNCTIONS[name] == 1 else "two arguments"
            raise self._error(f"`{name}` takes {wanted}, not {len(args)}", function)
        return self._node(name, function, *args)

    def _node(self, op: str, token: _Token, *args: Node) -> Node:
        """Return a node at the position of a token, unless it makes the tree too deep."""
        node = Node(op, args, at=token.at)
        if node.depth > MAX_FORMULA_DEPTH:
            raise self._too_deep(token)
        return node

    def _take(self) -> _Token:
        """Return the next token, and move past it unless it marks the end."""
        token = self._next_token
        self._next_token = next(self._tokens, token)
        return token

    def _expect(self, symbol: str) -> None:
        """Read the next token, which must be this symbol."""
        token = self._take()
        if token.text != symbol:
            raise self._unexpected(token, f"`{symbol}` is missing here")

    def _unexpected(self, token: _Token, message: str) -> FormulaError:
        """Return the error for a token that is out of place after a complete expression."""
        starts_an_operand = token.kind in ("name", "number") or token.text == "("
        if starts_an_operand:  # most likely a product was meant, as in `2x`
            return self._error("an operator is missing here; write `*` to multiply", token)
        return self._error(message, token)

    def _too_deep(self, token: _Token) -> FormulaError:
        message = f"the formula is more than {MAX_FORMULA_DEPTH} levels deep"
        return self._error(f"{message}; name parts in `define`", token)

    def _error(self, message: str, token: _Token) -> FormulaError:
        return FormulaError(message, self._text, token.at)

"""A tree's value on NumPy arrays, with the same meaning as in compiled code."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.runtime import Array


def _true(x: Any) -> Any:
    return np.abs(x) > 0  # NaN counts as false


def _crra(c: Any, gamma: Any) -> Any:
    utility = np.where(gamma == 1, np.log(c), np.power(c, 1 - gamma) / (1 - gamma))
    return np.where((c < 0) | ((c == 0) & (gamma >= 1)), -np.inf, utility)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal, "negate": np.negative, "crra": _crra},
    **{"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs},
    **{"min": np.minimum, "max": np.maximum, "floor": np.floor, "ceil": np.ceil},
    "and": lambda a, b: _true(a) & _true(b),
    "or": lambda a, b: _true(a) | _true(b),
    "not": lambda a: ~_true(a),
    "if": lambda test, yes, no: np.where(_true(test), yes, no),
}


def evaluate(roots: Sequence[Node], values: Mapping[str, Any]) -> list[Array]:
    found: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in in_order(*roots):
            if node.args:
                result = _OPERATIONS[node.op](*(found[arg] for arg in node.args))
            else:
                result = values[node.value] if isinstance(node.value, str) else node.value
            found[node] = np.asarray(result, np.float64)
    return [found[root] for root in roots]

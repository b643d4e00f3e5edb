"""What each operation means, so that what is equal on paper is equal here.

Every number comes with a bound on its rounding error. Two that are within their errors of each
other are equal, and a sum within its error of zero is exactly zero. A number that is merely tiny
has a tiny error, and so stays as it is. Whole numbers have none.

Each function takes and returns numbers followed by their errors. It runs on NumPy's arrays, and in
compiled code on floats.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba.extending import overload, register_jitable

from mdpcli.engine.runtime import EPSILON

F = TypeVar("F")
Pair = tuple[Any, Any]

_OPTIONS = {"error_model": "numpy", "_nrt": False, "forceinline": True}
_LARGE_LOGARITHM = 16.0  # stands in for |log a|, which would double the cost of a power


def _shared(function: F) -> F:
    return cast(F, register_jitable(**_OPTIONS)(function))


def where(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test, yes, no)


@overload(where, jit_options=_OPTIONS)
def _where_on_floats(test, yes, no):  # type: ignore[no-untyped-def]
    return lambda test, yes, no: yes if test else no


def error_of(given: Any) -> Any:
    """Of numbers that were typed, or worked out in a step or two."""
    return np.where(given == np.rint(given), 0.0, 2 * EPSILON * np.abs(given))


@_shared
def _settled(x: Any, error: Any) -> Pair:
    is_zero = abs(x) < error
    return where(is_zero, 0.0, x), where(is_zero, 0.0, error)


@_shared
def _relative(x: Any, error: Any) -> Any:
    return where(error > 0, error / abs(x), 0.0)


@_shared
def add(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return _settled(a + b, ea + eb + 0.5 * EPSILON * abs(a + b))


@_shared
def subtract(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return _settled(a - b, ea + eb + 0.5 * EPSILON * abs(a - b))


@_shared
def multiply(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return a * b, abs(a) * eb + abs(b) * ea + 0.5 * EPSILON * abs(a * b)


@_shared
def divide(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return a / b, (ea + abs(a / b) * eb) / abs(b) + 0.5 * EPSILON * abs(a / b)


@_shared
def power(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    b = where(abs(b - np.rint(b)) < eb, np.rint(b), b)
    x = np.power(a, b)
    return x, abs(x) * (abs(b) * _relative(a, ea) + _LARGE_LOGARITHM * eb + EPSILON)


@_shared
def negate(a: Any, ea: Any) -> Pair:
    return -a, ea


@_shared
def absolute(a: Any, ea: Any) -> Pair:
    return abs(a), ea


@_shared
def exp(a: Any, ea: Any) -> Pair:
    x = np.exp(a)
    return x, x * (ea + EPSILON)


@_shared
def log(a: Any, ea: Any) -> Pair:
    x = np.log(a)
    return _settled(x, _relative(a, ea) + EPSILON * abs(x))


@_shared
def sqrt(a: Any, ea: Any) -> Pair:
    x = np.sqrt(a)
    return x, x * (_relative(a, ea) + EPSILON) / 2


@_shared
def utility_error(u: Any, c: Any, ec: Any, exponent: Any) -> Any:
    return _relative(c, ec) * where(exponent == 0, 1.0, abs(exponent * u)) + 4 * EPSILON * abs(u)


@_shared
def crra(c: Any, ec: Any, gamma: Any, eg: Any) -> Pair:
    exponent = subtract(1.0, 0.0, gamma, eg)[0]
    u = where(exponent == 0, np.log(c), np.power(c, exponent) / exponent)
    u = where((c < 0) | ((c == 0) & (exponent <= 0)), -np.inf, u)
    return u, utility_error(u, c, ec, exponent)


@_shared
def minimum(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return np.minimum(a, b), where(a < b, ea, eb)


@_shared
def maximum(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return np.maximum(a, b), where(a > b, ea, eb)


@_shared
def _on_halves(a: Any, ea: Any) -> Any:
    half = np.rint(2 * a) / 2
    return where(abs(a - half) < ea, half, a)


@_shared
def floor(a: Any, ea: Any) -> Pair:
    return np.floor(_on_halves(a, ea)), 0.0


@_shared
def ceil(a: Any, ea: Any) -> Pair:
    return np.ceil(_on_halves(a, ea)) + 0.0, 0.0


@_shared
def nearest(a: Any, ea: Any) -> Pair:
    return np.rint(_on_halves(a, ea)) + 0.0, 0.0


@_shared
def remainder(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    x = np.remainder(a, b)
    error = ea + abs(a / b) * eb
    is_multiple = (abs(x - b) < error + eb) & (2 * abs(a) > abs(b))  # a tiny `a` is none
    return _settled(where(is_multiple, 0.0, x), error)


@_shared
def less(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return where(b - a < ea + eb, 0.0, 1.0 * (a < b)), 0.0


@_shared
def at_most(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return 1.0 * ((a <= b) | (a - b < ea + eb)), 0.0


@_shared
def equal(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return 1.0 * ((a == b) | (abs(a - b) < ea + eb)), 0.0


@_shared
def both(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return 1.0 * ((abs(a) > 0) & (abs(b) > 0)), 0.0  # NaN counts as false


@_shared
def either(a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return 1.0 * ((abs(a) > 0) | (abs(b) > 0)), 0.0


@_shared
def opposite(a: Any, ea: Any) -> Pair:
    return 1.0 - (abs(a) > 0), 0.0


@_shared
def select(test: Any, et: Any, a: Any, ea: Any, b: Any, eb: Any) -> Pair:
    return where(abs(test) > 0, a, b), where(abs(test) > 0, ea, eb)


# The parser writes `>`, `>=` and `!=` in terms of these.
OPERATIONS: dict[str, Callable[..., Pair]] = {
    "+": add, "-": subtract, "*": multiply, "/": divide, "^": power, "%": remainder,
    "negate": negate, "abs": absolute, "exp": exp, "log": log, "sqrt": sqrt, "crra": crra,
    "min": minimum, "max": maximum, "floor": floor, "ceil": ceil, "round": nearest,
    "<": less, "<=": at_most, "==": equal,
    "and": both, "or": either, "not": opposite, "if": select,
}  # fmt: skip
# These need no errors for their result, unless something decides by it.
PLAIN: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "negate": np.negative},
    "if": lambda test, yes, no: np.where(np.abs(test) > 0, yes, no),
}

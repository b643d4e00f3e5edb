"""The operations of formulas, defined so that what is equal on paper is equal here.

Every number comes with a bound on its rounding error. Two numbers that are within their errors of
each other are equal, and a sum that is within its error of zero is exactly zero. So
`0.1 + 0.2 == 0.3` holds. A number that is merely tiny has a tiny error, and so stays as it is. A
whole number that is given has no error.

Each operation takes every operand followed by its error, and returns the result and its error. That
error is what the operands' errors cause, to first order, plus the operation's own rounding. A
condition is 1.0 or 0.0, with no error.

The same functions run on NumPy arrays, which broadcast, and on floats in compiled code. So they use
`where`, `&` and `|` in place of `if`, `and` and `or`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba.extending import overload, register_jitable

from mdpcli.engine.runtime import EPSILON

F = TypeVar("F")
WithError = tuple[Any, Any]  # a number and the bound on its rounding error

# As in any kernel, a division by zero gives inf or NaN, and nothing is allocated.
_JIT_OPTIONS = {"error_model": "numpy", "_nrt": False, "forceinline": True}

# These bound relative errors. A sum, a product or a quotient is rounded to the nearest float.
_ROUNDING_ERROR = 0.5 * EPSILON
# A number that is given may have been through a few roundings already.
_GIVEN_ERROR = 2 * EPSILON
# Utility takes a power and a division, and its exponent is itself rounded.
_UTILITY_ERROR = 4 * EPSILON

# An error in the exponent of `a^b` is magnified by |log a|. This stands in for that logarithm,
# which would double the cost of a power. It is large enough for `a` from about 1e-7 to 1e7.
_LARGE_LOGARITHM = 16.0


def _jitable(function: F) -> F:
    """Let kernels call a function, while Python still calls it uncompiled."""
    return cast(F, register_jitable(**_JIT_OPTIONS)(function))


def where(test: Any, if_true: Any, if_false: Any) -> Any:
    """Choose as `np.where` does. In compiled code, the result is a float and not an array."""
    return np.where(test, if_true, if_false)


@overload(where, jit_options=_JIT_OPTIONS)
def _where_on_floats(test, if_true, if_false):  # type: ignore[no-untyped-def]
    return lambda test, if_true, if_false: if_true if test else if_false


def _indicator(test: Any) -> Any:
    """Return 1.0 where a test holds, and 0.0 elsewhere. On arrays, this is faster than `where`."""
    return np.asarray(test, np.float64)


@overload(_indicator, jit_options=_JIT_OPTIONS)
def _indicator_on_floats(test):  # type: ignore[no-untyped-def]
    return lambda test: np.float64(test)


def error_of(given: Any) -> Any:
    """Return the error of numbers that were typed, or worked out in a step or two."""
    is_whole = given == np.rint(given)
    return np.where(is_whole, 0.0, _GIVEN_ERROR * np.abs(given))


@_jitable
def _snap_to_zero(x: Any, error: Any) -> WithError:
    """Return an exact zero where x is within its error of zero, and x elsewhere."""
    is_zero = abs(x) < error
    return where(is_zero, 0.0, x), where(is_zero, 0.0, error)


@_jitable
def _snap_to_halves(x: Any, error: Any) -> Any:
    """Return the multiple of 1/2 that is within the error of x, or x if there is none.

    Those are the points at which `floor`, `ceil` and `round` jump.
    """
    multiple = np.rint(2 * x) / 2
    return where(abs(x - multiple) < error, multiple, x)


@_jitable
def _relative_error(x: Any, error: Any) -> Any:
    """Return `error / |x|`, which is taken as zero for an exact zero."""
    return where(error > 0, error / abs(x), 0.0)


@_jitable
def add(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    total = a + b
    return _snap_to_zero(total, a_error + b_error + _ROUNDING_ERROR * abs(total))


@_jitable
def subtract(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    difference = a - b
    return _snap_to_zero(difference, a_error + b_error + _ROUNDING_ERROR * abs(difference))


@_jitable
def multiply(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    product = a * b
    return product, abs(a) * b_error + abs(b) * a_error + _ROUNDING_ERROR * abs(product)


@_jitable
def divide(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    quotient = a / b
    size = abs(quotient)
    return quotient, (a_error + size * b_error) / abs(b) + _ROUNDING_ERROR * size


@_jitable
def power(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    """Compute `a^b`. An exponent that is nearly whole is made whole, as a negative `a` needs."""
    whole = np.rint(b)
    exponent = where(abs(b - whole) < b_error, whole, b)
    result = np.power(a, exponent)
    relative_error = abs(exponent) * _relative_error(a, a_error) + _LARGE_LOGARITHM * b_error
    return result, abs(result) * (relative_error + EPSILON)


@_jitable
def remainder(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    """Compute `a % b`, which is zero if `a` is a multiple of `b` on paper."""
    result = np.remainder(a, b)
    error = a_error + abs(a / b) * b_error
    # If rounding leaves `a` just below a multiple of b, the remainder is nearly b and should be 0.
    # But `-1e-20 % 1` really is nearly 1, so an `a` that is small beside b is left alone.
    is_nearly_b = abs(result - b) < error + b_error
    is_large_enough = 2 * abs(a) > abs(b)
    is_multiple = is_nearly_b & is_large_enough
    return _snap_to_zero(where(is_multiple, 0.0, result), error)


@_jitable
def negate(a: Any, a_error: Any) -> WithError:
    return -a, a_error


@_jitable
def absolute(a: Any, a_error: Any) -> WithError:
    return abs(a), a_error


@_jitable
def exp(a: Any, a_error: Any) -> WithError:
    result = np.exp(a)
    return result, result * (a_error + EPSILON)


@_jitable
def log(a: Any, a_error: Any) -> WithError:
    result = np.log(a)
    return _snap_to_zero(result, _relative_error(a, a_error) + EPSILON * abs(result))


@_jitable
def sqrt(a: Any, a_error: Any) -> WithError:
    result = np.sqrt(a)
    return result, result * (_relative_error(a, a_error) + EPSILON) / 2


@_jitable
def utility_error(u: Any, c: Any, c_error: Any, exponent: Any) -> Any:
    """Return the error of `u = c^exponent / exponent`, or of `log(c)` if the exponent is 0."""
    slope_in_log_c = where(exponent == 0, 1.0, abs(exponent * u))
    return _relative_error(c, c_error) * slope_in_log_c + _UTILITY_ERROR * abs(u)


@_jitable
def crra(c: Any, c_error: Any, gamma: Any, gamma_error: Any) -> WithError:
    """Compute the utility `c^(1 - gamma) / (1 - gamma)`, or `log(c)` if gamma is 1.

    It is -inf for negative consumption, and also at zero if gamma is at least 1.
    """
    exponent, _ = subtract(1.0, 0.0, gamma, gamma_error)
    size = abs(c)  # NumPy is many times slower on a negative number, whose result is not used
    u = where(exponent == 0, np.log(size), np.power(size, exponent) / exponent)
    is_infeasible = (c < 0) | ((c == 0) & (exponent <= 0))
    u = where(is_infeasible, -np.inf, u)
    return u, utility_error(u, c, c_error, exponent)


@_jitable
def minimum(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    return np.minimum(a, b), where(a < b, a_error, b_error)


@_jitable
def maximum(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    return np.maximum(a, b), where(a > b, a_error, b_error)


@_jitable
def floor(a: Any, a_error: Any) -> WithError:
    return np.floor(_snap_to_halves(a, a_error)), 0.0


@_jitable
def ceil(a: Any, a_error: Any) -> WithError:
    return np.ceil(_snap_to_halves(a, a_error)) + 0.0, 0.0  # adding zero turns -0.0 into 0.0


@_jitable
def nearest(a: Any, a_error: Any) -> WithError:
    """Round to the nearest whole number, and a half to the even one."""
    return np.rint(_snap_to_halves(a, a_error)) + 0.0, 0.0  # adding zero turns -0.0 into 0.0


# Each comparison also makes the plain test, which decides for exact numbers and for infinities.


@_jitable
def less(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    is_gap_too_small = b - a < a_error + b_error
    return where(is_gap_too_small, 0.0, _indicator(a < b)), 0.0


@_jitable
def at_most(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    return _indicator((a <= b) | (a - b < a_error + b_error)), 0.0


@_jitable
def equal(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    return _indicator((a == b) | (abs(a - b) < a_error + b_error)), 0.0


# A number is true if `abs(x) > 0`. Unlike `x != 0`, that counts NaN as false.


@_jitable
def both(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    return _indicator((abs(a) > 0) & (abs(b) > 0)), 0.0


@_jitable
def either(a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    return _indicator((abs(a) > 0) | (abs(b) > 0)), 0.0


@_jitable
def opposite(a: Any, a_error: Any) -> WithError:
    return 1.0 - _indicator(abs(a) > 0), 0.0


@_jitable
def select(test: Any, test_error: Any, a: Any, a_error: Any, b: Any, b_error: Any) -> WithError:
    """Compute `a if test else b`."""
    holds = abs(test) > 0
    return where(holds, a, b), where(holds, a_error, b_error)


def _select_without_errors(test: Any, a: Any, b: Any) -> Any:
    return np.where(np.abs(test) > 0, a, b)


# The function for each `Node.op`. The parser writes `>`, `>=` and `!=` in terms of these.
OPERATIONS: dict[str, Callable[..., WithError]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "^": power,
    "%": remainder,
    "negate": negate,
    "abs": absolute,
    "exp": exp,
    "log": log,
    "sqrt": sqrt,
    "crra": crra,
    "min": minimum,
    "max": maximum,
    "floor": floor,
    "ceil": ceil,
    "round": nearest,
    "<": less,
    "<=": at_most,
    "==": equal,
    "and": both,
    "or": either,
    "not": opposite,
    "if": select,
}

# Faster forms of some operations, which take and return numbers without errors. They serve where
# nothing is decided by the result, as in the last few sums and products of a reward.
PLAIN: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negate": np.negative,
    "if": _select_without_errors,
}

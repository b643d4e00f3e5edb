"""Formulas in a `custom` model's parameters alone, such as the `K` in `stock: 0..K`.

They are evaluated while the config is read, so that the result can be validated like any number.
A discount factor is called *moving* if it depends on the state, action, noise or date.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FormulaError, Node, parse
from mdpcli.reading.arrays import ARRAY_FILES
from mdpcli.reading.numbers import to_float

# A result that is within rounding error of a simple fraction is replaced by that fraction. These
# are the largest denominators to allow, tried in this order.
_SIMPLE_DENOMINATORS = (1, 10**3, 10**6)


class NotConstant(ValueError):
    """A formula uses something other than the parameters that are single numbers."""


def is_formula(written: Any) -> bool:
    """Return whether a value is a formula, and not a number or the path of a file.

    Text such as `1.2.3`, with no letter and no operator, is a mistyped number and not a formula.
    """
    if not isinstance(written, str) or not written.strip():
        return False
    if "." in written and Path(written).suffix.lower() in ARRAY_FILES:  # a `Path` is slow to make
        return False
    try:
        to_float(written)
    except ValueError:
        has_subtraction = "-" in written.strip()[1:]  # a leading minus is only a sign
        return has_subtraction or any(c.isalpha() or c in "*^()+/" for c in written)
    return False


def has_formula(written: Any) -> bool:
    """Return whether a value is a formula, or a list with a formula at any depth."""
    if isinstance(written, list | tuple):
        return any(has_formula(item) for item in written)
    return is_formula(written)


def evaluate_constant(written: Any, parameters: Mapping[str, Any]) -> Any:
    """Return a value with every formula in it replaced by its number, or raise `NotConstant`."""
    if isinstance(written, list | tuple):
        return [evaluate_constant(item, parameters) for item in written]
    if not is_formula(written):
        return written
    numbers = {name: value for name, value in parameters.items() if isinstance(value, float)}
    tree = parse(written)
    names_used = tree.uses
    if not names_used <= numbers.keys():
        raise NotConstant(_why_not_constant(written, parameters, numbers))

    def value_of_name(node: Node, _arguments: list[Value]) -> Value:
        # A `Value` is a `number`, together with its rounding `error`.
        return Value.given(numbers[node.value])

    already_computed: dict[Node, Value] = {}
    (value,) = compute([tree], already_computed, value_of_name)
    return _as_on_paper(float(value.number), float(value.error))


def _why_not_constant(
    text: str, parameters: Mapping[str, Any], numbers: Mapping[str, float]
) -> str:
    """Return the message for a formula that uses a name which is not among the `numbers`."""
    other_names = parse(text).uses - numbers.keys()
    name = min(other_names)  # the first in sorted order, so that the message is always the same
    if name in parameters:
        return f"`{name}` varies, but one number is needed here"
    if name == "t":
        return "only the distribution of a `noise` may vary with the date; move this there"
    reason = "a formula here may use parameters only"
    try:
        # This is called only for its error, which points at the unknown name and suggests another.
        Linker(variables=numbers, definitions={}).link(text)
    except FormulaError as error:
        reason += f": {error}"
    return reason


def _as_on_paper(number: float, error: float) -> float:
    """Return the simple fraction that is within rounding error of a number, or else the number.

    With `step: 0.1`, floating point makes `0.3/step` 2.9999999999999996, and this makes it 3. It
    also makes `-3*step` equal to -0.3, so that a grid which starts there can contain zero.
    """
    if not math.isfinite(number):
        return number
    for denominator in _SIMPLE_DENOMINATORS:
        simple = float(Fraction(number).limit_denominator(denominator))
        if abs(simple - number) < 2 * error:
            return simple
    return number


def constant_discount(keys: Mapping[str, Any]) -> float | None:
    """Return the discount factor that a model's keys give, or None if it is a moving discount.

    A constant formula whose value is outside [0, 1] also gives None, so that it is checked later
    in the same way as a moving discount.
    """
    beta = keys.get("beta")
    if beta is None:
        return 1 / (1 + (keys.get("r") or 0.0))
    if not isinstance(beta, str):
        return float(beta)
    parameters = keys.get("parameters", {})
    if is_formula(beta) and not all(
        isinstance(parameters.get(name), float) for name in parse(beta).uses
    ):
        return None
    value = float(evaluate_constant(beta, parameters))
    return value if 0 <= value <= 1 else None


def built_in_constants(keys: Mapping[str, Any]) -> dict[str, float]:
    """Return `beta` and `horizon`, which formulas may use unless the user defines those names."""
    constants = {}
    beta = constant_discount(keys)
    if beta is not None:
        constants["beta"] = beta
        constants["β"] = beta
    if keys.get("horizon"):
        constants["horizon"] = float(keys["horizon"])
    return constants

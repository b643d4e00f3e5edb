"""Formulas in a `custom` model's parameters alone, such as the `K` in `stock: 0..K`.

They are evaluated while the config is read, so that the result can be validated like any number.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FormulaError, parse
from mdpcli.reading.arrays import ARRAY_FILES
from mdpcli.reading.numbers import to_float

# A result within rounding of a fraction with such a denominator is taken to be that fraction.
_SIMPLE_DENOMINATORS = (1, 10**3, 10**6)


class NotConstant(ValueError):
    """A formula uses something other than the parameters that are single numbers."""


def is_formula(written: Any) -> bool:
    """Return whether a value is a formula, and not a number, the path of a file or a mistyping."""
    if not isinstance(written, str) or not written.strip():
        return False
    if Path(written).suffix.lower() in ARRAY_FILES:
        return False
    try:
        to_float(written)
    except ValueError:
        has_subtraction = "-" in written.strip()[1:]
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
    if not tree.uses <= numbers.keys():
        raise NotConstant(_why_not_constant(written, parameters, numbers))
    (value,) = compute([tree], {}, lambda name, _: Value.given(numbers[name.value]))
    return _as_on_paper(float(value.number), float(value.error))


def _why_not_constant(
    text: str, parameters: Mapping[str, Any], numbers: Mapping[str, float]
) -> str:
    name = min(parse(text).uses - numbers.keys())
    if name in parameters:
        return f"`{name}` varies, but one number is needed here"
    if name == "t":
        return "only the distribution of a `noise` may vary with the date; move this there"
    reason = "a formula here may use parameters only"
    try:
        # The linker's error points at the unknown name, and suggests another.
        Linker(numbers, {}).link(text)
    except FormulaError as error:
        reason += f": {error}"
    return reason


def _as_on_paper(number: float, error: float) -> float:
    """Undo rounding, so that `0.3/step` is a whole count, and a grid from `-3*step` has a zero."""
    if not math.isfinite(number):
        return number
    for denominator in _SIMPLE_DENOMINATORS:
        simple = float(Fraction(number).limit_denominator(denominator))
        if abs(simple - number) < 2 * error:
            return simple
    return number


def constant_discount(keys: Mapping[str, Any]) -> float | None:
    """Return the discount factor that a model's keys give, or None if it is a moving discount.

    A formula in the parameters whose value is not from 0 to 1 counts as moving, and so goes through
    the checks that a moving discount gets.
    """
    beta = keys.get("beta")
    if beta is None:
        return 1 / (1 + (keys.get("r") or 0.0))
    if not isinstance(beta, str):
        return float(beta)
    try:
        value = float(evaluate_constant(beta, keys.get("parameters", {})))
    except NotConstant:
        return None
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

"""The kinds of entry in a custom model: names, states, shocks, actions and noise.

Any number in them may be a formula in the parameters, which is worked out as they are read.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from mdpcli.engine.formulas.interpreter import Value, compute
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FormulaError, canonical_name, parse
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.distributions import IidShock
from mdpcli.modelling.fields import Count, Name, to_formula, to_name
from mdpcli.modelling.parts import Grid, MarkovShock, Part, is_range, is_word
from mdpcli.reading.arrays import ARRAY_FILES
from mdpcli.reading.numbers import to_finite, to_float

_NOT_NUMBERS = ("dist", "method", "bounded", "grid")
_COUNTS = ("size", "n", "range")
# What a law is checked with, in place of a formula that only the states and actions can settle.
_STAND_INS = {"p": 0.5, "min": -1e150, "max": 1e150}


class Refined(Part):
    """A state's grid, with each gap cut in even parts."""

    grid: Name
    refine: Count = 1


def constant_discount(keys: Mapping[str, Any]) -> float | None:
    """None if `beta` is a formula, and not one in the parameters for a number from 0 to 1."""
    beta = keys.get("beta")
    if not isinstance(beta, str):
        return 1 / (1 + (keys.get("r") or 0.0)) if beta is None else float(beta)
    with suppress(_Varies):
        if 0 <= (found := _worked_out(beta, keys.get("parameters", {}), True)) <= 1:
            return float(found)
    return None


def own_numbers(keys: Mapping[str, Any]) -> dict[str, float]:
    """The model's keys that formulas may name, unless the config gives those names a meaning."""
    beta = constant_discount(keys)
    horizon = {"horizon": float(keys["horizon"])} if keys.get("horizon") else {}
    return horizon if beta is None else dict.fromkeys(("beta", "β"), beta) | horizon


class _Varies(Exception):
    pass


def _is_formula(given: Any) -> bool:
    if not isinstance(given, str) or not given.strip() or Path(given).suffix.lower() in ARRAY_FILES:
        return False
    try:
        to_float(given)
    except ValueError:
        return any(c.isalpha() or c in "*^()+/" for c in given) or "-" in given.strip()[1:]
    return False


def _has_formula(given: Any) -> bool:
    return any(map(_has_formula, given)) if isinstance(given, list | tuple) else _is_formula(given)


def _worked_out(given: Any, parameters: Mapping[str, Any], may_vary: bool) -> Any:
    if isinstance(given, list | tuple):
        return [_worked_out(item, parameters, may_vary) for item in given]
    if not _is_formula(given):
        return given
    numbers = {name: value for name, value in parameters.items() if isinstance(value, float)}
    if others := sorted(parse(given).uses - numbers.keys()):
        if may_vary:
            raise _Varies
        if others[0] in parameters:
            raise ValueError(f"`{others[0]}` varies, but one number is needed here")
        if others[0] == "t":
            raise ValueError("only the law of a `noise` may vary with the date; move this there")
        try:
            Linker(numbers, {}).link(given)
        except FormulaError as error:
            raise ValueError(f"a formula here may use parameters only: {error}") from None
    (value,) = compute([parse(given)], {}, lambda name, _: Value.given(numbers[name.value]))
    number = float(value.number)
    if not math.isfinite(number):
        return number
    # On paper 0.3/step is a whole count, and a grid from -3*step passes through zero.
    simple = (float(Fraction(number).limit_denominator(most)) for most in (1, 10**3, 10**6))
    return next((x for x in simple if abs(x - number) < 2 * value.error), number)


def _read(kind: type[Part], given: Any, info: ValidationInfo) -> Part:
    parameters, context = (
        {**own_numbers(info.data), **info.data.get("parameters", {})},
        {**(info.context or {}), "labels": True},
    )
    given, written, varying = kind.spelt_out(given), {}, []
    if not isinstance(given, Mapping):
        return kind.model_validate(given, context=context)
    given = kind.respelt(given)
    for key, value in given.items():
        parts = value.split("..", 1) if key == "range" and is_range(value) else value
        if key in _NOT_NUMBERS or key not in kind.model_fields or not _has_formula(parts):
            continue
        if key == "values" and all(
            is_word(v) and canonical_name(v) not in info.data.get("parameters", ()) for v in value
        ):
            continue
        written[key] = (
            [str(item) for item in value]
            if key in ("values", "probs") and not isinstance(value, str)
            else value
        )
        try:
            found = _worked_out(
                parts, parameters, info.field_name == "noise" and key not in _COUNTS
            )
            given[key] = "..".join(map(str, found)) if key == "range" else found
        except ValueError as error:
            raise InputError(str(error), key) from None
        except _Varies:
            if key in ("values", "probs") and isinstance(value, str):
                raise InputError(f"a list is needed here, not {quoted(value)}", key) from None
            varying.append(key)
            given[key] = (
                _STAND_INS.get(key, 1) if isinstance(value, str) else [1 / len(value)] * len(value)
            )
    part = kind.model_validate(given, context=context)
    part._formulas, part._varying = written, tuple(varying)
    return part


def _one_of(pick: Callable[[Any], type[Part] | None]) -> WrapValidator:
    """Settle the kind from the keys first, so that errors speak of that kind alone."""

    def validate(given: Any, _: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        if isinstance(given, Part) or ("parameters" not in info.data and _mentions_formula(given)):
            return given  # the parameters' own mistakes come first
        kind = pick(given)
        return _read(kind, given, info) if kind else to_name(given)

    return WrapValidator(validate)


def _mentions_formula(given: Any) -> bool:
    values = (
        [v for k, v in given.items() if k not in _NOT_NUMBERS]
        if isinstance(given, Mapping)
        else given
    )
    return _has_formula(values)


def _has_any(given: Any, part: type[Part], *keys: str) -> bool:
    return isinstance(given, Mapping) and any(part.key_for(key) in keys for key in given)


def _shock_kind(given: Any) -> type[Part]:
    is_markov = _has_any(given, MarkovShock, "rho", "nu", "matrix", "method", "mean", "intercept")
    return MarkovShock if is_markov and not _has_any(given, IidShock, "dist") else IidShock


def _action_kind(given: Any) -> type[Part] | None:
    if isinstance(given, str) and not is_range(given):
        return None
    return Refined if _has_any(given, Refined, "grid", "refine") else Grid


def _number_or_formula(given: Any) -> float | str:
    return to_formula(given) if _is_formula(given) else to_finite(given)


Discount = Annotated[
    float | str, BeforeValidator(_number_or_formula), WithJsonSchema({"type": ["number", "string"]})
]
State = Annotated[Grid, _one_of(lambda _: Grid)]
Shock = Annotated[MarkovShock | IidShock, _one_of(_shock_kind)]
Noise = Annotated[IidShock, _one_of(lambda _: IidShock)]
Action = Annotated[Grid | Refined | str, _one_of(_action_kind)]

"""The types of a `custom` model's states, shocks, actions and noise, for pydantic.

Each of these is a `Part`: a small mapping such as `{min: 0, max: 2*K, size: 50}`. Any number in it
may be a formula in the parameters, which is evaluated as the part is read.

A *noise* is a random variable that is drawn after the decision. In a noise, a formula may also use
the states, the actions and earlier noises, as in `p: 1 / (1 + stock)`. Such a key *varies*. It has
no single value, so it is validated with a placeholder number, and its text is kept in the part's
`formulas` for `linking` to use. A *label* is a value that is a word, such as `employed`.

In a validator, `info.data` holds the model's keys that have already been validated, and
`info.field_name` is the key being validated, such as "states" or "noise".
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from mdpcli.engine.formulas.parser import canonical_name
from mdpcli.errors import InputError
from mdpcli.modelling.constants import (
    NotConstant,
    built_in_constants,
    evaluate_constant,
    has_formula,
    is_formula,
)
from mdpcli.modelling.fields import (
    Count,
    Formula,
    Name,
    Truth,
    standard_spelling,
    to_formula,
    to_name,
)
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.iid_shocks import DISTRIBUTIONS, IidShock
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.parts import Part, is_range, is_word
from mdpcli.reading.numbers import to_finite

# The values of these keys are names, such as `normal`, and are never read as formulas.
_KEYS_THAT_ARE_WORDS = ("dist", "method", "bounded", "round", "grid", "continuous")
# These keys hold lists, in which each entry may be a formula.
_KEYS_THAT_ARE_LISTS = ("values", "probs")
# These set the number of a noise's outcomes, which must be the same at every state.
_KEYS_THAT_CANNOT_VARY = ("size", "range")
# Placeholders that pass validation whatever the other keys are. Every other key uses 1.
_PLACEHOLDERS = {"p": 0.5, "min": -1e150, "max": 1e150}

# An action's condition. It stays as text until `linking` reads it, since it may use any variable.
When = Annotated[
    Formula | None,
    Field(description="a condition; where it is false, there is no such choice to make"),
]
Continuous = Annotated[Truth | None, Field(description="true allows any amount in the range")]
_KEYS_OF_ANY_ACTION = frozenset({"when", "continuous"})


class OwnGrid(Grid):
    """An action with a grid of its own."""

    FORMS = tuple(form | _KEYS_OF_ANY_ACTION for form in Grid.FORMS)
    OMITTED_AT_DEFAULT = Grid.OMITTED_AT_DEFAULT | {"continuous"}

    when: When = None
    continuous: Continuous = None

    @property
    def _keys_of_a_span(self) -> tuple[str, ...]:
        return ("min", "max") if self.continuous else super()._keys_of_a_span

    @property
    def is_bare_span(self) -> bool:
        """Whether it is a continuous action with only `min` and `max`, and no points between."""
        return self.min is not None and self.size is None

    @property
    def count(self) -> int:
        if not self.is_bare_span:
            return super().count
        return 1 if self.min == self.max else 2

    @classmethod
    def outdated_by(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
        """Return the keys that an override drops. Some stay even if the grid changes form."""
        return super().outdated_by(old, new) - _KEYS_OF_ANY_ACTION


class Refined(Part):
    """An action on the grid of the state `grid`, with each gap cut into `refine` equal parts."""

    OMITTED_AT_DEFAULT = frozenset({"continuous"})

    grid: Name
    refine: Count = 1
    when: When = None
    continuous: Continuous = None


def _read_part(kind: type[Part], written: Any, info: ValidationInfo) -> Part:
    """Validate a part of this kind, after evaluating the formulas in it."""
    context = {**(info.context or {}), "labels": True}  # lets `values` be a list of labels
    written = kind.expand_short_form(written)
    if not isinstance(written, Mapping):
        return kind.model_validate(written, context=context)
    keys = kind.with_standard_keys(written)
    _require_known_distribution(kind, keys, context)
    for key in sorted(_KEYS_OF_ANY_ACTION):
        if key in keys and key not in kind.model_fields:
            raise InputError(f"only an action can have `{key}`; delete this key", key)

    parameters = info.data.get("parameters", {})
    constants = built_in_constants(info.data) | parameters
    formulas = {
        key: value
        for key, value in keys.items()
        if key in kind.model_fields and _holds_formula(key, value, parameters)
    }
    varying = []
    for key, value in formulas.items():
        try:
            keys[key] = _evaluate_key(key, value, constants)
        except NotConstant as error:
            # The formula uses something other than a parameter, such as a state.
            may_vary = info.field_name == "noise" and key not in _KEYS_THAT_CANNOT_VARY
            if not may_vary:
                raise InputError(str(error), key) from None
            varying.append(key)
            keys[key] = _placeholder(key, value)
        except ValueError as error:
            raise InputError(str(error), key) from None

    part = kind.model_validate(keys, context=context)
    part._formulas = {key: _as_text(key, value) for key, value in formulas.items()}
    part._varying = tuple(varying)
    return part


def _require_known_distribution(
    kind: type[Part], keys: Mapping[str, Any], context: dict[str, Any]
) -> None:
    """Raise a validation error if `dist` is given and is not the name of a distribution."""
    if "dist" not in kind.model_fields or keys.get("dist") is None:
        return
    if standard_spelling(str(keys["dist"])) not in DISTRIBUTIONS:
        # Let pydantic raise its usual error. It sees `dist` alone, because the other keys mean
        # nothing without a known distribution, and should not be reported as mistakes too.
        kind.model_validate({"dist": keys["dist"]}, context=context)


def _holds_formula(key: str, value: Any, parameters: Mapping[str, Any]) -> bool:
    """Return whether a key's value has any formula to evaluate."""
    if key in _KEYS_THAT_ARE_WORDS or key == "when":
        return False
    if key in _KEYS_THAT_ARE_LISTS and isinstance(value, str):
        # A formula gives one number, and never a list. So this is the name of a file, or else a
        # mistake that validation will report.
        return False
    if key == "range" and is_range(value):
        return has_formula(value.split("..", 1))
    if not has_formula(value):
        return False
    if key == "values":
        # `[low, high]` is a list of labels, unless `low` or `high` is a parameter.
        return not all(_is_label(item, parameters) for item in value)
    return True


def _is_label(item: Any, parameters: Mapping[str, Any]) -> bool:
    """Return whether an entry of `values` is a plain word that is not the name of a parameter."""
    return is_word(item) and canonical_name(item) not in parameters


def _evaluate_key(key: str, value: Any, constants: Mapping[str, Any]) -> Any:
    """Return a key's value with its formulas evaluated, so that `0..K` may become `0..40.0`."""
    if key == "range" and is_range(value):
        first, last = evaluate_constant(value.split("..", 1), constants)
        return f"{first}..{last}"
    return evaluate_constant(value, constants)


def _placeholder(key: str, value: Any) -> Any:
    """Return a valid number to stand in for a formula that varies, or a list for a list."""
    if isinstance(value, str):
        return _PLACEHOLDERS.get(key, 1)
    # Equal shares sum to one, so they are valid as `probs` as well as `values`.
    return [1 / len(value)] * len(value)


def _as_text(key: str, value: Any) -> Any:
    """Return what was written, with every entry of a list turned into text, even a number."""
    if key in _KEYS_THAT_ARE_LISTS:
        return [str(item) for item in value]
    return value


def _validator(choose_kind: Callable[[Any], type[Part] | None]) -> WrapValidator:
    """Return a validator that first chooses one kind of part, and reports only that kind's errors.

    Left to itself, pydantic would try every kind in a union, and report the errors of them all.
    `choose_kind` returns None for a value that is the name of a state, and not a part.
    """

    def validate(written: Any, _: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        if isinstance(written, Part):
            return written
        if "parameters" not in info.data and _mentions_formula(written):
            # The parameters failed to validate. The formulas here cannot be evaluated without them,
            # so pass the value on unchecked rather than report the same mistake again.
            return written
        kind = choose_kind(written)
        if kind is None:
            return to_name(written)
        return _read_part(kind, written, info)

    return WrapValidator(validate)


def _mentions_formula(written: Any) -> bool:
    """Return whether a part, as the user wrote it, has anything that looks like a formula."""
    if isinstance(written, Mapping):
        values = [value for key, value in written.items() if key not in _KEYS_THAT_ARE_WORDS]
        return has_formula(values)
    return has_formula(written)


def _has_any_key(written: Any, kind: type[Part], *keys: str) -> bool:
    """Return whether a value is a mapping with any of these keys of `kind`, in any spelling."""
    return isinstance(written, Mapping) and any(kind.key_for(key) in keys for key in written)


def _kind_of_shock(written: Any) -> type[Part]:
    # `dist` is tested first, because a normal or a Poisson IID shock has a `mean` too.
    if _has_any_key(written, IidShock, "dist"):
        return IidShock
    if _has_any_key(written, MarkovShock, "rho", "nu", "matrix", "method", "mean", "intercept"):
        return MarkovShock
    return IidShock


def _kind_of_action(written: Any) -> type[Part] | None:
    if isinstance(written, str) and not is_range(written):
        return None  # the name of a state, whose grid the action shares
    if _has_any_key(written, Refined, "grid", "refine"):
        return Refined
    return OwnGrid


def _number_or_formula(written: Any) -> float | str:
    return to_formula(written) if is_formula(written) else to_finite(written)


Discount = Annotated[
    float | str, BeforeValidator(_number_or_formula), WithJsonSchema({"type": ["number", "string"]})
]
State = Annotated[Grid, _validator(lambda _: Grid)]
Shock = Annotated[MarkovShock | IidShock, _validator(_kind_of_shock)]
Noise = Annotated[IidShock, _validator(lambda _: IidShock)]
Action = Annotated[OwnGrid | Refined | str, _validator(_kind_of_action)]

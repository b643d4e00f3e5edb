"""The kinds of entry in a custom model: names, shocks of either kind, actions and noise."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from mdpcli.engine.formulas.parser import FUNCTIONS, KEYWORDS, NAME, canonical_name
from mdpcli.errors import quoted
from mdpcli.modelling.parts import CountShock, Grid, IidShock, MarkovShock, Part

LONGEST_NAME = 60
_RESERVED = {*FUNCTIONS, *KEYWORDS, "inf"}


def _name(given: Any) -> str:
    name = canonical_name(str(given).strip())
    if not NAME.fullmatch(name) or len(name) > LONGEST_NAME:
        raise ValueError(
            f"{quoted(given)} cannot be a name: use up to {LONGEST_NAME} letters, digits and "
            "underscores, starting with a letter"
        )
    if name in _RESERVED:
        raise ValueError(f"`{name}` has a meaning in formulas already; choose another name")
    return name


def _has_any(given: Any, part: type[Part], *keys: str) -> bool:
    return isinstance(given, Mapping) and any(part.key_for(key) in keys for key in given)


def _one_of(pick: Callable[[Any], type[Part] | None]) -> WrapValidator:
    """Settle the kind from the keys first, so that errors speak of that kind alone."""

    def validate(given: Any, _: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        if isinstance(given, Part):
            return given
        kind = pick(given)
        return kind.model_validate(given, context=info.context) if kind else _name(given)

    return WrapValidator(validate)


def _shock_kind(given: Any) -> type[Part]:
    is_markov = _has_any(given, MarkovShock, "rho", "nu", "matrix", "method", "mean", "intercept")
    return MarkovShock if is_markov else IidShock


def _noise_kind(given: Any) -> type[Part]:
    return IidShock if _has_any(given, IidShock, "min", "max", "size", "values") else CountShock


Name = Annotated[str, BeforeValidator(_name)]
Shock = Annotated[MarkovShock | IidShock, _one_of(_shock_kind)]
Noise = Annotated[IidShock | CountShock, _one_of(_noise_kind)]
Action = Annotated[Grid | str, _one_of(lambda given: None if isinstance(given, str) else Grid)]

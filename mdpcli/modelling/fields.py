"""Field types that accept what people type."""

import re
from functools import lru_cache
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from mdpcli.engine.formulas.parser import FUNCTIONS, KEYWORDS, NAME, canonical_name, parse
from mdpcli.errors import quoted
from mdpcli.reading.numbers import to_finite, to_truth, to_whole

LONGEST_NAME = 60
_RESERVED = {*FUNCTIONS, *KEYWORDS, "inf"} - {"round"}  # which is a function only before `(`
_GREEK = {
    "β": "beta",
    "γ": "gamma",
    "κ": "kappa",
    "ρ": "rho",
    "ν": "nu",
    "α": "alpha",
    "δ": "delta",
}


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """One spelling for a key or a name: lower case, underscores, and no Greek."""
    folded = re.sub(r"[\s\-‐‑–−]+", "_", name.strip().casefold())
    return _GREEK.get(folded, folded)


def _name(given: Any) -> Any:
    return fold(given) if isinstance(given, str) else given


def to_name(given: Any) -> str:
    """For a variable or a label, which formulas use."""
    name = canonical_name(str(given).strip())
    if not NAME.fullmatch(name) or len(name) > LONGEST_NAME:
        raise ValueError(
            f"{quoted(given)} cannot be a name: use up to {LONGEST_NAME} letters, digits and "
            "underscores, starting with a letter"
        )
    if name in _RESERVED:
        raise ValueError(f"`{name}` has a meaning in formulas already; choose another name")
    return name


def to_formula(given: Any) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise ValueError(f"a formula is needed here, not {quoted(given)}")
    if not (text := str(given).strip()):
        raise ValueError("the value is empty; give a formula, or delete the key")
    parse(text)
    return text


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _at_most(limit: float) -> AfterValidator:
    def check(number: int) -> int:
        if number > limit:
            raise ValueError(f"must be at most {limit:.0e}")
        return number

    return AfterValidator(check)


_NUMBER, _WHOLE = BeforeValidator(to_finite), BeforeValidator(to_whole)

Number = Annotated[float, _NUMBER]
Positive = Annotated[float, Field(gt=0), _NUMBER]
NonNegative = Annotated[float, Field(ge=0), _NUMBER]
Share = Annotated[float, Field(ge=0, le=1), _NUMBER]
Correlation = Annotated[float, Field(gt=-1, lt=1), _NUMBER]
Seed = Annotated[int, Field(ge=0), _WHOLE]
Whole = Annotated[int, Field(ge=0), _WHOLE, _at_most(1e18)]
Count = Annotated[int, Field(ge=1), _WHOLE, _at_most(1e18)]
Truth = Annotated[bool, BeforeValidator(to_truth)]
Name = Annotated[str, BeforeValidator(to_name)]
Formula = Annotated[
    str, BeforeValidator(to_formula), WithJsonSchema({"type": ["string", "number"]})
]

ANY_SPELLING = BeforeValidator(_name)
ONE_OR_MORE = BeforeValidator(_listed)

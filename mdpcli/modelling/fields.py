"""The types of a config's fields. Each accepts the ways in which people type such a value."""

import re
from functools import lru_cache
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from mdpcli.engine.formulas.parser import (
    EXPECT,
    FUNCTIONS,
    KEYWORDS,
    NAME,
    Calls,
    canonical_name,
    parse,
)
from mdpcli.errors import quoted
from mdpcli.reading.numbers import to_finite, to_truth, to_whole

# Names become headings of tables and parts of files' names, so they must be short.
MAX_NAME_LENGTH = 60
# A round limit below 2**63, so that a whole number fits in a 64-bit integer.
_MAX_WHOLE = 1e18
# Names that mean something in formulas. `round` is not reserved, as it is a natural name for a
# state. A formula reads it as the function only where `(` follows it.
_RESERVED_NAMES = {*FUNCTIONS, *KEYWORDS, "inf"} - {"round"}
_GREEK = {
    "β": "beta",
    "γ": "gamma",
    "κ": "kappa",
    "ρ": "rho",
    "ν": "nu",
    "α": "alpha",
    "δ": "delta",
}
# White space, the ASCII hyphen, and the Unicode hyphens, dash and minus sign that look like it.
_SPACES_AND_DASHES = re.compile(r"[\s\-‐‑–−]+")


@lru_cache(maxsize=4096)
def standard_spelling(name: str) -> str:
    """Return the standard spelling of a key: lower case, with underscores between words.

    For example, `Taste Shock` gives `taste_shock`, and `β` gives `beta`.
    """
    folded = _SPACES_AND_DASHES.sub("_", name.strip().casefold())
    return _GREEK.get(folded, folded)


def to_name(written: Any) -> str:
    """Return the name of a variable or a label. Raise `ValueError` if formulas could not use it."""
    # Letters that look alike, such as the micro sign and mu, are given one spelling.
    name = canonical_name(str(written).strip())
    if not NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
        raise ValueError(
            f"{quoted(written)} cannot be a name: use up to {MAX_NAME_LENGTH} letters, digits and "
            "underscores, starting with a letter"
        )
    if name in _RESERVED_NAMES:
        raise ValueError(f"`{name}` has a meaning in formulas already; choose another name")
    return name


def to_formula(written: Any, calls: Calls = ()) -> str:
    """Return the text of a formula. Raise `ValueError` if it cannot be parsed."""
    if isinstance(written, bool) or not isinstance(written, str | int | float):
        raise ValueError(f"a formula is needed here, not {quoted(written)}")
    text = str(written).strip()
    if not text:
        raise ValueError("the value is empty; give a formula, or delete the key")
    parse(text, calls)  # called only to raise if the syntax is wrong
    return text


def _to_formula_with_expect(written: Any) -> str:
    return to_formula(written, EXPECT)


def _fold_if_text(written: Any) -> Any:
    return standard_spelling(written) if isinstance(written, str) else written


def _to_list(written: Any) -> Any:
    return written if isinstance(written, list | tuple) else [written]


def _require_64_bits(number: int) -> int:
    if number > _MAX_WHOLE:
        raise ValueError(f"must be at most {_MAX_WHOLE:.0e}")
    return number


_AS_NUMBER = BeforeValidator(to_finite)
_AS_WHOLE_NUMBER = BeforeValidator(to_whole)

Number = Annotated[float, _AS_NUMBER]
Positive = Annotated[float, Field(gt=0), _AS_NUMBER]
NonNegative = Annotated[float, Field(ge=0), _AS_NUMBER]
Share = Annotated[float, Field(ge=0, le=1), _AS_NUMBER]
Correlation = Annotated[float, Field(gt=-1, lt=1), _AS_NUMBER]
Seed = Annotated[int, Field(ge=0), _AS_WHOLE_NUMBER]
Whole = Annotated[int, Field(ge=0), _AS_WHOLE_NUMBER, AfterValidator(_require_64_bits)]
Count = Annotated[int, Field(ge=1), _AS_WHOLE_NUMBER, AfterValidator(_require_64_bits)]
Truth = Annotated[bool, BeforeValidator(to_truth)]
Name = Annotated[str, BeforeValidator(to_name)]
Formula = Annotated[
    str, BeforeValidator(to_formula), WithJsonSchema({"type": ["string", "number"]})
]
FormulaWithExpect = Annotated[
    str, BeforeValidator(_to_formula_with_expect), WithJsonSchema({"type": ["string", "number"]})
]

# Annotate a choice among words with this, so that `Q-Factor` means `q_factor`.
ANY_SPELLING = BeforeValidator(_fold_if_text)
# Annotate a list with this, so that a single item needs no brackets.
ONE_OR_MORE = BeforeValidator(_to_list)

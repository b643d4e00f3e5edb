"""The section `equilibrium`. Its formulas are checked once the model's series are known."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from mdpcli.config.unknowns import Unknown
from mdpcli.errors import quoted
from mdpcli.modelling.fields import ONE_OR_MORE, Count, Name, Number, Positive
from mdpcli.modelling.section import Section
from mdpcli.reading.numbers import to_finite

MOST_DEFINITIONS = 100
MOST_PERIODS = 5000


def _text(given: Any) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise ValueError(f"a formula is needed here, not {quoted(given)}")
    if not (text := str(given).strip()):
        raise ValueError("the value is empty; give a formula, or delete the key")
    return text


def _path(given: Any) -> str | list[float]:
    if not (isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0):
        return _text(given)
    if not len(given):
        raise ValueError("the list is empty; give a value for each date")
    return [to_finite(item) for item in given]


Text = Annotated[str, BeforeValidator(_text), WithJsonSchema({"type": ["string", "number"]})]
DatedValues = Annotated[
    str | list[float],
    PlainValidator(_path),
    WithJsonSchema({"type": ["string", "number", "array"]}),
]
Names = Annotated[list[Text], ONE_OR_MORE]


class TransitionSettings(Section):
    periods: Count = Field(le=MOST_PERIODS, description="how many dates")
    paths: dict[Name, DatedValues] = Field(
        {}, description="for some parameters: a formula in t and stationary values, or a list"
    )
    unknowns: Names | None = Field(None, description="those that move; all by default")
    conditions: Names | None = Field(None, description="those that hold at every date")


class EquilibriumSettings(Section):
    parameters: dict[Name, Number] = Field({}, description="named numbers")
    unknowns: dict[Text, Unknown] = Field(
        {}, description="names or config keys, each with a start or {start, min, max}"
    )
    define: dict[Name, Text] = Field({}, max_length=MOST_DEFINITIONS, description="named formulas")
    set: dict[Text, Text] = Field({}, description="config keys, each with a formula")
    conditions: dict[Text, Text] = Field({}, description="named equations, one for each unknown")
    tol: Positive = Field(1e-6, description="on |left - right| / max(1, |left|, |right|)")
    transition: TransitionSettings | None = None

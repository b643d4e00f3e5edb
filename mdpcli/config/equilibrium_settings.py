"""The keys of a config's `equilibrium` section.

Formulas are kept as text here. `equilibria/system.py` parses them, once the model has been built
and the names of its series (the variables that formulas may refer to) are known.
"""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from mdpcli.config.unknowns import Unknown
from mdpcli.errors import quoted
from mdpcli.modelling.fields import ONE_OR_MORE, Count, Name, Number, Positive
from mdpcli.modelling.section import Section
from mdpcli.reading.numbers import to_finite

# Definitions are evaluated recursively, so a long chain of them would exhaust Python's stack.
MAX_DEFINITIONS = 100
# A transition's Jacobian has an entry for each pair of dates, and must be inverted.
MAX_PERIODS = 5000


def _to_text(value: Any) -> str:
    """Return a formula or a name as text. A plain number counts as a formula."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"a formula is needed here, not {quoted(value)}")
    text = str(value).strip()
    if not text:
        raise ValueError("the value is empty; give a formula, or delete the key")
    return text


def _to_values_by_date(value: Any) -> str | list[float]:
    """Return a parameter's values over a transition: a formula's text, or a list by date."""
    is_array = getattr(value, "ndim", 0) > 0
    if not is_array and not isinstance(value, list | tuple):
        return _to_text(value)
    if len(value) == 0:
        raise ValueError("the list is empty; give a value for each date")
    return [to_finite(item) for item in value]


Text = Annotated[str, BeforeValidator(_to_text), WithJsonSchema({"type": ["string", "number"]})]
DatedValues = Annotated[
    str | list[float],
    PlainValidator(_to_values_by_date),
    WithJsonSchema({"type": ["string", "number", "array"]}),
]
Names = Annotated[list[Text], ONE_OR_MORE]


class TransitionSettings(Section):
    periods: Count = Field(le=MAX_PERIODS, description="how many dates")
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
    define: dict[Name, Text] = Field({}, max_length=MAX_DEFINITIONS, description="named formulas")
    set: dict[Text, Text] = Field({}, description="config keys, each with a formula")
    conditions: dict[Text, Text] = Field({}, description="named equations, one for each unknown")
    tol: Positive = Field(1e-6, description="on |left - right|, relative to the condition's size")
    transition: TransitionSettings | None = None

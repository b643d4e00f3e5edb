"""The config's section `estimate`: the unknowns, and the data or moments to fit them to.

Only the section itself is checked here. What needs the model or the data is checked when the
estimation starts. The methods `expand_short_form` and `with_defaults` run before validation.

A word's standard spelling is in lower case and with underscores. `ANY_SPELLING` converts a field's
value to it. A bootstrap *draw* is one resampling of the data.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from mdpcli.config.equilibrium_settings import Text
from mdpcli.config.unknowns import Unknown
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.modelling.data import to_path
from mdpcli.modelling.fields import ANY_SPELLING, Count, Number, Positive, Seed, standard_spelling
from mdpcli.modelling.section import Section
from mdpcli.reading.numbers import to_whole

_KINDS_OF_STANDARD_ERRORS = ("outer_product", "hessian", "clustered")
# Fewer bootstrap draws than this give no useful standard error. A rule of thumb.
_MIN_DRAWS = 10
# More starting points or bootstrap draws than this are probably a typing mistake. A rule of thumb.
_MAX_RUNS = 10_000


class Estimand(Unknown):
    """A number; or a list of probabilities, whose start is kept apart as `shares`."""

    shares: list[Number] | None = None

    @classmethod
    def expand_short_form(cls, written: Any) -> Any:
        """Return the mapping for an unknown, with a start that is a list moved to `shares`."""
        written = super().expand_short_form(written)
        if not isinstance(written, Mapping):
            return written
        start: Any = written.get("start")
        if isinstance(start, list | tuple) or getattr(start, "ndim", 0) > 0:
            return {**written, "start": None, "shares": list(start)}
        return written


class Target(Section):
    # The value that a moment should have, and the standard error of that value.
    value: Number
    se: Positive | None = None

    @classmethod
    def expand_short_form(cls, written: Any) -> Any:
        """Return the mapping for a target, which may be written as a bare number."""
        if isinstance(written, Mapping | Target):
            return written
        return {"value": written}


def _read_standard_errors(written: Any) -> str | dict[str, int]:
    """Return the name of a kind of standard error, or `{"bootstrap": draws}`."""
    keys = [standard_spelling(str(key)) for key in written] if isinstance(written, Mapping) else []
    if keys == ["bootstrap"]:
        (count,) = written.values()
        draws = to_whole(count)
        if not _MIN_DRAWS <= draws <= _MAX_RUNS:
            raise ValueError(f"give from {_MIN_DRAWS} to {_MAX_RUNS:,} bootstrap draws")
        return {"bootstrap": draws}
    kind = standard_spelling(str(written))
    if kind not in _KINDS_OF_STANDARD_ERRORS:
        remedy = suggest(kind, [*_KINDS_OF_STANDARD_ERRORS, "{bootstrap: 200}"])
        raise ValueError(f"{quoted(written)} is not an option; {remedy}")
    return kind


def _read_data(written: Any, info: ValidationInfo) -> Any:
    """Return a data file's path as a `Path`. Return a DataFrame or a dict of arrays unchanged."""
    if isinstance(written, str | os.PathLike):
        return to_path(written, info)
    if not hasattr(written, "keys"):
        raise ValueError("give a file's path; or from Python, a DataFrame or a dict of arrays")
    return written


_Data = Annotated[Any, PlainValidator(_read_data), WithJsonSchema({"type": "string"})]
_StandardErrors = Annotated[
    str | dict[str, int],
    PlainValidator(_read_standard_errors),
    WithJsonSchema({"type": ["string", "object"]}),
]


class EstimateSettings(Section):
    unknowns: dict[Text, Estimand] = Field(
        min_length=1, description="keys of the model, each with a start or {start, min, max}"
    )
    data: _Data | None = Field(None, description="a table with a row for each observation")
    sheet: Text | None = Field(None, description="the workbook's sheet, if several could be meant")
    encoding: Text | None = Field(None, description="the code page of a CSV that is not Unicode")
    columns: dict[Text, Text] = Field({}, description="the data's headings, if they are not ours")
    where: Text | None = Field(None, description="a condition on the columns, for rows to count")
    likelihood: Annotated[Literal["choices", "full"], ANY_SPELLING] | None = Field(
        None, description="choices, the default; or full, with each move too"
    )
    moments: dict[Text, Target | None] | None = Field(
        None,
        min_length=1,
        description="each with a number or {value, se}; or a list, for the data's",
    )
    standard_errors: _StandardErrors | None = Field(
        None, description="outer_product, hessian, clustered or {bootstrap: N}"
    )
    starts: Count = Field(1, le=_MAX_RUNS, description="how many starts to try")
    seed: Seed = Field(0, description="for the starts and the bootstrap")

    @classmethod
    def with_defaults(cls, written: dict[Any, Any]) -> dict[Any, Any]:
        """Return the section with `moments: [a, b]` as `{a: None, b: None}`, and `unknowns` too."""
        section = dict(written)
        for key in ("moments", "unknowns"):
            if isinstance(section.get(key), list | tuple):
                section[key] = {str(name): None for name in section[key]}
        return section

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse keys that a fit of moments would ignore, and targets given only in part."""
        if not self.moments:
            return self
        for key in ("likelihood", "standard_errors"):
            if getattr(self, key):
                message = "is for a likelihood, but `moments` asks for a fit to moments; delete it"
                raise InputError(message, key)

        has_value = [target is not None for target in self.moments.values()]
        if not any(has_value):
            return self
        if not all(has_value):
            message = "give every moment a value, or give no values, to take them all from `data`"
            raise InputError(message, "moments")
        # Every moment has a value, so no data will be read.
        is_set = {
            "data": self.data is not None,
            "columns": bool(self.columns),
            "where": bool(self.where),
        }
        for key in is_set:
            if is_set[key]:
                message = (
                    "is not used, as `moments` gives the values; delete either this key or "
                    "those values"
                )
                raise InputError(message, key)
        return self

    @property
    def needs_data(self) -> bool:
        """Whether the fit is by likelihood, or to moments whose values come from the data."""
        return not self.moments or None in self.moments.values()

    @property
    def draws(self) -> int:
        """The number of bootstrap draws, which is 0 for other kinds of standard error."""
        if isinstance(self.standard_errors, dict):
            return self.standard_errors["bootstrap"]
        return 0

    def portable(self) -> Self:
        """Return the section as a result stores it, without data that were only in memory."""
        data = str(self.data) if isinstance(self.data, os.PathLike) else None
        return self.model_copy(update={"data": data})

"""The section `estimate`. What needs the model or the data is checked once those are there."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from mdpcli.config.equilibrium_settings import Text
from mdpcli.config.unknowns import Unknown
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.modelling.data import to_path
from mdpcli.modelling.fields import ANY_SPELLING, Count, Number, Positive, Seed, fold
from mdpcli.modelling.section import Section
from mdpcli.reading.numbers import to_whole

_KINDS = ("outer_product", "hessian", "clustered")
_FEWEST_DRAWS, MOST_RUNS = 10, 10_000


class Estimand(Unknown):
    """A number; or a list of probabilities, whose start is kept apart as `shares`."""

    shares: list[Number] | None = None

    @classmethod
    def spelt_out(cls, given: Any) -> Any:
        given = super().spelt_out(given)
        start = given.get("start") if isinstance(given, Mapping) else None
        if isinstance(start, list | tuple) or getattr(start, "ndim", 0) > 0:
            return {**given, "start": None, "shares": list(start)}  # type: ignore[arg-type]
        return given


class Target(Section):
    value: Number
    se: Positive | None = None

    @classmethod
    def spelt_out(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping | Target) else {"value": given}


def _standard_errors(given: Any) -> str | dict[str, int]:
    if isinstance(given, Mapping) and [fold(str(key)) for key in given] == ["bootstrap"]:
        if not _FEWEST_DRAWS <= (draws := to_whole(*given.values())) <= MOST_RUNS:
            raise ValueError(f"give from {_FEWEST_DRAWS} to {MOST_RUNS:,} bootstrap draws")
        return {"bootstrap": draws}
    if (kind := fold(str(given))) not in _KINDS:
        remedy = suggest(kind, [*_KINDS, "{bootstrap: 200}"])
        raise ValueError(f"{quoted(given)} is not an option; {remedy}")
    return kind


def _data(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, str | os.PathLike):
        return to_path(given, info)
    if not hasattr(given, "keys"):
        raise ValueError("give a file's path; or from Python, a DataFrame or a dict of arrays")
    return given


class EstimateSettings(Section):
    unknowns: dict[Text, Estimand] = Field(
        min_length=1, description="keys of the model, each with a start or {start, min, max}"
    )
    data: Annotated[Any, PlainValidator(_data), WithJsonSchema({"type": "string"})] | None = Field(
        None, description="a table with a row for each observation"
    )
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
    standard_errors: (
        Annotated[
            str | dict[str, int],
            PlainValidator(_standard_errors),
            WithJsonSchema({"type": ["string", "object"]}),
        ]
        | None
    ) = Field(None, description="outer_product, hessian, clustered or {bootstrap: N}")
    starts: Count = Field(1, le=MOST_RUNS, description="how many starts to try")
    seed: Seed = Field(0, description="for the starts and the bootstrap")

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        lists = {
            k: x for k in ("moments", "unknowns") if isinstance(x := given.get(k), list | tuple)
        }
        return given | {key: dict.fromkeys(map(str, names)) for key, names in lists.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("likelihood", "standard_errors") if self.moments else ():
            if getattr(self, key):
                raise InputError("is for a likelihood, and `moments` fits those instead", key)
        if self.moments and len({target is None for target in self.moments.values()}) > 1:
            raise InputError(
                "give every moment a value, or none, to take all from `data`", "moments"
            )
        for key in ("data", "columns", "where") if not self.needs_data else ():
            if getattr(self, key) is not None and (key == "data" or getattr(self, key)):
                raise InputError("is not used, as `moments` gives the values; keep one", key)
        return self

    @property
    def needs_data(self) -> bool:
        return not self.moments or None in self.moments.values()

    @property
    def draws(self) -> int:
        return self.standard_errors["bootstrap"] if isinstance(self.standard_errors, dict) else 0

    def portable(self) -> Self:
        """As a result's config has it: without data that were only in memory."""
        data = str(self.data) if isinstance(self.data, os.PathLike) else None
        return self.model_copy(update={"data": data})

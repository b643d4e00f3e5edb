"""A custom model's parameters: numbers, or arrays that vary by date, state, shock or action."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import ArrayData, File
from mdpcli.modelling.fields import ONE_OR_MORE, Name
from mdpcli.modelling.section import Section
from mdpcli.reading.arrays import ARRAY_FILES, as_numbers
from mdpcli.reading.numbers import to_finite
from mdpcli.reading.sheets import Column, read_sheet


class _AnyName:
    """A file of parameters may hold other columns, without a warning."""

    def __contains__(self, _: object) -> bool:
        return True


class Varying(Section):
    ALTERNATIVES = (("values", "file"),)

    over: Annotated[list[Name], ONE_OR_MORE, Field(min_length=1)]
    values: ArrayData | None = None
    file: File | None = None
    column: str | None = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.values is None) == (self.file is None):
            raise ValueError("give either `values` or a `file`")
        if len(set(self.over)) < len(self.over):
            raise InputError("a name is here twice; keep one", "over")
        if (self.sheet and not self._is_sheet) or (self.column and not self.file):
            key = "sheet" if self.sheet else "column"
            raise InputError("applies to a `file` with columns only; delete it", key)
        if self._is_sheet and len(self.over) > 1:
            raise InputError("a column has one axis; for several, give a .npy file", "file")
        return self

    @property
    def _is_sheet(self) -> bool:
        path = self.file.path if self.file else None
        return path is not None and path.suffix.lower() not in ARRAY_FILES

    def load(self, name: str, sizes: Mapping[str, int]) -> tuple[Array, list[str]]:
        """Its values, given the number of points of each axis; and any warnings."""
        key, column, warnings = f"model.parameters.{name}", self.column or name, []
        if self.file and self.file.path and self._is_sheet:
            wanted = {column: Column()}
            sheet = read_sheet(self.file.path, wanted, None, _AnyName(), self.sheet, "sheet")
            array, warnings = sheet.columns[column], sheet.warnings
        else:
            data = self.file or self.values
            assert data is not None
            array = as_numbers(data.load(column), key)
        shape = tuple(sizes[axis] for axis in self.over)
        if len(shape) == 1 and array.size == max(array.shape, default=0):  # a row or a column
            array = array.ravel()
        if array.shape != shape:
            has = " × ".join(f"{size:,}" for size in array.shape) or "no list of"
            needs = " and ".join(
                f"the horizon has {sizes[a]:,} dates"
                if a == "t"
                else f"{a} has {sizes[a]:,} points"
                for a in self.over
            )
            raise InputError(f"it has {has} values, but {needs}; give one for each", key)
        if not np.isfinite(array).all():
            raise InputError("every entry must be a finite number", key)
        return array, warnings


def _to_parameter(given: Any, _: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    if isinstance(given, list | tuple | range) or np.ndim(given if hasattr(given, "ndim") else 0):
        given = {"over": "t", "values": given}
    if isinstance(given, Mapping | Varying):
        return Varying.model_validate(given, context=info.context)
    return to_finite(given)


Parameter = Annotated[float | Varying, WrapValidator(_to_parameter)]

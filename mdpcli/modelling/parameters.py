"""A custom model's parameters: numbers, or arrays that vary by date, state, shock or action."""

from collections.abc import Mapping
from pathlib import Path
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
from mdpcli.reading.cells import Labels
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

    def _column(self, path: Path, column: str, points: Array) -> tuple[Array, list[str]]:
        """In the axis's order, if the file has a column for the axis too."""
        axis, labels = self.over[0], Labels() if points.dtype.kind == "U" else None
        wanted = {axis: Column(labels=labels, required=False), column: Column()}
        sheet = read_sheet(path, wanted, None, _AnyName(), self.sheet, "sheet")
        values, keys = sheet.columns[column], sheet.columns.get(axis)
        if keys is None or axis == column or len(keys) != len(points):
            return values, sheet.warnings
        keys = keys if labels is None else np.array(labels.spellings())[keys]
        theirs, ours = np.argsort(keys, kind="stable"), np.argsort(points, kind="stable")
        if labels is not None:
            is_same = keys[theirs] == points[ours]
        else:  # dates may be counted from any number, and a spreadsheet rounds
            start = keys.min() if axis == "t" else 0
            is_same = np.abs(keys[theirs] - start - points[ours]) <= 0.05 * np.ptp(points) / len(
                points
            )
        if not is_same.all():
            row = theirs[is_same.argmin()]
            message = f"`{keys[row]}` stands where the model has {points[ours[is_same.argmin()]]}"
            remedy = "match them, or rename this column to take the rows in order"
            raise InputError(f"{message}; {remedy}", axis, str(path), int(sheet.lines[row]))
        return values[theirs[np.argsort(ours)]], sheet.warnings

    def load(self, name: str, points: Mapping[str, Array]) -> tuple[Array, list[str]]:
        """Its values, given the points of each axis; and any warnings."""
        key, column, warnings = f"model.parameters.{name}", self.column or name, list[str]()
        sizes = {axis: len(points[axis]) for axis in self.over}
        if self.file and self.file.path and self._is_sheet:
            array, warnings = self._column(self.file.path, column, points[self.over[0]])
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
    try:
        return to_finite(given)
    except ValueError as error:
        hint = "; a formula goes under `define`" * ("is not a number" in str(error))
        raise ValueError(f"{error}{hint}") from None


Parameter = Annotated[float | Varying, WrapValidator(_to_parameter)]

"""The parameters of a custom model: numbers, or arrays that vary along some of its axes.

An *axis* is the date `t`, a state, a shock or an action, and its *points* are the values that it
takes. A config gives a parameter in one of these ways:

    rate: 0.04
    R: 1 + rate                                # see `derived_keys.py`
    income: [1, 3, 0.5]                        # over t
    luck: {over: area, values: [0.5, 0.8]}
    death: {over: t, file: life_table.csv}     # the column `death`
    price: {over: [bonds, y], file: price.npy}

A *table file* is a CSV file or a workbook. An *archive* is an `.npz` or a `.mat` file, which holds
named variables.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import ArrayData, File, is_table_file
from mdpcli.modelling.derived_keys import Fault
from mdpcli.modelling.fields import ONE_OR_MORE, Count, Name
from mdpcli.modelling.section import Section
from mdpcli.reading.arrays import ARCHIVES, as_numbers, read_array
from mdpcli.reading.headers import NoHeader
from mdpcli.reading.matrices import read_bare_vector, read_matrix, require_same_order
from mdpcli.reading.numbers import to_finite
from mdpcli.reading.parameter_columns import ParameterValues, read_parameter_column
from mdpcli.reading.table_files import TableFile


def _describe_size(axis: str, size: int) -> str:
    return f"the horizon has {size:,} dates" if axis == "t" else f"{axis} has {size:,} points"


class Varying(Section):
    """A parameter with a value for each point of one or more axes."""

    # Overriding either of these two keys drops the other.
    ALTERNATIVES = (("values", "file"),)

    over: Annotated[list[Name], ONE_OR_MORE, Field(min_length=1)]
    values: ArrayData | None = None
    file: File | None = None
    column: str | None = None
    sheet: str | None = None
    variable: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.values is None) == (self.file is None):
            raise ValueError("give either `values` or a `file`")
        if len(set(self.over)) < len(self.over):
            raise InputError("a name is here twice; keep one", "over")

        # A table file's rows are matched to the axis by their labels, which only `file` does.
        if self.values and self.values.path and is_table_file(self.values.path):
            raise InputError("a CSV or a workbook goes under `file`; rename this key", "values")

        path = self.file.path if self.file else None
        is_table = path is not None and is_table_file(path)
        is_archive = path is not None and path.suffix.lower() in ARCHIVES
        if self.sheet and not is_table:
            raise InputError("applies to a `file` with columns only; delete it", "sheet")
        if self.column and path is None:
            raise InputError("applies to a `file` with columns only; delete it", "column")
        if self.variable and not is_archive:
            raise InputError("applies to a .mat or an .npz `file` only; delete it", "variable")
        max_table_axes = 1 if self.column else 2
        if is_table and len(self.over) > max_table_axes:
            message = "a column has one axis and a sheet has two; for more, give a .npy file"
            raise InputError(message, "file")
        return self

    def load(self, name: str, points: Mapping[str, Array]) -> ParameterValues:
        """Return the values of the parameter `name`, with an axis for each of `over`.

        `points` has the points of each of the model's axes.
        """
        key = f"model.parameters.{name}"
        values, warnings = self._read_values(name, points)
        array = as_numbers(values, key)

        shape = tuple(len(points[axis]) for axis in self.over)
        # A shape such as (1, n) or (n, 1) has all its entries along its longest dimension.
        is_row_or_column = array.size == max(array.shape, default=0)
        if len(shape) == 1 and is_row_or_column:
            array = array.ravel()
        if array.shape != shape:
            count = " × ".join(f"{size:,}" for size in array.shape)
            if array.ndim == 0:
                count = "no list of"  # the message then reads "it has no list of values"
            needs = " and ".join(map(_describe_size, self.over, shape))
            raise InputError(f"it has {count} values, but {needs}; give one for each", key)
        if not np.isfinite(array).all():
            raise InputError("every entry must be a finite number", key)
        return ParameterValues(array, warnings)

    def _read_values(self, name: str, points: Mapping[str, Array]) -> ParameterValues:
        """Return the values as the config or the file has them, with their shape unchecked."""
        if self.values is not None:
            return ParameterValues(self.values.load(name), warnings=[])
        assert self.file is not None and self.file.path is not None
        path = self.file.path
        if not is_table_file(path):
            variable = self.variable or self.column or name
            # Unless `variable` was given, an archive's only array is used whatever its name.
            array = read_array(path, variable, must_match=bool(self.variable))
            return ParameterValues(array, warnings=[])
        if len(self.over) == 2:
            return ParameterValues(self._read_matrix(path, points), warnings=[])
        return self._read_column(path, name, points)

    def _read_matrix(self, path: Path, points: Mapping[str, Array]) -> Array:
        """Read a whole sheet. Labels that name the axes' points must be in the axes' order."""
        matrix = read_matrix(TableFile(path, sheet=self.sheet, sheet_key="sheet"))
        row_axis, column_axis = self.over
        require_same_order(matrix.row_labels, points[row_axis], "rows", path)
        require_same_order(matrix.column_labels, points[column_axis], "columns", path)
        return matrix.values

    def _read_column(self, path: Path, name: str, points: Mapping[str, Array]) -> ParameterValues:
        """Read the column headed `column`, or `name` by default, or else a bare list of numbers."""
        file = TableFile(path, sheet=self.sheet, sheet_key="sheet")
        (axis,) = self.over
        try:
            return read_parameter_column(file, self.column or name, axis, points[axis])
        except NoHeader as error:
            if self.column:
                raise
            # A file that holds nothing but the one list of numbers needs no header.
            values = read_bare_vector(file)
            if values is None:
                (mistake,) = error.mistakes
                remedy = "`column` names another heading, and a file of numbers alone needs none"
                message = f"{mistake.message}; {remedy}"
                raise InputError([replace(mistake, message=message)]) from None
            return ParameterValues(values, warnings=[])


def _to_parameter(value: Any, _handler: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """Validate a parameter as either a number or a `Varying`, according to how it is written.

    pydantic's own `_handler` is not called, as it would try both and report the errors of both.
    """
    _raise_if_fault(value)
    is_list = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    if is_list:
        value = {"over": "t", "values": value}
    if isinstance(value, Mapping | Varying):
        return Varying.model_validate(value, context=info.context)
    return to_finite(value)


# By the time that it is validated, a formula has been replaced by its number.
_NumberOrFormula = Annotated[float, WithJsonSchema({"type": ["number", "string"]})]
Parameter = Annotated[_NumberOrFormula | Varying, WrapValidator(_to_parameter)]


def _raise_if_fault(value: Any) -> Any:
    if isinstance(value, Fault):
        raise ValueError(value.message)
    return value


Horizon = Annotated[
    Count, BeforeValidator(_raise_if_fault), WithJsonSchema({"type": ["integer", "string"]})
]

"""Types for the keys of a config whose values are arrays or files.

An array may be an inline list, an array in memory, or the path of a file: `.npy`, `.npz`, `.mat`,
CSV or a workbook. If the file holds more than the one array, a mapping selects it, as in
`{file: shocks.mat, variable: Pi}` or `{file: data.xlsx, sheet: wages, column: mean}`.

The functions that take a `ValidationInfo` are pydantic validators. Its context has the `folder`
that paths are relative to, and its `data` has the keys of the same mapping that are already valid.

A *section* is a validated mapping in a config. A config's *fingerprint* is a hash of its content,
by which stored results are recognised.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from mdpcli.engine.formulas.parser import parse
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.fields import standard_spelling
from mdpcli.modelling.section import Section
from mdpcli.reading.arrays import (
    ARCHIVES,
    ARRAY_FILES,
    BINARY_ARRAY_FILES,
    as_numbers,
    flatten_vector,
    has_sparse_matrices,
    is_sparse,
    read_array,
    stack_matrices,
    unpack_container,
)
from mdpcli.reading.cells import clean_label
from mdpcli.reading.matrices import LabelledMatrix, read_matrix, require_same_order
from mdpcli.reading.numbers import to_finite, to_float
from mdpcli.reading.table_files import TABLE_SUFFIXES, TableFile
from mdpcli.reading.typed_paths import from_home, refuse_escapes

# No array in a config has this many dimensions. The limit stops the recursion on a list that
# contains itself.
_MAX_LIST_DEPTH = 8
# Some readers take the config key to blame in their errors. Inside a validator it is left empty,
# since pydantic adds the key that is being validated.
_THIS_KEY = ""


class CommandLineText(str):
    """Text from the command line, where a path may also be relative to the current folder."""


def is_table_file(path: Path) -> bool:
    """Return whether a file is read as a CSV or a workbook, and not as NumPy's or MATLAB's."""
    return path.suffix.lower() not in BINARY_ARRAY_FILES


@dataclass(frozen=True, eq=False)
class Data:
    """An array or a file. A file that has been read already has both a path and an array."""

    path: Path | None = None
    array: Any = None  # Dense or sparse. It is a copy, so the user cannot change it later.
    matrices: int = 0  # If it was given as a list of sparse matrices, how many were stacked.

    def load(self, name: str) -> Any:
        """Return the array. In a file that holds several, it is the one called `name`."""
        if self.array is not None:
            return self.array
        assert self.path is not None
        return read_array(self.path, name)

    def as_file(self) -> tuple[str, bytes]:
        """Return the suffix and the content of a file that would hold the array."""
        stream = io.BytesIO()
        if isinstance(self.array, np.ndarray):
            np.save(stream, self.array)
            return ".npy", stream.getvalue()
        from scipy.sparse import save_npz

        save_npz(stream, self.array, compressed=False)
        return ".npz", stream.getvalue()


@dataclass(frozen=True)
class ValueFormula:
    """A value function, as a formula in the model's states and shocks."""

    formula: str


def to_path(value: Any, info: ValidationInfo) -> Path:
    """Return the absolute path that a config's value means. The file need not exist."""
    text = str(value).strip()
    if not isinstance(value, str | Path) or not text or "\0" in text:
        raise ValueError(f"the path of a file is needed here, not {quoted(value)}")
    context = info.context or {}
    folder = context.get("folder") or Path()
    try:
        # `from_home` expands a leading `~`. The second candidate is for a config that was written
        # on Windows, with backslashes, and is read elsewhere.
        candidates = [folder / from_home(text), folder / from_home(text.replace("\\", "/"))]
        if isinstance(value, CommandLineText):
            candidates.append(Path(text))
        for path in candidates:
            if path.exists():
                return path.resolve()
        # Nothing exists there. Raise if that is because YAML read a backslash as an escape.
        refuse_escapes(str(value))
        return candidates[0].resolve()
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{quoted(value)} is not a usable path ({error})") from None


def _to_file(value: Any, info: ValidationInfo) -> Data:
    return value if isinstance(value, Data) else Data(to_path(value, info))


def _to_heading(value: Any) -> str:
    text = clean_label(str(value))
    if not isinstance(value, str | int | float) or not text:
        raise ValueError("a name is needed here; give one, or delete the key")
    return text


File = Annotated[Data, PlainValidator(_to_file), WithJsonSchema({"type": "string"})]
Heading = Annotated[str, BeforeValidator(_to_heading)]
"""The name of a column, a sheet or a variable in a file."""


class Selection(Section):
    """One array out of a file that may hold several.

    Once the key that holds it has been validated, it offers the array just as `Data` does. It is a
    section so that a stored config, and its fingerprint, record what was selected.
    """

    file: File
    variable: Heading | None = None
    sheet: Heading | None = None
    column: Heading | None = None

    @model_validator(mode="after")
    def _check_keys_suit_file(self) -> Self:
        if self.variable and self.path.suffix.lower() not in ARCHIVES:
            raise InputError("applies to a .mat or an .npz `file` only; delete it", "variable")
        for key in ("sheet", "column"):
            if getattr(self, key) and not is_table_file(self.path):
                raise InputError("applies to a CSV or workbook `file` only; delete it", key)
        return self

    @property
    def path(self) -> Path:
        assert self.file.path is not None
        return self.file.path

    @property
    def array(self) -> Any:
        return self.file.array

    def load(self, name: str) -> Any:
        return self.file.load(name)

    def read(self, key: str) -> LabelledMatrix:
        """Read the selected array. If none is selected, prefer one named as the config's key."""
        if is_table_file(self.path):
            file = TableFile(self.path, sheet=self.sheet, sheet_key="sheet")
            try:
                return read_matrix(file, self.column, key)
            except InputError as error:
                # A `ValueError` is reported at the config's line. The position in the data file is
                # kept as part of its message.
                raise ValueError(str(error)) from None
        array = read_array(self.path, self.variable or key, must_match=bool(self.variable))
        return LabelledMatrix(array, row_labels=[], column_labels=[])

    def holding(self, array: Any) -> "Data | Selection":
        """Return the validated value of the config's key, with `array` as what was read.

        That is a `Selection` if anything was selected from the file, and otherwise plain `Data`.
        """
        file = Data(self.path, array)
        if self.variable or self.sheet or self.column:
            return self.model_copy(update={"file": file})
        return file


def _not_an_array(value: Any) -> ValueError:
    return ValueError(
        "a list like [1, 2] or a .npy file is needed (or a .mat, a CSV or a workbook), "
        f"not {quoted(value)}"
    )


def _to_selection(value: Any, info: ValidationInfo) -> Selection | None:
    """Return the file that a value names, with any selection, or None if it names no file."""
    if isinstance(value, Selection):
        return value
    # A mapping with no text among its keys may be an array, written as {0: ..., 1: ...}.
    if isinstance(value, Mapping) and any(isinstance(key, str) for key in value):
        return Selection.model_validate(value, context=info.context)
    if not isinstance(value, str | Path):
        return None
    if not str(value).strip():
        raise ValueError("the value is empty; give a list or a file, or delete the key")
    if Path(value).suffix.lower() not in ARRAY_FILES:
        refuse_escapes(str(value))  # This raises if YAML read a backslash in it as an escape.
        raise _not_an_array(value)
    return Selection(file=Data(to_path(value, info)))


def _parse_entries(value: Any, place: str = "", depth: int = 0) -> Any:
    """Return nested lists with their entries as floats. `place` is an index such as `[2][0]`."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":  # It is numeric already.
        # `asarray` makes an `np.matrix` a plain array. Otherwise its rows would be matrices again.
        return np.asarray(value)
    if isinstance(value, list | tuple | range | np.ndarray) and depth < _MAX_LIST_DEPTH:
        if all(type(item) is float for item in value):
            return value
        return [
            _parse_entries(item, f"{place}[{index}]", depth + 1) for index, item in enumerate(value)
        ]
    try:
        return to_float(value)
    except ValueError as error:
        raise ValueError(f"at {place}: {error}") from None


def _copy_array(value: Any) -> Data:
    """Return our own copy of an inline list, or of a dense or sparse array in memory."""
    if isinstance(value, Data):
        return value
    if is_sparse(value):
        return Data(array=value.tocsr(copy=True))
    value = unpack_container(value)  # A MATLAB cell array, or {0: ..., 1: ...}, becomes a list.
    if has_sparse_matrices(value):
        return Data(array=stack_matrices(value, _THIS_KEY), matrices=len(value))
    if isinstance(value, list | tuple | range):
        return Data(array=as_numbers(_parse_entries(value), _THIS_KEY))
    if not hasattr(value, "__array__"):
        raise _not_an_array(value)
    require_memory(8.0 * np.size(value), "a copy of this array", "pass it sparse, or as a file")
    numbers = as_numbers(value, _THIS_KEY)  # This may still be the user's own array.
    return Data(array=np.array(numbers, order="C"))


def _to_any_array(value: Any, info: ValidationInfo) -> Data | Selection:
    """Validate an array of any shape, dense or sparse."""
    selection = _to_selection(value, info)
    if selection is None:
        return _copy_array(value)
    if not selection.variable and not is_table_file(selection.path):
        return selection.file  # It may be large, and so is read only when the model is built.
    matrix = selection.read(info.field_name or "")
    return selection.holding(matrix.values)


def _check_array(array: Any, dimensions: int) -> Array:
    """Return a vector or a matrix as contiguous floats, and refuse any other shape."""
    numbers = np.ascontiguousarray(as_numbers(array, _THIS_KEY))
    if numbers.ndim != dimensions or numbers.size == 0:
        kind = "a list of numbers" if dimensions == 1 else "a list of rows of numbers"
        raise ValueError(f"must be {kind}, and not empty")
    if not np.isfinite(numbers).all():
        raise ValueError("every entry must be a finite number")
    return numbers


def _check_in_memory(value: Any, info: ValidationInfo, dimensions: int) -> Data:
    """Validate a vector or a matrix that is given directly, and not as the path of a file."""
    data = _copy_array(value)
    array = data.load(info.field_name or "")
    return Data(data.path, _check_array(array, dimensions))


def _read_in_order(selection: Selection, info: ValidationInfo) -> Array:
    """Read a vector or a matrix, such as a shock's `probs` or its transition `matrix`.

    If the same section has `values`, labels in the file that name them must be in the same order.
    """
    matrix = selection.read(info.field_name or "")
    earlier_keys = info.data or {}
    points = getattr(earlier_keys.get("values"), "array", None)
    if points is not None:
        require_same_order(matrix.row_labels, points, "rows", selection.path)
        require_same_order(matrix.column_labels, points, "columns", selection.path)
    return as_numbers(matrix.values, _THIS_KEY)


def _to_vector(value: Any, info: ValidationInfo) -> Data | Selection:
    selection = _to_selection(value, info)
    if selection is None:
        return _check_in_memory(value, info, dimensions=1)
    array = flatten_vector(_read_in_order(selection, info))
    if array.ndim == 2 and is_table_file(selection.path):
        rows, columns = array.shape
        raise ValueError(
            f"a list of numbers is needed, but {selection.path.name} has {rows:,} rows and "
            f"{columns:,} columns; select one with `{{file: ..., column: ...}}`, or if its commas "
            "are decimal, write points instead"
        )
    return selection.holding(_check_array(array, dimensions=1))


def _to_matrix(value: Any, info: ValidationInfo) -> Data | Selection:
    selection = _to_selection(value, info)
    if selection is None:
        return _check_in_memory(value, info, dimensions=2)
    array = _read_in_order(selection, info)
    return selection.holding(_check_array(array, dimensions=2))


def _read_value_function(selection: Selection) -> Data:
    """Read a value function from a CSV, a workbook or a named variable."""
    matrix = selection.read("value")
    if matrix.row_labels:
        message = (
            "a value function's rows cannot be matched by their labels; give a result folder, or "
            "the numbers alone in the order of the model's states"
        )
        raise InputError(message, file=str(selection.path))
    numbers = flatten_vector(as_numbers(matrix.values, _THIS_KEY))
    value = selection.holding(numbers)
    # The solver takes a value function as `Data`, which has no room for a selection. So a stored
    # config, and its fingerprint, record the selected numbers in place of the file.
    return value if isinstance(value, Data) else Data(array=value.array)


def _text_to_value_function(text: str | Path, info: ValidationInfo) -> float | Data:
    """Validate a number, or the path of an array or of a result folder."""
    try:
        to_float(str(text))
    except ValueError as not_a_number:
        return _path_to_value_function(to_path(text, info), not_a_number)
    return to_finite(str(text))


def _path_to_value_function(path: Path, not_a_number: ValueError) -> Data:
    """Validate the path of a value function. `not_a_number` says why its text is not a number."""
    if path.is_dir():
        return Data(path / "solution.npz")
    if path.suffix.lower() in TABLE_SUFFIXES:
        return _read_value_function(Selection(file=Data(path)))
    if path.exists() or path.suffix.lower() in BINARY_ARRAY_FILES:
        return Data(path)
    remedy = "or give an array file, a result folder, or `{formula: ...}`"
    raise InputError(f"{not_a_number}, {remedy} (nothing is at {path})") from None


def _to_value_function(value: Any, info: ValidationInfo) -> float | Data | ValueFormula:
    if isinstance(value, Data | ValueFormula):
        return value
    if isinstance(value, dict):
        keys = [standard_spelling(str(key)) for key in value]
        if keys == ["formula"]:
            (formula,) = value.values()
            # Parse it now only so that a mistake in it is reported with the config's other ones.
            parse(str(formula))
            return ValueFormula(str(formula))
        if "file" in keys:
            return _read_value_function(Selection.model_validate(value, context=info.context))
    if isinstance(value, str | Path) and str(value).strip():
        return _text_to_value_function(value, info)

    value = getattr(value, "value", value)  # A solution stands for its value function.
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return _copy_array(value)
    return to_finite(value)


_ARRAY_SCHEMA = WithJsonSchema({"type": ["array", "string", "object"]})

ArrayData = Annotated[Data | Selection, PlainValidator(_to_any_array), _ARRAY_SCHEMA]
Vector = Annotated[Data | Selection, PlainValidator(_to_vector), _ARRAY_SCHEMA]
Matrix = Annotated[Data | Selection, PlainValidator(_to_matrix), _ARRAY_SCHEMA]
ValueFunction = Annotated[
    float | Data | ValueFormula,
    PlainValidator(_to_value_function),
    WithJsonSchema({"type": ["number", "string", "array", "object"]}),
]


def array_of(data: Data | Selection) -> Array:
    """Return the content of a `Vector` or a `Matrix`."""
    array: Array = data.array
    return array

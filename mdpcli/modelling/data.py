"""Values that are arrays or files: given inline, in memory, or by a path."""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from mdpcli.engine.formulas.parser import parse
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.fields import fold
from mdpcli.reading.arrays import (
    ARRAY_FILES,
    as_numbers,
    has_sparse_matrices,
    read_array,
    stacked,
    unpacked,
)
from mdpcli.reading.numbers import to_finite, to_float
from mdpcli.reading.typed_paths import from_home, refuse_escapes


class Typed(str):
    """Text from the command line, where a path may also be relative to the current folder."""


@dataclass(frozen=True, eq=False)
class Data:
    """A path, or an array (dense or sparse) that is ours alone, or a path and its array."""

    path: Path | None = None
    array: Any = None
    matrices: int = 0  # how many were stacked, if it was given as a list of sparse ones

    def load(self, name: str) -> Any:
        if self.array is not None:
            return self.array
        assert self.path is not None
        return read_array(self.path, name)

    def as_file(self) -> tuple[str, bytes]:
        """The suffix and content of a file that would hold the array."""
        stream = io.BytesIO()
        if isinstance(self.array, np.ndarray):
            np.save(stream, self.array)
            return ".npy", stream.getvalue()
        from scipy.sparse import save_npz

        save_npz(stream, self.array, compressed=False)
        return ".npz", stream.getvalue()


@dataclass(frozen=True)
class ValueFormula:
    """A value function in terms of the axes."""

    formula: str


def to_path(given: Any, info: ValidationInfo) -> Path:
    if not isinstance(given, str | Path) or not str(given).strip() or "\0" in str(given):
        raise ValueError(f"the path of a file is needed here, not {quoted(given)}")
    folder, text = (info.context or {}).get("folder") or Path(), str(given).strip()
    try:
        tries = [folder / from_home(form) for form in (text, text.replace("\\", "/"))]
        tries += [Path(text)] if isinstance(given, Typed) else []
        if not (found := [path for path in tries if path.exists()]):
            refuse_escapes(str(given))
        return (found or tries)[0].resolve()
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{quoted(given)} is not a usable path ({error})") from None


def _numbers(given: Any, place: str = "", depth: int = 0) -> Any:
    if isinstance(given, np.ndarray) and given.dtype.kind in "fiub":
        return np.asarray(given)  # a row of an `np.matrix` is a matrix again
    if isinstance(given, list | tuple | range | np.ndarray) and depth < 8:
        if all(type(item) is float for item in given):
            return given
        return [_numbers(item, f"{place}[{at}]", depth + 1) for at, item in enumerate(given)]
    try:
        return to_float(given)
    except ValueError as error:
        raise ValueError(f"at {place}: {error}") from None


def _to_data(given: Any, info: ValidationInfo) -> Data:
    if isinstance(given, Data):
        return given
    if isinstance(given, str | Path):
        if not str(given).strip():
            raise ValueError("the value is empty; give a list or a file, or delete the key")
        if Path(given).suffix.lower() not in ARRAY_FILES:
            refuse_escapes(str(given))
            raise ValueError(f"a list like [1, 2] or a .npy file is needed, not {quoted(given)}")
        return Data(to_path(given, info))
    if hasattr(given, "tocsr"):
        return Data(array=given.tocsr(copy=True))
    if has_sparse_matrices(given := unpacked(given)):
        return Data(array=stacked(given, ""), matrices=len(given))
    if isinstance(given, list | tuple | range):
        return Data(array=as_numbers(_numbers(given), ""))
    if not hasattr(given, "__array__"):
        raise ValueError(f"a list like [1, 2] or a .npy file is needed, not {quoted(given)}")
    require_memory(8.0 * np.size(given), "a copy of this array", "pass it sparse, or as a file")
    return Data(array=np.array(as_numbers(given, ""), order="C"))


def _loaded(dimensions: int) -> Callable[[Any, ValidationInfo], Data]:
    def validate(given: Any, info: ValidationInfo) -> Data:
        data = _to_data(given, info)
        array = np.ascontiguousarray(as_numbers(data.load(info.field_name or ""), ""))
        if array.ndim != dimensions or not array.size:
            kind = "a list of numbers" if dimensions == 1 else "a list of rows of numbers"
            raise ValueError(f"must be {kind}, and not empty")
        if not np.isfinite(array).all():
            raise ValueError("every entry must be a finite number")
        return Data(data.path, array)

    return validate


def _to_value_function(given: Any, info: ValidationInfo) -> float | Data | ValueFormula:
    if isinstance(given, dict) and [fold(str(key)) for key in given] == ["formula"]:
        (text,) = given.values()
        parse(str(text))
        return ValueFormula(str(text))
    if isinstance(given, ValueFormula):
        return given
    if isinstance(given, str | Path) and str(given).strip():
        try:
            number = to_float(str(given))
        except ValueError as error:
            if (path := to_path(given, info)).exists() or path.suffix.lower() in ARRAY_FILES:
                return Data(path / "solution.npz" if path.is_dir() else path)
            remedy = "or give an array file, a result folder, or `{formula: ...}`"
            raise InputError(f"{error}, {remedy} (nothing is at {path})") from None
        return to_finite(given) if not math.isfinite(number) else number
    if isinstance(given, list | tuple | Data) or np.ndim(given := getattr(given, "value", given)):
        return _to_data(given, info)
    return to_finite(given)


def _to_file(given: Any, info: ValidationInfo) -> Data:
    return given if isinstance(given, Data) else Data(to_path(given, info))


_ARRAY = WithJsonSchema({"type": ["array", "string"]})

ArrayData = Annotated[Data, PlainValidator(_to_data), _ARRAY]
Vector = Annotated[Data, PlainValidator(_loaded(1)), _ARRAY]
Matrix = Annotated[Data, PlainValidator(_loaded(2)), _ARRAY]
File = Annotated[Data, PlainValidator(_to_file), WithJsonSchema({"type": "string"})]
ValueFunction = Annotated[
    float | Data | ValueFormula,
    PlainValidator(_to_value_function),
    WithJsonSchema({"type": ["number", "string", "array", "object"]}),
]


def array_of(data: Data) -> Array:
    """The content of a `Vector` or a `Matrix`."""
    array: Array = data.array
    return array

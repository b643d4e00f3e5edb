"""Read arrays from NumPy's and MATLAB's files, and convert the forms in which users pass them.

A file is never unpickled, and is read only after a check that it will fit in memory. An *archive*
is a file that holds several arrays by name.
"""

import math
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.reading.files import open_bytes
from mdpcli.reading.matlab import read_mat
from mdpcli.reading.table_files import TABLE_SUFFIXES

# The suffixes of files that hold several arrays by name.
ARCHIVES = (".npz", ".mat")
# The suffixes of NumPy's and MATLAB's files.
BINARY_ARRAY_FILES = (".npy", *ARCHIVES)
# The suffixes of all files that may hold an array, including CSVs and workbooks.
ARRAY_FILES = (*BINARY_ARRAY_FILES, *TABLE_SUFFIXES)

# What NumPy, SciPy and the zip reader raise when a file is damaged.
_DAMAGE_ERRORS = (
    EOFError,
    IndexError,
    KeyError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Within the block, turn the errors that a damaged file causes into an `InputError`."""
    try:
        yield
    except InputError:  # It is a `ValueError`, so the next clause would catch it.
        raise
    except _DAMAGE_ERRORS as error:
        message = f"the file is damaged, or is not in NumPy's format ({error}); save it again"
        raise InputError(message, file=str(path)) from None


def _declared_size(stream: IO[bytes], path: Path) -> int:
    """Return the size in bytes that an array's header declares, and refuse pickled objects."""
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _is_fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        message = "it holds pickled Python objects, which are unsafe to load; save plain numbers"
        raise InputError(message, file=str(path))
    return int(math.prod(shape) * dtype.itemsize)


def read_npy(path: Path) -> Array:
    with open_bytes(path) as stream, _reporting_damage(path):
        require_memory(_declared_size(stream, path), f"reading {path}", "use a smaller array")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def read_npz(path: Path, only: Collection[str] | None = None) -> dict[str, Array]:
    """Return the arrays of an `.npz` by name: all of them, or those of `only` that it has."""
    with open_bytes(path) as stream, _reporting_damage(path), zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        names = [member.removesuffix(".npy") for member in members]
        if only is not None:
            names = [name for name in names if name in only]

        size = 0
        for name in names:
            with archive.open(f"{name}.npy") as member:
                size += _declared_size(member, path)
        require_memory(size, f"reading {path}", "use smaller arrays")

        arrays = {}
        for name in names:
            with archive.open(f"{name}.npy") as member:
                arrays[name] = npy.read_array(member, allow_pickle=False)
        return arrays


def _assemble_sparse(arrays: dict[str, Array], path: Path) -> Any:
    """Return the matrix whose parts `scipy.sparse.save_npz` wrote, with its indices checked."""
    from scipy import sparse

    with _reporting_damage(path):
        layout = arrays["format"].item()
        if isinstance(layout, bytes):
            layout = layout.decode()
        shape = tuple(arrays["shape"].tolist())
        entries = arrays["data"]
        if layout == "coo":
            coordinates = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return sparse.coo_array((entries, tuple(coordinates)), shape=shape)
        if layout == "dia":
            return sparse.dia_array((entries, arrays["offsets"]), shape=shape)
        classes = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}
        matrix = classes[layout]((entries, arrays["indices"], arrays["indptr"]), shape=shape)
        matrix.check_format(full_check=True)
        return matrix


def read_named(path: Path) -> dict[str, Any]:
    """Return the arrays of an `.npz` or a `.mat` by name."""
    return read_mat(path) if path.suffix.lower() == ".mat" else read_npz(path)


def read_array(path: Path, name: str, must_match: bool = False) -> Any:
    """Return the array in a `.npy`, the sparse matrix in an `.npz`, or an archive's array `name`.

    Unless `must_match`, an archive's only array will do whatever it is called.
    """
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    if path.suffix.lower() not in ARCHIVES:
        raise InputError("an array file must be a .npy, an .npz or a .mat", file=str(path))
    arrays = read_named(path)
    is_scipy_sparse_file = {"format", "shape", "data"} <= arrays.keys()
    if is_scipy_sparse_file:
        return _assemble_sparse(arrays, path)
    if name in arrays:
        return arrays[name]
    if len(arrays) == 1 and not must_match:
        (only_array,) = arrays.values()
        return only_array
    names = ", ".join(arrays) or "nothing"
    raise InputError(f"no array is named `{name}`; the file holds {names}", file=str(path))


def is_sparse(value: Any) -> bool:
    """Return whether a value is one of SciPy's sparse matrices, without importing SciPy."""
    return hasattr(value, "tocsr")


def has_sparse_matrices(value: Any) -> bool:
    """Return whether a value is a list or tuple with a sparse matrix in it."""
    return isinstance(value, list | tuple) and any(map(is_sparse, value))


def unpack_container(value: Any) -> Any:
    """Return a dict keyed 0, 1, ... or an array of objects as a list, and anything else as it is.

    MATLAB's cell arrays come as arrays of objects.
    """
    if isinstance(value, Mapping) and value and value.keys() == set(range(len(value))):
        return [value[index] for index in range(len(value))]
    if not isinstance(value, np.ndarray) or value.dtype != object or value.size == 0:
        return value
    holds_matrices = np.ndim(value.flat[0]) == 2
    is_row_or_column = value.size in value.shape  # then every other axis has length 1
    if holds_matrices and is_row_or_column:
        return value.ravel().tolist()
    return value.tolist()


def stack_matrices(matrices: Any, key: str) -> Any:
    """Return one sparse matrix made by stacking dense or sparse `matrices` vertically.

    `key` is the config's key, for messages to name.
    """
    from scipy import sparse

    blocks = [matrix if is_sparse(matrix) else as_numbers(matrix, key) for matrix in matrices]
    if len({block.shape for block in blocks}) > 1:
        raise InputError("its matrices differ in shape; make them all the same", key)
    sparse_blocks = [block if is_sparse(block) else sparse.csr_array(block) for block in blocks]
    return sparse.vstack(sparse_blocks, format="csr")


def as_numbers(array: Any, key: str) -> Array:
    """Return nested lists or any real array as dense float64, without a copy if it is that already.

    `key` is the config's key, for messages to name.
    """
    if is_sparse(array) or getattr(array, "dtype", np.float64) != np.float64:
        # A sparse or compressed array of small integers may be many times its size as floats.
        bytes_per_float = 8.0
        size = bytes_per_float * math.prod(np.shape(array))
        require_memory(size, "this array, in full", "use a smaller one", key or None)
    try:
        dense = np.asarray(array.toarray() if is_sparse(array) else array)
    except ValueError:
        raise InputError("its rows differ in length; make them all the same", key) from None
    if dense.dtype.kind not in "fiub":  # floats, signed and unsigned integers, and booleans
        raise InputError(f"must hold real numbers, not {dense.dtype.name} values", key)
    return dense.astype(np.float64, copy=False)


def flatten_vector(array: Array) -> Array:
    """Return a matrix of a single row or column as a vector, and any other array as it is."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array

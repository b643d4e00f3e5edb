"""Read MATLAB's `.mat` files, and turn the MDP toolbox's arrays to Python's order of axes.

MATLAB's MDP toolbox keeps transition probabilities as `P[s, s', a]`, for a state s, a next state s'
and an action a. `R` holds rewards, and `Q` holds probabilities in another layout.
"""

import inspect
import io
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.reading.files import open_bytes
from mdpcli.reading.formats import first_bytes

# A file of version 5 to 7 has a header of this size, and then its variables.
_HEADER_BYTES = 128
# The header's last two bytes, and the byte order that they stand for in the module `struct`.
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
# Each variable opens with a *tag* of two integers: its type, and the size of the rest.
_TAG_BYTES = 8
# The type in the tag of a compressed variable.
_COMPRESSED_TYPE = 15
# This much compressed input is ample to decompress the tag at its start.
_BYTES_TO_EXPAND_A_TAG = 4096

# The first bytes of files that SciPy cannot read.
_UNREADABLE_FORMATS = (b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave", b"Octave-1")


def _expanded_size(stream: BinaryIO, header: bytes) -> int:
    """Return the number of bytes that the variables take once they are decompressed."""
    byte_order = _BYTE_ORDERS.get(header[-2:])
    if byte_order is None:  # Version 4 has neither a header nor compression.
        return stream.seek(0, io.SEEK_END)

    total = 0
    position = _HEADER_BYTES
    while True:
        stream.seek(position)
        tag = stream.read(_TAG_BYTES)
        if len(tag) < _TAG_BYTES:
            return total
        variable_type, size = struct.unpack(f"{byte_order}II", tag)
        position += _TAG_BYTES + size
        if variable_type == _COMPRESSED_TYPE:  # Its content opens with a tag of its own.
            compressed = stream.read(_BYTES_TO_EXPAND_A_TAG)
            inner_tag = zlib.decompressobj().decompress(compressed, _TAG_BYTES)
            _, size = struct.unpack(f"{byte_order}II", inner_tag)
        total += size


def _load_variables(stream: BinaryIO) -> dict[str, Any]:
    from scipy.io.matlab import loadmat

    # Newer SciPy warns unless it is told which sparse type to give. Before 1.15 it cannot be told.
    can_choose = "spmatrix" in inspect.signature(loadmat).parameters
    variables = loadmat(stream, spmatrix=False) if can_choose else loadmat(stream)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _check_sparse_indices(variable: Any) -> None:
    """Raise an error if a sparse matrix has faulty indices, which SciPy would take on trust."""
    is_cell_array = isinstance(variable, np.ndarray) and variable.dtype == object
    matrices = list(variable.flat) if is_cell_array else [variable]
    for matrix in matrices:
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)


def _read_variables(path: Path) -> dict[str, Any]:
    with open_bytes(path) as stream:
        header = first_bytes(stream, _HEADER_BYTES)
        if header.startswith(_UNREADABLE_FORMATS):
            message = "this is in HDF5's or Octave's own format; save it again with `save -v7`"
            raise InputError(message, file=str(path))
        try:
            size = _expanded_size(stream, header)
            # Twice the size leaves room for a copy of each array.
            require_memory(2.0 * size, f"reading {path}", "save only the arrays of the table")
            stream.seek(0)
            variables = _load_variables(stream)
            for variable in variables.values():
                _check_sparse_indices(variable)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # SciPy meets damage with errors of every kind.
            message = f"the file is damaged, or is not in MATLAB's format ({error}); save it again"
            raise InputError(message, file=str(path)) from None
    return variables


def _to_python_axes(name: str, array: Any) -> Any:
    if not isinstance(array, np.ndarray) or array.dtype.hasobject:
        return array
    is_toolbox_cube = array.ndim == 3 and array.shape[0] == array.shape[1]
    if name in ("P", "R") and is_toolbox_cube:
        return np.moveaxis(array, 2, 0)
    # MATLAB stores a vector as a matrix of one row or column. P, Q and R may really be such
    # matrices, so they keep both axes.
    is_row_or_column = array.ndim == 2 and 1 in array.shape
    if name not in ("P", "Q", "R") and is_row_or_column:
        return array.ravel()
    return array


def read_mat(path: Path) -> dict[str, Any]:
    """Return the variables of a file by name: dense arrays, sparse ones, or arrays of objects.

    `P[s, s', a]` becomes `P[a, s, s']`, and likewise for `R`. Any variable other than `P`, `Q`
    and `R` that is a single row or column becomes a vector.
    """
    return {name: _to_python_axes(name, array) for name, array in _read_variables(path).items()}

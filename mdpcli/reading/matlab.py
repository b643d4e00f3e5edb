"""MATLAB's `.mat` files, with the MDP toolbox's arrays turned to Python's order of axes."""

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

_HEADER = 128
_COMPRESSED = 15


def _expanded_size(stream: BinaryIO, order: str) -> int:
    """Each variable opens with its type and size, and a compressed one does so again inside."""
    total, place = 0, _HEADER
    while stream.seek(place) and len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        place += 8 + size
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(stream.read(4096), 8)
            _, size = struct.unpack(f"{order}II", tag)
        total += size
    return total


def _variables(path: Path) -> dict[str, Any]:
    from scipy.io.matlab import loadmat

    with open_bytes(path) as stream:
        head = first_bytes(stream, _HEADER)
        if head.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave", b"Octave-1")):
            message = "this is in HDF5's or Octave's own format; save it again with `save -v7`"
            raise InputError(message, file=str(path))
        try:
            order = {b"IM": "<", b"MI": ">"}.get(head[-2:])
            size = _expanded_size(stream, order) if order else stream.seek(0, io.SEEK_END)
            require_memory(2.0 * size, f"reading {path}", "save only the arrays of the table")
            stream.seek(0)
            found = loadmat(stream)
            for value in found.values():  # SciPy trusts the indices of sparse matrices
                is_cell = isinstance(value, np.ndarray) and value.dtype == object
                for matrix in value.flat if is_cell else [value]:
                    if hasattr(matrix, "check_format"):
                        matrix.check_format(full_check=True)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # SciPy meets damage with errors of every kind
            message = f"the file is damaged, or is not in MATLAB's format ({error}); save it again"
            raise InputError(message, file=str(path)) from None
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _in_our_order(name: str, array: Any) -> Any:
    if not isinstance(array, np.ndarray) or array.dtype.hasobject:
        return array
    if name not in ("R", "Q", "P"):  # MATLAB has no vectors, only rows and columns
        return array.ravel() if array.ndim == 2 and 1 in array.shape else array
    if name != "Q" and array.ndim == 3 and array.shape[0] == array.shape[1]:
        return np.moveaxis(array, 2, 0)
    return array


def read_mat(path: Path) -> dict[str, Any]:
    """Cell arrays stay arrays of objects. `P[s, s', a]` becomes `P[a, s, s']`, and so does `R`."""
    return {name: _in_our_order(name, array) for name, array in _variables(path).items()}

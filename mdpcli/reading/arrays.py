"""Array files, read without pickle and only after checking that they will fit."""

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

ARCHIVES = (".npz", ".mat")
ARRAY_FILES = (".npy", *ARCHIVES)
_DAMAGE = (
    *(ValueError, EOFError, OSError, KeyError, TypeError, IndexError, OverflowError),
    *(SyntaxError, TokenError, RuntimeError, zipfile.BadZipFile, zlib.error),
)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        message = f"the file is damaged, or is not in NumPy's format ({error}); save it again"
        raise InputError(message, file=str(path)) from None


def _declared_size(stream: IO[bytes], path: Path) -> int:
    newer = npy.read_magic(stream) != (1, 0)
    shape, _, dtype = (npy.read_array_header_2_0 if newer else npy.read_array_header_1_0)(stream)
    if dtype.hasobject:
        message = "it holds pickled Python objects, which are unsafe to load; save plain numbers"
        raise InputError(message, file=str(path))
    return int(math.prod(shape) * dtype.itemsize)


def read_npy(path: Path) -> Array:
    with open_bytes(path) as stream, _naming_damage(path):
        require_memory(_declared_size(stream, path), f"reading {path}", "use a smaller array")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def read_npz(path: Path, only: Collection[str] | None = None) -> dict[str, Array]:
    with open_bytes(path) as stream, _naming_damage(path), zipfile.ZipFile(stream) as archive:
        members = {name[:-4]: name for name in archive.namelist() if name.endswith(".npy")}
        members = {key: name for key, name in members.items() if only is None or key in only}
        size = 0
        for name in members.values():
            with archive.open(name) as member:
                size += _declared_size(member, path)
        require_memory(size, f"reading {path}", "use smaller arrays")
        arrays = {}
        for key, name in members.items():
            with archive.open(name) as member:
                arrays[key] = npy.read_array(member, allow_pickle=False)
        return arrays


def sparse_from(arrays: dict[str, Array], path: Path) -> Any:
    """The matrix in what `scipy.sparse.save_npz` writes, with its indices checked."""
    from scipy import sparse

    with _naming_damage(path):
        layout = arrays["format"].item()
        layout = layout.decode() if isinstance(layout, bytes) else layout
        shape, data = tuple(arrays["shape"].tolist()), arrays["data"]
        if layout == "coo":
            places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return sparse.coo_array((data, tuple(places)), shape=shape)
        if layout == "dia":
            return sparse.dia_array((data, arrays["offsets"]), shape=shape)
        kind = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[layout]
        matrix = kind((data, arrays["indices"], arrays["indptr"]), shape=shape)
        matrix.check_format(full_check=True)
        return matrix


def read_named(path: Path) -> dict[str, Any]:
    return read_mat(path) if path.suffix.lower() == ".mat" else read_npz(path)


def read_array(path: Path, name: str) -> Any:
    """One array: a `.npy`, or from an archive a sparse matrix, the entry `name` or the only one."""
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    if path.suffix.lower() not in ARCHIVES:
        raise InputError("an array file must be a .npy, an .npz or a .mat", file=str(path))
    arrays = read_named(path)
    if {"format", "shape", "data"} <= arrays.keys():
        return sparse_from(arrays, path)
    if name not in arrays and len(arrays) != 1:
        held = ", ".join(arrays) or "nothing"
        raise InputError(f"no array is named `{name}`; the file holds {held}", file=str(path))
    return arrays[name] if name in arrays else next(iter(arrays.values()))


def unpacked(given: Any) -> Any:
    """An array of objects, as a cell array is, or a dict keyed 0, 1, ... as the list that it is."""
    if isinstance(given, Mapping) and given and given.keys() == set(range(len(given))):
        return [given[at] for at in range(len(given))]
    if not isinstance(given, np.ndarray) or given.dtype != object or not given.size:
        return given
    is_row_of_matrices = np.ndim(given.flat[0]) == 2 and given.size in given.shape
    return (given.ravel() if is_row_of_matrices else given).tolist()


def has_sparse_matrices(given: Any) -> bool:
    return isinstance(given, list | tuple) and any(hasattr(item, "tocsr") for item in given)


def stacked(matrices: Any, name: str) -> Any:
    """One sparse matrix, with each of these below the last."""
    from scipy import sparse

    blocks = [m if hasattr(m, "tocsr") else as_numbers(m, name) for m in matrices]
    if len({block.shape for block in blocks}) > 1:
        raise InputError("its matrices differ in shape; make them all the same", name)
    blocks = [m if hasattr(m, "tocsr") else sparse.csr_array(m) for m in blocks]
    return sparse.vstack(blocks, format="csr")


def as_numbers(array: Any, name: str) -> Array:
    """Floats from nested lists or any real array; the argument itself if it is that already."""
    if hasattr(array, "toarray") or getattr(array, "dtype", np.float64) != np.float64:
        # A sparse or compressed array of small integers may be many times its size as floats.
        size = 8.0 * math.prod(np.shape(array))
        require_memory(size, "this array, in full", "use a smaller one", name or None)
    try:
        given = np.asarray(array.toarray() if hasattr(array, "toarray") else array)
    except ValueError:
        raise InputError("its rows differ in length; make them all the same", name) from None
    if given.dtype.kind not in "fiub":
        raise InputError(f"must hold real numbers, not {given.dtype.name} values", name)
    return given.astype(np.float64, copy=False)

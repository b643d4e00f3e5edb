"""Open input files, and compute the digests by which a stored result notices a changed file.

Every input file is opened here. That lets a worker on another machine read files whose contents
were sent along with its task.
"""

import hashlib
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from mdpcli.errors import InputError

_BYTES_AT_ONCE = 2**20

# The content of each file by its path, within `reading_from`. Otherwise None.
_carried_files: ContextVar[Mapping[str, bytes] | None] = ContextVar("carried", default=None)
# The digests computed so far, within `hashing_each_file_once`. Otherwise None.
_known_digests: ContextVar[dict[Path, str] | None] = ContextVar("digests", default=None)


@contextmanager
def reading_from(contents: Mapping[str, bytes] | None) -> Iterator[None]:
    """Within the block, read files from these contents and never from this machine's disk.

    `contents` is keyed by path. If it is None, files are read from the disk as usual.
    """
    token = _carried_files.set(contents)
    try:
        yield
    finally:
        _carried_files.reset(token)


def open_bytes(path: Path) -> BinaryIO:
    """Open a file for reading, or raise an `InputError` that says why it cannot be."""
    carried_files = _carried_files.get()
    try:
        if carried_files is not None:
            return io.BytesIO(carried_files[str(path)])
        if not path.is_dir():
            return path.open("rb")
    except (FileNotFoundError, KeyError):  # A `KeyError` means that it was not among those sent.
        raise InputError("there is no such file; check the path", file=str(path)) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {reason}", file=str(path)) from None
    # Only a folder gets this far: for any other path, the code above has returned or raised.
    raise InputError("this is a folder; name a file", file=str(path))


def read_bytes(path: Path) -> bytes:
    with open_bytes(path) as stream:
        return stream.read()


def read_chunks(stream: BinaryIO) -> Iterator[bytes]:
    """Yield the rest of a stream, a megabyte at a time."""
    return iter(lambda: stream.read(_BYTES_AT_ONCE), b"")


@contextmanager
def hashing_each_file_once() -> Iterator[None]:
    """Within the block, assume that files do not change, and compute each digest only once."""
    token = _known_digests.set({})
    try:
        yield
    finally:
        _known_digests.reset(token)


def _compute_digest(path: Path) -> str:
    sha256 = hashlib.sha256()
    with open_bytes(path) as stream:
        for chunk in read_chunks(stream):
            sha256.update(chunk)
    return sha256.hexdigest()


def digest(path: Path) -> str:
    """Return the SHA-256 digest of a file's content, in hexadecimal."""
    known_digests = _known_digests.get()
    if known_digests is None:
        return _compute_digest(path)
    if path not in known_digests:
        known_digests[path] = _compute_digest(path)
    return known_digests[path]

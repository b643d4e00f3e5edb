"""Open input files, and compute the digests by which a stored result notices a changed file.

Every input file is opened here. That lets a worker on another machine read files whose contents
were sent along with its task.
"""

import hashlib
import io
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from mdpcli.engine.runtime.threads import thread_count
from mdpcli.errors import InputError

_BYTES_AT_ONCE = 2**20
# A smaller file is hashed in a few milliseconds, which is not worth a thread.
_MIN_BYTES_FOR_A_THREAD = 2**22

# A function that returns a file's digest, after waiting for it if need be.
_PendingDigest = Callable[[], str]

# The content of each file by its path, within `reading_from`. Otherwise None.
_carried_files: ContextVar[Mapping[str, bytes] | None] = ContextVar("carried", default=None)
# The digests begun so far, within `hashing_each_file_once`. Otherwise None.
_known_digests: ContextVar[dict[Path, _PendingDigest] | None] = ContextVar("digests", default=None)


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


def _hash_and_close(stream: BinaryIO) -> str:
    sha256 = hashlib.sha256()
    with stream:
        for chunk in read_chunks(stream):
            sha256.update(chunk)
    return sha256.hexdigest()


def _size_of(stream: BinaryIO) -> int:
    """Return the bytes in a stream that is at its start, or 0 if that cannot be told."""
    if not stream.seekable():
        return 0
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    return size


def _begin_hashing(path: Path) -> _PendingDigest:
    """Hash a large file on another thread, and a small one at once."""
    stream = open_bytes(path)
    if _size_of(stream) >= _MIN_BYTES_FOR_A_THREAD and thread_count() > 1:
        pool = ThreadPoolExecutor(1)
        with suppress(RuntimeError):  # The system allows no more threads.
            hashing = pool.submit(_hash_and_close, stream)
            pool.shutdown(wait=False)
            return hashing.result
    finished = _hash_and_close(stream)
    return lambda: finished


def begin_digest(path: Path) -> None:
    """Within `hashing_each_file_once`, begin to hash a file, so that it can be read meanwhile."""
    known_digests = _known_digests.get()
    if known_digests is not None and path not in known_digests:
        known_digests[path] = _begin_hashing(path)


def digest(path: Path) -> str:
    """Return the SHA-256 digest of a file's content, in hexadecimal."""
    known_digests = _known_digests.get()
    if known_digests is None:
        return _hash_and_close(open_bytes(path))
    begin_digest(path)
    return known_digests[path]()

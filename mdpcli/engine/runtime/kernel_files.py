"""Compiled code on disk: a file for each kernel and each signature (the types of its arguments).

numba's own cache misses edits to a callee in another file, keys closures on addresses, raises on
a full disk, and trusts an index that two writers or some damage can point at the wrong code. This
one has no index, and each file begins with a checksum of its name and its content. It uses parts of
numba that are not public, and can only ever cost time: any fault in it means compiling again.
"""

import hashlib
import os
import pickle
import sys
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mdpcli.engine.runtime.cache import cache_folder

try:
    from numba.core.caching import NullCache
except ImportError:
    NullCache = object

_CHECKSUM_BYTES = 4


def attach_cache(dispatcher: Any) -> None:
    """Make numba's dispatcher for a function keep its compiled code in our files.

    Our cache inherits from numba's `NullCache`, which does nothing. If the dispatcher holds
    anything else, numba has changed, and the dispatcher is left alone.
    """
    if type(getattr(dispatcher, "_cache", None)) is not NullCache:
        return
    folder = cache_folder()
    if folder is not None:
        dispatcher._cache = _KernelFiles(folder, dispatcher.py_func)


class _KernelFiles(NullCache):  # type: ignore[misc]
    """The files of one kernel. numba calls the two public methods around compiling it."""

    def __init__(self, folder: Path, function: Any) -> None:
        self._folder = folder
        self._function = function

    def load_overload(self, signature: Any, context: Any, *_: Any, **__: Any) -> Any:
        """Return the code that was compiled for this signature, or None if there is none."""
        with suppress(Exception):
            from numba.core.compiler import CompileResult

            path = self._path(signature, context)
            content = _read_checked(path)
            if content is None:  # LLVM would crash on damaged code, or run it
                return None
            context.refresh()
            saved_signature, parts = pickle.loads(content)
            if saved_signature == signature:  # two types can have one name, and so one path
                return CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, compiled: Any, *_: Any, **__: Any) -> None:
        """Store the code that has been compiled for this signature, if that is possible."""
        with suppress(Exception):
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
                return
            path = self._path(signature, compiled.target_context)
            _write_checked(path, dumps((signature, compiled._reduce())))

    def _path(self, signature: Any, context: Any) -> Path:
        """Return the file for this kernel's source, this machine and this signature.

        The folder identifies the callees, and a closure's name identifies what it captures.
        """
        function = self._function
        code = function.__code__
        source = (_source_checksum(code.co_filename), code.co_firstlineno, function.__qualname__)
        machine = (sys.version, context.codegen().magic_tuple())
        digest = hashlib.sha256(repr((source, machine, signature)).encode()).hexdigest()
        return self._folder / f"{function.__name__}-{digest[:24]}.kernel"


def _read_checked(path: Path) -> bytes | None:
    """Return what `_write_checked` wrote, or None if the file is damaged or misnamed."""
    stored = path.read_bytes()
    checksum = stored[:_CHECKSUM_BYTES]
    content = stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path.name.encode() + content):
        return None
    return content


def _write_checked(path: Path, content: bytes) -> None:
    """Write a checksum and the content, through a draft, so that no reader sees half a file."""
    checksum = _checksum(path.name.encode() + content)
    draft = path.with_name(f"{path.name}.tmp.{os.urandom(4).hex()}")
    try:
        draft.write_bytes(checksum + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)


@cache
def _source_checksum(file: str) -> bytes:
    return _checksum(Path(file).read_bytes())

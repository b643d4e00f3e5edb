"""Compiled code on disk: a file for each kernel and signature, which checks itself.

numba's own cache misses edits to a callee in another file, keys closures on addresses, raises on
a full disk, and trusts an index that two writers or some damage can point at the wrong code. This
one has no index. It uses parts of numba that are not public, and can only ever cost time: any
fault in it means compiling again.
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


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


@cache
def _source_checksum(file: str) -> bytes:
    return _checksum(Path(file).read_bytes())


class _KernelFiles(NullCache):  # type: ignore[misc]
    def __init__(self, folder: Path, function: Any) -> None:
        self._folder, self._function = folder, function

    def _path(self, signature: Any, context: Any) -> Path:
        # The folder identifies the callees, and a closure's name identifies what it closes over.
        function, code = self._function, self._function.__code__
        source = _source_checksum(code.co_filename), code.co_firstlineno, function.__qualname__
        machine = sys.version, context.codegen().magic_tuple()
        digest = hashlib.sha256(repr((source, machine, signature)).encode()).hexdigest()
        return self._folder / f"{function.__name__}-{digest[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any, *_: Any, **__: Any) -> Any:
        with suppress(Exception):
            from numba.core.compiler import CompileResult

            path = self._path(signature, context)
            content = path.read_bytes()
            # LLVM would crash on damaged code, or run it.
            if content[:4] == _checksum(path.name.encode() + content[4:]):
                context.refresh()
                saved_for, parts = pickle.loads(content[4:])
                if saved_for == signature:  # two types can have one name
                    return CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, compiled: Any, *_: Any, **__: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
                return
            path = self._path(signature, compiled.target_context)
            content = dumps((signature, compiled._reduce()))
            draft = path.with_name(f"{path.name}.tmp.{os.urandom(4).hex()}")
            try:
                draft.write_bytes(_checksum(path.name.encode() + content) + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def attach_cache(dispatcher: Any) -> None:
    """Only in place of numba's cache that does nothing, from which ours inherits the rest."""
    if type(getattr(dispatcher, "_cache", None)) is NullCache and (folder := cache_folder()):
        dispatcher._cache = _KernelFiles(folder, dispatcher.py_func)

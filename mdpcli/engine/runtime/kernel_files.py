"""Compiled code on disk: a file for each kernel and each signature (the types of its arguments).

A *kernel* is a function that numba compiles. numba's own cache has four faults:

- It misses edits to a called function that is in another file.
- It identifies closures by addresses in memory.
- It raises an error on a full disk.
- It trusts an index file, which two writers or some damage can point at the wrong code.

Our cache has no index, and each file begins with a checksum of its name and its content. It uses
parts of numba that are not public, so every error in it is ignored, and the kernel is compiled.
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

from llvmlite.binding import address_of_symbol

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
    current_cache = getattr(dispatcher, "_cache", None)
    if type(current_cache) is not NullCache:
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
            if content is None:  # the file is damaged; LLVM would crash on its code, or run it
                return None
            saved_signature, symbols, parts = pickle.loads(content)
            # Refreshing imports all that numba can compile, and SciPy too, which takes far longer
            # than loading the code. It is needed only if it defines a symbol that the code uses.
            if not all(address_of_symbol(name) for name in symbols):
                context.refresh()
            if saved_signature == signature:  # two types can have one name, and so one path
                return CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, compiled: Any, *_: Any, **__: Any) -> None:
        """Store the code that has been compiled for this signature, if that is possible."""
        with suppress(Exception):
            from numba.core.serialize import dumps

            # Such code contains addresses that are valid only in this process.
            if compiled.library.has_dynamic_globals:
                return
            path = self._path(signature, compiled.target_context)
            symbols = _external_symbols(compiled.library)
            _write_checked(path, dumps((signature, symbols, compiled._reduce())))

    def _path(self, signature: Any, context: Any) -> Path:
        """Return the file for this kernel's source, this machine and this signature.

        The name need not cover the functions that the kernel calls, because the folder is named by
        a hash of their source. A closure's `__qualname__` identifies the values that it captures.
        """
        function = self._function
        code = function.__code__
        source = (_source_checksum(code.co_filename), code.co_firstlineno, function.__qualname__)
        processor = context.codegen().magic_tuple()  # its architecture, model and features
        machine = (sys.version, processor)
        identity = repr((source, machine, signature))
        digest = hashlib.sha256(identity.encode()).hexdigest()
        return self._folder / f"{function.__name__}-{digest[:24]}.kernel"


def _external_symbols(library: Any) -> list[str]:
    """Return the names of the functions and variables that compiled code uses but does not hold."""
    module = library._final_module
    symbols = [*module.functions, *module.global_variables]
    names = [symbol.name for symbol in symbols if symbol.is_declaration]
    return [name for name in names if not name.startswith("llvm.")]  # those are LLVM's instructions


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

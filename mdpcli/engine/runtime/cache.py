"""The folder where compiled code is kept between runs, and how numba uses it.

numba's own cache misses edits to a callee in another file, keys closures on addresses, can
cross two signatures that are saved at once, and raises on a full disk. This one mends those.
"""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_PACKAGE = Path(__file__).parents[1]
_COMPILED_PACKAGES = ("runtime", "markov", "operators", "formulas")


def _root() -> Path:
    if chosen := os.environ.get("MDP_CACHE_DIR"):
        return Path(chosen)
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    if not base and sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache") / "mdpcli"


def _is_private(folder: Path) -> bool:
    """Whoever can write to the cache can run code as its user."""
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


@cache
def cache_folder() -> Path | None:
    """A private folder for this exact source code, or None to run without a cache."""
    if os.environ.get("MDP_CACHE_DIR", "").lower() == "none":
        return None
    digest = hashlib.sha256(numba.__version__.encode())
    try:
        for package in _COMPILED_PACKAGES:
            for source in sorted((_PACKAGE / package).glob("*.py")):
                digest.update(source.read_bytes())
        root = _root()
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = root / digest.hexdigest()[:16]
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if _is_private(folder) and os.access(folder, os.W_OK) else None
    except (OSError, RuntimeError):
        return None


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """A cache that can only ever cost time: any fault in it means compiling again."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        # The folder identifies the source, and a closure's name identifies what it closes over.
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from filelock import FileLock

        with suppress(Exception), FileLock(Path(self.cache_path) / "lock", timeout=10):
            super().save_overload(signature, compiled)


def attach_cache(dispatcher: Any) -> None:
    folder = cache_folder()
    if folder is None:
        return
    users_setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _KernelCache(dispatcher.py_func)
    finally:
        numba.config.CACHE_DIR = users_setting

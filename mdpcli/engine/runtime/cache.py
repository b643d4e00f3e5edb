"""The folder where compiled code is kept between runs."""

import hashlib
import os
import re
import shutil
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

_PACKAGE = Path(__file__).parents[1]
_COMPILED_PACKAGES = ("runtime", "markov", "operators", "formulas")
_DAY = 86_400
_DAYS_KEPT = 30
_OUR_FOLDER = re.compile(r"[0-9a-f]{16}")
_OUR_FILE = re.compile(r"lock|.*\.(kernel|nbi|nbc)(\.tmp\.\w+)?")  # in any release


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


def _is_abandoned(folder: Path) -> bool:
    """Whether it holds only compiled code, which no installed version has used lately."""
    lately = time.time() - _DAYS_KEPT * _DAY
    if not _OUR_FOLDER.fullmatch(folder.name) or folder.stat().st_mtime > lately:
        return False
    # Not every release marks its folder when it runs, but reading a file leaves a mark too.
    return _is_private(folder) and all(
        _OUR_FILE.fullmatch(path.name) and max(path.stat().st_atime, path.stat().st_mtime) < lately
        for path in folder.rglob("*")
        if not path.is_dir()
    )


def _prune(root: Path) -> None:
    for folder in root.iterdir():
        with suppress(OSError):
            if _is_abandoned(folder):
                shutil.rmtree(folder)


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
        root = _root().absolute()
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = root / digest.hexdigest()[:16]
        is_new = not folder.exists()
        folder.mkdir(mode=0o700, exist_ok=True)
        if not (_is_private(folder) and os.access(folder, os.W_OK)):
            return None
    except (OSError, RuntimeError):
        return None
    with suppress(OSError):
        if is_new or folder.stat().st_mtime < time.time() - _DAY:
            os.utime(folder)  # the mark that it is in use
            _prune(root)
    return folder

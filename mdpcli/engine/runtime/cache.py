"""The folder where compiled code is kept between runs.

Each version of the source gets a folder of its own, named by a hash of that source, so that stale
code is never loaded. The folders of versions that nobody runs any more are deleted.
"""

import hashlib
import os
import re
import shutil
import stat
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

_ENGINE_FOLDER = Path(__file__).parents[1]
_PACKAGES_WITH_KERNELS = ("runtime", "markov", "operators", "formulas", "planner")

_SECONDS_IN_A_DAY = 86_400
# A folder that has not been used for this long is deleted. A month is a rule of thumb.
_MAX_IDLE_DAYS = 30
_OWNER_ONLY = 0o700

# Only a folder with a name like this is ever deleted. It is what `_source_hash` returns.
_CACHE_FOLDER_NAME = re.compile(r"[0-9a-f]{16}")
# Every file in it must also have a name that some release of mdpcli writes: `lock`, or one that
# ends in `.kernel`, `.nbi` or `.nbc`, perhaps followed by the `.tmp.<letters>` of a draft.
_CACHE_FILE_NAME = re.compile(r"lock|.*\.(kernel|nbi|nbc)(\.tmp\.\w+)?")


@cache
def cache_folder() -> Path | None:
    """Return a private folder for this exact source code, or None to run without a cache."""
    if os.environ.get("MDP_CACHE_DIR", "").lower() == "none":
        return None
    try:
        root = _cache_root().absolute()
        folder = root / _source_hash()
        root.mkdir(mode=_OWNER_ONLY, parents=True, exist_ok=True)
        is_new = not folder.exists()
        folder.mkdir(mode=_OWNER_ONLY, exist_ok=True)
        if not _is_private(folder) or not os.access(folder, os.W_OK):
            return None
    except (OSError, RuntimeError):  # `Path.home` raises `RuntimeError` if there is no home folder
        return None

    # At most once a day, mark the folder as in use, by updating its time of modification, and
    # delete the folders that are no longer used.
    with suppress(OSError):
        if is_new or folder.stat().st_mtime < time.time() - _SECONDS_IN_A_DAY:
            os.utime(folder)
            _delete_abandoned_folders(root)
    return folder


def _cache_root() -> Path:
    """Return the folder that holds the folders of all versions."""
    chosen = os.environ.get("MDP_CACHE_DIR")
    if chosen:
        return Path(chosen)
    variables = ["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"]
    if sys.platform == "win32":
        variables.append("LOCALAPPDATA")
    for variable in variables:
        if os.environ.get(variable):
            return Path(os.environ[variable]) / "mdpcli"
    return Path.home() / ".cache" / "mdpcli"


def _source_hash() -> str:
    """Return 16 hexadecimal digits that identify numba's version and the kernels' source."""
    digest = hashlib.sha256(numba.__version__.encode())
    for package in _PACKAGES_WITH_KERNELS:
        for source in sorted((_ENGINE_FOLDER / package).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _is_private(folder: Path) -> bool:
    """Return whether only this user can write to the folder.

    That matters because whoever can write to the cache can run code as its user.
    """
    if sys.platform == "win32":
        return True
    status = folder.stat()
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not others_can_write


def _delete_abandoned_folders(root: Path) -> None:
    for folder in root.iterdir():
        with suppress(OSError):
            if _is_abandoned(folder):
                shutil.rmtree(folder)


def _is_abandoned(folder: Path) -> bool:
    """Return whether the folder holds only compiled code, which nobody has used lately."""
    cutoff = time.time() - _MAX_IDLE_DAYS * _SECONDS_IN_A_DAY
    if not _CACHE_FOLDER_NAME.fullmatch(folder.name):
        return False
    if folder.stat().st_mtime > cutoff or not _is_private(folder):
        return False
    for path in folder.rglob("*"):
        if path.is_dir():
            continue
        if not _CACHE_FILE_NAME.fullmatch(path.name):
            return False
        # Not every release marks its folder as in use, so look at when each file was last read.
        status = path.stat()
        if max(status.st_atime, status.st_mtime) >= cutoff:
            return False
    return True

"""How much memory there is, and refusing work that would need more."""

import os
import sys

from mdpcli.engine.runtime.cgroups import container_room
from mdpcli.errors import InputError, quoted

_TOO_SMALL_TO_CHECK = 32e6
_OVERRIDE = "MDP_MEMORY_GB"


def _vouched_for(text: str) -> int:
    """macOS, for one, reports as taken much that it would give up."""
    try:
        if (gigabytes := float(text)) > 0:
            return int(min(gigabytes * 1e9, sys.maxsize))
    except ValueError:
        pass
    raise InputError(f"must be a number of gigabytes, such as 12, not {quoted(text)}", _OVERRIDE)


def available_memory() -> int:
    if text := os.environ.get(_OVERRIDE):
        return _vouched_for(text)
    import psutil

    rooms = [psutil.virtual_memory().available, *container_room()]
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, size in (
            (resource.RLIMIT_AS, used.vms),
            (resource.RLIMIT_DATA, getattr(used, "data", used.rss)),
        ):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                rooms.append(limit - size)
    return max(0, int(min(rooms)))


def in_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require_memory(size: float, purpose: str, remedy: str, key: str | None = None) -> None:
    if size > _TOO_SMALL_TO_CHECK and size > (room := available_memory()):
        raise InputError(
            f"{purpose} needs about {in_bytes(size)} of memory, and {in_bytes(room)} is "
            f"available ({_OVERRIDE} sets that figure); {remedy}",
            key,
        )

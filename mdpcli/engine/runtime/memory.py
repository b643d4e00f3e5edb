"""How much memory there is, and refusing work that would need more."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mdpcli.errors import InputError

_TOO_SMALL_TO_CHECK = 32e6
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def container_room(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """The room under each cgroup limit on this process, of version 2 or 1."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update([group, *group.parents])
    for group in groups:
        for controller, limit, usage, reclaimable in _CGROUP_FILES:
            folder = root / controller / group
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                with suppress(OSError, ValueError):
                    words = (folder / "memory.stat").read_text().split()
                    room += int(words[words.index(reclaimable) + 1])
                yield room


def available_memory() -> int:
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
            f"available; {remedy}",
            key,
        )

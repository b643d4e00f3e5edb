"""The limits on memory and processor time that Linux containers and batch systems set.

They do so through control groups (cgroups). A group is a folder of small text files, and a process
is held to the limits of its own group and of every group above it. Versions 2 and 1 of cgroups name
the files differently, so both are tried. A file that is missing or holds no number sets no limit.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class _MemoryFiles(NamedTuple):
    controller: str  # the folder below the root that holds the groups
    limit: str  # the file that holds the limit, in bytes
    usage: str  # the file that holds the bytes in use
    reclaimable: str  # the entry in memory.stat for cached files that the system can drop


class _ProcessorFiles(NamedTuple):
    controller: str
    names: tuple[str, ...]  # the files that hold a quota of time, and then the period it is for


# Both tables list version 2 and then version 1. Version 2 keeps its groups directly below the root,
# so its controller is "".
_MEMORY_FILES = (
    _MemoryFiles("", "memory.max", "memory.current", "inactive_file"),
    _MemoryFiles("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_PROCESSOR_FILES = (
    _ProcessorFiles("", ("cpu.max",)),
    _ProcessorFiles("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us")),
)


def container_room(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> Iterator[int]:
    """Yield the bytes that are left under each limit on memory."""
    for group in _groups(membership):
        for files in _MEMORY_FILES:
            folder = root / files.controller / group
            with suppress(OSError, ValueError):
                limit = int((folder / files.limit).read_text())
                usage = int((folder / files.usage).read_text())
                yield limit - usage + _reclaimable_bytes(folder, files.reclaimable)


def container_cores(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> Iterator[int]:
    """Yield each quota of processor time, as a number of cores, rounded up."""
    for group in _groups(membership):
        for files in _PROCESSOR_FILES:
            folder = root / files.controller / group
            # A group without a quota has `max` for it in version 2, and -1 in version 1.
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in files.names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


def _groups(membership: Path) -> set[Path]:
    """Return the groups that this process is in, and all above them, as relative paths."""
    groups = {Path()}  # the empty path is the root group
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            # A line reads `number:controllers:/path`.
            path = line.split(":", maxsplit=2)[-1]
            group = Path(path.lstrip("/"))
            groups.add(group)
            groups.update(group.parents)
    return groups


def _reclaimable_bytes(folder: Path, entry: str) -> int:
    """Return the number after this entry's name in the group's memory.stat, or else 0."""
    try:
        words = (folder / "memory.stat").read_text().split()
        return int(words[words.index(entry) + 1])
    except (OSError, ValueError):
        return 0

"""The limits that Linux containers and batch systems set, in cgroups of version 2 or 1."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MEMORY_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_CPU_FILES = (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]))


def _groups(membership: Path) -> set[Path]:
    """Those that this process is in, and all above them."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update([group, *group.parents])
    return groups


def container_room(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> Iterator[int]:
    """The bytes left under each limit on memory."""
    for group in _groups(membership):
        for controller, limit, usage, reclaimable in _MEMORY_FILES:
            folder = root / controller / group
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                with suppress(OSError, ValueError):
                    words = (folder / "memory.stat").read_text().split()
                    room += int(words[words.index(reclaimable) + 1])
                yield room


def container_cores(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> Iterator[int]:
    """Each quota of processor time, in cores, rounded up."""
    for group in _groups(membership):
        for controller, names in _CPU_FILES:
            with suppress(OSError, ValueError):  # no quota is written `max`, or -1
                text = " ".join((root / controller / group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)

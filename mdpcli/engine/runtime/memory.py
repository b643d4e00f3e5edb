"""How much memory is available, and the refusal of work that would need more."""

import math
import os
import sys

from mdpcli.engine.runtime.cgroups import container_room
from mdpcli.errors import InputError, SizeError, quoted

# Asking the system takes time, so smaller needs are taken to fit. The size is a rule of thumb.
_MIN_BYTES_TO_CHECK = 32e6

# This environment variable replaces the system's figure for available memory, which can be too low.
# For example, macOS reports much memory as in use that it would free on demand.
_OVERRIDE_VARIABLE = "MDP_MEMORY_GB"


def require_memory(size: float, purpose: str, remedy: str, key: str | None = None) -> None:
    """Raise a `SizeError` if `size` bytes are more than is available.

    The message reads "<purpose> needs about ...; <remedy>", and blames the config's `key`.
    """
    if size > _MIN_BYTES_TO_CHECK:
        available = available_memory()
        if size > available:
            raise SizeError(
                f"{purpose} needs about {format_bytes(size)} of memory, and "
                f"{format_bytes(available)} is available ({_OVERRIDE_VARIABLE} sets that figure); "
                f"{remedy}",
                key,
            )


def available_memory() -> int:
    """Return the bytes that this process can still take, under the tightest of its limits."""
    override = os.environ.get(_OVERRIDE_VARIABLE)
    if override:
        return _parse_override(override)
    import psutil

    free = psutil.virtual_memory().available
    # A container, or `ulimit`, may leave this process fewer bytes than the machine has free.
    tightest = min([free, *container_room(), *_room_under_process_limits()])
    return max(0, int(tightest))


def format_bytes(size: float) -> str:
    """Format a number of bytes to three digits, as in `1.25 GB`."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:  # any more would round to 1,000
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _parse_override(text: str) -> int:
    """Return the bytes in a number of gigabytes, which may be `inf`."""
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if math.isnan(gigabytes) or gigabytes <= 0:
        message = f"must be a number of gigabytes, such as 12, not {quoted(text)}"
        raise InputError(message, _OVERRIDE_VARIABLE)
    return int(min(gigabytes * 1e9, sys.maxsize))


def _room_under_process_limits() -> list[int]:
    """Return the bytes that are left under each limit that `ulimit` has set on this process."""
    if sys.platform == "win32":
        return []
    import resource

    import psutil

    usage = psutil.Process().memory_info()
    used_by_limit = {
        resource.RLIMIT_AS: usage.vms,  # the size of the address space
        # The size of the data segment. Where that is not reported, the resident size stands in.
        resource.RLIMIT_DATA: getattr(usage, "data", usage.rss),
    }
    rooms = []
    for kind, used in used_by_limit.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            rooms.append(soft_limit - used)
    return rooms

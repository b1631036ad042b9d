"""Refuse work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

from epiframe._errors import InputError

# Below this many bytes it is not worth asking the operating system.
_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what`, which needs `size` bytes, would not fit in the memory that is free."""
    if size > _ALWAYS_FITS and size > (free := _free()):
        raise InputError(
            f"{what} would need {_text(size)} of memory, and {_text(free)} is free. {remedy}"
        )


def _free() -> int:
    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # No container, or no limit.
            continue
    return max(free, 0)


def _text(size: float) -> str:
    for unit, power in (("TB", 1e12), ("GB", 1e9)):
        if size >= power:
            return f"{size / power:,.1f} {unit}"
    return f"{size / 1e6:.0f} MB"

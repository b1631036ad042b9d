"""Refuse work that cannot fit in memory, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from epiframe._errors import InputError

# Below this many bytes it is not worth asking the operating system.
_ALWAYS_FITS = 2**26
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what`, which needs `size` bytes, would not fit in the memory that is free."""
    if size > _ALWAYS_FITS and size > (free := _free()):
        raise InputError(
            f"{what} would need {_text(size)} of memory, and {_text(free)} is free. {remedy}"
        )


def _free() -> int:
    free = [psutil.virtual_memory().available]
    own = psutil.Process()
    used = own.memory_info()
    if hasattr(own, "rlimit"):  # ulimit -v and -d
        for kind, taken in (
            (psutil.RLIMIT_AS, used.vms),
            (psutil.RLIMIT_DATA, getattr(used, "data", 0)),
        ):
            if (limit := own.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(limit - taken)
    for path in _group_limits():
        with suppress(OSError, ValueError):  # No such group, or no limit.
            free.append(int(path.read_text()) - used.rss)
    return max(min(free), 0)


def _group_limits() -> Iterator[Path]:
    """The files that may hold a limit: of this process's control group, and of each above it."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = groups[controller].lstrip("/")
        for folder in Path(group), *Path(group).parents:
            yield _GROUPS / controller / folder / name


def _text(size: float) -> str:
    for unit, power in (("TB", 1e12), ("GB", 1e9)):
        if size >= power:
            return f"{size / power:,.1f} {unit}"
    return f"{size / 1e6:.0f} MB"

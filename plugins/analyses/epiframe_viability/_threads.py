"""Threads for loops that release the GIL.

Plain threads serve in place of Numba's `parallel`, whose layers are unsafe either after a fork or
when a sweep calls two analyses at once.
"""

import os
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, TypeVar

from epiframe.numerics import cores, in_threads, map_runs

Value = TypeVar("Value")

# Nodes. A smaller share of a pass over the grid is not worth a thread.
SLAB = 20_000


def workers() -> int:
    """The cores this process may use, or fewer if NUMBA_NUM_THREADS says so."""
    given = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(cores(), int(given))) if given.isdecimal() else cores()


def slab_count(nodes: int) -> int:
    """Into how many slabs to cut a pass over the nodes."""
    return max(1, min(workers(), nodes // SLAB))


def split(size: int, parts: int) -> list[tuple[int, int]]:
    """`range(size)` as at most `parts` even ranges."""
    parts = max(1, min(parts, size))
    return list(pairwise(size * i // parts for i in range(parts + 1)))


def each(task: Callable[..., Value], arguments: Iterable[tuple[Any, ...]]) -> list[Value]:
    """`task(*row)` for each row of `arguments`."""
    return in_threads(lambda row: task(*row), arguments, workers())


def for_rows(function: Callable[..., Any], *arguments: Any, lanes: bool = True) -> Any:
    """`map_runs`, on the `workers`."""
    return map_runs(function, *arguments, lanes=lanes, threads=workers())  # type: ignore[misc]

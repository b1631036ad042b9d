"""Threads for loops that release the GIL.

Plain threads serve in place of Numba's `parallel`, whose layers are unsafe either after a fork or
when a sweep calls two analyses at once.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, TypeVar

from numba import config

from epiframe.numerics import cores, in_threads

Value = TypeVar("Value")

# Nodes. A smaller share of a pass over the grid is not worth a thread.
SLAB = 20_000


def workers() -> int:
    """The cores this process may use, or fewer if NUMBA_NUM_THREADS says so."""
    return max(1, min(cores(), config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]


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

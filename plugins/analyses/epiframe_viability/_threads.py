"""Threads for loops that release the GIL.

Plain threads serve in place of Numba's `parallel`, whose layers are unsafe either after a fork or
when a sweep calls two analyses at once.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

from numba import config

# Nodes. A smaller share of a pass over the grid is not worth a thread.
SLAB = 20_000


def workers() -> int:
    """The cores this process may use, or fewer if NUMBA_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]


def slab_count(nodes: int) -> int:
    """Into how many slabs to cut a pass over the nodes."""
    return max(1, min(workers(), nodes // SLAB))


def split(size: int, parts: int) -> list[tuple[int, int]]:
    """`range(size)` as at most `parts` even ranges."""
    parts = max(1, min(parts, size))
    return list(pairwise(size * i // parts for i in range(parts + 1)))


class Team(ThreadPoolExecutor):
    """A pool that runs a lone task on the calling thread."""

    def __init__(self) -> None:
        super().__init__(workers())

    def each(self, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> list[Any]:
        jobs = list(arguments)
        if len(jobs) == 1:
            return [task(*jobs[0])]
        return list(self.map(lambda job: task(*job), jobs))

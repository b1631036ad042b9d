"""The one pool of threads, for work that releases the GIL."""

import contextlib
import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from epiframe._process import computing

Item = TypeVar("Item")
Value = TypeVar("Value")


def cores() -> int:
    """The number of cores that this process may use."""
    with contextlib.suppress(AttributeError):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(
    task: Callable[[Item], Value], items: Iterable[Item], most: int | None = None
) -> list[Value]:
    """`[task(item) for item in items]`, on all cores or on the `most` threads given.

    The calling thread works too, and waits for no task that has not begun. So a task may call this
    in its turn. After an error, or Ctrl-C, no further task begins.
    """
    waiting = deque(enumerate(items))
    results: dict[int, Value] = {}

    @computing()
    def work() -> None:
        try:
            while True:
                try:
                    k, item = waiting.popleft()
                except IndexError:
                    return
                results[k] = task(item)
        finally:
            waiting.clear()

    count = min(len(waiting), cores(), most or len(waiting))
    helpers = [_pool().submit(contextvars.copy_context().run, work) for _ in range(count - 1)]
    try:
        work()
    finally:
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in filter(None, errors):
        raise error
    return [results[k] for k in range(len(results))]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "epiframe")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)

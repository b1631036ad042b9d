"""The one pool of threads, for work that releases the GIL."""

import contextlib
import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from epiframe._process import computing
from epiframe._progress import Stopped, stoppable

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
    in its turn. After an error, or Ctrl-C, no further task begins, and those under way end at
    their next kernel.
    """
    waiting = deque(enumerate(items))
    results: dict[int, Value] = {}
    errors: list[BaseException] = []
    stop = threading.Event()

    def work() -> None:
        try:
            with computing(), stoppable(stop):
                while not stop.is_set():
                    try:
                        k, item = waiting.popleft()
                    except IndexError:
                        return
                    results[k] = task(item)
        except BaseException as error:
            errors.append(error)
            stop.set()

    count = min(len(waiting), cores(), most or len(waiting))
    helpers = [_pool().submit(contextvars.copy_context().run, work) for _ in range(count - 1)]
    try:
        work()
        wait([helper for helper in helpers if not helper.cancel()])
    finally:
        stop.set()
    for error in sorted(
        errors, key=lambda error: (isinstance(error, Stopped), isinstance(error, Exception))
    ):
        raise error
    return [results[k] for k in range(len(results))]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "epiframe")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)

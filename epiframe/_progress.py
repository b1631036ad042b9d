"""One line on standard error that says how a long call is going, and the means to stop it."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

_Item = TypeVar("_Item")

# Seconds. A call that ends sooner stays silent, unless progress was asked for.
_QUIET_FOR = 2.0
# Seconds between lines: a terminal rewrites one line, and a log gains one.
_EVERY = {True: 0.2, False: 10.0}
_WIDTH = 79


class Stopped(BaseException):
    """Ends the work of a thread whose caller has failed, or has been interrupted."""


@dataclass
class _Count:
    total: int
    unit: str
    initial: int
    done: int
    start: float


class _Line:
    def __init__(self, label: str, show: bool | None) -> None:
        self.label = label
        self.show = show
        self.news = ""
        self.count: _Count | None = None
        self.hidden = False
        self._start = time.monotonic()
        self._rewrites = False
        with suppress(AttributeError, ValueError):  # There may be no stream, as under pythonw.
            self._rewrites = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._shown = 0
        self._over = threading.Event()
        self._writing = threading.Lock()
        if show or (show is None and self._rewrites):
            threading.Thread(target=self._tick, name="epiframe progress", daemon=True).start()

    def _tick(self) -> None:
        wait = _EVERY[self._rewrites] if self.show else _QUIET_FOR
        while not self._over.wait(wait):
            with self._writing:
                if not (self.hidden or self._over.is_set()):
                    self._write(self._text(), "")
            wait = _EVERY[self._rewrites]

    def _text(self) -> str:
        now = time.monotonic()
        text = f"{self.label}, {now - self._start:.1f} s"
        if (count := self.count) is not None and (self.show or now - count.start > _QUIET_FOR / 2):
            text += f": {count.done:,}/{count.total:,} {count.unit}"
            if count.initial < count.done < count.total:
                pace = (now - count.start) / (count.done - count.initial)
                text += f", {pace * (count.total - count.done):.0f} s left"
        return text + f": {self.news}" * bool(self.news)

    def _write(self, text: str, end: str) -> None:
        line = f"\r{text:<{self._shown}.{_WIDTH}}{end}" if self._rewrites else text + "\n"
        with suppress(AttributeError, OSError, ValueError):
            sys.stderr.write(line)
            sys.stderr.flush()
        self._shown = min(max(len(text), self._shown), _WIDTH)

    def close(self, finished: bool) -> None:
        self._over.set()
        with self._writing:
            if self._shown or (self.show and finished):
                self.news = "done" if finished else "stopped"
                self._write(self._text(), "\n")


_line: ContextVar[_Line | None] = ContextVar("line", default=None)
_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())


@contextmanager
def progress(label: str, show: bool | None = None) -> Iterator[None]:
    """Show how a block is going: always, never, or on a terminal once it has proved long.

    Inside another such block, that one's line serves, unless only this one was told what to do.
    """
    outer = _line.get()
    if outer is not None and (show is None or outer.show is not None):
        yield
        return
    line = _Line(label, show)
    token = _line.set(line)
    finished = False
    try:
        if outer is not None:
            outer.hidden = True
        with _keeping_interrupts():
            yield
        finished = True
    finally:
        if outer is not None:
            outer.hidden = False
        _line.reset(token)
        line.close(finished)


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a callback of the garbage collector, as JAX has one."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = sys.unraisablehook
    dropped = threading.Event()

    def hook(event: "sys.UnraisableHookArgs") -> None:
        dropped.set() if event.exc_type is KeyboardInterrupt else before(event)

    sys.unraisablehook = hook
    try:
        with stoppable(dropped):
            yield
    except Stopped:
        if not dropped.is_set():
            raise
    finally:
        if sys.unraisablehook is hook:
            sys.unraisablehook = before
    if dropped.is_set():
        raise KeyboardInterrupt


def tell(news: str) -> None:
    """Put the latest news on the line of progress."""
    look_up()
    if (line := _line.get()) is not None:
        line.news = news


@contextmanager
def counting(
    total: int, unit: str = "runs", done: int = 0, *, lasting: bool = False
) -> Iterator[Callable[[int], None]]:
    """Gives a function that counts finished work. The outermost count is the one shown.

    One that is `lasting` is the whole call's, and stays on the last line.
    """
    line = _line.get()
    count = _Count(total, unit, done, done, time.monotonic())

    def advance(more: int) -> None:
        count.done += more

    if line is not None and line.count is None:
        line.count = count
    try:
        yield advance
    finally:
        if line is not None and line.count is count and not lasting:
            line.count = None


def counted(items: Sequence[_Item], unit: str = "runs") -> Iterator[_Item]:
    """The items of a loop, counted as they are done."""
    with counting(len(items), unit) as advance:
        for item in items:
            look_up()
            yield item
            advance(1)


@contextmanager
def stoppable(stop: threading.Event) -> Iterator[None]:
    """Once `stop` is set, `look_up` ends the block."""
    token = _stops.set((*_stops.get(), stop))
    try:
        yield
    finally:
        _stops.reset(token)


def look_up() -> None:
    """Long work calls this often. On the main thread, the call itself lets Ctrl-C through."""
    for stop in _stops.get():
        if stop.is_set():
            raise Stopped

"""One line on standard error that says how a long solve is going."""

import sys
import time

# Seconds. A solve that ends sooner stays silent, unless progress was asked for.
QUIET_FOR = 2.0
# Seconds between lines: a terminal rewrites one line, and a log gains one.
EVERY = {True: 0.2, False: 5.0}


class Progress:
    """Call it with the latest news. `show=None` shows it once the solve has proved to be long."""

    def __init__(self, show: bool | None) -> None:
        self.start = time.monotonic()
        if sys.stderr is None:  # as under pythonw
            show = False
        self.due = self.start + {True: 0.0, None: QUIET_FOR, False: float("inf")}[show]
        self.rewrites = show is not False and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self.shown = False

    def __call__(self, news: str) -> None:
        if time.monotonic() >= self.due:
            self._write(news)

    def close(self, news: str) -> None:
        if self.shown:
            self._write(news)
            if self.rewrites:
                print(file=sys.stderr)

    def _write(self, news: str) -> None:
        now = time.monotonic()
        line = f"viability, {now - self.start:.1f} s: {news}"
        print(
            f"\r{line:<79}" if self.rewrites else line + "\n", end="", file=sys.stderr, flush=True
        )
        self.due = now + EVERY[self.rewrites]
        self.shown = True

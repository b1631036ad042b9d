"""Errors, and warnings that results remember."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

_MOST_NAMES_LISTED = 24


class EpiframeError(Exception):
    """The base of every error that epiframe raises."""


class InputError(EpiframeError, ValueError):
    """A mistake in a model, an argument or a file."""

    @classmethod
    def unknown(cls, what: str, name: object, known: Iterable[str]) -> Self:
        """The error for a `name` that is none of the `known` ones, with the near ones listed."""
        names = list(dict.fromkeys(known))
        close = difflib.get_close_matches(str(name).lower(), [n.lower() for n in names])
        near = [n for match in dict.fromkeys(close) for n in names if n.lower() == match]
        if str(name).lower() == "r0" and "reproduction_number" in names:
            near = ["reproduction_number"]
        message = f"Unknown {what} {name!r}."
        if near:
            message += f" Did you mean {' or '.join(map(repr, near))}?"
        if not names:
            return cls(f"{message} There are none.")
        more = ", ..." if len(names) > _MOST_NAMES_LISTED else "."
        return cls(f"{message} Choose from: {', '.join(names[:_MOST_NAMES_LISTED])}{more}")


class ComputeError(EpiframeError, RuntimeError):
    """A computation that failed. `status` is the word that a batch records in its place."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


class PluginError(EpiframeError):
    """Plugins that conflict, or one that breaks its contract."""


class EpiframeWarning(UserWarning):
    """An answer may be wrong or incomplete."""


class FailedRuns(str):
    """The warning that some runs of a batch failed, with the `reason` for the first."""

    reason: str

    @classmethod
    def of(cls, counts: Mapping[str, int], runs: int, coordinate: str, reason: str) -> Self:
        """From the number of runs with each word of failure."""
        words = ", ".join(f"{count} {word}" for word, count in counts.items())
        warning = cls(
            f"{sum(counts.values())} of {runs} runs failed ({words}) and are NaN; see the "
            f"coordinate `{coordinate}`." + (f" The first: {reason}" if reason else "")
        )
        warning.reason = reason
        return warning


_records: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("records", default=())


def warn(message: str) -> None:
    """Warn that an answer may be wrong, and record it in the result being made."""
    for record, quiet in reversed(_records.get()):
        if message not in record:
            record.append(message)
        if quiet:
            return
    warnings.warn(message, EpiframeWarning, stacklevel=_depth_of_caller())


@contextmanager
def recording(*, quiet: bool = False) -> Iterator[list[str]]:
    """Collect the messages given to `warn`; if `quiet`, they go no further."""
    record: list[str] = []
    token = _records.set((*_records.get(), (record, quiet)))
    try:
        yield record
    finally:
        _records.reset(token)


def _depth_of_caller() -> int:
    """The stack level of the first frame outside epiframe and its plugins."""
    frame = inspect.currentframe()
    depth = 0
    ours = ("epiframe", "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").startswith(ours):
        frame = frame.f_back
        depth = depth + 1
    return depth

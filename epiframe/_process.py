"""What epiframe needs of a process that it shares: JAX's settings, forks and warning filters."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from epiframe._errors import EpiframeError, InputError

IMPORTED_AT = time.time()

_forked = False
_hazards: list[Callable[[], object]] = []


def use_float64() -> None:
    """Switch JAX to 64-bit floats, without importing it if nobody has yet."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


@contextmanager
def computing() -> Iterator[None]:
    """JAX as every tolerance and equation assumes it, for this thread. It is a decorator too."""
    import jax

    require_unforked()
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def require_computing() -> None:
    """For what runs inside the caller's own JAX code, whose precision is not ours to change."""
    require_unforked()
    if not sys.modules["jax"].config.jax_enable_x64:
        raise InputError(
            "A model's equations need JAX's 64-bit floats, which other code has switched off. "
            "Call them inside `with jax.enable_x64(True):`."
        )


def is_forked() -> bool:
    """Whether this process was forked from one that had used JAX."""
    return _forked


def require_unforked() -> None:
    if _forked:
        raise EpiframeError(
            "This process was forked from one that had used JAX, and would hang. Start workers "
            "with multiprocessing.get_context('spawn'), or use threads, over= or ef.sweep."
        )


def refuse_forks_while(busy: Callable[[], object]) -> None:
    """A child that is forked while this holds would wait for ever on a thread that it lacks."""
    _hazards.append(busy)


def _note_fork() -> None:
    global _forked
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked = bool(bridge and getattr(bridge, "_backends", True)) or any(
        busy() for busy in _hazards
    )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@contextmanager
def filtering(
    action: Literal["ignore", "error"], category: type[Warning] = Warning, module: str = ""
) -> Iterator[None]:
    """One more filter of warnings, from the modules whose names begin with `module`.

    `warnings.catch_warnings` puts back the whole list, so two threads leave each other's behind.
    """
    mark = f"(?#{threading.get_ident()} {action} {category.__name__} {module})"
    warnings.filterwarnings(action, mark, category, module)
    try:
        yield
    finally:
        for entry in list(warnings.filters):
            if getattr(entry[1], "pattern", None) == mark:
                with suppress(ValueError):
                    warnings.filters.remove(entry)  # type: ignore[attr-defined]

"""How the loops of `weno5`, in single precision, are compiled by Numba.

The cache on disk notices a change only in a loop's own file. After editing a function that another
file's loop calls, delete this package's `__pycache__`.
"""

from collections.abc import Callable
from typing import Any

import numba

_njit: Any = numba.njit
# Dividing by zero gives infinity or NaN, as in NumPy, and costs no test.
_COMMON = {"error_model": "numpy"}
_PRIVATE = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def loop(function: Callable[..., Any], fastmath: bool = False) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL, and is kept on disk."""
    try:
        return _njit(function, cache=True, nogil=True, fastmath=fastmath, **_COMMON)
    except RuntimeError:  # There is nowhere to write a cache.
        return _njit(function, nogil=True, fastmath=fastmath, **_COMMON)


def fast_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `loop` that never meets NaN or infinity, and whose sums may be reordered."""
    return loop(function, fastmath=True)


# For what only compiled code calls, and which allocates nothing.
fast_helper = _njit(forceinline=True, fastmath=True, **_PRIVATE)

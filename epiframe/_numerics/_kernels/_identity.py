"""A name for what a function will be traced to, which holds in any process, without tracing it.

Only epiframe's own functions have one, since a stranger's may read anything. A model has one by
its traced equations.
"""

import dataclasses
import hashlib
import sys
import types
from functools import cache
from importlib import metadata, util
from pathlib import Path
from typing import Any

import numpy as np

from epiframe._process import IMPORTED_AT

# Those whose code or tables go into a kernel.
_LIBRARIES = ("jax", "jaxlib", "diffrax", "numpy", "scipy", "llvmlite", "blackjax")


class _Unnamed(Exception):
    pass


def identity(item: Any) -> str | None:
    """The name of nested plain values, own functions and classes, and what has `_identity`."""
    try:
        return repr((_installation()[1], _described(item)))
    except _Unnamed:
        return None


def _described(item: Any) -> Any:
    if item is None or type(item) in (bool, int, float, str, bytes):
        return item
    if isinstance(item, np.ndarray | np.generic) and not item.dtype.hasobject:
        return item.shape, item.dtype.str, hashlib.sha256(item.tobytes()).hexdigest()
    if type(item) in (tuple, list):
        return type(item).__name__, *map(_described, item)
    if isinstance(item, type | types.FunctionType):
        own = item.__module__.partition(".")[0] in _installation()[0]
        if own and "<" not in item.__qualname__:
            return item.__module__, item.__qualname__
        raise _Unnamed
    kind = _described(type(item))
    if hasattr(item, "_identity"):
        return kind, _described(item._identity)
    if isinstance(item, tuple):
        return kind, *map(_described, item)
    if dataclasses.is_dataclass(item):
        return kind, *(
            _described(getattr(item, f.name)) for f in dataclasses.fields(item) if f.compare
        )
    raise _Unnamed


@cache
def _installation() -> tuple[frozenset[str], str]:
    """epiframe's packages, and a digest of their source and of the libraries' versions."""
    digest = hashlib.sha256(sys.version.encode())
    try:
        entries = metadata.distribution("epiframe").entry_points.select(group="epiframe")
        packages = sorted({"epiframe", *(entry.module for entry in entries)})
        for name in _LIBRARIES:
            digest.update(_version(name).encode())
        for package in packages:
            folder = Path(util.find_spec(package).origin).parent  # type: ignore[union-attr, arg-type]
            for path in sorted(folder.rglob("*.py")) or [folder / "__init__.py"]:
                digest.update(path.read_bytes())
                # What has been imported may be older than what is there now.
                if path.stat().st_ctime >= IMPORTED_AT:
                    return frozenset(), ""
    except (ImportError, OSError, AttributeError, TypeError):
        return frozenset(), ""
    return frozenset(packages), digest.hexdigest()


def _version(name: str) -> str:
    """That of the library in use, if it has been imported and says."""
    return getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)

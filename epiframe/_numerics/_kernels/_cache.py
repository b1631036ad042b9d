"""Kernels on disk, in the user's cache folder. Any fault there only means compiling again.

A file is written under another name and then moved, and begins with a digest of its key and its
contents. The files that were used longest ago make room.
"""

import hashlib
import os
import pickle
import stat
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

MOST_BYTES = 256 * 2**20
_LARGEST_ENTRY = MOST_BYTES // 16
_SUFFIXES = (".kernel", ".partial")
# The folder is measured at a process's first write, and then whenever it has written this much.
_BETWEEN_TRIMS = MOST_BYTES // 16

_unmeasured = _BETWEEN_TRIMS


def folder() -> Path | None:
    """Where kernels are kept; None if nowhere, or if others could put code there."""
    given = os.environ.get("EPIFRAME_CACHE", "")
    if given.lower() in ("off", "0", "false", "no"):
        return None
    try:
        path = Path(given).expanduser() if given else _usual_folder()
        path.mkdir(0o700, parents=True, exist_ok=True)
        found = path.stat()
    except (OSError, RuntimeError, ValueError):
        return None
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & stat.S_IWOTH):
        return None
    return path


def _usual_folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("epiframe", appauthor=False)


def _file(key: str) -> Path | None:
    place = folder()
    return place and place / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIXES[0])


def _seal(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def recall(key: str) -> Any:
    """What was kept under `key`, or None."""
    if (path := _file(key)) is None:
        return None
    with suppress(Exception):
        data = path.read_bytes()
        if data[:32] == _seal(key, data[32:]):
            with suppress(OSError):
                os.utime(path)
            return pickle.loads(data[32:])
    return None


def keep(key: str, entry: Any) -> None:
    global _unmeasured
    if (path := _file(key)) is None:
        return
    with suppress(Exception):
        if len(contents := pickle.dumps(entry)) > _LARGEST_ENTRY:
            return
        _unmeasured += len(contents)
        if _unmeasured >= _BETWEEN_TRIMS:
            _unmeasured = 0
            _trim(path.parent, MOST_BYTES - _BETWEEN_TRIMS - len(contents))
        handle, partial = tempfile.mkstemp(_SUFFIXES[1], dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, contents) + contents)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)


def _trim(place: Path, most: int) -> None:
    files = []
    for entry in os.scandir(place):
        with suppress(OSError):
            if entry.name.endswith(_SUFFIXES):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(files, reverse=True):
        if (most := most - size) < 0:
            with suppress(OSError):
                os.unlink(path)

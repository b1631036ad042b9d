"""The folder that holds a sweep: a manifest and one sealed netCDF file for each chunk.

A file is written under a temporary name and then renamed, so a kill leaves it whole or absent. Its
last line, the seal, ties it to its sweep and its place and holds a checksum, so damage is found
before the netCDF library sees it. docs/sweeps.md describes the format, which must open for ever.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from epiframe._errors import InputError
from epiframe._results._storage import StorageError
from epiframe._sweep._blocks import Blocks

MANIFEST = "sweep.json"
FORMAT = "epiframe-sweep"
VERSION = 1
_PARTIAL = ".partial"
_READ_BYTES = 1 << 20


def chunk_path(folder: Path, number: int) -> Path:
    return folder / f"chunk-{number:08d}.nc"


class Store:
    """A sweep's folder. `identity` says what was computed, and `blocks` how it was cut."""

    def __init__(self, folder: Path, blocks: Blocks, identity: dict[str, Any], token: str):
        self.folder = folder
        self.blocks = blocks
        self.identity = identity
        self.token = token
        self._has_manifest = False

    @classmethod
    def new(cls, folder: Path, blocks: Blocks, identity: dict[str, Any]) -> Store:
        """A store in an empty folder, which stays empty until a chunk is finished.

        A first attempt that fails on a misspelt option thus leaves nothing to refuse the second.
        """
        strangers = sorted(
            entry.name
            for entry in (folder.iterdir() if folder.is_dir() else ())
            if not entry.name.startswith(".") and entry.name != "lost+found"
        )
        if strangers or folder.is_file():
            holds = f"holds {strangers[0]!r} but no {MANIFEST}" if strangers else "is a file"
            raise InputError(
                f"store={str(folder)!r} {holds}, so it is not a sweep's store and was left alone. "
                "Name a new or empty folder."
            )
        content = json.dumps([blocks.dims, blocks.shape, blocks.block, identity], sort_keys=True)
        return cls(folder, blocks, identity, hashlib.sha256(content.encode()).hexdigest()[:16])

    @classmethod
    def open(cls, folder: Path) -> Store:
        path = folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            if manifest["format"] != FORMAT:
                raise ValueError(f"its format is {manifest['format']!r}")
            if not (newer := manifest["version"] > VERSION):
                store = cls(folder, _blocks(manifest), dict(manifest["identity"]), manifest["id"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StorageError(
                f"{str(folder)!r} is not a sweep's store, or its {MANIFEST} is damaged "
                f"({type(error).__name__}: {error}). Restore that file, or name another folder."
            ) from None
        if newer:
            raise StorageError(
                f"The store {str(folder)!r} has format version {manifest['version']}, and this "
                f"epiframe reads up to version {VERSION}. Upgrade epiframe."
            )
        store._has_manifest = True
        return store

    def finished(self) -> set[int]:
        """The chunks that are there and undamaged."""
        names = (re.fullmatch(r"chunk-(\d+)\.nc", path.name) for path in self.folder.glob("*.nc"))
        numbers = (int(name[1]) for name in names if name)
        return {n for n in numbers if n < len(self.blocks) and self._is_whole(n)}

    def check_writable(self) -> None:
        with self._explaining():
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._temporary(MANIFEST, b"\n"):
                pass

    def write(self, number: int, body: bytes | memoryview) -> None:
        path = chunk_path(self.folder, number)
        seal = self._seal(number, len(body), zlib.crc32(body))
        with self._explaining():
            if not self._has_manifest:
                self._write_manifest()
            with self._temporary(path.name, body, seal) as temporary:
                try:
                    os.replace(temporary, path)
                except FileNotFoundError:
                    # Another process running this same sweep has finished it and tidied up.
                    if not self._is_whole(number):
                        raise

    def tidy(self) -> None:
        """Remove what killed runs left half written. Call it only once every chunk is there."""
        for path in self.folder.glob(f".*{_PARTIAL}"):
            if path.name.startswith((".chunk-", f".{MANIFEST}")):
                with suppress(OSError):
                    path.unlink()

    def _seal(self, number: int, length: int, checksum: int) -> bytes:
        return f"\n{FORMAT} {self.token} {number:016d} {length:016d} {checksum:08x}\n".encode()

    def _is_whole(self, number: int) -> bool:
        try:
            with open(chunk_path(self.folder, number), "rb") as file:
                length = os.fstat(file.fileno()).st_size - len(self._seal(number, 0, 0))
                checksum = 0
                for start in range(0, length, _READ_BYTES):
                    checksum = zlib.crc32(file.read(min(_READ_BYTES, length - start)), checksum)
                return file.read() == self._seal(number, length, checksum)
        except FileNotFoundError:
            return False
        except OSError as error:
            raise StorageError(
                f"Cannot read chunk {number} of the store {str(self.folder)!r}: {error.strerror}. "
                "Mend that, or remove the file to have the chunk computed again."
            ) from None

    def _write_manifest(self) -> None:
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "id": self.token,
            "dims": self.blocks.dims,
            "shape": self.blocks.shape,
            "block": self.blocks.block,
            "identity": self.identity,
        }
        path = self.folder / MANIFEST
        text = json.dumps(manifest, allow_nan=False) + "\n"
        # Unlike a chunk, the manifest cannot be computed again, so it must outlast a power cut.
        with self._temporary(MANIFEST, text.encode(), durable=True) as temporary:
            try:
                os.link(temporary, path)  # unlike a rename, this never replaces another's file
            except OSError:
                if not path.exists():  # the file system has no hard links
                    os.replace(temporary, path)
        if Store.open(self.folder).token != self.token:
            raise StorageError(
                f"Another sweep has just started in store={str(self.folder)!r}. "
                "Give each sweep a folder of its own."
            )
        self._has_manifest = True

    @contextmanager
    def _temporary(
        self, name: str, *parts: bytes | memoryview, durable: bool = False
    ) -> Iterator[Path]:
        path = self.folder / f".{name}.{uuid.uuid4().hex}{_PARTIAL}"
        try:
            with open(path, "xb") as file:
                file.writelines(parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            yield path
        finally:
            with suppress(OSError):
                path.unlink()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cause = f"the disk is full or over a limit ({error.strerror})"
                remedy = "Free some space, or move the folder to a larger disk"
            else:
                cause = str(error.strerror)
                remedy = "Mend that, or name another folder"
            raise StorageError(
                f"Cannot write to store={str(self.folder)!r}: {cause}. No finished chunk is lost. "
                f"{remedy}, and run the sweep again to go on."
            ) from error


def _blocks(manifest: dict[str, Any]) -> Blocks:
    dims, shape, block = (tuple(manifest[key]) for key in ("dims", "shape", "block"))
    for dim, size, step in zip(dims, shape, block, strict=True):
        if not (type(dim) is str and type(size) is type(step) is int and 0 < step <= size):
            raise ValueError(f"dim {dim!r} of size {size!r} cannot be cut in steps of {step!r}")
    return Blocks(dims, shape, block)

"""Join the chunks of a store into the one lazy Dataset that a single batch would have given.

Only headers and labels are read. Chunks may differ in the length of a padded dim and the width of
their strings, and one whose runs all failed may lack variables.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiframe._results._storage import StorageError
from epiframe._sweep import _chunk, _warnings
from epiframe._sweep._column import Column
from epiframe._sweep._store import Store, chunk_path


def open_store(folder: str | os.PathLike[str]) -> xr.Dataset:
    """The Dataset of a finished sweep. No code in or named by the store is run."""
    store = Store.open(Path(folder).expanduser().resolve())
    if lacking := len(store.blocks) - len(store.finished()):
        raise StorageError(
            f"The store {os.fspath(folder)!r} is unfinished: {lacking} of {len(store.blocks)} "
            "chunks are missing or damaged. Run the sweep again to compute them."
        )
    return assemble(store)[0]


def assemble(store: Store) -> tuple[xr.Dataset, list[str]]:
    """The Dataset of a store that has all its chunks, and the warnings that it records."""
    chunks = _Chunks(store)
    coords = dict(chunks.labels)
    variables: dict[str, xr.Variable] = {}
    for name, held in chunks.variables.items():
        target = (
            coords if any(entry["coordinate"] for entry in held.entries.values()) else variables
        )
        target[name] = chunks.variable(name, held)
    warnings = _warnings.merge(chunks.headers, store.blocks) + chunks.doubts
    # A chunk in which some run worked knows more, and names every solver that it fell back on.
    attrs = max(
        (header["attrs"] for header in chunks.headers),
        key=lambda attrs: (len(attrs), len(attrs.get("options", ""))),
    )
    attrs = attrs | {"warnings": json.dumps(warnings, ensure_ascii=False)}
    return xr.Dataset(variables, coords, attrs), warnings


@dataclass
class _Held:
    """The entries that describe one variable, by the number of each chunk that holds it."""

    entries: dict[int, dict[str, Any]]
    along: str | None = None


class _Chunks:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.blocks = store.blocks
        self.headers: list[dict[str, Any]] = []
        self.variables: dict[str, _Held] = {}
        self.labels: dict[str, xr.Variable] = {}
        self.doubts: list[str] = []
        self.sizes = dict(zip(self.blocks.dims, self.blocks.shape, strict=True))
        self._lengths: dict[str, set[int]] = {}
        self._relabelled: set[str] = set()
        pieces: dict[str, dict[int, xr.Variable]] = {}
        for number in range(len(self.blocks)):
            with _chunk.Reader(chunk_path(store.folder, number)) as chunk:
                self.headers.append(chunk.header)
                position = self.blocks.position(number)
                for name, entry in chunk.header["variables"].items():
                    self._note(name, entry, number)
                    if entry["dims"] != [name]:
                        continue
                    if name not in position:
                        self._merge_labels(name, chunk[name])
                    elif position[name] not in pieces.setdefault(name, {}):
                        pieces[name][position[name]] = chunk[name]
        for dim, parts in pieces.items():
            self.labels[dim] = xr.Variable.concat([parts[k] for k in sorted(parts)], dim)
        self._mark_rows()
        self._number_rows()
        for dim in self.labels:
            del self.variables[dim]

    def _note(self, name: str, entry: dict[str, Any], number: int) -> None:
        self.variables.setdefault(name, _Held({})).entries[number] = entry
        for dim, size in zip(entry["dims"], entry["shape"], strict=True):
            if dim not in self.blocks.dims:
                self.sizes[dim] = max(self.sizes.get(dim, 0), size)
                self._lengths.setdefault(dim, set()).add(size)

    def _merge_labels(self, dim: str, labels: xr.Variable) -> None:
        longer, shorter = sorted([self.labels.get(dim, labels), labels], key=len, reverse=True)
        if not np.array_equal(longer.values[: len(shorter)], shorter.values):
            self._relabelled.add(dim)
        self.labels[dim] = longer

    def _mark_rows(self) -> None:
        """A loop adds `found` when its runs differ in length; here only chunks may have."""
        if not self.headers[0]["looped"]:
            return
        name = next((header["found"] for header in self.headers if header["found"]), "found")
        ragged = [dim for dim, lengths in self._lengths.items() if len(lengths) > 1]
        if name in self.variables and any(header["found"] for header in self.headers):
            held = self.variables[name]
            held.along = next(iter(held.entries.values()))["dims"][-1]
        elif ragged and name not in self.variables:
            self._derive(name, ragged[0], "|b1", {"long_name": "a real row, not padding"})

    def _number_rows(self) -> None:
        """Labels that differ from run to run become a variable along a numbered dim."""
        for dim in self._lengths.keys() & self.labels.keys():
            name = f"{dim}_values"
            labels = self.labels[dim]
            if dim in self._relabelled or (self.headers[0]["looped"] and name in self.variables):
                holders = self.variables[name].entries if name in self.variables else {}
                own = [e for n, e in self.variables[dim].entries.items() if n not in holders]
                if own:
                    dtype = np.result_type(*(entry["dtype"] for entry in own))
                    self._derive(name, dim, dtype.str, own[0]["attrs"])
                attrs = {"long_name": dim.replace("_", " ").strip()}
                self.labels[dim] = xr.Variable(dim, np.arange(labels.size), attrs)

    def _derive(self, name: str, dim: str, dtype: str, attrs: dict[str, Any]) -> None:
        held = self.variables.setdefault(name, _Held({}))
        dims = [*self.blocks.dims, dim]
        entry = {"dims": dims, "dtype": dtype, "coordinate": False, "attrs": attrs}
        held.entries = dict.fromkeys(self.variables[dim].entries, entry) | held.entries
        held.along = dim

    def variable(self, name: str, held: _Held) -> xr.Variable:
        entries = held.entries
        widest = max(entries.values(), key=lambda entry: len(entry["dims"]))
        dims = list(widest["dims"])
        if not self._agree(entries, dims):
            dims = [*self.blocks.dims, *(dim for dim in dims if dim not in self.blocks.dims)]
            self.doubts.append(
                f"`{name}` is computed once for a whole batch and differs from chunk to chunk, "
                "so each run has the value of its own chunk."
            )
        dtype = np.result_type(*{entry["dtype"] for entry in entries.values()})
        if len(entries) < len(self.blocks):
            self._check_absence(name, held)
            # As in a batch: -1 pads rows, but a count has no value to spare for a failed run.
            if dtype.kind in "iu":
                dtype = np.dtype(float if set(dims) == set(self.blocks.dims) else int)
        column = Column(
            self.store.folder,
            self.blocks,
            name,
            {dim: self.sizes[dim] for dim in dims},
            dtype,
            self._sources(entries, dims),
            held.along,
        )
        cut = any(dim in self.blocks.dims for dim in dims)
        values = column.lazy() if cut else column.read(next(iter(entries)))
        return xr.Variable(dims, values, widest["attrs"])

    def _place(self, number: int, dims: list[str]) -> tuple[int, ...]:
        position = self.blocks.position(number)
        return tuple(position.get(dim, 0) for dim in dims)

    def _agree(self, entries: dict[int, dict[str, Any]], dims: list[str]) -> bool:
        """Whether the chunks that hold the same part of a variable hold the same values."""
        if set(self.blocks.dims) <= set(dims):
            return True
        seen: dict[tuple[int, ...], Any] = {}
        return all(
            seen.setdefault(self._place(number, dims), entry["crc32"]) == entry["crc32"]
            for number, entry in entries.items()
        )

    def _sources(self, entries: dict[int, dict[str, Any]], dims: list[str]) -> np.ndarray:
        """For each block of a variable, a chunk at that place: one that holds it, if any does."""
        numbers = np.arange(len(self.blocks))
        held = np.isin(numbers, list(entries))
        ranks = xr.Variable(
            self.blocks.dims, (numbers + held * len(numbers)).reshape(self.blocks.counts)
        )
        best = ranks.max([dim for dim in self.blocks.dims if dim not in dims])
        return np.asarray(best.set_dims(dims).values % len(numbers))

    def _check_absence(self, name: str, held: _Held) -> None:
        versions = {header["attrs"].get("epiframe_version") for header in self.headers}
        lacking = [
            number
            for number, header in enumerate(self.headers)
            if number not in held.entries
            and sum(header["failures"].values()) < self.blocks.runs(number)
        ]
        if lacking and len(versions) > 1 and not held.along:
            self.doubts.append(
                f"{len(lacking)} chunks lack `{name}`, which is padding there: the store was "
                "made by more than one version of epiframe."
            )

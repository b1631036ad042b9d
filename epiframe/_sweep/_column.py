"""One variable of a sweep as a Dask array, whose blocks are read from the chunks on demand."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epiframe._analysis._loop import _PADDING
from epiframe._results._storage import StorageError
from epiframe._sweep import _chunk
from epiframe._sweep._blocks import Blocks
from epiframe._sweep._store import chunk_path

if TYPE_CHECKING:
    import dask.array


@dataclass(frozen=True)
class Column:
    """A variable across the chunks. Each block is padded to `sizes`, as a batch pads its runs.

    Attributes:
        sizes: The length of each dim, in the variable's order.
        sources: For each block of the variable, the number of the chunk to read.
        along: The dim of which this variable marks the rows or holds the labels, if it does.
            A chunk whose runs all agree has no such variable, and it is made from the dim.
    """

    folder: Path
    blocks: Blocks
    name: str
    sizes: dict[str, int]
    dtype: np.dtype
    sources: np.ndarray
    along: str | None = None

    def lazy(self) -> "dask.array.Array":
        import dask.array

        cut = self.blocks.dims
        chunks = [self.blocks.lengths(d) if d in cut else (n,) for d, n in self.sizes.items()]
        return dask.array.map_blocks(
            self._block,
            chunks=tuple(chunks),
            dtype=self.dtype,
            meta=np.empty((0,) * len(chunks), self.dtype),
            name=f"sweep-{uuid.uuid4().hex}",
        )

    def _block(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        return self.read(int(self.sources[block_id]))

    def read(self, number: int) -> np.ndarray:
        """The part of the variable that lies in one chunk."""
        region = {dim: cut.stop - cut.start for dim, cut in self.blocks.region(number).items()}
        sizes = {dim: region.get(dim, size) for dim, size in self.sizes.items()}
        path = chunk_path(self.folder, number)
        try:
            with _chunk.Reader(path) as chunk:
                part = chunk[self.name] if self.name in chunk else self._derived(chunk)
        except (OSError, RuntimeError) as error:
            raise StorageError(
                f"Cannot read {str(path)!r}: {error}. If the file is damaged or gone, run the "
                "sweep again. If this is a worker that cannot see the store, read where the sweep "
                "was started, with .compute(scheduler='threads')."
            ) from None
        if part is not None:
            part = part.set_dims({dim: part.sizes.get(dim, n) for dim, n in sizes.items()})
            if part.shape == tuple(sizes.values()):
                return np.require(part.values, self.dtype, "W")
        block = np.full(tuple(sizes.values()), self._padding, self.dtype)
        if part is not None:
            block[tuple(map(slice, part.shape))] = part.values
        return block

    @property
    def _padding(self) -> Any:
        return _PADDING.get(self.dtype.kind, np.nan)

    def _derived(self, chunk: _chunk.Reader) -> xr.Variable | None:
        if self.along is None or self.along not in chunk:
            return None
        labels = chunk[self.along]
        found = chunk.header["found"]
        if found in chunk and self.along in chunk[found].dims:
            real = chunk[found]
        else:
            rows = xr.Variable(self.along, np.ones(labels.size, bool))
            real = (chunk[chunk.header["status"]] == "ok") & rows
        if self.name != f"{self.along}_values":
            return real
        spread = labels.set_dims(real.sizes).values.astype(self.dtype)
        return real.copy(data=np.where(real.values, spread, self._padding))

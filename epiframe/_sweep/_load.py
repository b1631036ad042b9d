"""Open whatever was stored: a result's file or a sweep's folder."""

import os
from pathlib import Path

import xarray as xr

from epiframe._results._storage import load_file


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a saved result into memory, or open a sweep's store lazily. No code in it is run."""
    if not (folder := Path(path).expanduser()).is_dir():
        return load_file(path)
    from epiframe._sweep._assemble import open_store  # It imports Dask.

    return open_store(folder)

"""Save results as netCDF, and load them."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiframe._errors import EpiframeError, InputError
from epiframe._progress import progress
from epiframe._results import _netcdf
from epiframe._results._schema import SCHEMA, to_json

_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".xlsx", ".json", ".parquet", ".html", ".png", ".zarr")


class StorageError(EpiframeError, OSError):
    """A file could not be read or written."""


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is whole and on disk."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, EpiframeError):
            raise
        raise StorageError(
            f"Cannot write {os.fspath(path)!r}: {error}. Check the folder and the free disk space; "
            "any earlier file there is unchanged."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


@progress("save")
def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result to a netCDF file. If that fails or is killed, an earlier file stays whole."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path, but got {type(ds).__name__}.")
    require_netcdf_name(path)
    # Encodings left by an earlier file would cut longer strings short.
    clean = ds.drop_encoding()
    items: list[Any] = [clean, *clean.variables.values()]
    for item in items:
        item.attrs = {key: _storable(value) for key, value in item.attrs.items()}
    with replacing(path) as temporary:
        _netcdf.write(clean, temporary)


def require_netcdf_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name that promises another format, and may be that of the user's data."""
    if os.fspath(path).lower().endswith(_OTHER_FORMATS):
        raise InputError(
            f"A result is saved as netCDF, which {os.fspath(path)!r} would not be: end the name "
            "in .nc. For a table use ds.to_dataframe().to_csv(path), and for a figure ef.plot."
        )


def _storable(value: object) -> object:
    return to_json(value) if isinstance(value, bool | np.bool_ | dict | None) else value


def load_file(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a saved result into memory."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise StorageError(f"There is no file {os.fspath(path)!r}.")
    try:
        ds = _netcdf.read(file.resolve())
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        if isinstance(error, EpiframeError):
            raise
        raise StorageError(f"{os.fspath(path)!r} is not a whole netCDF file: {error}") from None
    schema = ds.attrs.get("epiframe_schema", SCHEMA)
    if not isinstance(schema, int | np.integer) or not 1 <= schema <= SCHEMA:
        raise InputError(
            f"{os.fspath(path)!r} has result schema {schema}, and this epiframe reads up to "
            f"{SCHEMA}. Upgrade epiframe, or open the file with xarray.open_dataset."
        )
    return ds.drop_encoding()

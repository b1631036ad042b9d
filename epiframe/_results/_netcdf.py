"""The netCDF library: the lock that every call of it holds, and Datasets written and read whole.

The library is not thread-safe. xarray locks only some of its calls, and chooses other locks once a
Dask client is open. So files are opened here, and xarray is told to lock nothing.
"""

import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

# The lock under which xarray reads, for the files that other code has open.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK as _LOCK

from epiframe._numerics._memory import require_memory

# The attribute that lists what netCDF would not give back as it was. Most files have none.
_EXACT = "epiframe_exact"
_LONGEST_NAME = 255
_NANOSECOND_DATES = np.array(["1677-09-22", "2262-04-11"], "datetime64[us]")

if hasattr(os, "register_at_fork"):  # No thread of the child would release it.
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


@contextmanager
def opened(path: Path | str, mode: Literal["r", "w"] = "r", **options: Any) -> Iterator[Any]:
    """A `netCDF4.Dataset`, with the library to itself."""
    import netCDF4

    with _LOCK:
        file = netCDF4.Dataset(path, mode, **options)
        try:
            yield file
        finally:
            if file.isopen():
                file.close()


def stored_name(name: str) -> str:
    """`name`, or a stand-in for one that netCDF would normalise or find too long."""
    encoded = name.encode(errors="surrogatepass")
    if unicodedata.is_normalized("NFC", name) and len(encoded) <= _LONGEST_NAME:
        return name
    plain = re.sub(r"[^A-Za-z0-9_]", "", unicodedata.normalize("NFD", name))
    return f"{plain[:64]}_{hashlib.sha256(encoded).hexdigest()[:8]}"


def write(ds: xr.Dataset, path: Path) -> None:
    """Write a Dataset, whose Dask arrays need not fit in memory."""
    ds = _made_exact(ds)
    for variable in ds.variables.values():
        if not _streams(variable):
            variable.load()
    with opened(path, "w") as file:
        lazy = _Lazy(file)
        ds.dump_to_store(xr.backends.NetCDF4DataStore(file, mode="w", lock=False), writer=lazy)
        if lazy.sources:
            lazy.store()


def _streams(variable: xr.Variable) -> bool:
    """Whether threads of this process can compute a variable piece by piece, as it is written."""
    # To encode objects, or to choose the unit of dates, xarray must look at them.
    if not hasattr(variable._data, "dask") or variable.dtype.kind in "OMm":
        return False
    from distributed import futures_of

    return not futures_of(variable.data)


class _Target:
    """A variable of a file that is being written."""

    def __init__(self, file: Any, variable: Any) -> None:
        self._file = file
        self._variable = variable

    def __setitem__(self, place: Any, values: Any) -> None:
        with _LOCK:
            # After an error a piece may come late, when the file's id is another file's.
            if self._file.isopen():
                self._variable[place] = values


class _Lazy:
    """Takes arrays from xarray, and keeps those of Dask until the file's layout is written."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.sources: list[Any] = []
        self._targets: list[Any] = []

    def add(self, source: Any, target: Any) -> None:
        if hasattr(source, "dask"):
            self.sources.append(source)
            self._targets.append(_Target(self._file, target))
        else:
            target[...] = source

    def store(self) -> None:
        import dask.array

        # The pieces may come from other netCDF files, so the lock is held only to write each.
        _LOCK.release()
        try:
            dask.array.store(self.sources, self._targets, lock=False, scheduler="threads")
        finally:
            _LOCK.acquire()


def _made_exact(ds: xr.Dataset) -> xr.Dataset:
    names = {n: stored_name(n) for n in (*ds.variables, *ds.dims) if isinstance(n, str)}
    names = {name: stored for name, stored in names.items() if stored != name}
    ds = ds.rename(names)
    # A file lists such coordinates with spaces between them.
    coords = [n for n in ds.coords if n not in ds.dims and len(str(n).split()) != 1]
    # An attribute of one element comes back as that element.
    items: list[tuple[Any, Any]] = [("", ds), *ds.variables.items()]
    single = [
        [name, key, isinstance(value, list)]
        for name, item in items
        for key, value in item.attrs.items()
        if isinstance(value, list | np.ndarray) and np.shape(value) == (1,)
    ]
    exact = {"names": {v: k for k, v in names.items()}, "coords": coords, "single": single}
    ds = ds.reset_coords(coords).copy()
    if any(exact.values()):
        ds.attrs[_EXACT] = json.dumps(exact)
    return ds


def read(path: Path) -> xr.Dataset:
    """The whole of a file, in memory."""
    with opened(path) as file:
        store = xr.backends.NetCDF4DataStore(file, mode="r", lock=False)
        stored, attrs = store.load()
        raw = xr.Dataset(stored, attrs=attrs)
        require_memory(raw.nbytes, f"The file {path.name}", "Use xarray.open_dataset.")
        raw.load()
    # Units such as "days since onset" are only a label. The dates of a result have a calendar.
    ours = "epiframe_schema" in raw.attrs
    labels = {
        name: variable.attrs.pop("units")
        for name, variable in raw.variables.items()
        if ours and "units" in variable.attrs and not _is_timed(variable)
    }
    dates = xr.coders.CFDatetimeCoder(time_unit="us")
    ds = xr.decode_cf(raw, decode_times=dates, decode_timedelta=None if ours else False).load()
    for name, units in labels.items():
        ds.variables[name].attrs["units"] = units
    first, last = _NANOSECOND_DATES
    for name, variable in dict(ds.variables).items():
        if variable.dtype == first.dtype and not ((variable < first) | (variable > last)).any():
            ds[name] = variable.astype("datetime64[ns]")
    exact = json.loads(ds.attrs.pop(_EXACT, "{}"))
    for name, key, listed in exact.get("single", ()):
        attrs = ds.variables[name].attrs if name else ds.attrs
        array = np.array([attrs[key]])
        attrs[key] = array.tolist() if listed else array
    return ds.set_coords(exact.get("coords", [])).rename(exact.get("names", {}))


def _is_timed(variable: xr.Variable) -> bool:
    return "calendar" in variable.attrs or "timedelta" in str(variable.attrs.get("dtype"))

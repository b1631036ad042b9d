"""One chunk of a sweep as a netCDF file: built in memory, read one variable at a time.

The netCDF library is called directly. A sweep opens each file once for each variable, where
xarray's decoding of every other variable would cost more than the read.
"""

import json
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from unicodedata import normalize

import numpy as np
import xarray as xr

from epiframe._errors import InputError
from epiframe._results._netcdf import opened, stored_name

if TYPE_CHECKING:
    import netCDF4

_HEADER = "epiframe_chunk"
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def encode(ds: xr.Dataset, batch_dims: tuple[str, ...], notes: dict[str, Any]) -> memoryview:
    """The bytes of a file that holds `ds`, and a header that describes it and adds `notes`."""
    header: dict[str, Any] = {**notes, "attrs": ds.attrs, "variables": {}}
    stored = {}
    for name, variable in ds.variables.items():
        values = _plain(str(name), variable.values)
        stored[name] = _to_disk(values)
        header["variables"][name] = entry = {
            "dims": variable.dims,
            "shape": variable.shape,
            "dtype": values.dtype.str,
            "coordinate": name in ds.coords,
            "attrs": variable.attrs,
        }
        if not set(batch_dims) <= set(variable.dims):
            # Several chunks hold this variable, and the reader must know whether they agree.
            entry["crc32"] = zlib.crc32(stored[name][0].tobytes())
    with opened("chunk.nc", "w", memory=1) as file:
        file.set_fill_off()
        file.setncattr(_HEADER, json.dumps(header, default=lambda x: np.asarray(x).tolist()))
        for dim, size in ds.sizes.items():
            file.createDimension(stored_name(str(dim)), size)
        for name, (values, encoding) in stored.items():
            dims = tuple(stored_name(str(dim)) for dim in ds.variables[name].dims)
            if values.ndim > len(dims):
                dims += (file.createDimension(stored_name(f"{name}_bytes"), values.shape[-1]).name,)
            text = {k: v for k, v in ds.variables[name].attrs.items() if isinstance(v, str)}
            file.createVariable(stored_name(str(name)), values.dtype, dims).setncatts(
                text | encoding
            )
        _leave_values_alone(file)
        for name, (values, _) in stored.items():
            if values.size:
                file.variables[stored_name(str(name))][...] = values
        return file.close()


class Reader:
    """An open chunk: its header, and its variables by name."""

    def __init__(self, path: Path) -> None:
        self._opening = opened(path)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._file = stack.enter_context(self._opening)
            _leave_values_alone(self._file)
            self.header: dict[str, Any] = json.loads(self._file.getncattr(_HEADER))
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def __contains__(self, name: object) -> bool:
        return name in self.header["variables"]

    def __getitem__(self, name: str) -> xr.Variable:
        entry = self.header["variables"][name]
        stored = self._file.variables
        # A chunk may also have left the name to netCDF, which normalises it.
        key = stored_name(name) if stored_name(name) in stored else normalize("NFC", name)
        return xr.Variable(entry["dims"], _from_disk(stored[key], entry), entry["attrs"])


def _leave_values_alone(file: "netCDF4.Dataset") -> None:
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)


def _plain(name: str, values: np.ndarray) -> np.ndarray:
    """`values` in a type that a chunk can hold."""
    if values.dtype.kind in "OT" and all(isinstance(item, str) for item in values.flat):
        return np.array(values.tolist(), dtype=str).reshape(values.shape)
    if values.dtype.kind not in "biufUMm":
        raise InputError(
            f"The variable {name!r} holds {values.dtype} values, which netCDF cannot store. "
            "Leave it out with keep=, or have the analysis return real numbers or text."
        )
    return values


def _to_disk(values: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """Numbers or characters for netCDF, and the attributes by which xarray restores them."""
    kind = values.dtype.kind
    if kind == "b":
        return values.view("i1"), {"dtype": "bool"}
    if kind in "Mm":
        unit = _UNITS[np.datetime_data(values.dtype)[0]]
        return values.view("i8"), {"units": unit + " since 1970-01-01" * (kind == "M")}
    if kind == "U":
        return _utf8(values), {"_Encoding": "utf-8"}
    return values, {}


def _utf8(text: np.ndarray) -> np.ndarray:
    """The bytes of each string along a new last axis, which is no longer than it must be."""
    flat = np.ascontiguousarray(text).reshape(-1)
    codes = flat.view("u4").reshape(len(flat), flat.itemsize // 4)
    if codes.max(initial=0) < 128:  # ASCII, the usual case, needs no call for each string
        width = np.flatnonzero(codes.any(axis=0)).max(initial=0) + 1
        return codes[:, :width].astype("u1").view("S1").reshape(*text.shape, width)
    encoded = np.char.encode(flat, "utf-8")
    return encoded.view("S1").reshape(*text.shape, encoded.itemsize)


def _from_disk(stored: "netCDF4.Variable", entry: dict[str, Any]) -> np.ndarray:
    dtype = np.dtype(entry["dtype"])
    if 0 in entry["shape"]:
        return np.empty(entry["shape"], dtype)
    values = np.asarray(stored[...])
    if dtype.kind != "U":
        return values.astype(dtype, copy=False)
    codes = values.view("u1")
    width = values.shape[-1]
    if codes.max() < 128:
        return codes.astype("u4").view(f"U{width}")[..., 0].astype(dtype)
    return np.char.decode(values.view(f"S{width}")[..., 0], "utf-8").astype(dtype)

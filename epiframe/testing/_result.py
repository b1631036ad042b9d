"""What every result must do: follow the schema, survive a file, plot, and run under `over=`."""

import tempfile
from collections.abc import Callable, Container
from pathlib import Path

import numpy as np
import xarray as xr

from epiframe._analysis._plot import plot
from epiframe._model._batch import Batch
from epiframe._model._model import Model
from epiframe._results import _plotting as plotting
from epiframe._results._storage import save
from epiframe._sweep._load import load

# Two routes to one answer may differ by this share of its largest value, or by round-off round 0.
_RTOL = 1e-5
_ATOL = 1e-9


def require(condition: object, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def check_result(ds: xr.Dataset) -> None:
    """The result holds something, plain xarray writes and reads it, and it plots once loaded."""
    require(ds.data_vars, "The result has no variables.")
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.nc")
        saved = Path(folder, "saved.nc")
        try:
            ds.to_netcdf(plain)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise AssertionError(f"netCDF cannot hold the result: {error}") from None
        save(ds, saved)
        loaded = load(saved)
        require(loaded.equals(ds), "The result changes when it is saved and loaded.")
        require(xr.load_dataset(plain).equals(ds), "Plain xarray reads another result back.")
    plotting._holoviews().render(plot(loaded))


def nudged(model: Model, spared: Container[str] = ()) -> dict[str, list[float]] | None:
    """An `over` with two values of the first constant parameter that has room to change."""
    params = model.system.params
    for name, value in model.params.items():
        if isinstance(value, float) and value and name not in spared:
            low, high = params[name].bounds
            if low <= 0.99 * value <= high:
                return {name: [value, 0.99 * value]}
    return None


def check_over(run: Callable[..., xr.Dataset], model: Model, over: object) -> xr.Dataset:
    """The last run of a batch is what that run gives alone. Returns the batch's result."""
    batch = Batch(model, over)
    ds = run(model, over=over)
    require((plotting.named(ds, "status") == "ok").all(), f"Runs fail under over={over!r:.80}.")
    check_result(ds)
    last = ds.isel(dict.fromkeys(batch.sizes, -1))
    require_same(last, run(batch.run(batch.size - 1)), "under over= and in a single run")
    return ds


def require_same(got: xr.Dataset, wanted: xr.Dataset, where: str) -> None:
    """Each variable of `wanted` is in `got`, which may be padded."""
    for name, array in wanted.data_vars.items():
        require(name in got, f"The result has other variables {where}: {name!r} is missing.")
        other = got[name].isel({dim: slice(size) for dim, size in array.sizes.items()})
        a = other.transpose(*array.dims).values
        b = array.values
        if a.shape == b.shape and b.dtype.kind == "f":
            size = np.abs(b[np.isfinite(b)]).max(initial=0)
            same = np.allclose(a, b, 0, _RTOL * size + _ATOL, equal_nan=True)
        else:
            same = np.array_equal(a, b)
        require(same, f"The variable {name!r} differs {where}.")

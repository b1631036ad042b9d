"""One number from each of many runs, through `ef.sweep` so that no more than that is kept."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe.numerics import filtering

Source = str | Callable[..., xr.Dataset]

Quantity = str | Callable[[xr.Dataset], Any]

_DIM = "sample"
# The paths of one chunk of simulations hold at most this many numbers.
_CHUNK_NUMBERS = 1 << 22
_LARGEST_CHUNK = 4096
# A sum over a batch and over one run may round differently.
_BATCH_RTOL = 1e-9
# A function of the batch is compared with that of single runs at about twice this many.
_CHECKED = 8


@dataclass
class Runs:
    """Evaluates a quantity for sets of values, and keeps count of the runs that give none."""

    model: ef.Model
    of: Source
    quantity: Quantity
    options: Mapping[str, Any]
    sweeping: Mapping[str, Any]
    count: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    reason: str = ""
    labels: dict[str, str] = field(default_factory=dict)

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The quantity for each set of `values`, or NaN."""
        ds = ef.sweep(
            _sensitivity,
            self.model,
            xr.Dataset(
                {
                    name: (ef.Result(self.model).name(_DIM), column)
                    for name, column in values.items()
                }
            ),
            of=self.of,
            quantity=self.quantity,
            options=dict(self.options),
            chunk_size=self._chunk_size(),
            **self.sweeping,
        )
        # Read here: the workers of a cluster may not see the store.
        results = ds["result"].compute(scheduler="synchronous").values
        if len(failed := np.flatnonzero(np.isnan(results))):
            words = ds["status"][failed].compute(scheduler="synchronous")
            self.failures.update(words.values.tolist())
            self.reason = self.reason or ds.attrs.get("reason", "")
        self.count += len(results)
        self.labels = ds["result"].attrs
        return results

    def _chunk_size(self) -> int | None:
        if self.of != "simulate":
            return None
        system = self.model.system
        width = system.states.size + system.flows.size + system.outputs.size
        fitting = _CHUNK_NUMBERS // (width * max(np.size(self.options.get("time", 0)), 1))
        return int(np.clip(fitting, 1, _LARGEST_CHUNK))

    def account(self) -> str:
        """The failures, in words."""
        counts = ", ".join(f"{count} {word}" for word, count in self.failures.items())
        return f"{self.failures.total()} of {self.count} runs failed ({counts})."


def _sensitivity(
    model: ef.Model,
    *,
    of: Source,
    quantity: Quantity,
    options: dict[str, Any],
    over: xr.Dataset | None = None,
) -> xr.Dataset:
    """One chunk of runs. `status` is a variable, which tells the sweep that we report on it."""
    dim = ef.Result(model).name(_DIM)
    if of == "simulate":
        ds = ef.simulate(model, over=over, **options)
    elif callable(of):
        ds = ef.Analysis()(of)(model, over=over, **options)  # a bare function gains `over`
    else:
        ds = ef.analyse(of, model, over=over, **options)
    words = plotting.named(ds, "status").values.astype(str)
    ok = words == "ok"
    results = np.full(len(words), np.nan)
    reasons = [text.partition("The first: ")[2] for text in json.loads(ds.attrs["warnings"])]
    labels = {"long_name": _name(quantity)}
    if ok.any():
        ds = ds if ok.all() else ds.isel({dim: ok})
        if isinstance(quantity, str):
            variable = _variable(ds, quantity, dim)
            results[ok] = variable.broadcast_like(ds[dim]).values
            labels |= {k: variable.attrs[k] for k in ("long_name", "units") if k in variable.attrs}
        else:
            results[ok] = _applied(quantity, ds, dim, reasons)
    undefined = ok & ~np.isfinite(results)
    results[undefined] = np.nan
    status = np.where(undefined, "undefined", words)
    return xr.Dataset(
        {"result": (dim, results, labels), "status": (dim, status)},
        {dim: np.arange(len(words))},
        {"reason": next(filter(None, reasons))} if any(reasons) else {},
    )


def _name(quantity: Quantity) -> str:
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "")
    return name.replace("_", " ").strip() if name.isidentifier() else "the result"


def _variable(ds: xr.Dataset, name: str, dim: str) -> xr.DataArray:
    if name in ds.data_vars:
        variable = ds[name]
    else:  # one element of an array, such as humans_A
        arrays = [array for key, array in ds.data_vars.items() if name.startswith(f"{key}_")]
        along = {str(d) for array in arrays for d in array.dims if ds[d].dtype.kind in "fM"}
        parts = plotting.elements(arrays, [dim, *along])
        if name not in parts:
            raise ef.InputError.unknown("`quantity`", name, [*map(str, ds.data_vars), *parts])
        variable = parts[name]
    if extra := [own for own in variable.dims if own != dim]:
        raise ef.InputError(
            f"quantity={name!r} has a value for each {extra[0]}, and sensitivity needs one number. "
            f"Give a function, such as quantity=lambda ds: ds[{name!r}].max({extra[0]!r})."
        )
    if variable.dtype.kind not in "biuf":
        raise ef.InputError(
            f"quantity={name!r} is not a number. Give a function that makes one of it, such as "
            f"quantity=lambda ds: ds[{name!r}] == {variable.values.flat[0].item()!r}."
        )
    return variable


def _applied(
    function: Callable[[xr.Dataset], Any], ds: xr.Dataset, dim: str, reasons: list[str]
) -> np.ndarray:
    """A function of one run's result, for each run: all at once, if that gives the same."""
    size = ds.sizes[dim]
    errors = []
    found = plotting.named(ds, "found") if "found" in ds.variables else None
    padded = found is not None and found.ndim == 2 and found.dims[0] == dim
    real = found.values.astype(bool) if found is not None and padded else np.ones((size, 1), bool)

    def one(row: int) -> float:
        rows = {found.dims[1]: real[row]} if found is not None and padded else {}
        try:
            value = function(ds.isel({dim: row, **rows}))
        except (LookupError, ValueError, ArithmeticError, AttributeError, TypeError) as error:
            errors.append(f"`quantity` raised {type(error).__name__}: {error}")
            return np.nan
        array = np.asarray(value)
        if array.size > 1 or array.dtype.kind not in "biuf":
            got = f"{array.size} values" if array.size > 1 else type(value).__name__
            raise ef.InputError(
                f"`quantity` must return one number for the result of a run, but returned {got}. "
                "Reduce it, as in lambda ds: ds.I.max('time')."
            )
        return float(array.item()) if array.size else np.nan

    if (results := _all_at_once(function, ds, dim)) is not None:
        # Padding is what most often makes a function of the batch differ from one of a run.
        shapes = np.unique(real.sum(axis=1), return_index=True)[1]
        spread = np.linspace(0, size - 1, _CHECKED).astype(int)
        checked = sorted({*spread, *np.argsort(results)[spread], *shapes})
        expected = [one(row) for row in checked]
        if errors or not np.allclose(results[checked], expected, _BATCH_RTOL, 0, equal_nan=True):
            results = None
    if results is None:
        errors.clear()
        results = np.array([one(row) for row in range(size)])
    if len(errors) == size:
        raise ef.InputError(f"{errors[0]}. It is given the Dataset of one run.")
    reasons += errors[:1]
    return results


def _all_at_once(
    function: Callable[[xr.Dataset], Any], ds: xr.Dataset, dim: str
) -> np.ndarray | None:
    try:
        # A maximum or a mean over the runs themselves gives itself away when there are none.
        with filtering("error", RuntimeWarning):
            function(ds.isel({dim: slice(0)}))
        value = function(ds)
    except Exception:  # it was written for one run
        return None
    fits = isinstance(value, xr.DataArray) and dict(value.sizes) == {dim: ds.sizes[dim]}
    return value.values.astype(float) if fits and value.dtype.kind in "biuf" else None

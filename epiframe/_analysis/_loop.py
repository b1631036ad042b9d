"""`over=` for an analysis that takes one run at a time: loop, pad and stack."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from epiframe._errors import ComputeError, EpiframeError, InputError, recording, warn
from epiframe._model._batch import SWEEP_INSTEAD, Batch
from epiframe._model._model import Model
from epiframe._numerics._memory import require_memory
from epiframe._progress import counted
from epiframe._results._result import Result

_PADDING = {"b": False, "i": -1, "U": "", "S": "", "O": "", "M": np.datetime64("NaT", "s")}
_MOST_WARNINGS = 3


def loop(analysis: Callable[[Model], xr.Dataset], batch: Batch, rows: str | None) -> xr.Dataset:
    """Run `analysis` on each model of a batch, and join the results."""
    batch.y0  # noqa: B018  (A start that cannot be is refused before any run.)
    done: dict[int, xr.Dataset] = {}
    errors: dict[int, Exception] = {}
    with recording(quiet=True) as warnings:
        for row in counted(range(batch.size)):
            model = batch.run(row)
            try:
                done[row] = analysis(model)
            except (EpiframeError, ArithmeticError, np.linalg.LinAlgError) as error:
                errors[row] = error
                continue
            if len(done) == 1:
                for name in set(done[row].data_vars) & set(batch._over.coords):
                    raise InputError(f"`over` cannot vary {name!r}, which this analysis finds.")
                size = float(done[row].nbytes) * batch.size
                require_memory(2 * size, f"A result of {batch.size:,} runs", SWEEP_INSTEAD)
    # What no run can do is a mistake in the call, not a property of some parameter values.
    if not done and not any(isinstance(error, ComputeError) for error in errors.values()):
        raise errors[0]
    if warnings:
        rest = len(warnings) - _MOST_WARNINGS
        more = f" ({rest} more.)" if rest > 0 else ""
        warn(f"In some runs: {' '.join(warnings[:_MOST_WARNINGS])}{more}")
    result = Result(batch)
    if done:
        _stack(result, done, batch.size, rows and Result(batch.model).name(rows))
    status = [_word(errors[row]) if row in errors else "ok" for row in range(batch.size)]
    ds = result.finish(status, str(next(iter(errors.values()), "")))
    ds.attrs = next((run.attrs for run in done.values()), {}) | ds.attrs
    return ds


def _word(error: Exception) -> str:
    return "refused" if isinstance(error, InputError) else getattr(error, "status", "failed")


def _stack(result: Result, done: dict[int, xr.Dataset], count: int, rows: str | None) -> None:
    sizes: dict[Any, int] = {}
    variables: dict[Any, dict[int, xr.Variable]] = {}
    for row, ds in done.items():
        sizes |= {dim: max(size, sizes.get(dim, 0)) for dim, size in ds.sizes.items()}
        for name, variable in ds.variables.items():
            variables.setdefault(name, {})[row] = variable
    for name, parts in variables.items():
        longest = max(parts.values(), key=lambda part: part.size)
        if name in sizes:
            if all(np.array_equal(p.values, longest.values[: p.size]) for p in parts.values()):
                result._coords[name] = longest
                continue
            # Labels that differ from run to run become a variable along a numbered dim.
            name = f"{name}_values"
        dtype = np.result_type(*(part.dtype for part in parts.values()))
        dtype = np.dtype(np.int64) if dtype.kind == "u" else dtype
        shape = (count, *(sizes[dim] for dim in longest.dims))
        values = np.full(shape, _PADDING.get(dtype.kind, np.nan), dtype)
        for row, part in parts.items():
            part = part.transpose(*longest.dims)
            values[row, ...][tuple(map(slice, part.shape))] = part.values
        # A count has no value to spare for a run that failed.
        if dtype.kind == "i" and not longest.dims and len(parts) < count:
            values = np.where(np.isin(np.arange(count), list(parts)), values, np.nan)
        result._put(name, [str(dim) for dim in longest.dims], values, longest.attrs, False)
    ragged = [d for d, n in sizes.items() if any(ds.sizes.get(d) != n for ds in done.values())]
    if dim := rows if rows in sizes else next(iter(ragged), None):
        lengths = [done[row].sizes.get(dim, 0) if row in done else 0 for row in range(count)]
        found = np.arange(sizes[dim]) < np.array(lengths)[:, None]
        result.add("found", [dim], found, "a real row, not padding")

"""What a result keeps of its evidence, and that evidence again from a result."""

import json
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe.numerics import recording
from epiframe_inference._evidence._apply import is_plain, one_result, with_estimates
from epiframe_inference._evidence._data import Observations
from epiframe_inference._evidence._evidence import Evidence, Solving
from epiframe_inference._evidence._noise import SPREADS, Array
from epiframe_inference._evidence._series import Noises

CURVES = {
    "fitted": "fitted value",
    "fitted_lower": "lower limit of the fitted value",
    "fitted_upper": "upper limit of the fitted value",
    "predicted_lower": "lower prediction limit for an observation",
    "predicted_upper": "upper prediction limit for an observation",
}


def add_data(result: ef.Result, evidence: Evidence, curves: Any, add: Callable[..., Any]) -> str:
    """`add` the observed series and their `CURVES`, and return the dim of the columns."""
    seen, compared = evidence.seen, evidence.compared
    units = "" if seen.times.dtype.kind == "M" else "{time}"
    column = [result.axis("column", seen.columns, "column of the data")]
    dims = [*column, result.axis("time", seen.times, "time", units)]
    running = compared.running[:, None]
    # A flow has no count in a row at the start, and a running total none before its second value.
    void = (compared.since >= 0) & (seen.times == seen.start)
    known = ~np.isnan(seen.values)
    void |= running & (np.cumsum(known, axis=1) - known == 0)
    add("observed", dims, np.where(running, compared.values, seen.values), "observed value")
    if running.any():
        add("running_total", dims, np.where(running, seen.values, np.nan), "total as reported")
    for (name, long_name), values in zip(CURVES.items(), curves, strict=True):
        add(name, dims, np.where(void, np.nan, values), long_name)
    add("start", [], seen.start, "time of the initial state", units)
    add("quantity", column, seen.quantities, "what the column observes")
    add("source", column, list(map(str, seen.sources)), "column that it is an element of")
    labels = [
        f"increase of {x}" if own else x for x, own in zip(seen.labels, running.flat, strict=True)
    ]
    add("label", column, labels, "title of the column")
    return column[0]


def by_column(evidence: Evidence, spread: str, values: list[Any]) -> Array:
    """From a noise parameter for each series, those called `spread`, along the columns."""
    found = np.full((len(evidence.seen.columns), *np.shape(values[0])), np.nan)
    for series, value in zip(evidence.compared.series, values, strict=True):
        if series.noise.spread == spread:
            found[series.own] = value
    return found


def finish(result: ef.Result, evidence: Evidence) -> xr.Dataset:
    """The Dataset, with the start if the options gave that."""
    solving = evidence.solving
    given = solving.initial is not None or isinstance(solving.history, xr.Dataset)
    start = {name: np.asarray(x).tolist() for name, x in evidence.model.initial.items()}
    return result.finish().assign_attrs({"given_initial": json.dumps(start)} if given else {})


def restored(model: ef.Model, result: Any, history: Any) -> tuple[Evidence, xr.Dataset]:
    """The evidence of a fit or a posterior, or of its file; and that result."""
    ds = ef.load(result) if isinstance(result, str | os.PathLike) else result
    ds = one_result(ds, "result")
    options = json.loads(ds.attrs["options"])
    model = with_estimates(model, ds, same_start=True)
    initial = json.loads(ds.attrs.get("given_initial", "null")) or options["initial"]
    past = options.get("history") if history is None else history
    if history is None and past is not None and not is_plain(past):
        raise ef.InputError(
            "The result was made with a `history` that it cannot hold. Give that history again."
        )
    estimate = options["estimate"]
    if ds.attrs["analysis"] == "posterior":  # Only the range of its draws matters.
        estimate = {key: _range(plotting.named(ds, key)) for key in estimate}
    spreads = {option: _fixed(options[option]) for option in SPREADS}
    noises = Noises(options["noise"], options.get("cumulative"), spreads, priors=True)
    solver = options["solver"]
    with recording(quiet=True):  # The result has told of its data.
        solving = Solving(initial, past, solver if str(solver).islower() else None, options["rtol"])
        return Evidence(model, _observations(ds), estimate, noises, solving), ds


def _range(draws: xr.DataArray) -> str:
    return f"uniform({float(draws.min())}, {float(np.ptp(draws.values)) or 1e-9})"


def _fixed(given: Any) -> Any:
    """A noise's option without its priors."""
    if isinstance(given, Mapping):
        return {name: x for name, x in given.items() if isinstance(x, numbers.Real)} or None
    return given if isinstance(given, numbers.Real) else None


def _observations(ds: xr.Dataset) -> Observations:
    def own(name: str) -> np.ndarray:
        return plotting.named(ds, name).values

    observed = plotting.named(ds, "observed")
    columns, times = (ds[dim].values for dim in observed.dims)
    values = observed.values
    if "running_total" in ds.variables:
        totals = own("running_total")
        values = np.where(np.isnan(totals).all(axis=1, keepdims=True), values, totals)
    dated = times.dtype.kind == "M"
    times, start = (x.astype("M8[us]" if dated else float) for x in (times, own("start")))
    labels = [str(label).removeprefix("increase of ") for label in own("label")]
    sources = own("source") if "source" in ds.variables else columns
    return Observations(
        times,
        start.flat[0],
        columns.tolist(),
        values,
        labels,
        sources.tolist(),
        own("quantity").tolist(),
    )

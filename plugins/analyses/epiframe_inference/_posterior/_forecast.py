"""The analysis `forecast`."""

import json
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe.numerics import recording, whole_number
from epiframe_inference._evidence._apply import estimates
from epiframe_inference._evidence._evidence import FEATURES, Evidence
from epiframe_inference._evidence._names import Observable
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._record import restored
from epiframe_inference._evidence._series import Series
from epiframe_inference._posterior import _diagnostics, _predictive
from epiframe_inference._posterior._horizon import Horizon, read_horizon
from epiframe_inference._posterior._nuts import Settings
from epiframe_inference._posterior._plots import plot_forecast
from epiframe_inference._posterior._sampled import sampled, spreads_of, thinned

HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_MOST_DRAWS = 4000
_SAMPLES = 20_000
_SAME = 1e-5


@ef.Analysis(plot=plot_forecast, features=FEATURES)
def forecast(
    model: ef.Model,
    result: xr.Dataset | str | os.PathLike[str],
    time: Any = None,
    *,
    ahead: int | None = None,
    quantiles: Sequence[float] = HUB_QUANTILES,
    history: Any = None,
    seed: int = 0,
) -> xr.Dataset:
    """Quantiles of what will be observed, going on from a fit or a posterior on its clock.

    Args:
        model: The model that was fitted. What it does after the data may differ, for a scenario.
        result: That of `posterior` or of `fit`, or its file. For a fit, parameters are drawn from
            its likelihood within its bounds.
        time: The times or dates. A flow is counted since the time before.
        ahead: In place of `time`: so many more rows, at the data's usual interval.
        quantiles: The levels; by default the 23 that forecast hubs use.
        history: The fit's own again, if that held a function or a result.
        seed: Of the random numbers.

    Returns:
        Along `time` and `quantile`: each observed column, with its noise, and each state. A running
        total goes on from its last report. The data are in `observed`, along `data_time`.
    """
    seed = whole_number("`seed`", seed, 0)
    levels = _levels(quantiles)
    evidence, ds = restored(model, result, history)
    horizon = read_horizon(evidence.seen, time, ahead)
    _check_same_past(evidence, ds)
    values = _draws(evidence, ds, seed)
    size = model.system.states.size
    observed = (*range(size), *(quantity.place for quantity in evidence.quantities))
    plain = np.full((len(observed), len(horizon.clock)), -1)
    unknowns = values[:, : len(evidence.unknowns.names)]
    paths = evidence.paths(unknowns, horizon.clock, observed, plain, evidence.solving.rtol)
    solved = np.isfinite(paths[:, :size]).all(axis=(1, 2))
    if not solved.any():
        raise ef.ComputeError(
            "The model cannot be solved to the end of the forecast. End it sooner."
        )
    if not solved.all():
        ef.warn(f"{np.sum(~solved)} of {len(paths)} draws cannot be solved, and are left out.")
    paths = paths[solved]

    generator = np.random.default_rng(seed)
    columns = []
    for one, spreads in zip(
        evidence.compared.series, spreads_of(evidence, values[solved]), strict=True
    ):
        for k in range(one.own.start, one.own.stop):
            samples = _samples(evidence, horizon, one, k, paths[:, size + k], spreads, generator)
            columns.append(_predictive.quantiles(samples, levels, one.noise.counts).T)
    states = _predictive.quantiles(paths[:, :size, horizon.rows], levels).transpose(2, 0, 1)
    observe = json.loads(ds.attrs["options"])["observe"]
    return _dataset(evidence, observe, horizon.times, levels, states, columns)


def _levels(quantiles: Any) -> Array:
    try:
        levels = np.unique(np.asarray(quantiles, float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not (levels.size and levels[0] > 0 and levels[-1] < 1):
        raise ef.InputError(f"`quantiles` must lie between 0 and 1, but is {quantiles!r:.80}.")
    return levels


def _check_same_past(evidence: Evidence, ds: xr.Dataset) -> None:
    """Warn if this model does not give the fitted values."""
    name = "fitted" if ds.attrs["analysis"] == "fit" else "fitted_at_estimate"
    then = plotting.named(ds, name).values
    values = np.array([[estimates(ds)[name] for name in evidence.unknowns.names]])
    observed = tuple(quantity.place for quantity in evidence.quantities)
    clock, since = evidence.seen.clock, evidence.compared.since
    (now,) = evidence.paths(values, clock, observed, since, evidence.solving.rtol)
    slack = _SAME + 1e3 * evidence.problem.rtol
    if (np.abs(now - then) > slack * np.nanmax(np.abs(then), axis=1, keepdims=True)).any():
        ef.warn(
            "This model does not give the values that were fitted to the data, so the estimates "
            "are not its own. A scenario may differ only after the data."
        )


def _draws(evidence: Evidence, ds: xr.Dataset, seed: int) -> Array:
    """Rows of values of all the unknowns, those of the noise last."""
    for warning in json.loads(ds.attrs.get("warnings", "[]")):
        ef.warn(f"The {ds.attrs['analysis']} that this forecast rests on warned: {warning}")
    if ds.attrs["analysis"] == "fit":
        return _drawn_anew(evidence, ds, seed)
    dims = plotting.named(ds, "diverging").dims
    count = plotting.named(ds, "diverging").size
    parts = [plotting.named(ds, key) for key in evidence.unknowns.keys]
    for one in (one for one in evidence.compared.series if one.estimates_spread):
        spread = plotting.named(ds, one.noise.spread or "")
        parts.append(spread.isel({dim: one.own.start for dim in spread.dims if dim not in dims}))
    values = np.hstack([part.transpose(*dims, ...).values.reshape(count, -1) for part in parts])
    return values[thinned(count, _MOST_DRAWS)]


def _drawn_anew(evidence: Evidence, fit: xr.Dataset, seed: int) -> Array:
    """Round an estimate, the normal approximation would make a forecast too sure of itself."""
    unknowns = evidence.unknowns
    searches = plotting.named(fit, "search_estimate").values
    starts = np.vstack([list(estimates(fit).values()), searches[np.isfinite(searches).all(axis=1)]])
    optima = [evidence.likelihood(unknowns.box.place(values)) for values in starts]
    if not np.isfinite(optima[0].cost):
        raise ef.ComputeError("This model cannot be solved at the fit's estimates.")
    found = sampled(evidence, optima, Settings(4, 1000, 300, seed, 0.95))
    draws = np.moveaxis(found.values[..., : len(unknowns.names)], -1, 0)
    r_hats, sizes = (
        np.array(list(map(f, draws))) for f in (_diagnostics.r_hat, _diagnostics.effective_size)
    )
    with recording(quiet=True) as warnings:
        _diagnostics.check(unknowns.names, r_hats, sizes, found.draws, found.modes)
    for warning in warnings:
        ef.warn(
            f"In drawing from the fit's likelihood: {warning} Those are options of `posterior`."
        )
    return found.values.reshape(-1, found.values.shape[-1])


def _samples(
    evidence: Evidence,
    horizon: Horizon,
    series: Series,
    column: int,
    paths: Array,
    spreads: Array,
    generator: np.random.Generator,
) -> Array:
    """Of one column at the horizon's times, from its quantity along the clock in each draw."""
    clock, rows, since = horizon.clock, horizon.rows, horizon.since

    def noisy(means: Array, spans: Any) -> Array:
        return _predictive.observations(series.noise, means, spreads, spans, generator, _SAMPLES)

    def growth(rows: np.ndarray, since: np.ndarray) -> Array:
        means = np.where(rows > since, paths[:, rows] - paths[:, since], np.nan)
        return noisy(means, np.where(rows > since, (clock[rows] - clock[since]) / horizon.step, 1))

    if not evidence.compared.running[column]:
        return (
            growth(rows, since)
            if evidence.quantities[column].incident
            else noisy(paths[:, rows], 1)
        )
    totals = evidence.seen.values[column]
    times, totals = (x[~np.isnan(totals)] for x in (evidence.seen.times, totals))
    reported = dict(zip(times.tolist(), totals, strict=True))
    known = np.array([reported.get(time, np.nan) for time in horizon.times.tolist()])
    if not (later := horizon.times > times[-1]).any():
        return known[None]
    if len(totals) > 1 and totals[-1] < totals[-2] and series.noise.counts:
        ef.warn(
            f"The forecast of {evidence.seen.columns[column]!r} goes on from its last report, "
            f"{totals[-1]:g}, which is less than the one before. If that is a slip, correct it."
        )
    chain = np.append(np.searchsorted(clock, times[-1]), rows[later])
    future = totals[-1] + growth(chain[1:], chain[:-1]).cumsum(axis=1)
    return np.hstack([np.tile(known[~later], (len(future), 1)), future])


def _dataset(
    evidence: Evidence,
    observe: dict[str, str],
    times: np.ndarray,
    levels: Array,
    states: Array,
    columns: list[Array],
) -> xr.Dataset:
    """Each column of the data is a variable, in the shape of what it observes."""
    model, seen = evidence.model, evidence.seen
    result = ef.Result(model)
    names: dict[str, str] = {}
    for source in observe:
        name = re.sub(r"^(?=\W)|/", "_", source)
        while name in (*model.states, *model.coords, *names.values()):
            name += "_"
        names[source] = name

    def own(name: str) -> str:
        return own(name + "_") if name in names.values() else name

    units = "" if times.dtype.kind == "M" else "{time}"
    dims = [
        result.axis(own("time"), times, "time", units),
        result.axis(own("quantile"), levels, "quantile"),
    ]
    result.add_states(dims, states)
    variables = {}
    elements = np.zeros(len(columns), int)
    for source, quantity in observe.items():
        whole = Observable.named(model.system, quantity)
        values = np.full((len(times), len(levels), whole.names.size), np.nan)
        for k in np.flatnonzero(np.array(seen.sources) == source):
            elements[k] = np.argmax(whole.names.ravel() == seen.quantities[k])
            values[..., elements[k]] = columns[k]
            labels = [
                str(model.coords[d][i])
                for d, i in zip(
                    whole.dims, np.unravel_index(elements[k], whole.names.shape), strict=True
                )
            ]
            title = seen.labels[k].replace("".join(f", {label}" for label in labels), "")
        values = values.reshape(*values.shape[:2], *whole.names.shape)
        variables[names[source]] = [*dims, *whole.dims], values, {"long_name": title}
    data = [
        result.axis(own("column"), seen.columns, "column of the data"),
        result.axis(own("data_time"), seen.times, "time", units),
    ]
    beside = [
        result.add(own("observed"), data, seen.values, "observed value"),
        result.add(own("source"), data[:1], [names[x] for x in seen.sources], "its variable"),
        result.add(own("element"), data[:1], elements, "its place among that variable's elements"),
    ]
    return result.finish().set_coords(beside).assign(variables)

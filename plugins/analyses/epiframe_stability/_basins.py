"""The analysis `basins`: the equilibrium at which each start ends up."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe_stability import _plots
from epiframe_stability._equilibria import Table, add_table, find
from epiframe_stability._invariants import counters
from epiframe_stability._limits import limits_within
from epiframe_stability._newton import whole_region

# The first horizon in e-folds of the slowest mode; each further round is three times as long.
_E_FOLDS = 20
_ROUNDS = 5
# A path has arrived once it stays this close, as a share of the states' size and of the distance
# to the next equilibrium.
_ARRIVED = 1e-5
_ARRIVED_BESIDE = 1e-2
_RTOL = 1e-8
_LOOKS = np.append(0, np.linspace(0.5, 1, 12) ** 0.9)
# A rate of approach below this share of the fastest mode is none.
_NEUTRAL = 1e-9


@ef.Analysis(plot=_plots.basins, plot_over=_plots.basins, features=("lags", "chains"))
def basins(
    model: ef.Model,
    *,
    within: Mapping[str, Any] | None = None,
    horizon: float | None = None,
    history: Any = None,
    over: Any = None,
) -> xr.Dataset:
    """Follow each start until it settles, and say at which equilibrium.

    Args:
        model: A model with constant parameters.
        within: Where to look for equilibria, as in `equilibria`.
        horizon: The longest time to follow a path. By default it comes from the eigenvalues.
        history: The past of a delay model, as in `simulate`. By default each start, held constant.
        over: The starts, as `initial_<state>` keys; parameters may vary too.

    Returns:
        `attractor`, an index along `equilibrium`, or -1 for a path that settles at none; and the
        equilibria, for each start if parameters or conserved totals may differ between starts.
    """
    system = model.system
    if horizon is not None and not (
        isinstance(horizon, int | float | np.integer) and 0 < horizon < np.inf
    ):
        raise ef.InputError(f"`horizon` must be a positive number, but is {horizon!r}.")
    past = None if history is None else ef.History.before(model, history)
    model = past.model if past else model
    batch = ef.Batch(model, over)
    bounds = tuple(limits_within(system.states, within))
    steady = system.at_rest
    region = whole_region(steady, batch.theta, batch.y0)
    shared = (batch.theta == model.theta).all() and not (
        region.part.replaced & ~counters(steady)
    ).any()
    # A total that a counter takes up still says how many there are at the start.
    shared &= (np.count_nonzero(region.part.weights, axis=2) <= 1).all()
    if shared:
        table = find(steady, model.theta[None], np.array([model.start()]), bounds)
    else:
        table = find(steady, batch.theta, batch.y0, bounds)
    rows = np.arange(batch.size) * (not shared)
    attractor, status, reason = _follow(batch, past, region.scale, table, rows, horizon)

    result = ef.Result(batch)
    result.add("attractor", [], attractor, "equilibrium that the start ends at")
    equilibria = ef.Result(model) if shared else result
    add_table(equilibria, system, table.take(0) if shared else table, not shared)
    ds = result.finish(status, reason)
    return ds.merge(equilibria.finish()) if shared else ds


def _follow(
    batch: ef.Batch,
    past: ef.History | None,
    scale: np.ndarray,
    table: Table,
    rows: np.ndarray,
    horizon: float | None,
) -> tuple[np.ndarray, np.ndarray, str]:
    attractor = np.full(batch.size, -1)
    status = np.full(batch.size, "ok", "U16")
    reason = ""
    if not table.found.any():
        return attractor, status, reason
    speeds = np.abs(np.nan_to_num(table.eigenvalues.real))
    usable = speeds > _NEUTRAL * np.abs(np.nan_to_num(table.eigenvalues)).max(initial=0)
    stable = usable & table.stable[..., None]
    # Without a rate of approach, any eigenvalue at least gives a time scale.
    speeds = speeds[stable] if stable.any() else np.abs(np.nan_to_num(table.eigenvalues))
    first = _E_FOLDS / (np.median(speeds[speeds > 0]) if speeds.any() else 1.0)
    slowest = _E_FOLDS / speeds.min() if stable.any() else first
    ends = np.geomspace(first, 30 * slowest, _ROUNDS) if horizon is None else [horizon]

    start = past.start if past else 0.0
    problem = batch.problem([start, start + 1], rtol=_RTOL, history=past)
    read = ~counters(problem.system.at_rest)
    table = table._replace(y=table.y[..., read])
    scale = scale[:, read]
    open_ = np.arange(batch.size)
    for end in ends:
        paths = batch.solve(
            replace(problem.take(open_), times=start + end * _LOOKS, max_step=np.inf)
        )
        path = paths.y[..., read]
        here = table.take(rows[open_])
        size = np.abs(here.y) + scale[open_, None]
        away = np.stack([_distance(y[:, None], here.y, size) for y in path.swapaxes(0, 1)[1:]])
        gaps = _distance(here.y[:, None], here.y[:, :, None], size[:, :, None])
        reach = np.minimum(_ARRIVED, _ARRIVED_BESIDE * np.where(gaps > 0, gaps, np.inf).min(axis=2))
        # A path may linger by an unstable equilibrium, so that counts only at the very end.
        last = end == ends[-1]
        arrived = (away[-4:].max(axis=0) < reach) & (here.stable | last)
        if last:
            # A continuum has no one point to measure from, so a path that stops elsewhere is on it.
            tail = path[:, -4:]
            moved = _distance(tail, tail[:, -1:], np.abs(tail) + scale[open_, None]).max(axis=1)
            to_continuum = np.where(here.kind == "continuum", away[-1], np.inf)
            stopped = (
                (moved < _ARRIVED) & ~arrived.any(axis=1) & (to_continuum.min(axis=1) < np.inf)
            )
            arrived[stopped, to_continuum.argmin(axis=1)[stopped]] = True
        attractor[open_] = np.where(arrived.any(axis=1), arrived.argmax(axis=1), -1)
        failed = ~np.isin(paths.status, ["ok", "blow_up"])
        status[open_[failed]] = paths.status[failed]
        reason = reason or paths.reason
        nearing = (away[6:].max(axis=0) < 0.9 * away[:6].max(axis=0)).any(axis=1)
        going = (attractor[open_] < 0) & (paths.status == "ok")
        open_ = open_[going]
        nearing = nearing[going]
        if not len(open_):
            break
    if nearing.any():
        ef.warn(
            f"{nearing.sum()} paths were still nearing an equilibrium at t = {end:.3g}, and count "
            "as -1. Give a longer horizon=."
        )
    return attractor, status, reason if (status != "ok").any() else ""


def _distance(a: np.ndarray, b: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs((a - b) / size).max(axis=-1), nan=np.inf)

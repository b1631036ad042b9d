"""The analysis `threshold`: where R0 = 1, and which way the endemic branch leaves there.

The direction comes from the centre-manifold coefficients of Castillo-Chavez and Song:
a = v·D²f(w, w) and b = v·(dJ/dp)·w, with w and v the right and left null vectors of J.

Castillo-Chavez and Song, Math. Biosci. Eng. 1 (2004).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import Steady, read_bounds
from epiframe_stability._branch import along_branch, moved_start, perron, solve_scaled
from epiframe_stability._invariants import counters, residual
from epiframe_stability._invasion import (
    invade,
    read_at,
    refuse_alone,
    warn_of_doubts,
)
from epiframe_stability._periodic import Periodic, is_periodic
from epiframe_stability._rest import check_rest

# R0 is sampled at this many even and as many geometric steps, to bracket each crossing.
_SAMPLES = 32
# What counts as R0 = 1, and as a = 0 beside the terms that make it up.
_CROSSING = 1e-8
_DEGENERATE = 1e-9
# A net flow that is this share of the gross one is more than the error in the threshold.
_DRAINS = 1e-6
# R0 is brought this near to 1, if it can be.
_SOLVED = 1e-15
# Geometric steps from 0 begin at this share of the upper bound.
_LOWEST = 1e-9


@ef.Analysis(features=("lags", "chains", "varying", "events"))
def threshold(
    model: ef.Model,
    param: str,
    bounds: tuple[float, float],
    *,
    at: Any = None,
    period: float | str | None = None,
    over: Any = None,
) -> xr.Dataset:
    """Find the value of a parameter at which R0 = 1, and the direction of the bifurcation there.

    Args:
        model: A model with infected states, whose rates are constant or repeat.
        param: A scalar parameter, or one element of an array.
        bounds: The range to search. Of several thresholds, the one nearest the model's is used.
        at: The disease-free state to use, as in `r0`.
        period: As in `r0`. It may be `param` itself.
        over: Other parameters or starting values to vary.

    Returns:
        `value`, `coefficient_a`, `coefficient_b`, `direction` and the disease-free state there.
        With a `period`: `value`, and the disease-free cycle along `phase`.
    """
    chosen = read_at(model, "threshold", at)
    batch = ef.Batch(model, over)
    system = model.system
    periodic = (
        Periodic(model, period, chosen, "threshold")
        if is_periodic(model, period, "threshold")
        else None
    )
    of_runs = periodic.invade if periodic else lambda theta, y0: invade(model, theta, y0, chosen)
    theta, y0, status, reason = _search(batch, param, bounds, of_runs)
    ok = status == "ok"
    place = system.params.index(param)
    result = ef.Result(batch)
    field = system.params[param]
    value = np.where(ok, theta[:, place], np.nan)
    result.add("value", [], value, f"{field.long_name} at which R0 = 1", field.units)
    if periodic:
        periodic.add_cycle(result, periodic.invade(theta, y0)._replace(status=status), theta)
        return result.finish(status, reason)

    invasion = invade(model, theta, y0, chosen)
    warn_of_doubts(invasion)
    # If K·r = r then (F - V)·V⁻¹r = 0, and a left vector of K is one of F - V too.
    scale = invasion.free.region.scale
    units = scale[:, system.infected]
    left, right, simple = perron(invasion.matrix, units)
    scaled = invasion.transitions * units[:, None] / units[..., None]
    right = units * (np.linalg.pinv(scaled) @ (right / units)[..., None])[..., 0]
    toward = np.tile(np.arange(theta.shape[1]) == place, (batch.size, 1)).astype(float)
    a, terms, b, drains = along_branch(
        _coefficients, model, theta, y0, invasion.free, left, right, toward
    )
    if (ok & invasion.drifting).any():
        ef.warn("The population never comes to rest, so a and b are not defined.")
    elif (ok & ~(simple & np.isfinite(a))).any():
        ef.warn("At the threshold, 0 is a repeated eigenvalue, so a and b are not defined.")
    a = np.where(drains | (np.abs(a) <= _DEGENERATE * terms), 0, a)
    a, b = np.where(ok & simple & ~invasion.drifting, [a, b], np.nan)
    direction = np.select([~ok, a > 0, a < 0], ["", "backward", "forward"], "degenerate")

    result.add("coefficient_a", [], a, "centre-manifold coefficient a")
    result.add("coefficient_b", [], b, "centre-manifold coefficient b")
    result.add("direction", [], direction, "direction of the bifurcation")
    free = np.where(ok[:, None], invasion.free.y, np.nan)
    if counters(system.at_rest).any():
        free = check_rest(system.at_rest, free, theta, scale).y
    result.add_states([], free, long_name="{}, disease-free")
    return result.finish(status, reason)


def _search(
    batch: ef.Batch, param: str, bounds: Any, of_runs: Callable[[np.ndarray, np.ndarray], Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """Each run's parameters and start at its threshold, its status, and the first failure."""
    from scipy.optimize.elementwise import find_root

    model = batch.model
    place, grid = _read_search(batch, param, bounds)
    runs = np.arange(batch.size)

    def setting(values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = batch.theta[rows]
        theta[:, place] = values
        return theta, moved_start(model, batch.theta[rows], batch.y0[rows], theta)

    def excess(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return of_runs(*setting(values, rows.astype(int))).number - 1

    sampled = of_runs(*setting(np.tile(grid, len(runs)), runs.repeat(len(grid))))
    numbers = sampled.number.reshape(len(runs), -1)
    sides = np.sign(numbers - 1)
    crossing = (sides[:, :-1] * sides[:, 1:] <= 0) & (sides[:, :-1] != sides[:, 1:])
    crossing[:, 1:] &= sides[:, 1:-1] != 0
    distance = np.abs((grid[:-1] + grid[1:]) / 2 - batch.theta[:, place, None])
    cell = np.where(crossing, distance, np.inf).argmin(axis=1)
    if (crossing.sum(axis=1) > 1).any():
        near = ", ".join(f"{x:.3g}" for x in grid[:-1][crossing[crossing.sum(axis=1).argmax()]])
        ef.warn(
            f"R0 crosses 1 more than once, near {param} = {near}. The crossing nearest the "
            "model's value is reported; narrow `bounds` for another."
        )
    found = find_root(
        excess, (grid[cell], grid[cell + 1]), args=(runs,), tolerances={"fatol": _SOLVED}
    )
    ok = crossing.any(axis=1) & (np.abs(found.f_x) < _CROSSING)
    undefined = np.isnan(numbers).all(axis=1)
    status = np.where(ok, "ok", np.where(undefined, sampled.status[:: len(grid)], "no_threshold"))
    failed = (sampled.status.reshape(len(runs), -1) == "failed").any(axis=1)
    status[~ok & (failed | (crossing.any(axis=1) & np.isnan(found.f_x)))] = "failed"
    seen = numbers[np.argmax(status == "no_threshold")]
    none = (
        f"There is no threshold for {param} within bounds={tuple(bounds)}: R0 ranges from "
        f"{np.fmin.reduce(seen):.4g} to {np.fmax.reduce(seen):.4g} there, and does not pass "
        "through 1. Widen the bounds, or choose another parameter."
    )
    reason = refuse_alone(batch, sampled, status, no_threshold=none)

    return *setting(np.where(ok, found.x, grid[0]), runs), status, reason


def _read_search(batch: ef.Batch, param: str, bounds: Any) -> tuple[int, np.ndarray]:
    """The parameter's place in the vector, and the values at which to sample R0."""
    params = batch.model.system.params
    if (place := params.index(param)).ndim:
        example = params.names[place.flat[0]]
        raise ef.InputError(
            f"The parameter {param!r} is an array: name one element, as {example!r}."
        )
    batch.model.system.locate(param, "param")
    if np.ptp(batch.theta[:, place]):
        raise ef.InputError(f"{param!r} is the parameter to search, so `over` cannot vary it too.")
    low, high = read_bounds("`bounds`", bounds)
    params.check(param, [low, high], (2,))
    if batch.model.system.events:  # Refuse a range in which a period is not positive.
        ef.Batch(batch.model, {param: [low, high]}).theta  # noqa: B018
    even = np.linspace(low, high, _SAMPLES + 1)
    steps: Any = (
        np.geomspace(max(low, _LOWEST * high), high, _SAMPLES + 1)[1:-1] if low >= 0 else []
    )
    return int(place), np.unique(np.append(even, steps))


def _coefficients(
    steady: Steady,
    state: Any,
    theta: Any,
    part: Any,
    scale: Any,
    left: Any,
    right: Any,
    toward: Any,
) -> tuple[Any, Any, Any, Any]:
    """a, the size of its terms, b, and whether infection drains a total that is never refilled."""
    y = state(theta)
    infected = np.flatnonzero(steady.system.infected)
    # The uninfected part of w is their response to the infected part, which the slice holds fixed.
    jacobian = jax.jacfwd(lambda y: residual(steady, y, theta, part))(y)
    w = solve_scaled(jacobian, scale, jnp.zeros_like(y).at[infected].set(right / right.sum()))
    v = jnp.zeros_like(y).at[infected].set(left)
    # What delays hold in transit belongs to the product of the two vectors.
    _, past, source = steady.linear(y, theta)
    v /= v @ (w + past @ (steady.holding(theta) * (source @ w)))

    def slope(y: jax.Array, theta: jax.Array) -> Any:
        return jax.jvp(lambda y: steady.rates(y, theta), (y,), (w,))[1]

    terms = v[:, None] * jax.jacfwd(slope)(y, theta) * w
    b = jax.jvp(lambda theta: v @ slope(state(theta), theta), (theta,), (toward,))[1]
    # No endemic state lies along w unless it is a null vector of all the rates, also of those that
    # the disease-free totals stand in for.
    changes = jax.jacfwd(steady.rates)(y, theta) * w
    drained = abs(changes.sum(axis=1)) > _DRAINS * abs(changes).sum(axis=1)
    drains = jnp.any(drained & part.replaced & ~steady.system.infected & ~counters(steady))
    return terms.sum(), jnp.abs(terms).sum(), b, drains

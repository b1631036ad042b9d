"""The analysis `r0`."""

from typing import Any

import jax
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import Steady, require_memory
from epiframe_stability import _plots
from epiframe_stability._branch import along_branch, moved_start, perron, solve_scaled
from epiframe_stability._effective import effective
from epiframe_stability._invariants import counters
from epiframe_stability._invasion import (
    NOT_AT_REST,
    invade,
    read_at,
    refuse_alone,
    returned_start,
    warn_of_doubts,
    warn_of_returns,
)
from epiframe_stability._large._choice import sparse_first
from epiframe_stability._large._tables import MOST_INFECTED, Numbers, numbers
from epiframe_stability._next_generation import next_generation, split
from epiframe_stability._periodic import Periodic, is_periodic
from epiframe_stability._r0_checks import check_growth, compare_with_start
from epiframe_stability._rest import check_rest

# The relative step of a central difference, which leaves about nine digits.
_STEP = 1e-5
# A model of more states takes the sparse methods.
_MOST_DENSE = 64


@ef.Analysis(
    plot=_plots.r0, plot_over=_plots.r0_over, features=("lags", "chains", "varying", "events")
)
def r0(
    model: ef.Model, *, at: Any = None, period: float | str | None = None, over: Any = None
) -> xr.Dataset:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    Args:
        model: A model with infected states, whose rates are constant or repeat.
        at: The disease-free state to use, as a mapping or a row of `equilibria`. Or a simulation,
            for the effective `reproduction_number` along its `time`.
        period: That of rates and events that repeat: a number or a parameter's name. By default
            it is the events' `every`.
        over: Parameters or starting values to vary.

    Returns:
        `reproduction_number`, `next_generation` (new cases in `infected` from one case in
        `infected_from`), the disease-free state, `elasticity` along `parameter`, and
        `initial_reproduction_number`, that at the start with its infected put back. With a
        `period` there is no matrix, and the disease-free cycle lies along `phase`. Nor is there
        one for more than 2,000 infected states.
    """
    if isinstance(at, xr.Dataset) and "time" in at.dims:
        return effective(model, at, over)
    chosen = read_at(model, "r0", at)
    batch = ef.Batch(model, over)
    if is_periodic(model, period, "r0"):
        return Periodic(model, period, chosen, "r0").result(batch)
    return _constant(batch, chosen)


def _constant(batch: ef.Batch, chosen: np.ndarray | None) -> xr.Dataset:
    system = batch.model.system
    found = sparse_first(system, _MOST_DENSE, lambda: _sparse(batch, chosen)) or _dense(
        batch, chosen
    )
    reason = refuse_alone(batch, found, found.status)
    if chosen is None:
        compare_with_start(batch, found.number, found.initial)
    positive = found.number > 0
    if (positive & ~found.simple).any():
        ef.warn("R0 is a repeated eigenvalue, and so has no derivative: its elasticities are NaN.")
    number = np.where(positive & found.simple, found.number, np.nan)[:, None]
    elasticity = np.where(batch.theta == 0, 0, found.slopes) * batch.theta / number
    elasticity[:, system.derived] = np.nan

    result = ef.Result(batch)
    names = np.array(system.states.names)[system.infected]
    result.add("reproduction_number", [], found.number, "basic reproduction number")
    result.add("initial_reproduction_number", [], found.initial, "reproduction number at the start")
    if found.matrix.size:
        dims = [
            result.axis("infected", names, "state of the new cases"),
            result.axis("infected_from", names, "state of the first case"),
        ]
        result.add("next_generation", dims, found.matrix, "next-generation matrix")
    result.add_states([], found.free, long_name="{}, disease-free")
    parameter = result.axis("parameter", np.array(system.params.names, str), "parameter")
    result.add("elasticity", [parameter], elasticity, "elasticity of R0")
    return result.finish(found.status, reason)


def _sparse(batch: ef.Batch, chosen: np.ndarray | None) -> Numbers:
    infected = min(int(batch.model.system.infected.sum()), MOST_INFECTED)
    require_memory(24.0 * batch.size * infected**2, f"R0 of {batch.size:,} runs", "Use ef.sweep.")
    found = numbers(batch, chosen)
    if not found.at_rest.all():
        ef.warn(NOT_AT_REST)
    warn_of_returns(found.doubt[found.status == "ok"])
    if (found.simple[:, None] & ~np.isfinite(found.slopes) & (batch.theta != 0)).any():
        ef.warn("R0 has no derivative in some parameter, so some elasticities are NaN.")
    return found


def _dense(batch: ef.Batch, chosen: np.ndarray | None) -> Numbers:
    model = batch.model
    system = model.system
    needed = 8.0 * batch.size * (12 * system.states.size**2 + 4 * system.params.size)
    require_memory(needed, f"R0 of {batch.size:,} runs", "Use ef.sweep.")
    invasion = invade(model, batch.theta, batch.y0, chosen)
    if not batch.sizes and invasion.status[0] != "ok":
        refuse_alone(batch, invasion, invasion.status)
    warn_of_doubts(invasion)
    steady = system.at_rest
    scale = invasion.free.region.scale
    start = returned_start(steady, batch.theta, batch.y0)
    initial = next_generation(steady, start, batch.theta, scale).number
    check_growth(batch, invasion)

    left, right, simple = perron(invasion.matrix, scale[:, system.infected])
    slopes = along_branch(_slopes, model, batch.theta, batch.y0, invasion.free, left, right)
    inexact = invasion.drifting | ~np.isfinite(slopes).all(axis=1)
    for run in np.flatnonzero((invasion.number > 0) & simple & inexact):
        slopes[run] = _differences(batch, int(run), chosen)
    free = invasion.free.y
    if counters(steady).any():
        free = check_rest(steady, free, batch.theta, scale).y
    rest = invasion.status, invasion.undeclared, invasion.free.doubt, ~invasion.drifting
    return Numbers(invasion.number, initial, free, slopes, simple, *rest, invasion.matrix)


def _differences(batch: ef.Batch, run: int, at: np.ndarray | None) -> np.ndarray:
    """The slopes of one run's R0 by central differences.

    A parameter in which R0 has none, as q in `I**q` at q = 1, spoils every exact one.
    """
    theta = batch.theta[run]
    steps = _STEP * np.abs(batch.theta[run])
    thetas = np.concatenate([theta + np.diag(steps), theta - np.diag(steps)])
    y0 = moved_start(batch.model, theta, batch.y0[run], thetas)
    above, below = np.split(invade(batch.model, thetas, y0, at).number, 2)
    slopes = (above - below) / (2 * np.where(steps > 0, steps, 1))
    if names := np.array(batch.model.system.params.names)[np.isnan(slopes)].tolist():
        ef.warn(f"R0 has no derivative in {', '.join(names)}, so that elasticity is NaN.")
    return slopes


def _slopes(
    steady: Steady, state: Any, theta: Any, _: Any, scale: Any, left: Any, right: Any
) -> jax.Array:
    """The gradient of a simple eigenvalue: that of the matrix, between its two vectors."""

    def number(theta: Any) -> Any:
        new, transitions = split(steady, state(theta), theta, scale)
        return (
            left
            @ new
            @ solve_scaled(transitions, scale[steady.system.infected], right)
            / (left @ right)
        )

    # Reverse mode costs one pass for any number of parameters, but turns 0·inf into NaN.
    return (jax.jacfwd if len(theta) <= 64 else jax.grad)(number)(theta)

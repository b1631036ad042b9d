"""The analysis `cycles`: a branch of periodic orbits in one parameter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import whole_number
from epiframe.plotting import named

from . import _mesh, _plots
from ._arclength import Branch, follow, is_feasible, shown, trace
from ._inputs import Start, read_ranges, read_start
from ._loci import hopf_point
from ._orbit_start import always_positive, doubled, nearest_orbit, next_cycle, stages_along
from ._orbits import AT_HOPF, SMALL_ORBIT, Orbits
from ._problem import Frame, Lost, Point
from ._setup import START_REACH, Guess, Setup, small_algebra
from ._table import MOST_PANELS, Table, leading_quantities

DOUBLED = "joins the cycle of half the period"

# Where a saddle-node ends a branch, the parameter is within 1e-6 of it at this many first periods.
_PERIOD_GROWTH = 1000.0
# Chains forget their start in a few mean lags, which are seldom more than a period.
_WARM_UP_PERIODS = 20
# An orbit rebuilt from a period-doubling row has a multiplier this near to -1.
_FLIPS = 1e-4
_WANTED = (
    "a Hopf row of a diagram, as in ds.isel(point=k), a row of `cycles`, or a simulation that "
    "has settled on a cycle"
)
# A cycle has left a bound if it is this far past it, in scaled states.
_OUTSIDE = 1e-8


@ef.Analysis(plot=_plots.envelopes, rows="point", features=["chains"])
@small_algebra()
def cycles(
    model: ef.Model,
    start: xr.Dataset,
    param: str,
    bounds: tuple[float, float],
    *,
    max_period: float | None = None,
    phases: int = 201,
    max_points: int = 2000,
) -> xr.Dataset:
    """The branch of periodic orbits through `start`, with their stability and bifurcations.

    Args:
        model: A model with constant parameters. Its delays must be chains.
        start: A Hopf row of `continuation` or `bifurcation_curve`; a simulation that has settled
            on a cycle; or a row of `cycles`. From a period doubling it follows the doubled cycle.
        param: The parameter, or one element of an array.
        bounds: Its range, as (lower, upper).
        max_period: The period at which to call it unbounded; by default 1,000 times the first.
        phases: At how many evenly spaced phases, from 0 to 1, to report each orbit.
        max_points: The most steps in one direction.

    Returns:
        Along `point`: the parameter, `period`, `stable`, `bifurcation`, `<name>_min` and
        `<name>_max` for each state and output, `converged` and `end_reason`; `multiplier_real` and
        `multiplier_imag` also along `mode`; the states and outputs also along `phase`.
    """
    model.system.params.index(param)
    ranges = read_ranges(model, {param: bounds}, "bounds")
    phases = whole_number("`phases`", phases, 2)
    max_points = whole_number("`max_points`", max_points, 1)
    if max_period is not None and not (
        isinstance(max_period, int | float | np.integer) and max_period > 0
    ):
        raise ef.InputError(f"`max_period` must be a positive number, but is {max_period!r:.80}.")
    begun = read_start(model, start, [param], ranges, _WANTED)

    if begun.kind == "simulation" or ("phase" in begun.ds.dims and begun.kind != "hopf"):
        setup, problem, first = _from_path(begun, param, ranges)
    elif begun.kind in ("hopf", "bautin"):
        setup, problem, first = _from_hopf(begun, param, ranges)
    else:
        found = f"a {begun.kind} point" if begun.kind else "an ordinary point"
        raise ef.InputError(f"`start` must be {_WANTED}, but is {found}.")
    problem.max_period = max_period or _PERIOD_GROWTH * np.exp(first.u[-2])
    if first.label:
        arcs, reason = follow(problem, first, max_points, SMALL_ORBIT)
        origin = AT_HOPF if first.label == "hopf" else DOUBLED
        branch = Branch(shown(problem, arcs) if arcs else [first], arcs, (origin, reason))
    else:
        branch = trace(problem, first, max_points)
    return _dataset(Table(setup, [branch], begun.inherited), problem, phases)


def _from_hopf(start: Start, param: str, ranges: np.ndarray) -> tuple[Setup, Orbits, Point]:
    if "phase" in start.ds.dims:
        states = start.states(*named(start.ds, "phase").dims)[0]
        frequency = 2 * np.pi / start.number("period")
    else:
        states = start.states()
        frequency = start.number("frequency")
    setup, (x,) = Setup.from_start(start, states[None], [param], ranges)
    field = setup.field
    region = setup.region

    def nearby(guess: Guess) -> Guess:
        found = hopf_point(field, region, *guess)
        scale = np.r_[np.maximum(np.abs(guess[0][:-1]), 1.0), np.ptp(ranges)]
        if Frame(scale).norm(found[0] - guess[0]) > START_REACH:
            raise Lost
        return found

    try:
        x, frequency = setup.carry(start, (x, frequency), nearby)
        problem = Orbits(field, region, always_positive(field, region, x[None]))
        first = problem.at_hopf(np.linspace(0, 1, _mesh.MIN_INTERVALS + 3), x, frequency)
    except Lost:
        raise start.refusal("a Hopf point") from None
    if not is_feasible(problem, first):
        raise start.refusal("a Hopf point")
    return setup, problem, first


def _from_path(start: Start, param: str, ranges: np.ndarray) -> tuple[Setup, Orbits, Point]:
    from scipy.interpolate import CubicSpline

    simulated = start.kind == "simulation"
    along = start.ds["time"] if simulated else named(start.ds, "phase")
    states = start.states(*along.dims)
    if len(along) < 4:
        raise ef.InputError(f"`start` has only {len(along)} times, too few to show a cycle.")
    if simulated:
        times = ef.Batch(start.model).problem(along.values).times
        times = times - times[0]
    else:
        times = along.values * start.number("period")
    late = states[len(states) // 2 :] if simulated else states
    setup, xs = Setup.from_start(start, late, [param], ranges)
    states = np.where(setup.held, setup.constants.start, states)
    field = setup.field
    value = xs[0, -1]
    span = times[-1]
    problem = Orbits(field, setup.region, always_positive(field, setup.region, xs))
    own = problem.positive[: states.shape[1]] & (states > 0).all(axis=0)
    scaled = states / field.scale[: states.shape[1]]
    held = np.where(own, np.log(scaled), scaled)
    if not simulated:
        held[-1] = held[0]
    spline = CubicSpline(times, held, bc_type="not-a-knot" if simulated else "periodic")

    def known(t: np.ndarray) -> np.ndarray:
        return np.where(own, np.exp(spline(t)), spline(t))

    past = 0.0 if simulated else -_WARM_UP_PERIODS * span
    path = stages_along(field, value, known, (past, span), xs[:, :-1].mean(axis=0))
    if simulated:
        # The simulation may have had another start than the model, and so other totals.
        setup.move_totals_to(np.r_[path(np.array(span)), value])
    try:
        if simulated:
            path, times = next_cycle(problem, value, path(np.array(span)), span)
        first = nearest_orbit(problem, value, path, times)
    except Lost:
        if not simulated:
            raise start.refusal("a cycle") from None
        raise ef.InputError(
            "`start` has not settled on a cycle: from its last state the model comes to rest, or "
            "does not come back. Simulate for longer, at parameters where it oscillates."
        ) from None
    if start.kind == "period_doubling":
        if np.abs(first.facts["multipliers"] + 1).min() > _FLIPS:
            raise start.refusal("a period doubling")
        first = doubled(problem, first)
    elif first.tangent[-1] < 0:
        first = replace(first, tangent=-first.tangent)
    return setup, problem, first


def _dataset(table: Table, problem: Orbits, phases: int) -> xr.Dataset:
    setup = table.setup
    result = table.result
    system = table.setup.model.system
    grid = np.linspace(0, 1, phases)
    own = system.states.size
    orbits = []
    lows = []
    highs = []

    def natural(held: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The model's states, and then its outputs."""
        states = (problem.states(held) * setup.field.scale).reshape(-1, setup.field.n)
        states[:, np.flatnonzero(setup.held)] = np.nan
        outputs = setup.outputs(states, np.tile(params, (len(states), 1)))
        return np.hstack([states[:, :own], outputs]).reshape(*held.shape[:-1], -1)

    for point, params in zip(table.points, table.params, strict=True):
        held = point.frame.orbit(point.u)
        orbits.append(natural(_mesh.evaluate(point.frame.mesh, held, grid), params))
        of_states = problem.states(np.array(_mesh.extremes(held))) * setup.field.scale
        of_states[:, np.flatnonzero(setup.held)] = np.nan
        of_outputs = _mesh.extremes(natural(held, params)[..., own:])
        low, high = np.hstack([of_states[:, :own], of_outputs])
        lows.append(low)
        highs.append(high)

    period = table.add(
        "period", [np.exp(point.u[-2]) for point in table.points], "period", "{time}"
    )
    table.add("stable", table.fact("stable"), "asymptotically stable")
    table.add_modes("multiplier", "multipliers")
    table.add_lyapunov_coefficient()
    dims = [*table.rows, result.axis("phase", grid, "share of the period")]
    result.add_states(dims, np.array(orbits)[..., :own])
    result.add_outputs(dims, np.array(orbits)[..., own:])
    extreme_of = {}
    for end, word, values in (
        ("min", "least", np.array(lows)),
        ("max", "greatest", np.array(highs)),
    ):
        parts = system.states.unpack(values[:, :own]) | system.outputs.unpack(values[:, own:])
        for field in (*system.states, *system.outputs):
            name = f"{field.name}_{end}"
            text = f"{word} {field.long_name}"
            name = result.add(
                name, [*table.rows, *field.dims], parts[field.name], text, field.units
            )
            extreme_of[name] = field.name

    outside = (
        np.array(lows)[:, :own] < system.states.lower - _OUTSIDE * setup.field.scale[:own]
    ) | (np.array(highs)[:, :own] > system.states.upper + _OUTSIDE * setup.field.scale[:own])
    if outside.any():
        names = ", ".join(np.array(system.states.names)[outside.any(axis=0)])
        ef.warn(f"Some cycles leave the bounds of {names}. They are reported as they are.")
    ds = table.finish([*leading_quantities(system, MOST_PANELS - 1), period])
    for name, whole in extreme_of.items():
        ds[name].attrs["extreme_of"] = whole
    return ds

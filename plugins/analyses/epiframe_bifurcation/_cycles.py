"""The analysis `cycles`: a branch of periodic orbits in one parameter."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import whole_number
from epiframe.plotting import named

from . import _mesh, _plots
from ._arclength import is_feasible
from ._cycle_table import cycle_dataset
from ._floquet import FLIPS, branch_from
from ._forced_start import forced_cycles
from ._inputs import Start, read_ranges, read_start
from ._loci import hopf_point
from ._orbit_start import (
    always_positive,
    doubled,
    last_cycle,
    nearest_orbit,
    next_cycle,
    stages_along,
)
from ._orbits import Orbits
from ._problem import Frame, Lost, Point
from ._setup import START_REACH, Guess, Setup, small_algebra
from ._table import Table

# Where a saddle-node ends a branch, the parameter is within 1e-6 of it at this many first periods.
_PERIOD_GROWTH = 1000.0
_MOST_PHASES = 100_000
# Chains forget their start in a few mean lags, which are seldom more than a period.
_WARM_UP_PERIODS = 20
# Under fixed lags a simulation is continued for so many of the longest, at this many times.
_LAGS_AHEAD = np.array([32, 512])
_FINE_TIMES = 4097
_WANTED = (
    "a Hopf row of a diagram, as in ds.isel(point=k), a row of `cycles`, or a simulation that "
    "has settled on a cycle"
)


@ef.Analysis(plot=_plots.envelopes, rows="point", features=("lags", "chains", "varying", "events"))
@small_algebra()
def cycles(
    model: ef.Model,
    start: xr.Dataset | None = None,
    param: str | None = None,
    bounds: tuple[float, float] | None = None,
    *,
    period: float | str | None = None,
    max_period: float | None = None,
    phases: int = 201,
    max_points: int = 2000,
) -> xr.Dataset:
    """The branch of periodic orbits through `start`, with their stability and bifurcations.

    Args:
        model: One whose rates are constant; or one with no delays whose rates and events repeat.
        start: A Hopf row of `continuation` or `bifurcation_curve`; a simulation that has settled
            on a cycle; or a row of `cycles`. From a period doubling it follows the doubled cycle.
            With a `period` it may be left out, for the cycle that has that period.
        param: The parameter, or one element of an array.
        bounds: Its range, as (lower, upper).
        period: That of rates and events that repeat: a number or a parameter's name. By default
            it is the events' `every`.
        max_period: The period at which to call it unbounded; by default 1,000 times the first.
        phases: At how many evenly spaced phases, from 0 to 1, to report each orbit.
        max_points: The most steps in one direction.

    Returns:
        Along `point`: the parameter, `period`, `stable`, `bifurcation`, `<name>_min` and
        `<name>_max` for each state and output, `converged` and `end_reason`; `multiplier_real` and
        `multiplier_imag` also along `mode`; the states and outputs also along `phase`.
    """
    if param is None or bounds is None:
        raise ef.InputError("cycles needs `param`, and its `bounds` as (lower, upper).")
    model.system.params.index(param)
    periodic = bool(model.system.features & {"varying", "events"})
    if period is not None and not periodic:
        raise ef.InputError(
            "`period` is that of rates or events that repeat, and this model has none. The period "
            "of its own cycles is found."
        )
    ranges = read_ranges(model, {param: bounds}, "bounds")
    phases = whole_number("`phases`", phases, 2, _MOST_PHASES)
    max_points = whole_number("`max_points`", max_points, 1)
    if max_period is not None and not (
        isinstance(max_period, int | float | np.integer) and max_period > 0
    ):
        raise ef.InputError(f"`max_period` must be a positive number, but is {max_period!r:.80}.")
    begun = (
        None if periodic and start is None else read_start(model, start, [param], ranges, _WANTED)
    )

    grid = np.linspace(0, 1, phases)
    if periodic:
        return forced_cycles(model, begun, param, ranges, period, grid, max_points)
    assert begun
    if begun.kind == "simulation" and "lags" in model.system.features:
        setup, problem, first = _from_lagged_run(begun, param, ranges)
    elif begun.kind == "simulation" or ("phase" in begun.ds.dims and begun.kind != "hopf"):
        setup, problem, first = _from_path(begun, param, ranges)
    elif begun.kind in ("hopf", "bautin"):
        setup, problem, first = _from_hopf(begun, param, ranges)
    else:
        found = f"a {begun.kind} point" if begun.kind else "an ordinary point"
        raise ef.InputError(f"`start` must be {_WANTED}, but is {found}.")
    problem.max_period = max_period or _PERIOD_GROWTH * np.exp(first.u[-2])
    branch = branch_from(problem, first, max_points)
    table = Table(setup.model, [param], ranges, [branch], begun.inherited)
    return _report(table, setup, problem, grid)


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
    try:
        if simulated and field.lag_count:
            times = last_cycle(path, times, field.jet(xs[0]).lags.max())
            setup.move_totals_to(np.c_[path(times[1:]), np.full(len(times) - 1, value)])
        elif simulated:
            # The simulation may have had another start than the model, and so other totals.
            setup.move_totals_to(np.r_[path(np.array(span)), value][None])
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
        if np.abs(first.facts["multipliers"] + 1).min() > FLIPS:
            raise start.refusal("a period doubling")
        first = doubled(problem, first)
    elif first.tangent[-1] < 0:
        first = replace(first, tangent=-first.tangent)
    return setup, problem, first


def _finer(start: Start, reach: float) -> list[xr.Dataset]:
    """Simulations in which to look for a cycle under lags: ever longer ones that go on from it."""
    ds = start.ds
    times = ds["time"].values
    span = np.ptp(ef.Batch(start.model).problem(times).times)
    runs = []
    for share in np.unique(np.minimum(_LAGS_AHEAD * max(reach / span, 1 / len(times)), 1)):
        ahead = times[-1] + (times[-1] - times[0]) * np.linspace(0, share, _FINE_TIMES)
        try:
            runs.append(ef.simulate(start.model, ahead, history=ds))
        except ef.InputError:  # It cannot be continued, as a slice with few times cannot.
            break
    return [*runs, ds]


def _from_lagged_run(start: Start, param: str, ranges: np.ndarray) -> tuple[Setup, Orbits, Point]:
    reach = float(np.max(start.model.system.lags(start.model.theta)[0]))
    *runs, last = _finer(start, reach)
    for ds in runs:
        with suppress(ef.InputError):
            return _from_path(replace(start, ds=ds), param, ranges)
    return _from_path(replace(start, ds=last), param, ranges)


def _report(table: Table, setup: Setup, problem: Orbits, phases: np.ndarray) -> xr.Dataset:
    field = setup.field
    own = setup.model.system.states.size
    orbits = []
    extremes = []

    def in_units(held: np.ndarray) -> np.ndarray:
        states = problem.states(held) * field.scale
        states[..., np.flatnonzero(setup.held)] = np.nan
        return states

    def natural(point: Point, times: np.ndarray) -> np.ndarray:
        """The model's states, and then its outputs."""
        lags = field.jet(np.r_[np.ones(field.n), point.u[-1]]).lags / np.exp(point.u[-2])
        orbit = point.frame.orbit(point.u)
        copies = in_units(
            _mesh.evaluate(point.frame.mesh, orbit, np.subtract.outer(times, lags) % 1)
        )
        copies = copies.reshape(times.size, -1)
        outputs = setup.outputs(copies, np.full((len(copies), 1), point.u[-1]))
        return np.hstack([copies[:, :own], outputs]).reshape(*times.shape, -1)

    for point in table.points:
        orbits.append(natural(point, phases))
        of_states = in_units(np.array(_mesh.extremes(point.frame.orbit(point.u))))
        of_outputs = _mesh.extremes(natural(point, _mesh.node_times(point.frame.mesh))[..., own:])
        extremes.append(np.hstack([of_states[:, :own], of_outputs]))
    periods = [np.exp(point.u[-2]) for point in table.points]
    return cycle_dataset(table, periods, phases, np.array(orbits), np.array(extremes), field.scale)

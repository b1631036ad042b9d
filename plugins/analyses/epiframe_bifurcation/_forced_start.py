"""`cycles` for a model whose rates and events repeat: the first cycle, and the result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.plotting import named
from epiframe_stability import PeriodMap

from ._cycle_table import cycle_dataset
from ._floquet import FLIPS, at_doubling, branch_from
from ._forced import Forced
from ._inputs import Start
from ._problem import Lost, Point, solve_point
from ._table import Table

# A path is followed for this many periods at a time, and so many times.
PERIODS = 64
ROUNDS = 6
# It has settled if it comes back this near, in scaled unknowns. Newton does the rest.
RETURN = 3e-2
# Two points of the map this near are one.
SAME = 1e-6
# With no start, infection is at first kept above this share of its scale, lest it die in a trough.
SEEDED = 1e-8
# Newton's first steps are cut to this scaled length. It has so many to come within `NEAR`.
LONGEST_STEP = 0.3
DAMPED_STEPS = 25
NEAR = 1e-3
# A row of an earlier result may be corrected by this much.
ROW_REACH = 0.3


def forced_cycles(
    model: ef.Model,
    start: Start | None,
    param: str,
    ranges: np.ndarray,
    period: float | str | None,
    phases: np.ndarray,
    max_points: int,
) -> xr.Dataset:
    model = start.model if start else model
    period_map = PeriodMap(model, period, "cycles")
    ef.Batch(model, {param: ranges[:, 0]}).theta  # noqa: B018
    problem = Forced(model, period_map, param, ranges)
    # Unevenly, since a rate may repeat at round values by chance.
    shares = np.array([0, 1 / np.pi, 1 / np.sqrt(2), 1])
    period_map.require_repeating(problem.parameters(ranges[0] + np.ptp(ranges) * shares))
    value = float(model.theta[model.system.params.index(param)])
    if start is None:
        first = _from_nothing(problem, float(np.clip(value, *ranges[:, 0])))
    elif start.kind == "simulation":
        first = _from_simulation(problem, start, value)
    elif "phase" in start.ds.dims:
        first = _from_row(problem, start, value)
    else:
        raise ef.InputError(
            "With a period, `start` must be a simulation or a row of `cycles`, or left out."
        )
    if not first.label and first.tangent[-1] < 0:
        first = replace(first, tangent=-first.tangent)
    branch = branch_from(problem, first, max_points)
    table = Table(model, [param], ranges, [branch], start.inherited if start else ())
    periods = problem.count * period_map.periods(problem.parameters(table.params[:, 0]))
    orbits = np.array([problem.cycle(point.u, phases) for point in table.points])
    extremes = np.array([problem.extremes(point.u) for point in table.points])
    return cycle_dataset(table, list(periods), phases, orbits, extremes, period_map.scale)


def _nearest(problem: Forced, u: np.ndarray, reach: float = np.inf) -> Point:
    """The cycle near `u`, at its value of the parameter."""
    first = u
    normal = np.eye(len(u))[-1]
    converged = problem.resolve(u)
    for _ in range(DAMPED_STEPS):
        frame = problem.frame(u)
        step = problem.linearise(u, frame).solve(normal, 0.0)[0]
        u = u + step * min(1, LONGEST_STEP / max(frame.norm(step), NEAR))
        if frame.norm(u - first) > reach:
            break
        if frame.norm(step) < NEAR:
            converged = problem.resolve(u)
            return replace(solve_point(problem, u, frame, normal), converged=converged)
    raise Lost


def _strobes(problem: Forced, z: np.ndarray, value: float) -> Iterator[np.ndarray]:
    """The points of the map after `z`, some periods at a time."""
    for _ in range(ROUNDS):
        points = problem.path(z, value, np.arange(PERIODS + 1.0))[:, : len(z)]
        if not np.isfinite(points).all():
            return
        yield points
        z = points[-1]


def _from_nothing(problem: Forced, value: float) -> Point:
    """A cycle of one period that the model's start leads to or circles; with infection, if any."""
    system = problem.model.system
    infected = np.flatnonzero(system.infected)
    (lower,), (upper,) = problem.lower, problem.upper
    values = dict.fromkeys([value, lower, upper, (lower + upper) / 2])
    for value in values:
        z = problem.start(value)
        for _ in range(PERIODS if len(infected) else 0):
            z[infected] = np.maximum(z[infected], SEEDED * problem.map.scale[infected])
            z = problem.path(z, value, np.array([0.0, 1.0]))[1, : len(z)]
        for points in _strobes(problem, z, value) if np.isfinite(z).all() else ():
            if len(infected) and not (points[-1, infected] > 0).any():
                break
            last = problem.begin(points[-1], value, own_totals=False)
            for u in (last, np.r_[problem.held(points[PERIODS // 2 :]).mean(axis=0), value]):
                with suppress(Lost):
                    return _nearest(problem, u)
    for value in values if len(infected) else ():
        z = problem.start(value)
        z[infected] = 0
        for points in _strobes(problem, z, value):
            with suppress(Lost):
                first = _nearest(problem, problem.begin(points[-1], value, own_totals=False))
                ef.warn("No cycle with infection was found, so this is the disease-free one.")
                return first
    raise ef.InputError(
        "No cycle of one period was found from the model's start, at its own value of the "
        "parameter or at the bounds. Give `start`: a simulation that has settled on a cycle."
    )


def _last_point(problem: Forced, start: Start, dim: str, row: int, value: float) -> np.ndarray:
    """The point of the map in one row of `start` along `dim`."""
    system = problem.model.system
    parameters = problem.parameters(value)
    for field in system.params:
        places = system.params.index(field.name)
        if places.flat[0] in system.events.held and dim in getattr(
            start.ds.get(field.name), "dims", ()
        ):
            parameters[0, places] = start.ds[field.name].isel({dim: row}).transpose(*field.dims)
    return problem.map.point(start.states(dim)[row][None], parameters)[0]


def _from_simulation(problem: Forced, start: Start, value: float) -> Point:
    times = start.ds["time"].values
    end = times[-1]
    if times.dtype.kind == "M":
        origin = np.datetime64(start.ds.attrs.get("time_origin", times[0]))
        end = ef.Batch(start.model).problem([origin, end]).times[-1]
    z = _last_point(problem, start, "time", -1, value)
    turns = end / problem.map.periods(problem.parameters(value))[0]
    z = problem.path(z, value, np.array([turns, np.floor(turns) + 1]))[1, : len(z)]
    for points in _strobes(problem, z, value) if np.isfinite(z).all() else ():
        u = problem.begin(points[-1], value, own_totals=True)
        gaps = np.abs((problem.held(points[::-1]) - u[:-1]) / problem.frame(u).scale[:-1]).max(
            axis=1
        )
        for count in 1 + np.flatnonzero(gaps[1 : PERIODS // 2 + 1] < RETURN):
            problem.count = int(count)
            with suppress(Lost):
                first = _nearest(problem, u, ROW_REACH)
                # The path settles on a stable cycle, though it may pass near another.
                if (first.facts["stable"] or gaps[count] < SAME) and not _is_shorter(
                    problem, first
                ):
                    return first
    raise ef.InputError(
        f"`start` has not settled on a cycle of up to {PERIODS // 2} periods: it may be chaotic, "
        "or its infection may be dying out. Leave `start` out, for the cycle of one period."
    )


def _is_shorter(problem: Forced, point: Point) -> bool:
    """Whether the cycle closes in fewer periods."""
    u = point.u
    z = problem.point(u)
    points = problem.held(problem.path(z, u[-1], np.arange(problem.count + 1.0))[1:-1, : len(z)])
    return bool((np.abs((points - u[:-1]) / point.frame.scale[:-1]).max(axis=1) < SAME).any())


def _from_row(problem: Forced, start: Start, value: float) -> Point:
    z = _last_point(problem, start, str(named(start.ds, "phase").dims[0]), 0, value)
    problem.count = max(
        round(start.number("period") / problem.map.periods(problem.parameters(value))[0]), 1
    )
    try:
        first = _nearest(problem, problem.begin(z, value, own_totals=True), ROW_REACH)
    except Lost:
        raise start.refusal("a cycle") from None
    if start.kind != "period_doubling":
        return first
    multipliers, vectors = problem.modes(problem.linearise(first.u, first.frame))
    if abs(multipliers[flips := np.argmin(np.abs(multipliers + 1))] + 1) > FLIPS:
        raise start.refusal("a period doubling")
    problem.count *= 2
    return at_doubling(first, first.u, np.r_[vectors[:, flips].real, 0]).in_frame(first.frame)

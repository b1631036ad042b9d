"""Follow epidemics over ever longer horizons, until each has ended or plainly never will."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs
from epiframe_outbreak._peak import locate

SAMPLES = 401
_GROWTH = 4.0
_MOST_ROUNDS = 22
# As shares of their largest values: infection that is gone, and a change that is none.
_GONE = 1e-11
_STILL = 1e-9
# A state that adds an inflow and takes away its delayed copy keeps the errors of all the steps, and
# goes on infecting with them. Both shares are then this many times as large.
_IN_TRANSIT = 300
# A sample this little above the peak that events have recorded belongs to it.
_BELOW_RECORD = 1e-7
# With this many waves that do not die down, an infection is taken to recur for ever.
_WAVES = 24
# Where rates that read `t` are looked at, in first horizons.
_PROBES = np.geomspace(1e-2, 1e4, 8192)
_MOST_SWITCHES = 255
# What an empty state is given, as a share of the largest, so that its rates show.
_TRACE = 1e-3
# Keeps a divisor from 0.
_TINY = 1e-300


class Course(NamedTuple):
    peak: np.ndarray
    peak_time: np.ndarray
    end: np.ndarray
    """The states, then the new infections of each infected one; NaN where they reach no limit."""
    status: np.ndarray


def follow(
    batch: ef.Batch, problem: ef.Problem, weights: np.ndarray, in_transit: bool
) -> tuple[Course, str]:
    """The course of each run, and the reason for the first failure.

    `in_transit` says that an infected state is emptied by a delay, and so never quite.
    """
    start = problem.times[0]
    looser = _IN_TRANSIT if in_transit else 1
    read = np.append(
        ~problem.system.structure.counters, np.ones(problem.system.infected.sum(), bool)
    )
    count = len(problem.y0)
    infected = np.flatnonzero(problem.system.infected)
    nothing = np.full(count, np.nan)
    course = Course(
        nothing, nothing.copy(), problem.y0[:, : len(read)] * np.nan, np.full(count, "ok", "U16")
    )
    pace, last_jump = map_runs(_time_scales, [problem.system], [], [problem.y0, problem.theta])
    pace = np.where(np.isfinite(pace) & (pace > 0), pace, 1)
    # Horizons are powers of one number, so that a run's answer does not depend on its batch.
    horizons = _GROWTH ** np.ceil(np.log(2 / pace) / np.log(_GROWTH))
    if not problem.system.autonomous:
        runs = [problem.y0, problem.theta, horizons]
        last_jump = np.maximum(last_jump, map_runs(_last_change, [problem.system], [], runs))
    last_jump = np.maximum(last_jump - start, 0)
    latest = np.maximum(horizons * _GROWTH**_MOST_ROUNDS, _GROWTH**2 * last_jump)
    largest = np.zeros(course.end.shape)
    most = np.zeros(count)
    open_ = np.ones(count, bool)
    reason = ""
    while open_.any():
        horizon = horizons[open_].min()
        rows = np.flatnonzero(open_ & (horizons == horizon))
        max_step = np.inf if problem.system.autonomous else horizon / SAMPLES
        part = replace(
            problem.take(rows), times=start + np.linspace(0, horizon, SAMPLES), max_step=max_step
        )
        paths = batch.solve(part)
        solved = paths.status == "ok"
        # Where a longer horizon is out of the solver's reach, what the last one showed stands.
        failed = ~solved & ((most[rows] == 0) | np.isin(paths.status, ["failed", "not_finite"]))
        course.status[rows[failed]] = paths.status[failed]
        reason = reason or (paths.reason if failed.any() else "")
        open_[rows[~solved]] = False
        rows = rows[solved]
        y = paths.y[solved, :, : len(read)]
        part = part.take(solved)

        _update_peak(course, rows, part, paths.y[solved], paths.delayed[solved], weights)

        sick = np.abs(y[..., infected]).sum(axis=2)
        half = SAMPLES // 2
        largest[rows] = np.maximum(largest[rows], np.abs(y).max(axis=1))
        most[rows] = np.maximum(most[rows], sick.max(axis=1) + _TINY)
        still = np.ptp(y[:, half:], axis=1) <= looser * _STILL * largest[rows]
        floor = 100 * part.atol[:, infected].sum(axis=1)
        gone = sick[:, half:].max(axis=1) <= looser * _GONE * most[rows]
        gone &= still[:, len(weights) :].all(axis=1)
        gone &= in_transit | (sick[:, -1] <= np.maximum(sick[:, half], floor))
        course.end[rows] = np.where(gone[:, None] & still, y[:, -1], np.nan)
        endemic = ~gone & (np.ptp(sick[:, half:], axis=1) < _STILL * sick[:, -1])
        # Infection may be held steady for a while, as by a lockdown, while the hosts run out.
        endemic &= (still | ~read)[:, : len(weights)].all(axis=1)
        endemic &= (sick[:, -1] > looser * _GONE * most[rows]) | (not in_transit)
        done = (gone & still[:, read].all(axis=1)) | endemic | _recurs(sick, most[rows])
        open_[rows[(done & (horizon >= 2 * last_jump[rows])) | (horizon >= latest[rows])]] = False
        horizons[rows] *= _GROWTH
    return course, reason


def _update_peak(
    course: Course,
    rows: np.ndarray,
    problem: ef.Problem,
    y: np.ndarray,
    delayed: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Note the peak of each of these runs, if the latest horizon has shown a higher one."""
    values = y[..., : len(weights)] @ weights
    final = values[:, -1]
    top = values.max(axis=1)
    known = course.peak[rows]
    higher = ~(top <= known + _STILL * np.abs(known)) | np.isnan(course.peak_time[rows])
    passed = (top > final + _STILL * np.abs(final)) | (top == values[:, 0])
    if problem.system.events:
        record = y[:, -1, -2]
        higher[:] = True
        passed = record >= top - _BELOW_RECORD * np.abs(top)
    course.peak[rows[higher]] = course.peak_time[rows[higher]] = np.nan
    if problem.system.events:
        course.peak[rows[passed]], course.peak_time[rows[passed]] = y[passed, -1, -2:].T
    elif (new := higher & passed).any():
        found = locate(problem.take(new), y[new], delayed[new], weights)
        course.peak[rows[new]], course.peak_time[rows[new]] = found
    plateau = (
        higher & ~passed & (np.ptp(values[:, SAMPLES // 2 :], axis=1) <= _STILL * np.abs(final))
    )
    course.peak[rows[plateau]] = top[plateau]


def _time_scales(system: ef.System, y: jax.Array, theta: jax.Array) -> tuple[Any, Any]:
    """The fastest rate at the start, and the last time at which something is known to change."""
    y = y[: system.states.size]
    # The delayed terms are held, or they would cancel the present ones.
    jacobian = jax.jacfwd(system.rhs, 1)(0.0, y, theta, system.sources(0.0, y, theta))
    fastest = jnp.sqrt(abs(jacobian * jacobian.T).max())
    first, period = system.events.clocks(theta)
    known = jnp.append(system.jumps(theta), first + 2 * period)
    return fastest, known.max(initial=0) + 2 * system.lags(theta)[0].max(initial=0)


def _last_change(
    system: ef.System, y: jax.Array, theta: jax.Array, first_horizon: jax.Array
) -> Any:
    """When rates that read `t` stop changing; 0 if they go on for ever, as seasons do."""
    y = y[: system.states.size]
    times = first_horizon * _PROBES
    y = jnp.where(y == 0, _TRACE * abs(y).max(), y)
    rates = jax.vmap(lambda t: system.rhs(t, y, theta, system.sources(t, y, theta) / 2))(times)
    changes = (abs(rates - rates[-1]) > _STILL * abs(rates).max(axis=0)).any(axis=1)
    last = jnp.where(changes, times, 0).max()
    # A pulse can fall between the probes, but not between the switches, if those come to an end.
    switches = system.jump_table(0.0, times[-1], theta, _MOST_SWITCHES)
    switch = jnp.where(jnp.isfinite(switches) & jnp.isinf(switches[-1]), switches, 0).max()
    return jnp.maximum(switch, jnp.where(last < times[-1] / _GROWTH, last, 0))


def _recurs(sick: np.ndarray, most: np.ndarray) -> np.ndarray:
    inner = sick[:, 1:-1]
    third = SAMPLES // 3
    waves = ((inner > sick[:, :-2]) & (inner > sick[:, 2:]) & (inner > _GONE * most[:, None])).sum(
        1
    )
    late = sick[:, 2 * third :].max(axis=1)
    earlier = sick[:, third : 2 * third].max(axis=1)
    return (waves >= _WAVES) & (late > 0.97 * earlier) & (late < 1.03 * earlier)

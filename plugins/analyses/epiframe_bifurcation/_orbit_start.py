"""How a branch of cycles begins: which states are logarithms, and the first orbit from a path."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from epiframe.numerics import scatter

from . import _mesh
from ._field import Field
from ._floquet import at_doubling
from ._orbits import Orbits
from ._problem import Lost, Point, correct
from ._steady import Limits

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# A path has settled if it comes back to within this share of its swing. Newton does the rest.
RETURN_TOLERANCE = 1e-2
# A path that swings by less than this, in scaled states, is at rest.
AT_REST = 1e-6
# A guess needs no more accuracy than this, but relative to the smallest trough.
PATH_RTOL = 1e-9
# Stages of chains are not held as logarithms, so their troughs need a finer absolute tolerance.
STAGE_ATOL = 1e-3 * PATH_RTOL
# Each pass corrects the orbit and adapts the mesh. The first may be far from resolved.
MESH_PASSES = 8
# A state's rate at 0 is tried at this many states, up to 30 times their typical size.
FACE_SAMPLES = 16

# Under a fixed lag, two pasts are compared at this many times, and a cycle is read at that many.
WINDOW_SAMPLES = 16
CYCLE_SAMPLES = 256

# Scaled states at the given times, along a last axis.
Path = Callable[[np.ndarray], np.ndarray]


def always_positive(field: Field, region: Limits, xs: np.ndarray) -> np.ndarray:
    """The states that are positive at the points `xs`, and that no rate can take through 0."""
    n = field.n
    states = xs[:, : field.n]
    positive = (states > 0).all(axis=0) & (states.max(axis=0) > AT_REST)
    # Stages of chains have no weight and no bounds, and take after their source.
    positive &= (region.states[0] >= 0) | (region.weights == 0)
    draws = 2 * scatter(FACE_SAMPLES, n) - 1
    for _ in range(n):
        tries = np.where(positive, states.mean(axis=0) * 30**draws, 30 * draws)
        tries = np.clip(tries, *region.states)
        kept = np.zeros(n, bool)
        for k in np.flatnonzero(positive):
            face = np.where(np.arange(n) == k, 0.0, tries)
            rates = map(field.rates, np.c_[face, np.full(len(face), xs[0, n])], tries[::-1])
            kept[k] = not any(rate[k] < 0 for rate in rates)
        if (kept == positive).all():
            break
        positive = kept
    # A state that a total determines is only as accurate as the total.
    positive[field.implied] = False
    return positive


def _integrate(
    rates: Callable, span: tuple[float, float], start: np.ndarray, **more: object
) -> OptimizeResult:
    from scipy.integrate import solve_ivp

    return solve_ivp(rates, span, start, "LSODA", rtol=PATH_RTOL, dense_output=True, **more)


def stages_along(
    field: Field, param: float, known: Path, span: tuple[float, float], rest: np.ndarray
) -> Path:
    """The path with the stages of its chains, which results leave out, driven from `rest`."""
    count = len(known(np.array(span[0])))
    if count == field.n:
        return known

    def rates(t: float, stages: np.ndarray) -> np.ndarray:
        return field.rates(np.r_[known(np.array(t)), stages, param])[count:]

    stages = _integrate(rates, span, rest[count:], atol=STAGE_ATOL).sol
    return lambda t: np.concatenate([known(t), stages(t.ravel()).T.reshape(*t.shape, -1)], axis=-1)


def next_cycle(
    problem: Orbits, param: float, start: np.ndarray, max_time: float
) -> tuple[Path, np.ndarray]:
    """The path from `start` until it first comes back there, and the times of its steps."""
    field = problem.field

    def rates(t: float, held: np.ndarray) -> np.ndarray:
        states = problem.states(held)
        return field.rates(np.r_[states, param]) / np.where(problem.positive, states, 1.0)

    origin = problem.held(start)
    heading = rates(0.0, origin)

    def section(t: float, held: np.ndarray) -> float:
        # The start itself lies on the section, and must not count as a crossing.
        return float(heading @ (held - origin)) if t > 0 else 1.0

    section.direction = 1  # type: ignore[attr-defined]
    # Most cycles close at the first crossing of the section; a doubled one needs more.
    for crossings in (1, 8, 64):
        section.terminal = crossings  # type: ignore[attr-defined]
        run = _integrate(rates, (0.0, max_time), origin, atol=PATH_RTOL, events=section)
        for time, state in zip(run.t_events[0], run.y_events[0], strict=True):
            swing = np.ptp(run.y[:, run.t <= time], axis=1).max()
            if swing > AT_REST and np.abs(state - origin).max() < RETURN_TOLERANCE * swing:

                def path(t: np.ndarray, held: Callable = run.sol) -> np.ndarray:
                    return problem.states(held(t.ravel()).T.reshape(*t.shape, -1))

                return path, np.r_[run.t[run.t < time], time]
        if run.status != 1:
            break
    raise Lost


def last_cycle(path: Path, times: np.ndarray, reach: float) -> np.ndarray:
    """The `times` of the last period of a path, whose lags read it as far back as `reach`."""
    from scipy.optimize import minimize_scalar

    end = times[-1]
    samples = path(times)
    swings = np.maximum.accumulate(samples[::-1]) - np.minimum.accumulate(samples[::-1])
    swings = swings.max(axis=1)[::-1]
    # A state does not say where the path goes next, so the past behind it must agree too.
    window = np.linspace(-max(reach, times[-1] - times[-2]), 0, WINDOW_SAMPLES)

    def gap(t: np.ndarray) -> np.ndarray:
        return np.abs(path(np.add.outer(t, window)) - path(end + window)).max(axis=(-2, -1))

    gaps = gap(times)
    nearest = (
        (gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] < gaps[2:]) & (times[:-2] + window[0] >= times[0])
    )
    for k in 1 + np.flatnonzero(nearest & (gaps[1:-1] < swings[1:-1] / 2))[::-1]:
        found = minimize_scalar(gap, bounds=(times[k - 1], times[k + 1]))
        if swings[k] > AT_REST and found.fun < RETURN_TOLERANCE * swings[k]:
            return np.linspace(found.x, end, CYCLE_SAMPLES)
    raise Lost


def nearest_orbit(problem: Orbits, param: float, path: Path, times: np.ndarray) -> Point:
    """The periodic orbit near a path that takes one period over `times`."""
    period = times[-1] - times[0]
    count = int(np.clip(len(times) // 4, 2 * _mesh.MIN_INTERVALS, 200))
    steps = np.interp(np.linspace(0, len(times) - 1, count + 1), np.arange(len(times)), times)
    mesh = (steps - times[0]) / period
    orbit = problem.held(path(times[0] + period * _mesh.node_times(mesh)))
    u = np.r_[orbit.ravel(), np.log(period), param]
    frame = problem.frame(mesh, u)
    swing = frame.norm(frame.swing(u))
    # With the parameter held, Newton is singular at a fold of cycles; the swing then serves.
    for direction in (np.r_[np.zeros(len(u) - 1), 1.0], frame.swing(u)):
        try:
            point = Point(u, direction, frame)
            for _ in range(MESH_PASSES):
                normal = point.frame.normal(point.tangent if point.facts else direction)
                point, linear = correct(problem, point.u, point.frame, normal, reach=0.3 * swing)
                point.facts["pieces"] = pieces = problem.pieces(point, linear)
                if pieces.max() < 1.3:
                    problem.inspect(point, linear)
                    return point
                point = problem.recentre(point)
        except Lost:
            continue
    raise Lost


def doubled(problem: Orbits, point: Point) -> Point:
    """At a period doubling, the orbit run twice, heading along the branch that is born there."""
    frame = point.frame
    orbit = frame.orbit(point.u)
    flip = problem.linearise(point.u, frame).flip()
    u = np.r_[orbit.ravel(), orbit.ravel(), point.u[-2] + np.log(2), point.u[-1]]
    start = at_doubling(point, u, np.r_[flip.ravel(), -flip.ravel(), 0.0, 0.0])
    return start.in_frame(problem.frame(np.r_[frame.mesh[:-1], 1 + frame.mesh] / 2, u))

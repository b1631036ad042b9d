"""The highest point of sampled paths, placed as a root of the rate of change."""

from dataclasses import replace

import jax
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs

_STENCIL = 8
# Roots of two interpolants of the rate must agree to this share of the time, or the run zooms in.
_AGREE = 2e-8
_ZOOMS = 3
# Values within this share of the highest are as high.
_FLAT = 1e-13


def locate(
    problem: ef.Problem, y: np.ndarray, delayed: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The peak of `weights @ state` and its time, for runs sampled at evenly spaced times."""
    times = problem.times
    rows = np.arange(len(y))[:, None]
    values = y[..., : len(weights)] @ weights
    # A switch can hold the top flat, and the peak is then where that begins.
    held = any(switch.jumps and switch.on_state for switch in problem.system.structure.switches)
    top = _at_top(values).argmax(axis=1) if held else values.argmax(axis=1)
    first = np.clip(top - _STENCIL // 2, 0, len(times) - _STENCIL)
    near = first[:, None] + np.arange(_STENCIL)
    slopes = _slopes(problem, times[near], y[rows, near], delayed[rows, near], weights)
    low = np.maximum(top - first - 1, 0)
    high = np.minimum(top - first + 1, _STENCIL - 1)
    place, rough = (_root(slopes, low, high, skip) for skip in (0, 1))
    peak = _interpolate(values[rows, near], place)
    time = times[0] + (first + place) * (times[1] - times[0])
    falls = (top == 0) & (slopes[:, 0] <= 0)
    peak[falls] = values[falls, 0]
    time[falls] = times[0]
    smooth = np.abs(place - rough) <= _AGREE * (first + place)
    for row in np.flatnonzero(~falls & (held | ~smooth)):
        bracket = times[first[row] + low[row]], times[first[row] + high[row]]
        peak[row], time[row] = _zoom(problem.take([row]), *bracket, weights)
    return peak, time


def _at_top(values: np.ndarray) -> np.ndarray:
    top = values.max(axis=-1, keepdims=True)
    return values >= top - _FLAT * np.abs(top)


def _slopes(
    problem: ef.Problem,
    times: jax.Array | np.ndarray,
    y: jax.Array | np.ndarray,
    delayed: jax.Array | np.ndarray,
    weights: jax.Array | np.ndarray,
) -> np.ndarray:
    runs = [times, y[..., : len(weights)], problem.theta, delayed]
    return map_runs(_rates, [problem.system], [], runs) @ weights


def _rates(
    system: ef.System, times: jax.Array, y: jax.Array, theta: jax.Array, delayed: jax.Array
) -> jax.Array:
    return jax.vmap(system.rhs, (0, 0, None, 0))(times, y, theta, delayed)


def _interpolate(samples: np.ndarray, place: np.ndarray, skip: int = 0) -> np.ndarray:
    """Lagrange's polynomial through all but `skip` samples, those farthest from `place`."""
    nodes = np.arange(_STENCIL)
    used = np.argsort(np.argsort(np.abs(nodes - place[:, None]))) < _STENCIL - skip
    ratios = (place[:, None, None] - nodes) / (nodes[:, None] - nodes + np.eye(_STENCIL))
    basis = np.where(used[:, None] & (nodes[:, None] != nodes), ratios, 1).prod(axis=2)
    return (samples * basis * used).sum(axis=1)


def _root(slopes: np.ndarray, low: np.ndarray, high: np.ndarray, skip: int) -> np.ndarray:
    for _ in range(44):
        middle = (low + high) / 2
        rising = _interpolate(slopes, middle, skip) > 0
        low = np.where(rising, middle, low)
        high = np.where(rising, high, middle)
    return (low + high) / 2


def _zoom(problem: ef.Problem, low: float, high: float, weights: np.ndarray) -> tuple[float, float]:
    """Narrow down the change of sign in one run, for a peak that is sharp or has a corner."""
    flat = None
    for _ in range(_ZOOMS):
        times = np.append(problem.times[0], np.linspace(low, high, len(problem.times))[1:])
        paths = ef.Batch.solve(replace(problem, times=times))
        slopes = _slopes(problem, times[None], paths.y, paths.delayed, weights)[0]
        turn = min(np.flatnonzero(slopes[1:] > 0).max(initial=-1) + 2, len(times) - 1)
        values = paths.y[0, 1:, : len(weights)] @ weights
        at_top = _at_top(values)
        flat = at_top.sum() > _STENCIL if flat is None else flat
        turn = 1 + at_top.argmax() if flat else turn
        low = max(low, times[turn - 1])
        high = times[turn]
    jumps = [jump for jump in problem.take(0).jumps if low <= jump <= high]
    return values.max(), jumps[0] if jumps else (low + high) / 2

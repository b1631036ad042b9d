"""What becomes of a start without infection, where the equilibria alone do not say.

Of several stable disease-free states, it picks one. A population that grows or dwindles for ever
has none, and yet its shares may settle, and R0 with them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs
from epiframe_stability._invariants import counters

_RTOL = 1e-11
_MAX_STEPS = 50_000
# Each round is this much longer than the last. Growth at a constant speed needs this many.
_GROWTH = 4.0
_MOST_ROUNDS = 48
# A population has run away once its size has changed by this factor. Beside it, any term that does
# not grow in proportion is round-off.
_RUN_AWAY = 1e24
# As shares of the population: no change, and the absolute tolerance.
_STILL = 1e-8
_ATOL = 1e-60


class Fate(NamedTuple):
    """With a row for each run."""

    end: np.ndarray
    earlier: np.ndarray
    """The state halfway through the last round."""
    rests: np.ndarray
    size: np.ndarray
    """The factor by which the population has changed if it ran away with settled shares; or NaN."""


def follow(model: ef.Model, theta: np.ndarray, start: np.ndarray, scale: np.ndarray) -> Fate:
    """Simulate each disease-free `start` until it rests or runs away."""
    steady = model.system.at_rest
    states = model.system.states
    read = ~counters(steady)
    problem = ef.Batch(model).problem([0, 1], rtol=_RTOL, max_steps=_MAX_STEPS)
    fate = Fate(start.copy(), start.copy(), np.zeros(len(start), bool), np.full(len(start), np.nan))
    first = (np.abs(start) / scale)[:, read].max(axis=1)
    pace = map_runs(_pace, [steady], [], [start, theta, scale])
    fate.rests[pace == 0] = True
    # Lengths are powers of one number, so that a run's answer does not depend on its batch.
    exponents = np.floor(-np.log(np.where(pace > 0, pace, 1)) / np.log(_GROWTH))
    rounds = np.where(np.isfinite(pace) & (pace > 0), _MOST_ROUNDS, 0)
    while rounds.any():
        exponent = exponents[rounds > 0].min()
        rows = np.flatnonzero((rounds > 0) & (exponents == exponent))
        y0 = fate.end[rows]
        size = (np.abs(y0) / scale[rows])[:, read].max(axis=1, keepdims=True)
        atol = _ATOL * scale[rows] * np.where(size > 0, size, 1)
        times = _GROWTH**exponent * np.array([0, 0.5, 0.8, 1])
        solved, path = _solve(replace(problem, times=times, y0=y0, theta=theta[rows], atol=atol))
        y = np.where(read, path[:, 1:], start[rows, None])
        fate.earlier[rows] = y[:, 0]
        fate.end[rows] = y[:, -1]
        scaled = (y / scale[rows, None])[..., read]
        sizes = np.abs(scaled).max(axis=2, keepdims=True).clip(np.finfo(float).tiny)
        slack = _STILL * sizes * scale[rows, None]
        inside = (y >= states.lower - slack) & (y <= states.upper + slack)
        going = solved & inside.all(axis=(1, 2)) & ~y[..., steady.system.infected].any(axis=(1, 2))
        rests = going & (np.ptp(scaled, axis=1) <= _STILL * sizes[:, -1]).all(axis=1)
        factor = sizes[:, -1, 0] / np.where(first[rows] > 0, first[rows], 1)
        away = going & (np.abs(np.log(factor)) > np.log(_RUN_AWAY))
        settled = away & (np.ptp(scaled / sizes, axis=1) <= _STILL).all(axis=1)
        fate.rests[rows] = rests
        fate.size[rows[settled]] = factor[settled]
        rounds[rows] = np.where(going & ~rests & ~away, rounds[rows] - 1, 0)
        # Once a round changes the size by much, the next is no longer: it would overflow.
        exponents[rows] += (
            np.abs(np.log(sizes[:, -1, 0] / sizes[:, 0, 0])) < np.log(_RUN_AWAY) / _GROWTH**2
        )
    return fate


def _solve(problem: ef.Problem) -> tuple[np.ndarray, np.ndarray]:
    """Which runs were solved, and the paths. A path that is only looked at gives no warnings."""
    path = np.full((len(problem.y0), len(problem.times), problem.y0.shape[1]), np.nan)

    def attempt(_: str, solver: ef.Solver, rows: np.ndarray, part: ef.Problem) -> ef.Solution:
        found = solver.solve_batch(part)
        path[rows] = found.y
        return found

    return ef.Batch.retry(problem, ef.Batch.solvers(problem), attempt) == ef.Solution.OK, path


def _pace(steady: Steady, y: jax.Array, theta: jax.Array, scale: jax.Array) -> Any:
    return jnp.max(jnp.where(counters(steady), 0, abs(steady.rates(y, theta)) / (abs(y) + scale)))

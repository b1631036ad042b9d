"""Runge–Kutta steps on a fixed grid, which JAX can differentiate in reverse mode.

A gradient then costs a few runs, however many unknowns there are; an adaptive solver can only be
differentiated forwards, at about one run for each. The grid is refined until it agrees with that
solver at the best fit, and the draws are checked against it afterwards.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epiframe.numerics import beside, compile_loop
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._predict import Run, Structure, inputs_at, means_of

# For each unknown, forward mode costs as much as this many steps of the grid do in reverse.
_STEPS_PER_UNKNOWN = 40
_FEWEST_UNKNOWNS = 4
ERROR = 0.01  # in standard deviations of the data


class Grid(NamedTuple):
    nodes: Any
    rows: Any
    """Which of them are the times of the run."""


def marched(steps: Any, structure: Structure, run: Run, grid: Grid, values: Any) -> jax.Array:
    """The means, by the classical method with that many `steps` from node to node."""
    theta, y0 = inputs_at(structure, run, values)

    def interval(y: jax.Array, ends: Any) -> tuple[jax.Array, jax.Array]:
        h = (ends[1] - ends[0]) / steps
        inside = beside(ends[0], 1), beside(ends[1], -1)  # The rates may jump at a node.

        def step(k: jax.Array, y: jax.Array) -> jax.Array:
            slopes = [jnp.zeros_like(y)]
            for share in (0, 0.5, 0.5, 1):
                t = jnp.clip(ends[0] + (k + share) * h, *inside)
                slopes.append(structure.rates(t, y + share * h * slopes[-1] if share else y, theta))
            return y + h / 6 * (slopes[1] + 2 * (slopes[2] + slopes[3]) + slopes[4])

        return (y := lax.fori_loop(0, steps, step, y)), y

    path = lax.scan(interval, y0, (grid.nodes[:-1], grid.nodes[1:]))[1]
    path = jnp.concatenate([y0[None], path])[grid.rows]
    return means_of(structure.rates, structure.observed, run.times, run.since, path, theta, None)


@partial(compile_loop, statics=1)
def _trial(structure: Structure, steps: Any, run: Run, grid: Grid, values: Any) -> jax.Array:
    return marched(steps, structure, run, grid, values)


def cheaper_grid(evidence: Evidence, values: Array, weights: Array) -> tuple[int, Grid] | None:
    """The steps and the grid, if they are the faster. `weights` are those of the means."""
    system = evidence.model.system
    named = evidence.solving.solver is not None
    if len(values) < _FEWEST_UNKNOWNS or named or system.features - {"varying"}:
        return None
    if (grid := _grid(evidence)) is None:
        return None
    predict = evidence.predict
    exact = predict(values)[0]
    steps = 1
    while steps * len(grid.nodes) < _STEPS_PER_UNKNOWN * len(values):
        with np.errstate(all="ignore"):
            errors = _trial(predict.structure, steps, predict.run, grid, values) - exact
            if np.sum(weights * errors**2) < ERROR**2:
                return steps, grid
        steps += max(steps // 2, 1)
    return None


def _grid(evidence: Evidence) -> Grid | None:
    """The times and the jumps, with long intervals cut; None if a jump moves with an unknown."""
    problem = evidence.problem
    times = problem.times
    box = evidence.unknowns.box
    places = np.array(evidence.unknowns.places)
    own = places < problem.theta.shape[1]
    thetas = problem.theta.repeat(2, axis=0)
    thetas[:, places[own]] = box.values(np.array([[0.3], [0.6]]))[:, own]
    jumps, moved = problem.system.all_jumps(times[0], times[-1], thetas)
    if not np.array_equal(jumps, moved):
        return None
    nodes = np.union1d(times, jumps[(jumps > times[0]) & (jumps < times[-1])])
    counts = np.maximum(np.round(np.diff(nodes) / np.median(np.diff(times))), 1).astype(int)
    if counts.sum() > _STEPS_PER_UNKNOWN * len(places):
        return None
    firsts = np.append(0, np.cumsum(counts))
    grid = np.interp(np.arange(firsts[-1] + 1), firsts, nodes)
    return Grid(grid, firsts[np.searchsorted(nodes, times)])

"""Derivatives along the branch of disease-free states, as the parameters change."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs
from epiframe_stability._disease_free import DiseaseFree
from epiframe_stability._invariants import Slice, counters, moving_slice, residual

# Eigenvalues that differ by this share are one, split by round-off.
_REPEATED = 1e-7
# A start that differs by this share was not set by `over`.
_SAME_START = 1e-12


def along_branch(
    function: Callable[..., Any],
    model: ef.Model,
    theta: np.ndarray,
    y0: np.ndarray,
    free: DiseaseFree,
    *more: Any,
) -> Any:
    """For each run, `function(steady, state, theta, part, scale, *more)`.

    `state(theta)` is the disease-free state, exact to first order in the parameters.
    """
    steady = model.system.at_rest
    (_, part, _, _, scale) = free.region
    size = free.y.shape[1]
    conserving = bool((part.replaced & ~steady.system.infected & ~counters(steady)).any())
    drift = np.zeros((len(theta), size if conserving else 0, theta.shape[1]))
    pinned = np.broadcast_to(steady.system.infected, free.y.shape)
    if free.returns is not None:
        # Infected states that are not returned count in the totals, whose weights may move.
        pinned = pinned & (free.returns.diagonal(0, 1, 2) == 0)
        drift = free.returns @ _start_slopes(model, theta, y0)
        start = (free.returns @ y0[..., None])[..., 0]
    else:
        start = free.y
    runs = [free.y, theta, scale, start, drift, pinned, *part, *more]
    return map_runs(_with_state, [function, steady], [], runs, max(1, 4096 // size**2))


def moved_start(model: ef.Model, theta: np.ndarray, y0: np.ndarray, other: np.ndarray) -> Any:
    """The starts `y0` of `theta`, at the parameters `other`; an element set by `over` stays."""
    return np.where(_follows(model, theta, y0), model.start(other), y0)


def _follows(model: ef.Model, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    return np.isclose(model.start(theta), y0, rtol=_SAME_START, atol=0)


def _start_slopes(model: ef.Model, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    """How each run's start changes with the parameters; an element set by `over` does not."""
    try:
        slopes = jax.vmap(jax.jacfwd(model.start))(theta)
    except ef.InputError:  # A start that JAX cannot trace is taken as fixed.
        return np.zeros((*y0.shape, theta.shape[1]))
    return np.where(_follows(model, theta, y0)[..., None], slopes, 0)


def _with_state(
    function: Callable[..., Any],
    steady: Steady,
    y: jax.Array,
    theta: jax.Array,
    scale: jax.Array,
    *rest: Any,
) -> Any:
    (start, drift, pinned) = rest[:3]
    part = Slice(*rest[3:6])
    infected = steady.system.infected
    jacobian = jax.jacfwd(lambda y: residual(steady, y, theta, part))(y)

    def state(other: Any) -> Any:
        moved = part
        if len(drift):
            pivots = part._replace(replaced=part.replaced & (pinned | ~infected))
            weights = moving_slice(steady, other, pivots, scale, pinned)
            weights = jnp.where(infected[:, None], part.weights, weights)
            held = steady.contents(start + drift @ (other - theta), other)
            moved = Slice(part.replaced, weights, jnp.where(infected, 0, weights @ held))
        change = residual(steady, y, other, moved)
        return y - solve_scaled(jacobian, scale, change - jax.lax.stop_gradient(change))

    return function(steady, state, theta, part, scale, *rest[6:])


def solve_scaled(matrix: Any, scale: Any, right: Any) -> jax.Array:
    """Solve for a vector whose elements have the sizes `scale`, so that no pivot rests on units."""
    rows = jax.lax.stop_gradient(abs(matrix * scale).max(axis=1))
    return scale * jnp.linalg.solve(matrix * scale / rows[:, None], right / rows)


def perron(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The left and right vectors of each matrix's rightmost eigenvalue, and if it is simple."""
    scaled = np.nan_to_num(matrix * scale[:, None] / scale[..., None])
    rows = np.arange(len(matrix))
    vectors = []
    for side in (scaled.mT, scaled):
        values, columns = np.linalg.eig(side)
        vectors.append(np.abs(columns[rows, :, values.real.argmax(axis=1)]))
    top = values.real.max(axis=1, keepdims=True)
    simple = (np.abs(values - top) <= _REPEATED * np.abs(top)).sum(axis=1) == 1
    return vectors[0] / scale, vectors[1] * scale, simple

"""Derivatives along the branch of disease-free states, as the parameters change."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs, scatter, solve_linear, start_function
from epiframe_stability._disease_free import DiseaseFree
from epiframe_stability._invariants import Slice, counters, moving_slice, residual

# Eigenvalues that differ by this share are one, split by round-off.
_REPEATED = 1e-7
# A start that differs by this share was not set by `over`.
_SAME_START = 1e-12
# Totals are looked at again with each parameter changed by about this share.
_ASIDE = 1e-3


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
    moving = conserving and _weights_move(steady, theta, pinned)
    runs = [free.y, theta, scale, start, drift, pinned, *part, *more]
    return map_runs(_with_state, [function, steady, moving], [], runs)


def moved_start(model: ef.Model, theta: np.ndarray, y0: np.ndarray, other: np.ndarray) -> Any:
    """The starts `y0` of `theta`, at the parameters `other`; an element set by `over` stays."""
    return np.where(follows(model, theta, y0), model.start(other), y0)


def follows(model: ef.Model, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    return np.isclose(model.start(theta), y0, rtol=_SAME_START, atol=0)


def _start_slopes(model: ef.Model, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
    """How each run's start changes with the parameters; an element set by `over` does not."""
    if (start := traced_start(model)) is None:
        return np.zeros((*y0.shape, theta.shape[1]))
    slopes = map_runs(_jacobian, [start], [], [theta])
    return np.where(follows(model, theta, y0)[..., None], slopes, 0)


def traced_start(model: ef.Model) -> Any:
    """None for a start that is fixed, or that JAX cannot trace and so is taken to be."""
    try:
        return start_function(model)
    except ef.InputError:
        return None


def _jacobian(function: Any, theta: jax.Array) -> jax.Array:
    return jax.jacfwd(function)(theta)


def _weights_move(steady: Steady, theta: np.ndarray, pinned: np.ndarray) -> bool:
    """Whether the conserved totals may be other ones at other parameters."""
    # A parameter at 0 has no elasticity, and stays there.
    other = theta * (1 + _ASIDE * (1 + scatter(1, theta.shape[1])[0]))
    for absent in np.unique(pinned, axis=0):
        here, there = (steady.system.structure.conserved(x, absent) for x in (theta, other))
        alike = here.complete.all() and here.weights.shape == there.weights.shape
        if not (alike and np.allclose(here.weights, there.weights, _SAME_START, 0)):
            return True
    return False


def _with_state(
    function: Callable[..., Any],
    steady: Steady,
    moving: bool,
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
            weights = part.weights
            if moving:
                pivots = part._replace(replaced=part.replaced & (pinned | ~infected))
                fitted = moving_slice(steady, other, pivots, scale, pinned)
                weights = jnp.where(infected[:, None], weights, fitted)
            held = steady.contents(start + drift @ (other - theta), other)
            moved = Slice(part.replaced, weights, jnp.where(infected, 0, weights @ held))
        change = residual(steady, y, other, moved)
        return y - solve_scaled(jacobian, scale, change - jax.lax.stop_gradient(change))

    return function(steady, state, theta, part, scale, *rest[6:])


def solve_scaled(matrix: Any, scale: Any, right: Any) -> jax.Array:
    """Solve for a vector whose elements have the sizes `scale`, so that no pivot rests on units."""
    rows = jax.lax.stop_gradient(abs(matrix * scale).max(axis=1))
    matrix = matrix * scale / rows[:, None]
    return scale * jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right / rows,
        lambda _, b: solve_linear(jax.lax.stop_gradient(matrix), b),
        lambda _, b: solve_linear(jax.lax.stop_gradient(matrix).T, b),
    )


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

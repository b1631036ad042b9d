"""One step of an explicit or a diagonally implicit Runge–Kutta method, from a diffrax tableau.

Both take `f(c, y)`, the rates at the share `c` of the step. In every tableau used here the last
stage is the new point, so its slope starts the next step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epiframe._numerics import solve_linear

# Newton's corrections must fall to this share of the step's tolerance, or the step is retried.
_NEWTON_TOLERANCE, _NEWTON_STEPS = 0.02, 8


class Step(NamedTuple):
    y: Any
    slopes: Any
    error: Any
    stiffness: Any
    """For an explicit step, an estimate of h·|λ| for the fastest mode."""


def explicit_step(
    tableau: Any, f: Callable[..., Any], y: Any, slope: Any, h: Any, scale: Any
) -> Step:
    slopes, points = [slope], [y]
    for c, row in zip(tableau.c, tableau.a_lower, strict=True):
        points.append(y + h * _combine(row, slopes))
        slopes.append(f(c, points[-1]))
    # The last two stages share a time, so their slopes differ by about J times their distance.
    change, distance = (jnp.max(jnp.abs(a[-1] - a[-2]) / scale) for a in (slopes, points))
    error = h * _combine(tableau.b_error, slopes)
    return Step(points[-1], jnp.stack(slopes), error, h * change / distance)


def _combine(weights: np.ndarray, slopes: list[Any]) -> Any:
    terms = [float(w) * slope for w, slope in zip(weights, slopes, strict=True) if w]
    return sum(terms[1:], terms[0])


def implicit_step(
    tableau: Any, f: Callable[..., Any], y: Any, slope: Any, h: Any, scale: Any
) -> Step:
    count, gamma = len(tableau.c) + 1, float(tableau.a_diagonal[-1])
    lower, predictor = (
        np.array([np.pad(row, (0, count - len(row))) for row in rows])
        for rows in (tableau.a_lower, tableau.a_predictor)
    )
    # Scaling by the tolerances keeps the round-off of large states out of tiny ones.
    jacobian = jax.jacfwd(lambda y: f(0.0, y))(y)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0) * scale / scale[:, None]
    identity = np.eye(len(y))
    inverse = lax.stop_gradient(solve_linear(identity - h * gamma * jacobian, identity))

    def stage(carry: Any, coefficients: Any) -> tuple[Any, None]:
        slopes, _, converged = carry
        k, c, row, guess = coefficients
        base = y + h * (row @ slopes)

        def correct(state: Any) -> Any:
            slope, _, steps = state
            change = inverse @ ((f(c, base + h * gamma * slope) - slope) / scale)
            return slope + scale * change, h * gamma * jnp.max(jnp.abs(change)), steps + 1

        def unsettled(state: Any) -> Any:
            return converged & (state[1] > _NEWTON_TOLERANCE) & (state[2] < _NEWTON_STEPS)

        slope, size, _ = lax.while_loop(unsettled, correct, (guess @ slopes, jnp.inf, 0))
        return (slopes.at[k].set(slope), base + h * gamma * slope, size <= _NEWTON_TOLERANCE), None

    slopes = jnp.zeros((count, len(y))).at[0].set(slope)
    stages = np.arange(1, count), tableau.c, lower, predictor
    (slopes, y, converged), _ = lax.scan(stage, (slopes, y, True), stages)
    return Step(y, slopes, jnp.where(converged, h * (tableau.b_error @ slopes), jnp.inf), 0.0)

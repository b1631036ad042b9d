"""One step of a diagonally implicit Runge–Kutta method, from a diffrax tableau.

Kværnø, Singly diagonally implicit Runge–Kutta methods with an explicit first stage, BIT 44 (2004).
The last stage is the new point, so its slope starts the next step. `f(c, y)` gives the rates at the
share `c` of the step.

The delay solver has an implicit step of its own, whose matrix is four times as wide. This one is
kept because it is the faster on ordinary equations: see the benchmark `steppers`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe.numerics import factorised

# Newton's corrections must fall to this share of the step's tolerance, or the step is retried.
_NEWTON_TOLERANCE = 0.02
_NEWTON_STEPS = 8


def implicit_step(
    tableau: Any, f: Callable[..., Any], y: Array, slope: Array, h: Array, scale: Array
) -> tuple[Array, Array, Array, Array]:
    """What `explicit_step` gives; the error is infinite if Newton's method fails."""
    count = len(tableau.c) + 1
    gamma = float(tableau.a_diagonal[-1])
    lower, predictor = (
        np.array([np.pad(row, (0, count - len(row))) for row in rows])
        for rows in (tableau.a_lower, tableau.a_predictor)
    )
    # Scaling by the tolerances keeps the round-off of large states out of tiny ones.
    jacobian = jax.jacfwd(lambda y: f(0.0, y))(y)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0) * scale / scale[:, None]
    divide = factorised(lax.stop_gradient(np.eye(len(y)) - h * gamma * jacobian))

    def stage(carry: Any, coefficients: Any) -> tuple[Any, None]:
        slopes, _, converged = carry
        k, c, row, guess = coefficients
        base = y + h * (row @ slopes)

        def correct(state: Any) -> Any:
            slope, _, steps = state
            change = divide((f(c, base + h * gamma * slope) - slope) / scale)
            return slope + scale * change, h * gamma * jnp.max(jnp.abs(change)), steps + 1

        def unsettled(state: Any) -> Any:
            return converged & (state[1] > _NEWTON_TOLERANCE) & (state[2] < _NEWTON_STEPS)

        slope, size, _ = lax.while_loop(unsettled, correct, (guess @ slopes, jnp.inf, 0))
        return (slopes.at[k].set(slope), base + h * gamma * slope, size <= _NEWTON_TOLERANCE), None

    slopes = jnp.zeros((count, len(y))).at[0].set(slope)
    stages = np.arange(1, count), tableau.c, lower, predictor
    (slopes, y, converged), _ = lax.scan(stage, (slopes, y, True), stages)
    return y, slopes, jnp.where(converged, h * (tableau.b_error @ slopes), jnp.inf), jnp.zeros(())

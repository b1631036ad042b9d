"""One step of Radau IIA collocation with four stages, for stiff systems.

Delayed terms read the collocation polynomial, so its uniform order is the method's order, and four
stages give the same 5 as the explicit pair. Newton's matrix is the exact Jacobian of the stage
equations, which covers stiffness that enters through a lag shorter than the step (Guglielmi and
Hairer, Computing 67, 2001). The ordinary solvers' implicit step has a dense output of order 3, too
rough for a lag to read: see the benchmark `steppers`.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from epiframe.numerics import factorised
from epiframe_delay import _reading, _ring
from epiframe_delay._explicit import Attempt, Scale, combine
from epiframe_delay._reading import Run, Step
from epiframe_delay._table import Array

NODES = (1 + legendre.legroots([0, 0, 0, -1, 1]).real) / 2
NODES[-1] = 1.0
_POWERS = np.arange(1, 5)


def _slopes_at(fractions: np.ndarray) -> np.ndarray:
    return _POWERS * fractions[:, None] ** (_POWERS - 1)


# From the increments at the nodes to the polynomial's powers 1 to 4, and to its slopes there.
DENSE = np.linalg.inv(NODES[:, None] ** _POWERS)
SLOPES = _slopes_at(NODES) @ DENSE

# The error is estimated from the defect of the polynomial between the nodes. A stiff state can be
# right at every node and wrong between them, which is where delayed terms read it. The check at
# the start of the step sees a transient that is over before the first node.
CHECKS = np.array([0.0, 0.6])
CHECK_SLOPES = _slopes_at(CHECKS) @ DENSE
# For a smooth, non-stiff solution these weights make the estimate about twice the true error.
CHECK_WEIGHTS = np.array([0.2, 1.0])

MOST_ITERATIONS = 8
# Newton stops at corrections of this share of the tolerance.
SETTLED = 0.03


def attempt(run: Run, step: Step, guess: Array, scale: Scale) -> Attempt:
    size = len(step.y)
    readings = _reading.read_all(run, step, np.concatenate([NODES, CHECKS]))
    at_nodes = jax.tree.map(lambda a: a[:4], readings)
    rates = jax.vmap(lambda reading, y, q: _reading.rate(run, reading, y, q), (0, 0, None))

    def polynomial(increments: Array) -> Array:
        return jnp.concatenate([step.y[None], combine(DENSE, increments)])

    def defect(increments: Array) -> Array:
        slopes = rates(at_nodes, step.y + increments, polynomial(increments))
        return step.h * slopes - combine(SLOPES, increments)

    increments = jax.lax.stop_gradient(_ring.horner(guess, NODES) - step.y)
    jacobian = jax.jacfwd(defect)(increments).reshape(4 * size, 4 * size)
    # Working in units of each state's size keeps the rounding of large states out of tiny ones.
    moved = jnp.max(jnp.abs(increments), axis=0) + jnp.max(jnp.abs(defect(increments)), axis=0)
    units = jax.lax.stop_gradient(jnp.tile(scale(moved), 4))
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0) * units / units[:, None]
    divide = factorised(jax.lax.stop_gradient(jacobian))

    def solve(right: Array) -> Array:
        return (units * divide(right.ravel() / units)).reshape(4, size)

    def iterate(carry: tuple) -> tuple:
        count, _, increments = carry
        correction = solve(defect(increments))
        increments = increments - correction
        change = jnp.max(jnp.abs(correction) / scale(step.y + increments[3]))
        return count + 1, jax.lax.stop_gradient(change), increments

    def unsettled(carry: tuple) -> Array:
        count, change, _ = carry
        # Two iterations at least, so that derivatives converge even where the guess is exact.
        return (count < 2) | (count < MOST_ITERATIONS) & (change > SETTLED)

    _, change, increments = jax.lax.while_loop(unsettled, iterate, (0, jnp.inf, increments))
    y = step.y + increments[3]
    quartic = polynomial(increments)

    at_checks = jax.tree.map(lambda a: a[4:], readings)
    missed = step.h * rates(at_checks, _ring.horner(quartic, CHECKS), quartic)
    missed = jax.lax.stop_gradient(missed - combine(CHECK_SLOPES, increments))
    # Newton's matrix turns a defect into the error it causes, in stiff and slow states alike.
    response = jax.lax.map(lambda m: solve(jnp.zeros((4, size)).at[0].set(m)), missed)
    error = jnp.max(CHECK_WEIGHTS[:, None, None] * jnp.abs(response) / scale(y))
    error = jax.lax.stop_gradient(jnp.where(change <= SETTLED, error, jnp.inf))
    return Attempt(y, quartic, error, jnp.array(False))

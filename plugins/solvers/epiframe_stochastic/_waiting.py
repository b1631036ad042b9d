"""When the next reaction comes: once the integral of all the rates has used up an exponential draw.

The counts stand still meanwhile. Where rates drift with time, the integral is Lobatto's rule of
five points, in steps that Simpson's rule controls, and the time is a root of its polynomial.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe.numerics import beside, next_step_size

_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# Of Simpson's rule, in a step. It is the error in the chance of a reaction; Lobatto's is far less.
_TOLERANCE = 1e-7
_LEAP_TOLERANCE = 1e-4
_BEYOND = 1.25  # times the wait at the present rates
_ROOT_TOLERANCE = 1e-11
_MOST_ITERATIONS = 60


class Wait(NamedTuple):
    t: Array
    fires: Array
    left: Array
    """Of the exponential draw, if nothing fires."""
    h: Array
    """The next step of the integral."""
    lowest: Array
    """For each reaction, the least rate that was seen."""


def steady(rates: Array, singly: Array, t: Array, limit: Array, left: Array, h: Array) -> Wait:
    """For `rates` that are constant up to the `limit`. Only those marked `singly` count."""
    total = jnp.sum(jnp.where(singly, jnp.maximum(rates, 0), 0))
    then = t + left / total
    fires = then < limit
    return Wait(jnp.where(fires, then, limit), fires, left - total * (limit - t), h, rates)


def drifting(
    rates_at: Callable[[Array], Array],
    rates: Array,
    singly: Array,
    t: Array,
    limit: Array,
    left: Array,
    h: Array,
) -> Wait:
    """One step towards the `limit`, which gets nowhere if its error is too large."""
    wanted = h
    total = jnp.sum(jnp.where(singly, jnp.maximum(rates, 0), 0))
    h = jnp.minimum(h, _BEYOND * left / total + 4 * (beside(t, 1) - t))
    lands = t + h >= limit
    h = jnp.where(lands, limit - t, h)
    table = jnp.vstack([rates, jax.vmap(rates_at)(t + h * _NODES[1:])])
    single, leaping = (
        h * jnp.sum(jnp.where(own, jnp.maximum(table, 0), 0), axis=1) for own in (singly, ~singly)
    )
    error = jnp.maximum(
        abs((_WEIGHTS - _SIMPSON) @ single) / _TOLERANCE,
        abs((_WEIGHTS - _SIMPSON) @ leaping) / (_LEAP_TOLERANCE * (1 + _WEIGHTS @ leaping)),
    )
    good = (error <= 1) | (t + h <= beside(beside(t, 1), 1))
    used = _WEIGHTS @ single
    fires = good & (used >= left)
    share: Any = lax.cond(
        fires, lambda: _root(_TO_POWERS @ single, left, left / used), lambda: 1.0 * good
    )
    then = jnp.where(lands & (share == 1), limit, t + share * h)
    longer = next_step_size(h, wanted, jnp.nan_to_num(error, nan=0), 5)
    return Wait(then, fires, left - good * used, longer, table.min(axis=0))


def _root(powers: Any, wanted: Array, guess: Array) -> Array:
    """Where the integral from 0 of a polynomial reaches `wanted`: Newton's method, in a bracket."""
    integral = powers / np.arange(1, len(powers) + 1)

    def iterate(state: Any) -> Any:
        x, low, high, _, count = state
        miss = x * jnp.polyval(integral[::-1], x, unroll=len(powers)) - wanted
        low, high = jnp.where(miss < 0, x, low), jnp.where(miss < 0, high, x)
        new = x - miss / jnp.polyval(powers[::-1], x, unroll=len(powers))
        new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
        return new, low, high, abs(new - x), count + 1

    first = guess, jnp.zeros(()), jnp.ones(()), jnp.ones(()), jnp.zeros((), int)
    return lax.while_loop(
        lambda x: (x[3] > _ROOT_TOLERANCE) & (x[4] < _MOST_ITERATIONS), iterate, first
    )[0]

"""The recent steps of a run, as quartics in a ring that newer steps overwrite.

Each lag keeps a cursor at the step it is reading. A step is overwritten only once every cursor
has passed it, so memory follows the longest lag and not the length of the run.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from epiframe_delay._table import Array, pick, put

DEGREE = 4
# One step may read at most this many stored steps. Without the limit, a long step through a quiet
# spell could pass over the delayed effect of a sharp event with none of its stages seeing it.
MOST_STEPS_READ = 8


class Ring(NamedTuple):
    """Step `i` of the `count` so far is in row `i % capacity`: start, length, then its quartic."""

    rows: Array
    count: Array
    newest: Array


def width(size: int) -> int:
    return 2 + (DEGREE + 1) * size


def empty(capacity: int, size: int) -> Ring:
    return Ring(jnp.ones((capacity, width(size))), jnp.array(0), jnp.ones(width(size)))


def append(ring: Ring, t: Array, h: Array, quartic: Array, keep: Array) -> Ring:
    """Add a step if `keep`. It can be read once the ring is `settled`."""
    row = jnp.concatenate([jnp.stack([t, h]), quartic.ravel()])
    return Ring(ring.rows, ring.count + keep, jnp.where(keep, row, ring.newest))


def settled(ring: Ring) -> Ring:
    """The ring with its newest step in place.

    A loop must write before it reads: in the other order XLA copies the whole ring at each step.
    """
    return ring._replace(rows=put(ring.rows, _row(ring, ring.count - 1), ring.newest))


def is_full(ring: Ring, cursors: Array) -> Array:
    return ring.count - jnp.min(cursors) >= len(ring.rows) - 1


def window(ring: Ring, cursors: Array) -> Array:
    """For each cursor, the starts of the steps after it, up to the first that may not be read."""
    steps = cursors[:, None] + np.arange(1, MOST_STEPS_READ + 1)
    return jnp.where(steps < ring.count, pick(ring.rows, _row(ring, steps), 1)[..., 0], jnp.inf)


def locate(cursors: Array, starts: Array, t: Array) -> Array:
    """The stored step that holds each cursor's time `t`, given the `starts` in its window."""
    return cursors + jnp.sum(starts <= t[:, None], axis=1)


def evaluate(ring: Ring, step: Array, t: Array) -> Array:
    return interpolate(pick(ring.rows, _row(ring, step)), t)


def interpolate(rows: Array, t: Array) -> Array:
    """The state at times `t`, each from its own row."""
    quartics = rows[..., 2:].reshape(*rows.shape[:-1], DEGREE + 1, -1)
    return horner(quartics, (t - rows[..., 0]) / rows[..., 1])


def horner(quartic: Array, fraction: Array) -> Array:
    """The state at a `fraction` of a step, from coefficients in rising powers of that fraction."""
    value = quartic[..., DEGREE, :]
    fraction = fraction[..., None]
    for power in reversed(range(DEGREE)):
        value = value * fraction + quartic[..., power, :]
    return value


def _row(ring: Ring, step: Array) -> Array:
    return step & (len(ring.rows) - 1)  # the capacity is a power of two

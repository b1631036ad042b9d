"""The discontinuities that lags send forward.

A jump at time e returns, one derivative smoother each time, at e plus every sum of lags. Each such
sum keeps a pointer into the sorted jumps, so the next breakpoint is a minimum over the sums: no
list of breakpoints is built or sorted, and a breakpoint is differentiable in the lags.
"""

from __future__ import annotations

import functools
import itertools

import jax.numpy as jnp
import numpy as np

from epiframe_delay._table import Array

# A jump in the state that has passed through five lags is beyond what order 5 can see.
DEPTH = 5
# With many lags the sums outnumber the steps. The deepest are then left to step-size control.
MOST_SUMS = 300


@functools.cache
def multiples(lags: int) -> np.ndarray:
    """How often each lag occurs in each sum. The empty sum comes first, then each lag alone."""
    sums: list[tuple[int, ...]] = []
    for depth in range(DEPTH + 1):
        level = list(itertools.combinations_with_replacement(range(lags), depth))
        if depth > 1 and len(sums) + len(level) > MOST_SUMS:
            break
        sums += level
    return np.array([np.bincount(np.array(s, int), minlength=lags) for s in sums], float)


def first_pointers(jumps: Array, sums: Array, start: Array) -> Array:
    """For each sum, the first jump whose breakpoint is not before the start."""
    breakpoints = jumps + sums[:, None]
    present = np.arange(len(sums))[:, None] == 0
    return jnp.sum((breakpoints < start) | present & (breakpoints == start), axis=1)


def passed(pointers: Array, breakpoints: Array, first: Array, t: Array, lags: int) -> Array:
    """The pointers after landing on the `first` of `breakpoints`, at time `t`.

    The rates jump at a breakpoint through no lag or one. Where such breakpoints coincide they are
    passed one at a time, by steps of length zero, because each moves differently when a lag changes
    and the derivative needs them all. Deeper ones are passed together.
    """
    index = np.arange(len(pointers))
    return pointers + ((index == first) | ((index > lags) & (breakpoints <= t)))


def inserted(jumps: Array, pointers: Array, t: Array) -> tuple[Array, Array, Array]:
    """The jumps and the pointers with a jump at the present time `t`, and whether it had no room.

    It takes the place of the oldest jump if every pointer is past that, and else of some padding.
    """
    index = np.arange(len(jumps))
    drops = jnp.min(pointers) > 1
    place = pointers[0] - drops
    earlier = jnp.where(drops, jnp.roll(jumps, -1), jumps)
    later = jnp.where(drops, jumps, jnp.roll(jumps, 1))
    jumps = jnp.where(index < place, earlier, jnp.where(index == place, t, later))
    return jumps, pointers - drops + (np.arange(len(pointers)) == 0), jnp.isfinite(jumps[-1])

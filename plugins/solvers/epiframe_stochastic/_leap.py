"""Leaps over many reactions at once, where they hardly change any rate.

A reaction that touches a small count is *critical*, and fires singly and exactly (Cao, Gillespie
and Petzold, J. Chem. Phys. 124, 2006). The others fire a Poisson number of times, at the rates of
the leap's middle, which makes the error of a mean about the square of the tolerance (Anderson,
Ganguly and Kurtz, Ann. Appl. Probab. 21, 2011). A leap is held by a count's turnover and not by
its net change, or the spread of a count that is nearly steady would come out too wide. Near a
capacity or a threshold, what is left of the way there stands in for the count.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe_stochastic._network import Network
from epiframe_stochastic._random import Generator, poisson

# A count is small if a leap could turn over fewer than this many steps of it.
_SMALL = 3
# A leap over fewer reactions than this saves nothing.
_FEWEST = 8
_SIMPSON = np.array([1, 4, 1]) / 6


def plan(network: Network, room: Array, rates: Array, tolerance: Array) -> tuple[Array, Array]:
    """Which reactions fire singly, and the longest leap of the others; see `Network.room`."""
    limiting = network.read | network.consumed
    entries = network.changes.tocoo()
    rows, columns, steps = (
        x[limiting[entries.row]] for x in (entries.row, entries.col, entries.data)
    )
    small = tolerance * room[rows] < _SMALL * np.abs(steps)
    singly = jnp.zeros(len(rates), int).at[columns].add(small.astype(int)) > 0
    leaping = jnp.where(singly, 0, jnp.maximum(rates, 0))
    turnover = jnp.maximum(network.summed(leaping, 1), network.summed(leaping, -1))
    length = tolerance * jnp.min(jnp.where(limiting & (turnover > 0), room / turnover, jnp.inf))
    worth = length * leaping.sum() >= _FEWEST
    return singly | ~worth, jnp.where(worth, length, jnp.inf)


def leap(
    network: Network,
    rates_at: Callable[[Array, Array], Array],
    span: tuple[Array, Array],
    counts: Array,
    rates: Array,
    singly: Array,
    generator: Generator,
) -> tuple[Generator, Array]:
    """The counts at the end of a `span` of time, after the reactions that do not fire `singly`."""
    length = span[1] - span[0]
    middle = counts + length / 2 * network.summed(jnp.where(singly, 0, rates))
    if network.drifts:
        rates = _SIMPSON @ jax.vmap(rates_at, (0, None))(
            span[0] + length * np.array([0, 0.5, 1]), middle
        )
    else:
        rates = rates_at(span[0], middle)
    means = jnp.where(singly | ~(rates < jnp.inf), 0, length * rates)
    generator, times = lax.scan(poisson, generator, means)
    return generator, counts + network.summed(times)

"""Where along a step some margins first fall below 0, also if they rise again within it.

The margins are sampled evenly. Wherever a parabola through three samples comes nearer to 0 than it
bends, that stretch is sampled again, until it is clear or a sample lies beyond. Bisection then
closes in. See Shampine, Gladwell and Brankin, ACM Trans. Math. Softw. 17 (1991).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NODES = np.linspace(0, 1, 9)
# Each round narrows a dip fourfold, so one takes a dozen to reach round-off.
_MOST_ROUNDS = 60
_BISECTIONS = 44

Margins = Callable[[Array], Array]
"""Of the share of the step."""


class Survey(NamedTuple):
    """The last samples, with a row for each share."""

    shares: Array
    table: Array
    beyond: Array
    """Where a margin is below 0 by more than it may be in error."""
    first: Array
    """The margins at the start of the step."""
    widest: Array
    """The most that each margin was, before these samples."""


def survey(margins: Margins, band: Array) -> Survey:
    """Look along a step for a margin below `-band`."""

    def sample(state: tuple[Survey, Array, Array, Array]) -> tuple[Survey, Array, Array, Array]:
        last, low, high, rounds = state
        shares = low + (high - low) * _NODES
        table = lax.map(margins, shares)
        beyond = table < -band
        clear = jnp.cumsum(beyond.any(axis=1)) == 0
        dips = _dips(table, band) & clear[1:-1]
        k = jnp.argmax(dips)
        zooms = dips.any()
        first = jnp.where(rounds == 0, table[0], last.first)
        widest = jnp.maximum(last.widest, table[0])
        low = jnp.where(zooms, shares[k], jnp.where(beyond.any(), 1, high))
        high = jnp.where(zooms, shares[k + 2], 1)
        return Survey(shares, table, beyond, first, widest), low, high, rounds + 1

    table = jnp.zeros((len(_NODES), len(band)))
    nothing = Survey(jnp.asarray(_NODES), table, table < 0, table[0], table[0] - jnp.inf)
    start = nothing, jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    return lax.while_loop(lambda s: (s[1] < 1) & (s[3] < _MOST_ROUNDS), sample, start)[0]


def _dips(table: Array, band: Array) -> Array:
    """The inner samples beside which a margin may pass 0 unseen."""
    before, middle, after = table[:-2], table[1:-1], table[2:]
    bend = before - 2 * middle + after
    offset = (before - after) / (2 * bend)
    lowest = middle - bend * offset**2 / 2
    return ((bend > band) & (abs(offset) < 1) & (lowest < bend)).any(axis=1)


def first_root(margins: Margins, found: Survey, band: Array) -> tuple[Array, Array, Array]:
    """The share at which a margin first passes 0, which one it is, and the widest that it was."""
    shares, table, beyond, _, widest = found
    row = jnp.argmax(beyond.any(axis=1))
    # Any other may turn out to be past 0 between the samples, as at a watched turning point.
    zero = jnp.where(beyond[row] | (table[0] > band), jnp.minimum(table[0], 0), -band)
    inside = (shares < shares[row]) & ~(table < zero).any(axis=1)

    def halve(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, edge, widest = bracket
        middle = (low + high) / 2
        values = margins(middle)
        past = values < zero
        if_past = low, middle, jnp.argmax(past), widest
        if_not = middle, high, edge, jnp.maximum(widest, values)
        return jax.tree.map(lambda a, b: jnp.where(past.any(), a, b), if_past, if_not)

    widest = jnp.max(jnp.where(inside[:, None], jnp.maximum(table, widest), widest), axis=0)
    low = jnp.max(jnp.where(inside, shares, shares[0]))
    bracket = low, shares[row], jnp.argmax(beyond[row]), widest
    _, share, edge, widest = lax.fori_loop(0, _BISECTIONS, halve, bracket)
    return share, edge, widest[edge]

"""A function of time as piecewise Chebyshev polynomials.

Compiled code cannot call a user's history, which may be any Python function. It reads this table
instead, whose pieces are halved until each polynomial has converged. A new history is then new
numbers and compiles nothing.

Trefethen, Approximation Theory and Approximation Practice (2013).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

Array = Any  # NumPy on the host, JAX in compiled code

TERMS = 12
# Far below any tolerance of the solver, and far enough above rounding to be reached.
CONVERGED = 1e-13
# Values below this share of their neighbourhood's are held to an absolute error, since next to
# a zero they are often the noise of a cancellation.
NEGLIGIBLE = 1e-3
# A history in single precision, or one read off another solver, never gets there. Once a table
# has this many pieces, it is begun again at the solver's own tolerance.
MANY_PIECES = 50_000
# The narrow pieces that close in on a kink matter little to an integral, so the error allowed in
# a piece doubles with each halving, up to this factor.
MOST_LENIENCY = 1e4
# A mismatch between neighbouring pieces above this share of their size is a jump.
JUMP = 1e-7

# The outer nodes are the ends of the piece, so that a jump has no gap to hide in.
_NODES = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1))
# Near t = 0, where rounding sets no limit.
_LEAST_RESOLUTION = 1e-290


class Table(NamedTuple):
    """Piece `i` spans `breaks[i]` to `breaks[i + 1]`; `series` is (pieces, TERMS, width)."""

    breaks: Array
    series: Array


class TooRough(Exception):
    """The function is noise, or has too much detail to tabulate."""


def tabulate(function: Callable[[np.ndarray], np.ndarray], edges: Array, rtol: float) -> Table:
    """Tabulate `function`, which maps (n,) times to (n, width), refining the sorted `edges`."""
    try:
        return _refine(function, np.asarray(edges, float), CONVERGED)
    except TooRough:
        if rtol <= CONVERGED:
            raise
    return _refine(function, np.asarray(edges, float), rtol)


def _refine(function: Callable[[np.ndarray], np.ndarray], edges: Array, tolerance: float) -> Table:
    blur = resolution(edges[0], edges[-1])
    lo = edges[:-1]
    hi = edges[1:]
    room = MANY_PIECES + len(lo)
    starts = []
    kept = []
    floor: Array = None
    leniency = 1.0
    while len(lo):
        if len(lo) > room:
            raise TooRough
        # Staying just inside the piece takes the right side of a jump that lies on an edge.
        inset = np.minimum(blur, hi - lo)[:, None] / 8
        times = (lo + hi)[:, None] / 2 + (hi - lo)[:, None] / 2 * _NODES
        times = np.clip(times, lo[:, None] + inset, hi[:, None] - inset)
        values = function(times.ravel()).reshape(len(lo), TERMS, -1)
        series = _FIT @ values
        # The times themselves are rounded, which limits what a steep function can reach.
        noise = np.ptp(values, axis=1) * (blur / (hi - lo))[:, None] / 64
        size = np.abs(values).max(axis=1)
        floor = NEGLIGIBLE * size if floor is None else floor
        allowed = leniency * tolerance * np.maximum(size, floor) + noise + np.finfo(float).tiny
        smooth = (np.abs(series[:, -3:]).max(axis=1) <= allowed).all(axis=1)
        narrow = ~smooth & (hi - lo <= 64 * blur)
        series[narrow] = 0
        series[narrow, 0] = values[narrow, -1]
        done = smooth | narrow
        starts.append(lo[done])
        kept.append(series[done])
        room = room - done.sum()
        leniency = min(2 * leniency, MOST_LENIENCY)
        middle = (lo + hi)[~done] / 2
        floor = np.tile(floor[~done], (2, 1))
        lo = np.concatenate([lo[~done], middle])
        hi = np.concatenate([middle, hi[~done]])
    order = np.argsort(np.concatenate(starts))
    return Table(np.append(np.concatenate(starts)[order], edges[-1]), np.concatenate(kept)[order])


def resolution(first: Array, last: Array) -> Array:
    """The distance within which two times of this range count as one: a few roundings."""
    return 4 * np.finfo(float).eps * (abs(first) + abs(last)) + _LEAST_RESOLUTION


def jumps(table: Table) -> np.ndarray:
    """The times at which the tabulated function is discontinuous."""
    ends = table.series.sum(axis=1)
    starts = (table.series * (-1.0) ** np.arange(TERMS)[:, None]).sum(axis=1)
    size = np.abs(table.series).sum(axis=(0, 1)) / len(table.series)
    size = np.maximum(size, np.maximum(np.abs(starts[1:]), np.abs(ends[:-1])))
    return table.breaks[1:-1][(np.abs(starts[1:] - ends[:-1]) > JUMP * size).any(axis=1)]


def padded(table: Table) -> Table:
    """The table with empty pieces in front, so that tables of similar length compile once."""
    extra = padded_length(len(table.series), 64) - len(table.series)
    return Table(
        np.concatenate([np.full(extra, -np.inf), table.breaks]),
        np.concatenate([np.zeros((extra, *table.series.shape[1:])), table.series]),
    )


def unpadded(table: Table) -> Table:
    real = np.isfinite(table.breaks)
    return Table(table.breaks[real], table.series[real[:-1]])


def padded_length(length: int, least: int) -> int:
    while least < length:
        least *= 4
    return least


def pick(array: Array, index: Array, columns: int | None = None) -> Array:
    """`array[index]` for indices known to be valid; of a matrix, only the first `columns`.

    Plain indexing allows for negative indices, and tracing that is much of the time to compile.
    """
    if isinstance(array, np.ndarray) and isinstance(index, np.ndarray):
        return array[index]
    rest = array.shape[1:] if columns is None else (columns,)
    axes = tuple(range(index.ndim, index.ndim + len(rest)))
    layout = jax.lax.GatherDimensionNumbers(axes, (0,), (0,))
    index = jax.lax.expand_dims(index, [index.ndim])
    return jax.lax.gather(array, index, layout, (1, *rest), mode="promise_in_bounds")


def put(array: Array, index: Array, row: Array) -> Array:
    """`array` with `row` at a valid `index`."""
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def locate(table: Table, t: Array) -> Array:
    """The piece of a padded table that holds each time, by bisection."""
    count = len(table.series)

    def halve(k: Array, piece: Array) -> Array:
        later = piece + (count >> k)
        return jnp.where(pick(table.breaks, later) <= t, later, piece)

    piece = jax.lax.fori_loop(1, count.bit_length(), halve, jnp.zeros(jnp.shape(t), int))
    # A time that rounding has put before the table's start belongs to its first real piece.
    return piece + (pick(table.breaks, piece) == -jnp.inf)


def evaluate(table: Table, piece: Array, t: Array) -> Array:
    """The polynomials of `piece` at `t`, by Clenshaw's recurrence, with the width as last axis."""
    lo = pick(table.breaks, piece)
    hi = pick(table.breaks, piece + 1)
    # Rounding can put a time far outside a very narrow piece.
    x = ((2 * t - lo - hi) / (hi - lo)).clip(-1.001, 1.001)[..., None]
    series = pick(table.series, piece)
    later = 0.0
    latest = 0.0
    for term in range(TERMS - 1, 0, -1):
        later, latest = series[..., term, :] + 2 * x * later - latest, later
    return series[..., 0, :] + x * later - latest


def at(table: Table, t: np.ndarray) -> np.ndarray:
    """The values of an unpadded table, on the host."""
    piece = np.searchsorted(table.breaks, t, side="right") - 1
    return evaluate(table, np.clip(piece, 0, len(table.series) - 1), t)

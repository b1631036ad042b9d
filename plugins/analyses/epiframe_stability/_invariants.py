"""The slice of states that shares the conserved totals of a start.

A total is a linear combination of the states and of what the delays have in transit. The model's
structure gives its weights. Where the rates cannot be read, the weights are null vectors of the
rates sampled at scattered states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epiframe.numerics import Steady, map_runs

# A singular value this far below the largest is round-off.
_NULL = 2e-14
# A scaled weight below this is round-off, and a weight this near a whole number is one.
_NO_WEIGHT = 1e-11
_WHOLE = 1e-9
# A state with a smaller share of a total than this loses too many digits of its weight.
_DROWNED = 1e-4
_INFECTED_PIVOT = 1e-3
# This much preference for later states settles ties in the same way in every run.
_TILT = 1e-3
# As a share of a state's scale.
_SMALLEST_SAMPLE = 1e-3


class Slice(NamedTuple):
    """Equations that take the place of some rates, with a first axis of runs where there are many.

    Where `replaced[i]`, the rate of state `i` follows from the others, and
    `weights[i] @ contents(y) == totals[i]` stands in for it.
    """

    replaced: Any
    weights: Any
    totals: Any

    def take(self, rows: Any) -> "Slice":
        return Slice(*(part[rows] for part in self))


def residual(steady: Steady, y: ArrayLike, theta: ArrayLike, part: Slice) -> jax.Array:
    """Zero at an equilibrium on the slice; its Jacobian is regular at an isolated one."""
    total = jnp.sum(part.weights * steady.contents(y, theta), axis=1)
    rates = steady.rates(y, theta)
    # Where no rate is defined everything looks conserved, and yet nothing is an equilibrium.
    return jnp.where(part.replaced & ~jnp.isnan(rates), total - part.totals, rates)


def sampled_rates(
    steady: Steady,
    theta: jax.Array | np.ndarray,
    scale: jax.Array | np.ndarray,
    pinned: jax.Array | np.ndarray,
) -> jax.Array:
    """The rates of `contents`, at states scattered round `scale` and with the `pinned` ones 0."""
    system = steady.system
    random = np.random.default_rng(0)
    lower = system.states.lower
    upper = system.states.upper
    count = 2 * (system.states.size + system.delays.size) + 8
    # Small states as well as typical ones, so that weak linear terms are not drowned.
    shares = (
        random.uniform(0.05, 1, (2, count, len(lower)))
        * np.geomspace(4, _SMALLEST_SAMPLE, count)[:, None]
    )
    signs = np.where(lower < 0, random.choice([-1, 1], shares.shape), 1)
    base = np.clip(0, lower, upper)
    room = np.where(signs > 0, upper - base, base - lower)
    now, past = jnp.where(pinned, 0, base + signs * shares * jnp.minimum(scale, room / 4))

    samples = jax.vmap(steady.changes, (None, 0, 0, None))(0.0, now, past, theta)
    samples = jnp.where(jnp.pad(pinned, (0, system.delays.size)), 0, samples)
    return jnp.where(jnp.isfinite(samples).all(axis=1, keepdims=True), samples, 0)


def find_slice(
    steady: Steady,
    theta: np.ndarray,
    y0: np.ndarray,
    scale: np.ndarray,
    pinned: Any = None,
    kept: Any = (),
) -> Slice:
    """For each run, the slice through `y0`. `pinned` marks states to hold at 0.

    Counters are set aside, but for those at the places `kept`: one that no total determines is held
    at its start, whatever its rate.
    """
    pinned = np.zeros(y0.shape[1], bool) if pinned is None else pinned
    aside = counters(steady) & ~pinned
    aside[list(kept)] = False
    weights, complete = steady.system.structure.conserved(theta, pinned)
    part = _pivoted(steady, weights * complete[:, None, None], scale, aside)
    if len(rows := np.flatnonzero(~complete)):
        sampled = _sampled_slice(steady, theta[rows], scale[rows], pinned, aside)
        for whole, found in zip(part, sampled, strict=True):
            whole[rows] = found
    # Where what a total counts has both signs, it sets the counter no limit and says nothing else.
    own = part.weights[..., : y0.shape[1]]
    held = aside & ~(part.replaced & (own >= 0).all(axis=2))
    part.replaced[held] = True
    part.weights[held] = np.eye(*part.weights.shape[1:])[np.nonzero(held)[1]]
    return through(part, steady, theta, np.where(pinned, 0, y0)) if part.replaced.any() else part


def counters(steady: Steady) -> np.ndarray:
    """Marks the states that no rate reads, unless that is all of them."""
    found = steady.system.structure.counters
    return found & ~found.all()


def _pivoted(steady: Steady, basis: np.ndarray, scale: np.ndarray, aside: np.ndarray) -> Slice:
    """Totals of the same span, each of which alone involves the state whose rate it replaces."""
    count, size = scale.shape
    part = Slice(
        np.zeros((count, size), bool),
        np.zeros((count, size, basis.shape[2])),
        np.zeros((count, size)),
    )
    # It is best to drop the rate of a counter, or else of a large, uninfected state.
    preference = np.where(steady.system.infected, _INFECTED_PIVOT, 1.0) * (
        1 + _TILT * np.arange(size)
    )
    basis = basis.copy()
    pivots = np.full(basis.shape[:2], -1)
    for k in range(basis.shape[1]):
        scores = np.abs(basis[:, k, :size]) * scale * preference
        scores = np.where((scores * aside).any(axis=1, keepdims=True), scores * aside, scores)
        runs = np.flatnonzero(scores.any(axis=1))
        pivots[runs, k] = pivot = scores[runs].argmax(axis=1)
        total = basis[runs, k] / basis[runs, k, pivot, None]
        others = basis[runs] - basis[runs, :, pivot][..., None] * total[:, None]
        basis[runs] = np.where(np.abs(others) <= _NULL * np.abs(basis[runs]), 0, others)
        basis[runs, k] = total
    whole = np.round(basis)
    basis = np.where(np.abs(basis - whole) < _NULL * np.abs(whole), whole, basis)
    run, row = np.nonzero(pivots >= 0)
    part.replaced[run, pivots[run, row]] = True
    part.weights[run, pivots[run, row]] = basis[run, row]
    return part


def _sampled_slice(
    steady: Steady, theta: np.ndarray, scale: np.ndarray, pinned: np.ndarray, aside: np.ndarray
) -> Slice:
    part = _pivoted(steady, _null_vectors(steady, theta, scale, pinned), scale, aside)
    wider = np.where(pinned, scale, sampling_scale(steady, part, scale))
    if len(rows := np.flatnonzero((wider != scale).any(axis=1))):
        basis = _null_vectors(steady, theta[rows], wider[rows], pinned)
        better = _pivoted(steady, basis, wider[rows], aside)
        same = better.replaced.sum(axis=1) == part.replaced[rows].sum(axis=1)
        for old, new in zip(part, better, strict=True):
            old[rows[same]] = new[same]
    return part


def sampling_scale(steady: Steady, part: Slice, scale: np.ndarray) -> np.ndarray:
    """`scale`, with a state that its total drowns, as a billion do one case, raised to its size."""
    counted = part.weights[..., : scale.shape[1]] != 0
    largest = (counted * scale[:, None]).max(axis=2, keepdims=True)
    peers = (counted * largest).max(axis=1)
    # A first case may be so small a share that its weight was taken for round-off.
    peers = np.where(steady.system.infected & (peers == 0), largest.max(axis=1), peers)
    return np.where(scale < _DROWNED * peers, peers, scale)


def _null_vectors(
    steady: Steady, theta: np.ndarray, scale: np.ndarray, pinned: np.ndarray
) -> np.ndarray:
    """The weights of the totals that the sampled rates conserve, padded with rows of 0."""
    samples = map_runs(_sample, [steady], [pinned], [theta, scale])
    units = _equilibrate(samples)
    _, values, vectors = np.linalg.svd(samples, full_matrices=False)
    null = vectors * (values <= _NULL * samples.shape[2] ** 0.5 * values[:, :1])[..., None]
    # The projector on the null space, eliminated, has no more weights than a total needs.
    projector = null.mT @ null
    runs = np.arange(len(null))
    weights = np.zeros((len(null), null.any(axis=2).sum(axis=1).max(), null.shape[2]))
    for k in range(weights.shape[1]):
        diagonal = np.einsum("rii->ri", projector)
        pivot = diagonal.argmax(axis=1)
        top = diagonal[runs, pivot, None]
        vector = projector[runs, pivot] / np.where(top > _WHOLE, top, np.inf)
        weights -= weights[runs, :, pivot][..., None] * vector[:, None]
        projector -= projector[runs, :, pivot][..., None] * vector[:, None]
        weights[:, k] = vector
    weights[np.abs(weights) < _NO_WEIGHT] = 0
    weights /= units[:, None]
    weights /= np.abs(weights).max(axis=2, keepdims=True).clip(np.finfo(float).tiny)
    whole = np.round(weights)
    return np.where(np.abs(weights - whole) < _WHOLE * np.abs(whole), whole, weights)


def through(part: Slice, steady: Steady, theta: np.ndarray, y: np.ndarray) -> Slice:
    """For each run, the parallel slice through `y`."""
    if steady.system.delays.size:
        y = map_runs(Steady.contents, [steady], [], [y, theta])
    return part._replace(totals=np.where(part.weights, part.weights * y[:, None], 0).sum(-1))


def moving_slice(
    steady: Steady, theta: jax.Array, part: Slice, scale: jax.Array, pinned: jax.Array
) -> Any:
    """The weights of `part`, found at `theta`, as a function of it that JAX can differentiate once.

    They move so that the sampled rates stay orthogonal to them, with the pivots' weights fixed.
    """
    samples = sampled_rates(steady, theta, scale, pinned)
    fixed = jax.lax.stop_gradient(samples)
    free = jnp.where(jnp.pad(part.replaced, (0, samples.shape[1] - len(scale))), 0, fixed)
    units = jnp.max(jnp.abs(free), axis=0)
    units = jnp.where(units > 0, units, jnp.inf)
    change = part.weights @ (samples - fixed).T @ jnp.linalg.pinv(free / units).T / units
    # A counter that is held is no total, and has no weights to move.
    alone = jnp.count_nonzero(part.weights, axis=1, keepdims=True) == 1
    held = alone & counters(steady)[:, None]
    return part.weights - jnp.where(held, 0, change)


def _sample(steady: Steady, pinned: jax.Array, theta: jax.Array, scale: jax.Array) -> jax.Array:
    return sampled_rates(steady, theta, scale, pinned)


def _equilibrate(samples: np.ndarray) -> np.ndarray:
    """Scale rows and columns in place to a like size, and return what divided each column."""
    units = np.ones((len(samples), samples.shape[2]))
    for axis in (1, 2, 1):
        size = np.abs(samples).max(axis=axis, keepdims=True)
        size[size == 0] = 1
        samples /= size
        if axis == 1:
            units *= size[:, 0]
    return units

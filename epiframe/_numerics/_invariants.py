"""Conserved totals, found from the rates, and the slice of states that shares the start's totals.

A total is a linear combination of the states and of what the delays have in transit. Its weights
are a null vector of the rates sampled at scattered states, so it is found for each set of
parameters on its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._numerics._compile import map_runs
from epiframe._numerics._steady import Steady

# A singular value this far below the largest is round-off.
_NULL = 2e-14
# A scaled weight below this is round-off, and a weight this near a whole number is one.
_NO_WEIGHT, _WHOLE = 1e-11, 1e-9
# A state with a smaller share of a total than this loses too many digits of its weight.
_DROWNED = 1e-4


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


def contents(steady: Steady, y: Any, theta: Any) -> Any:
    """The states, followed by what each delay has in transit on the constant path `y`."""
    if not steady.system.delays.size:
        return y
    return jnp.concatenate([y, steady.holding(theta) * steady.system.sources(0.0, y, theta)])


def residual(steady: Steady, y: Any, theta: Any, part: Slice) -> jax.Array:
    """Zero at an equilibrium on the slice; its Jacobian is regular at an isolated one."""
    total = jnp.sum(part.weights * contents(steady, y, theta), axis=1)
    rates = steady.rates(y, theta)
    # Where no rate is defined everything looks conserved, and yet nothing is an equilibrium.
    return jnp.where(part.replaced & ~jnp.isnan(rates), total - part.totals, rates)


def sampled_rates(steady: Steady, theta: Any, scale: Any, pinned: Any) -> jax.Array:
    """The rates of `contents`, at states scattered round `scale` and with the `pinned` ones 0."""
    system, random = steady.system, np.random.default_rng(0)
    lower, upper = system.states.lower, system.states.upper
    count = 2 * (system.states.size + system.delays.size) + 8
    # Small states as well as typical ones, so that weak linear terms are not drowned.
    shares = random.uniform(0.05, 1, (2, count, len(lower))) * np.geomspace(4, 1e-3, count)[:, None]
    signs = np.where(lower < 0, random.choice([-1, 1], shares.shape), 1)
    base = np.clip(0, lower, upper)
    room = np.where(signs > 0, upper - base, base - lower)
    now, past = jnp.where(pinned, 0, base + signs * shares * jnp.minimum(scale, room / 4))

    def rates(now: Any, past: Any) -> Any:
        delayed = steady.delayed(past, theta)
        transit = steady.delayed(now, theta) - delayed
        return jnp.concatenate(
            [jnp.where(pinned, 0, system.rhs(0.0, now, theta, delayed)), transit]
        )

    samples = jax.vmap(rates)(now, past)
    return jnp.where(jnp.isfinite(samples).all(axis=1, keepdims=True), samples, 0)


def find_slice(
    steady: Steady, theta: np.ndarray, y0: np.ndarray, scale: np.ndarray, pinned: Any = None
) -> Slice:
    """For each run, the slice through `y0`. `pinned` marks states to hold at 0."""
    pinned = np.zeros(y0.shape[1], bool) if pinned is None else pinned
    part = _slice_at(steady, theta, y0, scale, pinned)
    wider = np.where(pinned, scale, sampling_scale(steady, part, scale))
    if len(rows := np.flatnonzero((wider != scale).any(axis=1))):
        better = _slice_at(steady, theta[rows], y0[rows], wider[rows], pinned)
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


def _slice_at(
    steady: Steady, theta: np.ndarray, y0: np.ndarray, scale: np.ndarray, pinned: np.ndarray
) -> Slice:
    size = y0.shape[1]
    samples = map_runs(_sample, [steady], [pinned], [theta, scale], 256, always=True)
    units = _equilibrate(samples)
    width = samples.shape[2]
    part = Slice(np.zeros(y0.shape, bool), np.zeros((*y0.shape, width)), np.zeros(y0.shape))
    # The Gram matrix is a quick test that clears most models of having any total.
    gram = np.linalg.eigvalsh(samples.transpose(0, 2, 1) @ samples)
    rows = np.flatnonzero(gram[:, 0] <= 1e-12 * gram[:, -1])
    if not len(rows):
        return part
    _, values, vectors = np.linalg.svd(samples[rows], full_matrices=False)
    null = vectors * (values <= _NULL * width**0.5 * values[:, :1])[..., None]
    # Pinned states come first. Then it is best to drop the rate of a large, uninfected state.
    preference = np.where(pinned, 1e6, np.where(steady.system.infected, 1e-3, 1.0))
    replaced, weights = _echelon(null.transpose(0, 2, 1) @ null, preference)
    weights[np.abs(weights) < _NO_WEIGHT] = 0
    weights *= units[rows, :size, None] / units[rows, None, :]
    whole = np.round(weights)
    weights = np.where(np.abs(weights - whole) < _WHOLE * np.abs(whole), whole, weights)
    part.replaced[rows], part.weights[rows] = replaced, weights
    return through(part, steady, theta, np.where(pinned, 0, y0))


def through(part: Slice, steady: Steady, theta: np.ndarray, y: np.ndarray) -> Slice:
    """For each run, the parallel slice through `y`."""
    if steady.system.delays.size:
        y = map_runs(contents, [steady], [], [y, theta], 256, always=True)
    return part._replace(totals=np.where(part.weights, part.weights * y[:, None], 0).sum(-1))


def moving_slice(steady: Steady, theta: Any, part: Slice, scale: Any, pinned: Any) -> Any:
    """The weights of `part`, found at `theta`, as a function of it that JAX can differentiate once.

    They move so that the sampled rates stay orthogonal to them, with the pivots' weights fixed.
    """
    samples = sampled_rates(steady, theta, scale, pinned)
    fixed = jax.lax.stop_gradient(samples)
    free = jnp.where(jnp.pad(part.replaced, (0, samples.shape[1] - len(scale))), 0, fixed)
    units = jnp.max(jnp.abs(free), axis=0).clip(1e-300)
    return (
        part.weights - part.weights @ (samples - fixed).T @ jnp.linalg.pinv(free / units).T / units
    )


def _sample(steady: Steady, pinned: Any, theta: Any, scale: Any) -> jax.Array:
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


def _echelon(projector: np.ndarray, preference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of each projector's range, in which each vector alone involves its pivot state."""
    runs, size = np.arange(len(projector)), len(preference)
    replaced = np.zeros((len(runs), size), bool)
    weights = np.zeros((len(runs), size, projector.shape[1]))
    # A slight tilt settles ties the same way in every run.
    preference = preference * (1 + 1e-3 * np.arange(size))
    for _ in range(size):
        diagonal = np.einsum("rii->ri", projector)[:, :size]
        usable = (diagonal > 1e-9) & ~replaced
        if not (live := usable.any(axis=1)).any():
            break
        run = runs[live]
        pivot = np.argmax(usable * diagonal * preference, axis=1)[live]
        vector = projector[run, pivot] / diagonal[run, pivot, None]
        weights[run] -= weights[run, :, pivot][..., None] * vector[:, None]
        projector[run] -= projector[run, :, pivot][..., None] * vector[:, None]
        weights[run, pivot], replaced[run, pivot] = vector, True
    return replaced, weights

"""The disease-free state that an infection would invade.

It is the equilibrium of the uninfected states, with the infected ones at 0, that is stable while
they stay at 0. Where such states form a continuum, it is the one that the start reaches once its
infected are returned to the states that infection draws from.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import Steady, map_runs, scatter
from epiframe_stability._invariants import Slice, find_slice, through
from epiframe_stability._newton import Region, whole_region
from epiframe_stability._roots import Roots
from epiframe_stability._search import search
from epiframe_stability._spectrum import Linear, linear, spectra

# A growth rate below this share of the fastest one is 0.
_NEUTRAL = 1e-11
# First cases that are fewer than this share of those at risk may go back to any of them.
_NEGLIGIBLE = 1e-5
_STABLE, _NEUTRALLY, _OSCILLATING, _GROWING, _INFECTED = range(5)


class DiseaseFree(NamedTuple):
    y: np.ndarray
    """NaN where `status` is not "ok"."""
    status: np.ndarray
    """"ok", "no_disease_free", "imported", "growing" or "ambiguous"."""
    oscillating: np.ndarray
    """The uninfected states circle this equilibrium and do not settle on it."""
    region: Region
    """Holds the infected states at 0, and the totals of the uninfected."""
    returns: np.ndarray | None
    """The matrix that takes each start to the state whose totals are held; None if not needed."""


def disease_free(
    steady: Steady, theta: np.ndarray, y0: np.ndarray, starts: int | None = None
) -> DiseaseFree:
    """The disease-free state of each run, from `starts` starts of Newton's method in each."""
    found = _find(steady, theta, y0, starts, np.ones(len(y0), bool))
    # Totals that count more in transit than the start holds leave no room for such a state.
    failed = found.status == "no_disease_free"
    if steady.system.delays.size and found.returns is not None and failed.any():
        return _find(steady, theta, y0, starts, ~failed)
    return found


def _find(
    steady: Steady, theta: np.ndarray, y0: np.ndarray, starts: int | None, trusted: np.ndarray
) -> DiseaseFree:
    infected = steady.system.infected
    count = len(y0)
    region = whole_region(steady, theta, y0)
    part = find_slice(steady, theta, y0, region.scale, infected)
    returns = None
    ambiguous = np.zeros(count, bool)
    if (part.replaced & ~infected).any():
        part, returns, ambiguous = _hold_totals(steady, region, part, y0, trusted)
    region = region._replace(part=part, upper=np.where(infected, 0, region.upper))
    region = region._replace(lower=np.where(infected, 0, region.lower))
    starts = starts or (16 if count > 256 else 64)
    roots, _ = search(steady, region, np.where(infected, 0, y0), starts)

    rank = _rank(steady, region, roots)
    best = np.full(count, _INFECTED + 1)
    np.minimum.at(best, roots.run, rank)
    chosen = roots.take(rank == best[roots.run])
    ambiguous |= np.bincount(chosen.run, minlength=count) > 1
    faults = best > _INFECTED, best == _INFECTED, best == _GROWING, ambiguous
    status = np.select(faults, ["no_disease_free", "imported", "growing", "ambiguous"], "ok")
    y = np.full(y0.shape, np.nan)
    y[chosen.run] = chosen.y
    y[status != "ok"] = np.nan
    return DiseaseFree(y, status, best == _OSCILLATING, region, returns)


def _rank(steady: Steady, region: Region, roots: Roots) -> np.ndarray:
    """How each root behaves while the infected states stay at 0."""
    if not len(roots.run):
        return np.zeros(0, int)
    healthy = ~steady.system.infected
    runs = [roots.y, region.theta[roots.run], region.scale[roots.run]]
    systems, imported = map_runs(_healthy_part, [steady], [], runs, 256, always=True)
    replaced, weights, totals = region.part.take(roots.run)
    part = Slice(replaced[:, healthy], weights[:, healthy][..., np.flatnonzero(healthy)], totals)
    values, _ = spectra(systems, steady.stages, part, 2)
    noise = _NEUTRAL * np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True, initial=0)
    rising = values.real > noise
    tests = imported, (rising & (values.imag == 0)).any(axis=1), rising.any(axis=1)
    neutral = (values.real >= -noise).any(axis=1)
    return np.select([*tests, neutral], [_INFECTED, _GROWING, _OSCILLATING, _NEUTRALLY], _STABLE)


def _healthy_part(steady: Steady, y: Any, theta: Any, scale: Any) -> tuple[Linear, Any]:
    infected = steady.system.infected
    (present, past, source, *lags) = linear(steady, y, theta)
    keep = np.flatnonzero(~infected)
    rates = jnp.abs(steady.rates(y, theta))
    imported = jnp.any(infected & ~(rates <= 1e-14 * (jnp.abs(present) @ scale)))
    return Linear(present[keep][:, keep], past[keep], source[:, keep], *lags), imported


def _hold_totals(
    steady: Steady, region: Region, part: Slice, y0: np.ndarray, trusted: np.ndarray
) -> tuple[Slice, np.ndarray, np.ndarray]:
    """The slice of disease-free states to use, where the uninfected states conserve totals."""
    infected = steady.system.infected
    whole = region.part
    size = len(infected)
    # Where the model's own totals settle the matter, they stand.
    settled = trusted & ~(whole.replaced & infected).any(axis=1)
    settled &= whole.replaced.sum(axis=1) == (part.replaced & ~infected).sum(axis=1)
    graph = map_runs(_infection_graph, [steady], [], [region.theta, region.scale])
    sources, feeds, seeded, shed, unsure = graph
    for _ in range(infected.sum() - 1):
        upstream = (feeds & ~seeded[:, :, None]) @ sources
        if not (upstream & ~sources).any():
            break
        sources |= upstream
    # A state that nothing visibly feeds, such as one behind a delay, may come from any source.
    orphans = infected & ~seeded & ~sources.any(axis=2)
    sources |= orphans[..., None] & sources.any(axis=1, keepdims=True)
    # What no total counts, such as pathogen in the water, does not go back to those it counts.
    counted = whole.weights[..., :size].any(axis=1)
    sources &= counted[:, :, None] | ~counted[:, None, :]
    # An `rhs` does not say whether a state is entered by hosts or fed by what they shed.
    loose = ~counted & ~seeded & (not steady.system.structure.flows)
    shed, unsure = (
        _downstream(marked & loose, feeds & loose[..., None]) for marked in (shed, unsure)
    )
    sources &= ~shed[..., None]
    occupied = sources & (y0[:, None] != 0)
    sources = np.where(occupied.any(axis=2, keepdims=True), occupied, sources)

    shares = sources / np.maximum(sources.sum(axis=2, keepdims=True), 1)
    returns = np.diag(~infected) + shares.mT
    weights = part.weights[..., :size]
    spread = np.abs(weights[:, :, None] - (weights @ shares.mT)[..., None]) * sources[:, None]
    doubt = (spread > 1e-9).any(axis=(1, 3)) | (unsure & sources.any(axis=2))
    matters = np.abs(y0) > _NEGLIGIBLE * (sources * np.abs(y0[:, None])).sum(axis=2)
    ambiguous = ~settled & (doubt & matters).any(axis=1)
    returned = (returns @ y0[..., None])[..., 0]
    part = through(part, steady, region.theta, returned)
    returns[settled] = np.eye(size)
    own = settled[:, None] & ~infected
    return (
        Slice(
            np.where(own, whole.replaced, part.replaced),
            np.where(own[..., None], whole.weights, part.weights),
            np.where(own, whole.totals, part.totals),
        ),
        returns,
        ambiguous,
    )


def _downstream(marked: np.ndarray, feeds: np.ndarray) -> np.ndarray:
    """The marked states, and all that they feed."""
    while (more := (feeds & marked[:, None]).any(axis=2) & ~marked).any():
        marked = marked | more
    return marked


def generic_state(steady: Steady, scale: Any, seed: int = 0) -> jax.Array:
    """A state with nothing special about it, at which no term of the rates vanishes by chance."""
    states = steady.system.states
    shares = 0.1 + 0.2 * scatter(1, states.size, seed)[0]
    return jnp.clip(shares * scale, states.lower, states.upper)


def _infection_graph(steady: Steady, theta: Any, scale: Any) -> tuple[Any, ...]:
    """For each infected state: what it draws from, which infected feed it, and if cases enter.

    Then whether it gains more than a state that feeds it loses, and so holds no hosts; and whether
    that state's losses fail to match its gifts, which leaves the matter open.
    """
    system = steady.system
    y = generic_state(steady, scale)
    infected = system.infected
    jacobian = jax.jit(jax.jacfwd(lambda y: steady.rates(y, theta)))
    with_ = jacobian(y)
    without = jacobian(jnp.where(infected, 0, y))
    depleted = ~infected & (jnp.diag(with_ - without) < -1e-13 * jnp.abs(jnp.diag(without)))

    def incidence(y: Any) -> Any:
        return system.new_infections(0.0, y, theta, steady.delayed(y, theta)) > 0

    alone = jnp.where(depleted & ~np.eye(len(y), dtype=bool), 0, y)
    drawn = jax.vmap(incidence)(alone).T & depleted & ~incidence(jnp.where(depleted, 0, y))[:, None]
    feeds = (with_ > 0) & infected & infected[:, None]
    free = jnp.where(infected, 0, y)
    moves = steady.linear(free, theta)[0]
    losses = jnp.diag(steady.linear(free, theta, system.new_infections)[0] - moves)
    gifts = feeds & (moves > 0) & ~np.eye(len(y), dtype=bool)
    leaky = jnp.abs(moves.sum(axis=0)) > 1e-9 * jnp.abs(moves).sum(axis=0)
    shed = (gifts & (moves > (1 + 1e-9) * losses)).any(axis=1)
    return drawn, feeds, incidence(y), shed, (gifts & leaky).any(axis=1)

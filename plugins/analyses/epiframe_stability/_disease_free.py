"""The disease-free state that an infection would invade.

It is the equilibrium of the uninfected states, with the infected ones at 0, that is stable while
they stay at 0. Where such states form a continuum, it is the one that the start reaches once its
infected are returned to the states that infection draws from.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import Steady, map_runs
from epiframe_stability._invariants import Slice, counters, find_slice, through
from epiframe_stability._newton import Region, whole_region
from epiframe_stability._returns import returning
from epiframe_stability._roots import Roots
from epiframe_stability._search import search
from epiframe_stability._spectrum import Linear, linear, spectra

# A growth rate below this share of the fastest one is 0.
_NEUTRAL = 1e-11
# With this share of the hosts in doubt, R0 would not have two digits.
_TOO_DOUBTFUL = 5e-3
_STABLE, _NEUTRALLY, _OSCILLATING, _GROWING, _INFECTED = range(5)
# A rate below this share of what the states' scales would give is round-off.
_NO_IMPORT = 1e-14


class DiseaseFree(NamedTuple):
    y: np.ndarray
    """NaN where `status` is not "ok"."""
    status: np.ndarray
    """"ok", "no_disease_free", "imported", "growing", "ambiguous" or "several"."""
    oscillating: np.ndarray
    """The uninfected states circle this equilibrium and do not settle on it."""
    region: Region
    """Holds the infected states at 0, and the totals of the uninfected."""
    returns: np.ndarray | None
    """The matrix that takes each start to the state whose totals are held; None if not needed."""
    doubt: np.ndarray
    """The share of the hosts that `returns` may have put in the wrong place."""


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
    doubt = np.zeros(count)
    # A counter that is merely held is no total.
    counting = ~counters(steady) | (np.count_nonzero(part.weights, axis=2) > 1)
    if (part.replaced & ~infected & counting).any():
        part, returns, doubt = _hold_totals(steady, region, part, y0, trusted)
    region = region._replace(part=part, upper=np.where(infected, 0, region.upper))
    region = region._replace(lower=np.where(infected, 0, region.lower))
    starts = starts or (16 if count > 256 else 64)
    roots, _ = search(steady, region, np.where(infected, 0, y0), starts)

    rank = _rank(steady, region, roots)
    best = np.full(count, _INFECTED + 1)
    np.minimum.at(best, roots.run, rank)
    chosen = roots.take(rank == best[roots.run])
    faults = {
        "no_disease_free": best > _INFECTED,
        "imported": best == _INFECTED,
        "growing": best == _GROWING,
        "ambiguous": doubt > _TOO_DOUBTFUL,
        "several": np.bincount(chosen.run, minlength=count) > 1,
    }
    status = np.select(list(faults.values()), list(faults), "ok")
    y = np.full(y0.shape, np.nan)
    y[chosen.run] = chosen.y
    y[status != "ok"] = np.nan
    return DiseaseFree(y, status, best == _OSCILLATING, region, returns, doubt)


def _rank(steady: Steady, region: Region, roots: Roots) -> np.ndarray:
    """How each root behaves while the infected states stay at 0."""
    if not len(roots.run):
        return np.zeros(0, int)
    healthy = ~steady.system.infected
    runs = [roots.y, region.theta[roots.run], region.scale[roots.run]]
    systems, imported = map_runs(_healthy_part, [steady], [], runs)
    replaced, weights, totals = region.part.take(roots.run)
    part = Slice(replaced[:, healthy], weights[:, healthy][..., np.flatnonzero(healthy)], totals)
    values, _ = spectra(systems, steady.stages, part, 2)
    noise = _NEUTRAL * np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True, initial=0)
    rising = values.real > noise
    tests = imported, (rising & (values.imag == 0)).any(axis=1), rising.any(axis=1)
    neutral = (values.real >= -noise).any(axis=1)
    return np.select([*tests, neutral], [_INFECTED, _GROWING, _OSCILLATING, _NEUTRALLY], _STABLE)


def _healthy_part(
    steady: Steady, y: jax.Array, theta: jax.Array, scale: jax.Array
) -> tuple[Linear, Any]:
    infected = steady.system.infected
    (present, past, source, *lags) = linear(steady, y, theta)
    keep = np.flatnonzero(~infected)
    rates = jnp.abs(steady.rates(y, theta))
    imported = jnp.any(
        infected & (rates != 0) & ~(rates <= _NO_IMPORT * (jnp.abs(present) @ scale))
    )
    return Linear(present[keep][:, keep], past[keep], source[:, keep], *lags), imported


def _hold_totals(
    steady: Steady, region: Region, part: Slice, y0: np.ndarray, trusted: np.ndarray
) -> tuple[Slice, np.ndarray, np.ndarray]:
    """The slice of disease-free states to use, where the uninfected states conserve totals."""
    infected = steady.system.infected
    whole = region.part
    own = infected & ~counters(steady)
    # Where the model's own totals settle the matter, they stand.
    settled = trusted & ~(whole.replaced & own).any(axis=1)
    settled &= (whole.replaced & ~infected).sum(axis=1) == (part.replaced & ~infected).sum(axis=1)
    returns, doubt = returning(steady, region, y0, part)
    part = through(part, steady, region.theta, (returns @ y0[..., None])[..., 0])
    returns[settled] = np.eye(len(infected))
    own = settled[:, None] & ~infected
    return (
        Slice(
            np.where(own, whole.replaced, part.replaced),
            np.where(own[..., None], whole.weights, part.weights),
            np.where(own, whole.totals, part.totals),
        ),
        returns,
        doubt * ~settled,
    )

"""Find every equilibrium in a region: Newton's method from many starts, in rounds.

The first round scatters starts over the decades and the faces of the region. Later rounds add
starts beside, between and among the equilibria found so far, and let absent states invade them. A
run's search ends with a round that finds nothing new.
"""

from typing import Any

import numpy as np

from epiframe.numerics import Steady
from epiframe_stability._newton import FLOW, PER_CAPITA, PLAIN, REMEMBERED, Region, newton
from epiframe_stability._roots import Roots, add_roots
from epiframe_stability._starts import invasions, mixtures, neighbours, scattered

_MOST_ROUNDS = 8
_MOST_ROOTS = 1024
# With fewer starts than this for each singular root, they are taken for points of a continuum.
_PER_SINGULAR = 32
_FEWEST_MIXTURES = 32
_MANNERS = np.array([PLAIN, PER_CAPITA, FLOW, PLAIN, PER_CAPITA, PLAIN, PLAIN, PER_CAPITA])


def search(steady: Steady, region: Region, y0: np.ndarray, starts: int) -> tuple[Roots, np.ndarray]:
    """The equilibria of each run, and the runs whose search was still finding new ones."""
    runs = np.arange(len(y0))
    used = starts
    first = scattered(region, 0, starts)
    first[:, :3] = y0[:, None]
    remembered = np.full((len(y0), REMEMBERED, y0.shape[1]), np.nan)
    found = newton(steady, region, first, np.resize(_MANNERS, starts), remembered)
    roots = add_roots(steady, region, runs, found)
    roots = _with_disease_free(steady, region, y0, roots)
    explored = np.zeros(len(y0), int)
    for round_ in range(_MOST_ROUNDS):
        before = _isolated(roots, len(y0), starts)
        here = region.take(runs)
        fresh = (starts // 4) << min(round_, 4)
        known = roots.take(np.isin(roots.run, runs))
        new = known.ranks() >= explored[known.run]
        usable = ~known.singular | (known.ranks() < max(8, starts // _PER_SINGULAR))
        known = known.take(usable)
        new = new[usable]
        invaders = invasions(steady, region, known.take(new), runs, 2 * starts)
        kinds: list[tuple[np.ndarray, Any]] = [
            (scattered(here, used, fresh), _MANNERS),
            (neighbours(known, new, runs, here.scale), PLAIN),
            (mixtures(known, runs, used, max(2 * fresh, _FEWEST_MIXTURES)), PLAIN),
            (invaders, PER_CAPITA),
            (invaders[:, : starts // 16], FLOW),
        ]
        seeds = np.concatenate([part for part, _ in kinds], axis=1)
        manners = np.concatenate([np.resize(manner, part.shape[1]) for part, manner in kinds])
        explored = np.bincount(roots.run, minlength=len(y0))
        firm = known.take(~known.singular)
        remembered[firm.run, firm.ranks() % REMEMBERED] = firm.y
        found = newton(steady, here, seeds, manners, remembered[runs])
        roots = add_roots(steady, region, runs, found, roots)
        after = _isolated(roots, len(y0), starts)
        runs = np.flatnonzero(after > before)
        used = used + fresh
        if not len(runs) or after.max() > _MOST_ROOTS:
            break
    return roots, runs


def _with_disease_free(steady: Steady, region: Region, y0: np.ndarray, roots: Roots) -> Roots:
    """The roots, and in runs where none is free of infection, those of a search on that face."""
    infected = steady.system.infected
    healthy = roots.run[~roots.y[:, infected].any(axis=1)]
    runs = np.setdiff1d(np.flatnonzero((region.lower[:, infected] <= 0).all(axis=1)), healthy)
    if not len(runs) or not infected.any():
        return roots
    face = region.take(runs)
    face = face._replace(
        lower=np.where(infected, 0, face.lower), upper=np.where(infected, 0, face.upper)
    )
    starts = scattered(face, 0, len(_MANNERS))
    starts[:, :3] = y0[runs, None]
    return add_roots(steady, region, runs, newton(steady, face, starts, _MANNERS), roots)


def _isolated(roots: Roots, count: int, starts: int) -> np.ndarray:
    """How many roots each run has, without the endless supply that a continuum gives."""
    regular, singular = (
        np.bincount(roots.run[mask], minlength=count) for mask in (~roots.singular, roots.singular)
    )
    return regular + np.where(singular <= starts // _PER_SINGULAR, singular, 0)

"""Keep the search of a large batch complete, though each of its runs gets few starts.

A pilot sets the number of starts: a few runs are searched thoroughly, and the number doubles until
it finds as much. Afterwards, a run with fewer equilibria than a similar one tries that one's, and
one whose equilibria cannot be all is searched again.
"""

from typing import Any

import numpy as np

from epiframe.numerics import Steady
from epiframe_stability._newton import Region, newton, whole_region
from epiframe_stability._roots import Roots, add_roots, join, merge
from epiframe_stability._search import search

_PILOT_RUNS = 32
_PILOT_STARTS = 192
_PILOT_FROM = 256
_NEIGHBOURS = 4
_MOST_PASSES = 6
# Neighbours may be this many times farther than the nearest, which is much quicker to settle.
_ROUGHLY = 2.0


def _counts(roots: Roots, runs: int) -> np.ndarray:
    return np.bincount(roots.run[~roots.singular], minlength=runs)


def enough_starts(steady: Steady, theta: Any, y0: np.ndarray, bounds: Any, starts: int) -> int:
    """`starts`, doubled until a sample of the runs gains nothing from many more."""
    if len(y0) < _PILOT_FROM or 2 * starts > _PILOT_STARTS:
        return starts
    rows = np.random.default_rng(0).choice(len(y0), _PILOT_RUNS, replace=False)
    region = whole_region(steady, theta[rows], y0[rows], bounds)

    def found(starts: int) -> np.ndarray:
        return _counts(search(steady, region, y0[rows], starts)[0], len(rows))

    wanted = found(_PILOT_STARTS)
    while starts < _PILOT_STARTS and (found(starts) < wanted).any():
        starts *= 2
    return starts


def share(steady: Steady, region: Region, roots: Roots) -> Roots:
    """The roots, and those that Newton's method reaches from the roots of similar runs."""
    counts = _counts(roots, len(region.theta))
    settings = np.concatenate([region.theta, region.part.totals], axis=1)
    settings = settings[:, np.ptp(settings, axis=0) > 0]
    if not np.ptp(counts) or not settings.size:
        return roots
    from scipy.spatial import KDTree

    # Ranks in place of values, so that neither units nor logarithmic ranges matter.
    ranks = np.stack([np.searchsorted(np.sort(column), column) for column in settings.T], axis=1)
    nearest = min(_NEIGHBOURS + 1, len(counts))
    neighbours = KDTree(ranks).query(ranks, nearest, _ROUGHLY)[1]
    tried = np.zeros_like(counts)
    for _ in range(_MOST_PASSES):
        richest = neighbours[np.arange(len(counts)), counts[neighbours].argmax(axis=1)]
        runs = np.flatnonzero(counts[richest] > np.maximum(counts, tried))
        if not len(runs):
            break
        regular = roots.take(~roots.singular)
        seeds = np.full((len(counts), counts.max(), roots.y.shape[1]), np.nan)
        seeds[regular.run, regular.ranks()] = regular.y
        reached = newton(steady, region.take(runs), seeds[richest[runs]])
        roots = add_roots(steady, region, runs, reached, roots)
        tried[runs] = counts[richest[runs]]
        counts = _counts(roots, len(counts))
    return roots


def recheck(steady: Steady, region: Region, roots: Roots, y0: np.ndarray, starts: int) -> Roots:
    """Search thoroughly where the signs of the determinants betray a gap, as between two stable
    equilibria with no saddle. Where paths stay bounded, those signs nearly cancel.
    """
    balance = np.bincount(roots.run, roots.sign * ~roots.singular, len(y0))
    runs = np.flatnonzero(np.abs(balance) > 1)
    if not len(runs) or 2 * starts > _PILOT_STARTS:
        return roots
    more = search(steady, region.take(runs), y0[runs], min(8 * starts, _PILOT_STARTS))[0]
    more = more.take(~more.singular)
    return merge(join(roots, more._replace(run=runs[more.run])), region.scale)

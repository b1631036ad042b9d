"""Where Newton's method starts: scattered over a region, and round the equilibria found so far.

Each function gives an array of (runs, starts, states), in which unused starts are NaN.
"""

import numpy as np

from epiframe.numerics import Steady, scatter
from epiframe_stability._newton import Region
from epiframe_stability._roots import Roots, derivatives

DECADES = 7
"""Scattered starts reach this many decades either side of each state's scale."""

# An invader starts at this share of its scale, or more where the root is above its own.
_INVADER = 1e-2
# A root with a smaller condition number has no twin within a few per cent.
_LOOSE = 100


def scattered(region: Region, skip: int, count: int) -> np.ndarray:
    """Starts for each run: some near its scale, some decades away, some on the region's faces."""
    lower, upper, scale = (array[:, None] for array in region[2:])
    size = lower.shape[-1]
    draws = scatter(skip + count, 3 * size + 3)[skip:]
    own, side, face = np.split(draws[:, 3:], 3, axis=1)
    level, spread, faces = draws[:, :3].T[..., None]
    # States share a level, since those of one population tend to be alike in size.
    level = 2 * level - 1
    own = 2 * own - 1
    decades = DECADES * np.clip(level**3 * (1 - spread**2) + own * (0.15 + spread**2), -1, 1)
    base = np.clip(0, lower, upper)
    upward = (upper > base) & ((lower == base) | (side < 0.5))
    room = np.where(upward, upper - base, base - lower)
    distance = scale * 10**decades
    # What would fall outside is spread evenly over the room, or set just short of its end.
    share = np.where(side % 0.25 < 0.2, (own + 1) / 2, 1 - 10 ** -np.abs(decades))
    distance = np.where(distance < room, distance, np.where(np.isfinite(room), room, 0) * share)
    on_face = (face < 1.6 * faces - 0.9) & (size > 1)
    return base + np.where(on_face, 0, np.where(upward, distance, -distance))


def neighbours(roots: Roots, new: np.ndarray, runs: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Starts to either side of each `new` root, and between it and the next two."""
    if not len(roots.run):
        return np.empty((len(runs), 0, scale.shape[1]))
    place = (np.searchsorted(runs, roots.run), roots.ranks())
    most = roots.ranks().max() + 1
    y, soft, wanted, loose = np.full((4, len(runs), most, scale.shape[1]), np.nan)
    y[place] = roots.y
    soft[place] = roots.soft
    wanted[place] = np.where(new, 1, np.nan)[:, None]
    loose[place] = np.where(roots.gain > _LOOSE, 1, np.nan)[:, None]
    seeds = [y + share * soft for share in (0.3, -0.3, 3e-3 * loose, -3e-3 * loose)]
    apart = np.abs(y[:, :, None] - y[:, None]) / (np.abs(y[:, :, None]) + scale[:, None, None])
    nearest = np.argsort(apart.max(axis=-1), axis=-1)
    for rank in range(1, min(most, 3)):
        other = np.take_along_axis(y, nearest[:, :, rank, None], axis=1)
        seeds.append(0.6 * y + 0.4 * other)
        if rank == 2:
            seeds.append((y + other) / 2)
    return np.concatenate([seed * wanted for seed in seeds], axis=1)


def invasions(
    steady: Steady, region: Region, roots: Roots, runs: np.ndarray, most: int
) -> np.ndarray:
    """Starts just off each root on the boundary, with one group of its absent states present.

    A group is an absent state and all those that it feeds, such as one strain's compartments. So
    the search climbs from face to face, however small the target.
    """
    size = roots.y.shape[1]
    absent = (roots.y == 0) & (region.lower[roots.run] == 0) & (region.upper[roots.run] > 0)
    roots = roots.take(absent.any(axis=1))
    absent = absent[absent.any(axis=1)]
    if not len(roots.run):
        return np.empty((len(runs), 0, size))
    here = region.take(roots.run)
    feeds = (derivatives(steady, here, roots.y)[1].mT != 0) | np.eye(size, dtype=bool)
    groups = (feeds & absent[:, None] & absent[:, :, None]).astype(np.float32)
    for _ in range(size.bit_length()):
        groups = np.minimum(groups @ groups, 1)
    # States that feed each other have one group, which the first of them stands for.
    row, state = np.nonzero(absent & ((groups * groups.mT).argmax(axis=2) == np.arange(size)))
    level = (
        _INVADER
        * here.scale
        * np.maximum(np.abs(roots.y) / here.scale, 1).max(axis=1, keepdims=True)
    )
    level = np.minimum(level, _INVADER * here.upper)
    run = roots.run[row]
    rank = np.arange(len(run)) - np.searchsorted(run, run)
    row, state, run, rank = (column[rank < most] for column in (row, state, run, rank))
    seeds = np.full((len(runs), rank.max() + 1, size), np.nan)
    seeds[np.searchsorted(runs, run), rank] = roots.y[row] + groups[row, state] * level[row]
    return seeds


def mixtures(roots: Roots, runs: np.ndarray, skip: int, count: int) -> np.ndarray:
    """Starts a + u·(b − c) from triples of roots, for runs with many; NaN for the others.

    Weakly coupled patches or strains have an equilibrium for each combination of their own.
    """
    first = np.searchsorted(roots.run, runs)
    sizes = np.searchsorted(roots.run, runs, side="right") - first
    if not (many := sizes > 3).any():
        return np.empty((len(runs), 0, roots.y.shape[1]))
    draws = scatter(skip + count, 4, 2)[skip:].T
    picks = first[many, None] + (sizes[many, None] * draws[:3, None]).astype(int)
    a, b, c = roots.y[picks]
    seeds = np.full((len(runs), count, roots.y.shape[1]), np.nan)
    seeds[many] = a + np.minimum(3 * draws[3, :, None], 1) * (b - c)
    return seeds

"""Find every equilibrium in a region: Newton's method from many starts, in rounds.

The first round scatters starts over the decades and the faces of the region. Later rounds add
starts beside, between and among the equilibria found so far, where others hide. A run's search
ends with a round that finds nothing new.
"""

from typing import Any, NamedTuple

import numpy as np

from epiframe._numerics._compile import map_runs
from epiframe._numerics._invariants import Slice
from epiframe._numerics._newton import (
    FLOW,
    PER_CAPITA,
    PLAIN,
    ROUND_OFF,
    Region,
    linearised,
    newton,
)
from epiframe._numerics._steady import Steady, scatter

DECADES = 7
"""Starts reach this many decades either side of each state's scale."""

_MOST_ROUNDS, _MOST_ROOTS = 8, 1024
# Roots closer than this, relative to their size and to the states' scale, are one.
_SAME, _SAME_NEAR_ZERO = 1e-11, 1e-15
# A root with a larger condition number may be multiple, or not isolated.
_SINGULAR = 1e6
# With fewer starts than this for each such root, they are taken for points of a continuum.
_PER_SINGULAR = 32
_FEWEST_MIXTURES = 128
_MANNERS = np.array([PLAIN, PER_CAPITA, PER_CAPITA, FLOW, PLAIN, PER_CAPITA, PLAIN, PER_CAPITA])


class Roots(NamedTuple):
    """Equilibria of many runs in one table, sorted by run."""

    run: np.ndarray
    y: np.ndarray
    error: np.ndarray
    """How far round-off could move each state."""
    singular: np.ndarray
    soft: np.ndarray
    """The direction in which the rates hold the root least firmly."""

    def take(self, rows: Any) -> "Roots":
        return Roots(*(column[rows] for column in self))

    def ranks(self) -> np.ndarray:
        """The position of each root among those of its run."""
        return np.arange(len(self.run)) - np.searchsorted(self.run, self.run)


def join(*tables: Roots) -> Roots:
    joined = Roots(*map(np.concatenate, zip(*tables, strict=True)))
    return joined.take(np.argsort(joined.run, kind="stable"))


def search(steady: Steady, region: Region, y0: np.ndarray, starts: int) -> tuple[Roots, np.ndarray]:
    """The equilibria of each run, and the runs whose search was still finding new ones."""
    runs, used = np.arange(len(y0)), starts
    first = scattered(region, 0, starts)
    first[:, :4] = y0[:, None]
    roots = _distinct(steady, region, runs, newton(steady, region, first, _manners(starts)))
    for round_ in range(_MOST_ROUNDS):
        before = _isolated(roots, len(y0), starts)
        here, fresh = region.take(runs), (starts // 4) << min(round_, 4)
        known = roots.take(np.isin(roots.run, runs))
        known = known.take(~known.singular | (known.ranks() < max(8, starts // _PER_SINGULAR)))
        near = _neighbours(known, runs, here.scale)
        mixed = _mixtures(known, runs, used, max(2 * fresh, _FEWEST_MIXTURES))
        seeds = np.concatenate([scattered(here, used, fresh), near, mixed], axis=1)
        manners = np.pad(_manners(fresh), (0, seeds.shape[1] - fresh), constant_values=PLAIN)
        roots = _distinct(steady, region, runs, newton(steady, here, seeds, manners), roots)
        after = _isolated(roots, len(y0), starts)
        runs, used = np.flatnonzero(after > before), used + fresh
        if not len(runs) or after.max() > _MOST_ROOTS:
            break
    return roots, runs


def _isolated(roots: Roots, count: int, starts: int) -> np.ndarray:
    """How many roots each run has, without the endless supply that a continuum gives."""
    regular, singular = (
        np.bincount(roots.run[mask], minlength=count) for mask in (~roots.singular, roots.singular)
    )
    return regular + np.where(singular <= starts // _PER_SINGULAR, singular, 0)


def _manners(count: int) -> np.ndarray:
    return np.resize(_MANNERS, count)


def scattered(region: Region, skip: int, count: int) -> np.ndarray:
    """Starts for each run: some near its scale, some decades away, some on the region's faces."""
    lower, upper, scale = (array[:, None] for array in region[2:])
    size = lower.shape[-1]
    draws = scatter(skip + count, 3 * size + 3)[skip:]
    own, side, face = np.split(draws[:, 3:], 3, axis=1)
    level, spread, faces = draws[:, :3].T[..., None]
    # States share a level, since those of one population tend to be alike in size.
    level, own = 2 * level - 1, 2 * own - 1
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


def _neighbours(roots: Roots, runs: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Starts to either side of each root, and between it and the next two; NaN where none."""
    if not len(roots.run):
        return np.empty((len(runs), 0, scale.shape[1]))
    place, most = (np.searchsorted(runs, roots.run), roots.ranks()), roots.ranks().max() + 1
    y, soft = np.full((2, len(runs), most, scale.shape[1]), np.nan)
    y[place], soft[place] = roots.y, roots.soft
    seeds = [y + share * soft for share in (0.3, -0.3, 3e-3, -3e-3)]
    apart = np.abs(y[:, :, None] - y[:, None]) / (np.abs(y[:, :, None]) + scale[:, None, None])
    nearest = np.argsort(apart.max(axis=-1), axis=-1)
    for rank in range(1, min(most, 3)):
        other = np.take_along_axis(y, nearest[:, :, rank, None], axis=1)
        seeds.append(0.6 * y + 0.4 * other)
        if rank == 2:
            seeds.append((y + other) / 2)
    return np.concatenate(seeds, axis=1)


def _mixtures(roots: Roots, runs: np.ndarray, skip: int, count: int) -> np.ndarray:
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


def _distinct(
    steady: Steady, region: Region, runs: np.ndarray, found: np.ndarray, known: Roots | None = None
) -> Roots:
    """The table `known` with the new roots among `found`, which is (runs, starts, states)."""
    row, start = np.nonzero(~np.isnan(found[..., 0]))
    run, y = runs[row], found[row, start]
    old = 0 if known is None else len(known.run)
    if known is not None:
        run, y = np.concatenate([known.run, run]), np.concatenate([known.y, y])
    # Copies of one root lie side by side once sorted by a projection; the earliest stands for all.
    floor = _SAME_NEAR_ZERO * region.scale[run]
    order = np.lexsort((np.arcsinh(y / (floor / _SAME)) @ (1 + scatter(1, y.shape[1])[0]), run))
    a, b = order[1:], order[:-1]
    same = (run[a] == run[b]) & (np.abs(y[a] - y[b]) <= _SAME * np.abs(y[a]) + floor[a]).all(axis=1)
    heads = np.flatnonzero(np.append(True, ~same)) if len(y) else np.zeros(0, int)
    keep = np.sort(np.minimum.reduceat(order, heads))
    new = examine(steady, region, run[keep[keep >= old]], y[keep[keep >= old]])
    return merge(new if known is None else join(known, new), region.scale)


def merge(roots: Roots, scale: np.ndarray) -> Roots:
    """Drop each root that an earlier one of its run matches to within their errors."""
    keep = np.ones(len(roots.run), bool)
    slack = roots.error + _SAME * np.abs(roots.y) + _SAME_NEAR_ZERO * scale[roots.run]
    later = np.arange(len(keep))
    for offset in range(1, len(keep)):
        later = later[later >= offset]
        later = later[keep[later] & (roots.run[later] == roots.run[later - offset])]
        if not len(later):
            break
        first = later - offset
        same = np.abs(roots.y[later] - roots.y[first]) <= 2 * np.minimum(slack[later], slack[first])
        keep[later[same.all(axis=1)]] = False
    return roots.take(keep)


def derivatives(steady: Steady, region: Region, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each row: the residual, its Jacobian, and the size of its terms."""
    return map_runs(_linearised, [steady], [], [y, region.theta, *region.part], 256, always=True)


def _linearised(steady: Steady, y: Any, theta: Any, *part: Any) -> tuple[Any, Any, Any]:
    return linearised(steady, y, theta, Slice(*part))


def balanced(jacobian: np.ndarray, terms: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Jacobians free of units: for relative changes of state, with rows of size 1."""
    matrix = jacobian * size[:, None]
    reach = np.maximum(np.abs(matrix).sum(axis=2), terms)
    return matrix / np.where(reach > 0, reach, 1)[..., None]


def examine(steady: Steady, region: Region, run: np.ndarray, y: np.ndarray) -> Roots:
    """Roots as a table, with how firmly each is fixed."""
    if not len(run):
        return Roots(run, y, y, np.zeros(0, bool), y)
    region = region.take(run)
    _, jacobian, terms = derivatives(steady, region, y)
    size = np.where(y == 0, region.scale, np.abs(y))
    matrix = balanced(jacobian, terms, size)
    inverse = np.linalg.inv(matrix - 1e-15 * np.diag(1 + scatter(1, y.shape[1])[0]))
    gain = np.abs(inverse).sum(axis=2)
    push = inverse @ (inverse @ (1 + scatter(1, y.shape[1], 1)[0]))[..., None]
    soft = push[..., 0] / np.abs(push).max(axis=1) * size
    share = terms / np.maximum(np.abs(jacobian * size[:, None]).sum(axis=2), terms).clip(1e-300)
    # At a double root the error is the square root of round-off, and at a triple one the cube root.
    error = np.minimum(3 * ROUND_OFF * (np.abs(inverse) @ share[..., None])[..., 0], 1e-4)
    return Roots(run, y, error * np.abs(y), gain.max(axis=1) > _SINGULAR, soft)

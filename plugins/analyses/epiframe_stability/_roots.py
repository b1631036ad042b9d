"""A table of equilibria: how firmly each is fixed, and which are one and the same."""

from typing import Any, NamedTuple

import numpy as np

from epiframe.numerics import Steady, map_runs, scatter
from epiframe_stability._invariants import Slice
from epiframe_stability._newton import ROUND_OFF, Region, linearised

# Roots closer than this, relative to their size and to the states' scale, are one.
_SAME = 1e-11
_SAME_NEAR_ZERO = 1e-15
# A root with a larger condition number may be multiple, or not isolated.
_SINGULAR = 1e6
_LEAST_SHIFT = 1e-15
# A point is no root if Newton's step from it is this share of the states.
_FAR_OFF = 0.01
# The relative error of a root of multiplicity four.
_LARGEST_ERROR = 1e-4
# Keeps a divisor from 0.
_TINY = 1e-300


class Roots(NamedTuple):
    """Equilibria of many runs in one table, sorted by run."""

    run: np.ndarray
    y: np.ndarray
    error: np.ndarray
    """How far round-off could move each state."""
    gain: np.ndarray
    """The condition number, free of units."""
    sign: np.ndarray
    """Of the Jacobian's determinant; 0 where the rates only seem to vanish."""
    soft: np.ndarray
    """The direction in which the rates hold the root least firmly."""

    @property
    def singular(self) -> np.ndarray:
        return self.gain > _SINGULAR

    def take(self, rows: Any) -> "Roots":
        return Roots(*(column[rows] for column in self))

    def ranks(self) -> np.ndarray:
        """The position of each root among those of its run."""
        return np.arange(len(self.run)) - np.searchsorted(self.run, self.run)


def join(*tables: Roots) -> Roots:
    joined = Roots(*map(np.concatenate, zip(*tables, strict=True)))
    return joined.take(np.argsort(joined.run, kind="stable"))


def add_roots(
    steady: Steady, region: Region, runs: np.ndarray, found: np.ndarray, known: Roots | None = None
) -> Roots:
    """The table `known` with the new roots among `found`, which is (runs, starts, states)."""
    row, start = np.nonzero(~np.isnan(found[..., 0]))
    run = runs[row]
    y = found[row, start]
    old = 0 if known is None else len(known.run)
    if known is not None:
        run = np.concatenate([known.run, run])
        y = np.concatenate([known.y, y])
    # Copies of one root lie side by side once sorted by a projection; the earliest stands for all.
    floor = _SAME_NEAR_ZERO * region.scale[run]
    order = np.lexsort((np.arcsinh(y / (floor / _SAME)) @ (1 + scatter(1, y.shape[1])[0]), run))
    a = order[1:]
    b = order[:-1]
    same = (run[a] == run[b]) & (np.abs(y[a] - y[b]) <= _SAME * np.abs(y[a]) + floor[a]).all(axis=1)
    heads = np.flatnonzero(np.append(True, ~same)) if len(y) else np.zeros(0, int)
    keep = np.sort(np.minimum.reduceat(order, heads))
    new = examine(steady, region, run[keep[keep >= old]], y[keep[keep >= old]])
    new = new.take(new.sign != 0)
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
    return map_runs(_linearised, [steady], [], [y, region.theta, *region.part])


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
        return Roots(run, y, y, np.zeros(0), np.zeros(0), y)
    region = region.take(run)
    value, jacobian, terms = derivatives(steady, region, y)
    size = np.where(y == 0, region.scale, np.abs(y))
    matrix = balanced(jacobian, terms, size)
    inverse = _inverse(matrix)
    gain = np.abs(inverse).sum(axis=2)
    push = inverse @ (inverse @ (1 + scatter(1, y.shape[1], 1)[0]))[..., None]
    soft = push[..., 0] / np.abs(push).max(axis=1) * size
    share = terms / np.maximum(np.abs(jacobian * size[:, None]).sum(axis=2), terms).clip(_TINY)
    # At a double root the error is the square root of round-off, and at a triple one the cube root.
    error = np.minimum(3 * ROUND_OFF * (np.abs(inverse) @ share[..., None])[..., 0], _LARGEST_ERROR)
    sign = np.where(np.linalg.det(matrix) < 0, -1.0, 1.0)
    if len(rows := np.flatnonzero(gain.max(axis=1) > _SINGULAR)):
        extent = np.abs(y[rows]) + region.scale[rows]
        sign[rows[_spurious(value[rows], jacobian[rows] * extent[:, None])]] = 0
    return Roots(run, y, error * np.abs(y), gain.max(axis=1), sign, soft)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverses, after the least shift that rounding does not lose."""
    shift = _LEAST_SHIFT * np.diag(1 + scatter(1, matrices.shape[1])[0])
    shifted = matrices - shift
    while (singular := np.linalg.slogdet(shifted).sign == 0).any():
        shift *= 7
        shifted[singular] -= shift
    return np.linalg.inv(shifted)


def _spurious(value: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Where one steep term, as in (1 - x)·exp(y), lets round-off excuse any value of the rates.

    Such a point looks singular only until its columns are scaled. Then Newton's step shows how
    far off it is.
    """
    rows = np.abs(jacobian).max(axis=2, keepdims=True).clip(_TINY)
    columns = np.abs(jacobian / rows).max(axis=1, keepdims=True).clip(_TINY)
    left, values, right = np.linalg.svd(jacobian / rows / columns)
    with np.errstate(all="ignore"):
        step = right.mT @ (left.mT @ (value[..., None] / rows) / values[..., None]) / columns.mT
    return (values[:, -1] > 1 / _SINGULAR) & (np.abs(step).max(axis=(1, 2)) > _FAR_OFF)

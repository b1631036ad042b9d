"""Tell a continuum of equilibria from an isolated multiple root, and keep one point of each.

A singular root is pushed along the null space of its Jacobian and pulled back by Newton's method.
An isolated one comes back; on a continuum the push sticks, and the point can slide to a target.
"""

import numpy as np

from epiframe.numerics import Steady, scatter
from epiframe_stability._newton import Region, newton
from epiframe_stability._roots import Roots, balanced, derivatives, examine, join

# Singular values of the balanced Jacobian below this span its null space.
_NULL = 1e-6
# Shares of the states' size: the push of the test, and the distance at which points are one,
# and at which a slide has reached its target.
_PUSH = 1e-2
_SAME = 1e-4
_REACHED = 1e-7
# Scales within this factor are alike.
_ALIKE = 0.1
# A slide ends at a step of this share of the states, or of this share of the way.
_LEAST_STEP = 1e-11
_LEAST_SHARE = 1e-9
_MOST_SLIDES = 60
_MOST_POINTS = 24
# Round-off: in a singular value, in a step, and in the room left before a bound.
_NO_DIRECTION = 1e-13
_NO_STEP = 1e-14
_NO_ROOM = 1e-13
# Keeps a divisor from 0.
_TINY = 1e-300


def collapse(
    steady: Steady, region: Region, roots: Roots, y0: np.ndarray
) -> tuple[Roots, np.ndarray]:
    """The roots with one row for each continuum, at its point nearest `y0`; and which those are."""
    suspects = roots.take(roots.singular)
    if not len(suspects.run):
        return roots, roots.singular
    spread = _spreads(steady, region.take(suspects.run), suspects.y)
    isolated = join(roots.take(~roots.singular), suspects.take(~spread))
    points = suspects.take(spread)
    points = points.take(points.ranks() < _MOST_POINTS)
    nearest = _slide(steady, region.take(points.run), points.y, y0[points.run])
    if len(nearest):
        # From a spurious root, which only seems to spread, a slide can end at an isolated one.
        here = region.take(points.run)
        real = _spreads(steady, here, nearest) | _on_bound(here, nearest).any(axis=1)
        points = points.take(real)
        nearest = nearest[real]
    order = np.lexsort(
        (
            np.linalg.norm((nearest - y0[points.run]) / _units(steady, region)[points.run], axis=1),
            points.run,
        )
    )
    points = _one_of_each(points._replace(y=nearest).take(order), region)
    # A bent continuum has several points that are locally nearest; one can slide to another.
    for rank in range(points.ranks().max(initial=0)):
        later = np.flatnonzero(points.ranks() > rank)
        target = points.y[later - points.ranks()[later] + rank]
        run = points.run[later]
        reached = _slide(steady, region.take(run), points.y[later], target)
        joined = later[_close(reached, target, region.scale[run])]
        points = points.take(np.setdiff1d(np.arange(len(points.run)), joined))
    # Where a continuum ends on a bound, its last point can pass for an isolated one.
    for rank in range(points.ranks().max(initial=-1) + 1):
        ours = points.take(points.ranks() == rank)
        rows = np.flatnonzero(np.isin(isolated.run, ours.run))
        run = isolated.run[rows]
        target = isolated.y[rows]
        reached = _slide(steady, region.take(run), ours.y[np.searchsorted(ours.run, run)], target)
        ends = rows[_close(reached, target, region.scale[run], _REACHED)]
        isolated = isolated.take(np.setdiff1d(np.arange(len(isolated.run)), ends))
    points = examine(steady, region, points.run, points.y)
    order = np.argsort(np.append(isolated.run, points.run), kind="stable")
    return join(isolated, points), order >= len(isolated.run)


def _units(steady: Steady, region: Region) -> np.ndarray:
    """The unit of each state: its scale, or in a total, as much as the largest state's scale."""
    # A model that names no infected states may be plain geometry, and like sizes are taken as one.
    largest = region.scale.max(axis=1, keepdims=True)
    alike = (region.scale > _ALIKE * largest) & ~steady.system.infected.any()
    weights = np.abs(region.part.weights[..., : region.scale.shape[1]])
    worth = weights / (weights * region.scale[:, None]).max(axis=2, keepdims=True).clip(_TINY)
    counted = worth.max(axis=1)
    return np.where(counted > 0, 1 / counted.clip(_TINY), np.where(alike, largest, region.scale))


def _close(a: np.ndarray, b: np.ndarray, scale: np.ndarray, share: float = _SAME) -> np.ndarray:
    return (np.abs(a - b) <= share * (np.abs(a) + 1e-2 * scale)).all(axis=-1)


def _one_of_each(roots: Roots, region: Region) -> Roots:
    keep = np.ones(len(roots.run), bool)
    ranks = roots.ranks()
    for offset in range(1, ranks.max(initial=0) + 1):
        if not len(later := np.flatnonzero(keep & (ranks >= offset))):
            break
        scale = region.scale[roots.run[later]]
        keep[later] = ~_close(roots.y[later], roots.y[later - offset], scale)
    return roots.take(keep)


def _tangents(
    steady: Steady, region: Region, y: np.ndarray, held: np.ndarray | None = None
) -> np.ndarray:
    """Columns that span the directions along which each point could move; the rest are 0."""
    _, jacobian, terms = derivatives(steady, region, y)
    size = np.abs(y) + region.scale
    matrix = balanced(jacobian, terms, size)
    if held is not None:
        matrix = np.concatenate([matrix, held[:, None] * np.eye(y.shape[1])], axis=1)
    _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
    return vectors.mT * (values < _NULL)[:, None] * size[..., None]


def _on_bound(region: Region, y: np.ndarray) -> np.ndarray:
    return (y == region.lower) | (y == region.upper)


def _spreads(steady: Steady, region: Region, y: np.ndarray) -> np.ndarray:
    """Whether each point has other equilibria as near as one likes."""
    size = np.abs(y) + region.scale
    # A strong one-way coupling can pass for a null vector, so half the pushes keep to the face.
    faces = np.zeros(y.shape, bool), _on_bound(region, y)
    draws = 2 * scatter(3, y.shape[1]) - 1
    pushes = np.concatenate([draws @ _tangents(steady, region, y, held).mT for held in faces], 1)
    pushes = np.concatenate([pushes[:, :3], pushes[:, 3:] * ~faces[1][:, None]], 1)
    pushes /= np.maximum(np.abs(pushes / size[:, None]).max(axis=2, keepdims=True), _TINY)
    spread = np.ones(len(y), bool)
    # Two lengths of push, so that a neighbouring root is not taken for a continuum.
    for length in (_PUSH, _PUSH / 12):
        found = newton(steady, region, y[:, None] + length * np.concatenate([pushes, -pushes], 1))
        moved = np.abs((found - y[:, None]) / size[:, None]).max(axis=2) / length
        spread &= ((moved > 0.3) & (moved < 3)).any(axis=1)
    return spread


def _slide(steady: Steady, region: Region, y: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Move each point along its continuum, within bounds, for as long as it nears its target."""
    y = y.copy()
    share = np.ones(len(y))
    rows = np.arange(len(y))
    on_face = np.zeros(len(y), bool)
    idle = np.zeros(len(y), int)
    for _ in range(_MOST_SLIDES):
        if not len(rows):
            break
        here = region.take(rows)
        point = y[rows]
        wish = target[rows] - y[rows]
        size = np.abs(point) + here.scale
        units = _units(steady, here)
        held = _on_bound(here, point) & on_face[rows, None]
        for _ in range(y.shape[1]):
            tangents = _tangents(steady, here, point, held)
            along = (
                np.linalg.pinv(tangents / units[..., None], _NO_DIRECTION)
                @ (wish / units)[..., None]
            )
            step = (tangents @ along)[..., 0]
            step[held | (np.abs(step) < _NO_STEP * size)] = 0
            room = np.where(step < 0, point - here.lower, here.upper - point)
            if not (blocked := (step != 0) & (room <= _NO_ROOM * size)).any():
                break
            held |= blocked
        fits = np.divide(room, np.abs(step), out=np.full(step.shape, np.inf), where=step != 0)
        step *= np.minimum(share[rows], fits.min(axis=1))[:, None]
        found = newton(steady, here, (point + step)[:, None])[:, 0]
        # A correction as long as the step may have jumped to other equilibria.
        stayed = np.abs((found - point - step) / size).max(1) <= 0.5 * np.abs(step / size).max(1)
        nearer = np.sum((found - point) * (2 * wish - (found - point)) / units**2, axis=1) > 0
        good = stayed & nearer
        y[rows[good]] = found[good]
        share[rows] = np.where(good, np.minimum(1, 1.5 * share[rows]), share[rows] / 4)
        # A step that fails is tried in turn on the point's face and off it.
        on_face[rows] ^= ~good
        moving = np.abs(step / size).max(axis=1) > _LEAST_STEP
        idle[rows] = np.where(moving, 0, idle[rows] + 1)
        rows = rows[(idle[rows] < 2) & (share[rows] > _LEAST_SHARE)]
    return y

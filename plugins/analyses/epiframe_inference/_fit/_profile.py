"""Profile likelihood: how far one unknown can move, with the others refitted, before the fit fails.

The root of twice the loss in log-likelihood is nearly linear in the unknown, and its slope comes
free with each refit, so Newton's method finds an end in two or three refits.

For profiles of the signed root, see Bates and Watts, Nonlinear Regression Analysis and Its
Applications (Wiley, 1988); for what they say of identifiability, Raue et al., Bioinformatics
(2009).
"""

from typing import NamedTuple

import numpy as np

from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._search import (
    NEGLIGIBLE_GAIN,
    Found,
    Mask,
    Objective,
    gain_past_bounds,
    minimise,
)

_LONGEST_STRIDE = 0.1  # of the box, so that each refit starts within its own valley
_REFIT_GAIN = 1e-6
_ROOT_TOLERANCE = 1e-3  # in standard errors, before a last Newton step that squares it
_NARROWEST_BRACKET = 1e-9  # of the box
_MAX_REFITS = 60
_BOUND_LOSS = 0.1  # a loss in log-likelihood, owed to another's bound, that visibly moves an end
# Derivatives are good to about seven digits, so columns this near to dependent are dependent.
_RANK_TOLERANCE = 1e-5


class End(NamedTuple):
    """One end of an interval, as a coordinate of the box."""

    place: float
    open: bool = False
    """It was set by a bound, the unknown's own or another's, and not by the data."""
    converged: bool = True


class BetterFitError(Exception):
    """A profile has come upon a better fit than the one that it set out from."""

    def __init__(self, point: Point) -> None:
        self.point = point


def confounded(point: Point) -> Mask:
    """Which unknowns have an effect on the data that the others can mimic exactly, or none."""
    lengths = np.linalg.norm(point.design, axis=0)
    columns = point.design / np.where(lengths > 0, lengths, 1)
    left = []
    for index, column in enumerate(columns.T):
        others = np.delete(columns, index, axis=1)
        projection = others @ np.linalg.lstsq(others, column, rcond=_RANK_TOLERANCE / 10)[0]
        left.append(np.linalg.norm(column - projection))
    return np.array(left) < _RANK_TOLERANCE


def interval_end(
    objective: Objective, best: Point, inner: Point, index: int, side: int, root: float
) -> End:
    """Walk from `inner` towards one `side` (-1 or 1), to where the signed root reaches `root`."""
    free = np.arange(len(best.place)) != index
    face = float(side > 0)
    last = inner
    outer = None
    converged = True
    target = inner.place[index] + side * _first_stride(inner, free, root)
    for _ in range(_MAX_REFITS):
        near = inner.place[index]
        if near == face:
            return End(face, open=True)
        target = _safeguarded(target, near, outer, side)
        found = _refit(objective, last, inner, free, target, best.cost + root**2 / 2)
        point = found.point
        if point.cost < best.cost - NEGLIGIBLE_GAIN:
            raise BetterFitError(point)
        reached = np.sqrt(2 * max(point.cost - best.cost, 0))
        if reached < root:
            inner = point
        else:
            outer = target
            converged = found.converged
        if np.isfinite(reached):
            last = point
            slope = side * point.gradient[index]
            target += side * ((root - reached) * reached / slope if slope * reached > 0 else 1)
            if abs(reached - root) < _ROOT_TOLERANCE:
                end = target if slope > 0 else point.place[index]
                return End(
                    min(max(end, 0), 1), _limited_by_bound(best, point, free), found.converged
                )
        if outer is not None and abs(outer - inner.place[index]) < _NARROWEST_BRACKET:
            return End(outer, _limited_by_bound(best, inner, free), converged)
    return End(inner.place[index] if outer is None else outer, converged=False)


def _safeguarded(target: float, near: float, outer: float | None, side: int) -> float:
    """Newton's next place, kept to a stride until the end is bracketed, and then to the bracket."""
    if outer is None:
        stride = min(max(side * (target - near), _NARROWEST_BRACKET), _LONGEST_STRIDE)
        return min(max(near + side * stride, 0.0), 1.0)
    return target if (target - near) * (outer - target) > 0 else (near + outer) / 2


def _profile_tangent(point: Point, free: Mask) -> Array:
    """The direction in which the refitted unknowns move as the held one rises by 1."""
    direction = (~free).astype(float)
    moving = free & (point.place > 0) & (point.place < 1)
    held = point.design @ direction
    direction[moving] = -np.linalg.lstsq(point.design[:, moving], held, rcond=_RANK_TOLERANCE**1.5)[
        0
    ]
    return direction


def _first_stride(point: Point, free: Mask, root: float) -> float:
    steepness = float(np.linalg.norm(point.design @ _profile_tangent(point, free)))
    return root / max(steepness, root / _LONGEST_STRIDE)


def _refit(
    objective: Objective, last: Point, inner: Point, free: Mask, target: float, limit: float
) -> Found:
    """The best fit with one unknown held at `target`, from a guess along the valley."""

    def search(origin: Point, direction: Array) -> Found:
        shift = direction * (target - origin.place[~free])
        guess = origin.place + np.clip(shift, -3 * _LONGEST_STRIDE, 3 * _LONGEST_STRIDE)
        start = objective(np.where(free, np.clip(guess, 0, 1), target))
        return minimise(objective, start, free, _REFIT_GAIN)

    origin = min(last, inner, key=lambda point: abs(point.place[~free][0] - target))
    found = search(origin, _profile_tangent(origin, free))
    if found.point.cost > limit and not found.converged:
        # A refit that stops short would close the interval too soon: try the plain way too.
        found = min(found, search(inner, np.zeros(len(free))), key=lambda f: f.point.cost)
    return found


def _limited_by_bound(best: Point, point: Point, free: Mask) -> bool:
    """Whether the fit fails here only because another unknown has run into its bound."""
    inside = (point.place > 0) & (point.place < 1)
    arrived = ~inside & (point.place != best.place)
    if not (free & arrived).any():
        return False
    return gain_past_bounds(point, free & (inside | arrived)) > _BOUND_LOSS

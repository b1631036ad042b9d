"""From the ends of the searches to the best fit, its intervals and a verdict on each unknown."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._search import (
    NEGLIGIBLE_GAIN,
    Found,
    Mask,
    Objective,
    minimise,
    polish,
)
from epiframe_inference._fit._profile import BetterFitError, End, confounded, interval_end

_MAX_RESTARTS = 5
_SAME_PLACE = 1e-2  # of the box
_ON_FACE = 1e-7  # of the box


class Estimate(NamedTuple):
    """The best fit and what is known of each unknown, in the coordinates of the box."""

    best: Point
    converged: bool
    lower: Array
    upper: Array
    confounded: Mask
    open: Mask
    rivalled: Mask
    """A separate fit, with another value of this unknown, is about as good."""
    unsure: Mask
    """An end of the interval did not converge."""

    @property
    def at_bound(self) -> Mask:
        """Which unknowns ended on a bound."""
        return np.minimum(self.best.place, 1 - self.best.place) < _ON_FACE


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of an interval of this confidence."""
    return NormalDist().inv_cdf((1 + level) / 2)


def estimate_from(objective: Objective, searches: list[Found], level: float | None) -> Estimate:
    """Polish the best of the searches, which has a finite cost, and profile it."""
    leader = min((found.point for found in searches), key=lambda point: point.cost)
    for _ in range(_MAX_RESTARTS):
        found = minimise(objective, leader)
        found = found._replace(point=polish(objective, found.point))
        try:
            return _judged(objective, found, searches, level)
        except BetterFitError as better:
            leader = better.point
    found = Found(minimise(objective, leader).point, False)
    return _judged(objective, found, searches, None)


def _judged(
    objective: Objective, found: Found, searches: list[Found], level: float | None
) -> Estimate:
    best = found.point
    size = len(found.point.place)
    dependent = confounded(best)
    ends = [(End(np.nan), End(np.nan))] * size
    rivalled = np.zeros(size, bool)
    if level is not None:
        root = normal_quantile(level)
        rivals = rivals_of(best, searches, root)
        for index in range(size):
            ends[index], rivalled[index] = _interval(objective, best, rivals, index, root)
    # The end that an estimate sits on is open by its nature; `at_bound` tells of that.
    opened = [
        any(end.open and abs(end.place - place) >= _ON_FACE for end in pair)
        for pair, place in zip(ends, best.place, strict=True)
    ]
    lower, upper = np.array([[end.place for end in pair] for pair in ends]).T
    unsure = np.array([not all(end.converged for end in pair) for pair in ends])
    return Estimate(
        best, found.converged, lower, upper, dependent, np.array(opened), rivalled, unsure
    )


def rivals_of(best: Point, searches: list[Found], root: float) -> list[Point]:
    """The other places where a search ended, and which the data do not rule out."""
    return [
        point
        for point, _ in searches
        if point.cost < best.cost + root**2 / 2 - NEGLIGIBLE_GAIN
        and np.abs(point.place - best.place).max() > _SAME_PLACE
    ]


def _interval(
    objective: Objective, best: Point, rivals: list[Point], index: int, root: float
) -> tuple[tuple[End, End], bool]:
    """The interval round the best fit, stretched over any rival that lies outside it."""
    ends = []
    rivalled = False
    for side in (-1, 1):
        end = interval_end(objective, best, best, index, side, root)
        if beyond := [point for point in rivals if side * (point.place[index] - end.place) > 0]:
            farthest = beyond[np.argmax([side * point.place[index] for point in beyond])]
            end = interval_end(objective, best, farthest, index, side, root)
            rivalled = True
        ends.append(end)
    return (ends[0], ends[1]), rivalled

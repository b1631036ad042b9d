"""The profile-likelihood interval of R0: its least and greatest value among the good enough fits.

An end is where a plane of equal R0 touches that region. The plane is R0's linear form at the
latest guess, and the touching point is found by pulling the fit along its normal.
"""

from typing import NamedTuple

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._r0 import reproduction_numbers
from epiframe_inference._evidence._search import Found, Objective, minimise
from epiframe_inference._fit._estimate import Estimate, normal_quantile, rivals_of

_STEP = 1e-6  # of the box
_MOST_PLANES = 12
_MOST_PULLS = 40
_ROOT_TOLERANCE = 1e-3  # in standard errors
_SETTLED = 3e-3  # of the way from the estimate; the end errs by about its square
_BOX_INFORMATION = 100.0  # of a spread over a tenth of the box, which is far enough for one pull
_REFIT_GAIN = 1e-7


class _Guess(NamedTuple):
    point: Point
    number: float
    normal: Array
    """R0's gradient in the box."""


def add_reproduction_number(
    result: ef.Result, evidence: Evidence, found: Estimate, searches: list[Found], level: float
) -> None:
    """Add R0 and its interval, if the model has one."""
    root = normal_quantile(level)
    best = found.best
    guesses = _planes(evidence, [best, *rivals_of(best, searches, root)], quiet=False)
    if not guesses or not np.isfinite(number := guesses[0].number):
        return
    guesses = [guess for guess in guesses if np.isfinite(guess.number)]
    ends = [min(guesses, key=lambda x: x.number), max(guesses, key=lambda x: x.number)]
    for _ in range(_MOST_PLANES):
        pairs = zip(ends, (-1, 1), strict=True)
        points = [_touching(evidence.likelihood, best, end, side, root) for end, side in pairs]
        before, ends = ends, _planes(evidence, points) or ends
        slack = _SETTLED * abs(ends[1].number - ends[0].number) / 2 + _STEP * number
        if all(abs(a.number - b.number) <= slack for a, b in zip(before, ends, strict=True)):
            break
    else:
        ef.warn("The interval of the reproduction number did not converge, and may be wrong.")
    result.add("reproduction_number", [], number, "basic reproduction number")
    for name, end in zip(("lower", "upper"), ends, strict=True):
        result.add(f"reproduction_number_{name}", [], end.number, f"{name} limit of R0")


def _planes(evidence: Evidence, points: list[Point], quiet: bool = True) -> list[_Guess]:
    places = np.array([point.place for point in points])
    size = places.shape[1]
    steps = np.where(places < 0.5, _STEP, -_STEP)
    nudged = places[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
    values = evidence.unknowns.box.values(nudged.reshape(-1, size))
    if (numbers := reproduction_numbers(evidence, values, quiet)) is None:
        return []
    numbers = numbers.reshape(len(points), -1)
    normals = np.nan_to_num((numbers[:, 1:] - numbers[:, :1]) / steps)
    return list(map(_Guess, points, numbers[:, 0], normals))


def _touching(objective: Objective, best: Point, guess: _Guess, side: int, root: float) -> Point:
    """The good enough fit that lies farthest along one `side` of the normal."""
    if not guess.normal.any():
        return guess.point
    normal = side * guess.normal
    point = guess.point
    information = point.information + _BOX_INFORMATION * np.eye(len(normal))
    error = float(normal @ np.linalg.solve(information, normal)) ** 0.5
    normal = normal / error  # Along it, a standard error is about 1.

    def reached(point: Point) -> float:
        return float(np.sqrt(2 * max(point.cost - best.cost, 0)))

    inner = (normal @ best.place, best)
    outer = None
    aim = normal @ point.place + 2 * root - reached(point)
    for turn in range(_MOST_PULLS):
        point = _pulled(objective, point if np.isfinite(point.cost) else inner[1], normal, aim)
        if abs(reached(point) - root) < _ROOT_TOLERANCE:
            return point
        if reached(point) > root:
            outer = (aim, point)
        elif outer is None and turn and normal @ (point.place - inner[1].place) < _ROOT_TOLERANCE:
            return point  # The bounds hold it.
        else:
            inner = (aim, point)
        low = reached(inner[1])
        if outer is None:
            aim += 2 ** (turn + 1) * (root - low) + (turn > 1)
        else:
            share = (root - low) / (reached(outer[1]) - low)
            aim = inner[0] + (outer[0] - inner[0]) * (share if turn % 4 < 3 and share else 0.5)
    return inner[1]


def _pulled(objective: Objective, start: Point, normal: Array, aim: float) -> Point:
    """The best fit with one more observation: that the place along `normal` is `aim`."""
    plain = {start.place.tobytes(): start}

    def with_pull(place: Array) -> Point:
        if (key := place.tobytes()) not in plain:
            plain[key] = objective(place)
        point = plain[key]
        miss = float(normal @ place - aim)
        design = np.vstack([point.design, normal])
        return Point(place, point.cost + miss**2 / 2, point.gradient + miss * normal, design, [])

    return plain[
        minimise(with_pull, with_pull(start.place), enough=_REFIT_GAIN).point.place.tobytes()
    ]

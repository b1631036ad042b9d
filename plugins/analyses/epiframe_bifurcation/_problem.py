"""What the continuation loop works on: a curve H(u) = 0, its points, and the corrector.

Equilibria, curves of special points and periodic orbits are each a `Problem`. The parameters
are always the last entries of `u`.

The corrector is Newton's method on a hyperplane, as in the pseudo-arclength method of `_arclength`.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol

import numpy as np

# Newton has converged when its scaled step is this short. Test functions are read from the last
# linearisation, so they are this far from the point, and 1e-8 is promised.
CONVERGED = 1e-11
# Beside a singular point rounding is amplified. A step that has stopped shrinking is accepted
# below this length.
ROUNDING_FLOOR = 1e-8
# Two solutions this close are one: each may be off by the rounding floor.
SAME_POINT = 10 * ROUNDING_FLOOR
# A good predictor needs three or four iterations; a shorter step is cheaper than many more.
MAX_ITERATIONS = 10


@cache
def lapack() -> Any:
    """It has none of NumPy's overhead, but takes a fifth of a second to import."""
    from scipy.linalg import lapack

    return lapack


class Lost(Exception):
    """The corrector failed, or left the branch for another."""


@dataclass(frozen=True)
class Frame:
    """What is held fixed during one step. `scale` is the size of each unknown."""

    scale: np.ndarray

    def norm(self, vector: np.ndarray) -> float:
        scaled = vector / self.scale
        return math.sqrt(scaled.dot(scaled))

    def normal(self, direction: np.ndarray) -> np.ndarray:
        """The covector that measures scaled distance along `direction`."""
        return direction / (self.scale**2 * self.norm(direction))


@dataclass
class Point:
    """A point of a curve, with its unit tangent.

    A special point lies where one of `tests` changes sign; values below `noise` have no reliable
    sign, and NaN has none at all. `margins` are positive inside the feasible region. `facts`
    holds whatever the problem wants reported. A `hidden` point only serves to bracket another.
    """

    u: np.ndarray
    tangent: np.ndarray
    frame: Any
    tests: np.ndarray = field(default_factory=lambda: np.empty(0))
    noise: np.ndarray = field(default_factory=lambda: np.empty(0))
    margins: np.ndarray = field(default_factory=lambda: np.empty(0))
    facts: dict[str, Any] = field(default_factory=dict)
    label: str = ""
    converged: bool = True
    hidden: bool = False

    def in_frame(self, frame: Frame) -> Point:
        moved = copy.copy(self)
        moved.frame = frame
        moved.tangent = self.tangent / frame.norm(self.tangent)
        return moved


class Arc:
    """The piece of curve between two points that share a frame, as a cubic."""

    def __init__(self, start: Point, end: Point) -> None:
        self.start = start
        self.end = end
        self.frame = start.frame
        self.chord = end.u - start.u
        self.length: float = self.frame.norm(self.chord)
        self.turn: float = self.frame.norm(end.tangent - start.tangent)

    def interpolate(self, share: float) -> np.ndarray:
        leaving = self.length * self.start.tangent - self.chord
        arriving = self.length * self.end.tangent - self.chord
        bulge = share * (1 - share) * ((1 - share) * leaving - share * arriving)
        return self.start.u + share * self.chord + bulge


class Linearisation(Protocol):
    def solve(self, normal: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
        """The Newton step with normal·step = -gap, and the tangent with normal·tangent = 1."""


@dataclass
class Dense:
    """The linearisation of a small system. `detail` passes by-products on to `inspect`."""

    residual: np.ndarray
    jacobian: np.ndarray
    detail: Any = None

    def solve(self, normal: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
        size = len(normal)
        matrix = np.empty((size, size))
        matrix[:-1] = self.jacobian
        matrix[-1] = normal
        sides = np.zeros((size, 2))
        sides[:-1, 0] = -self.residual
        sides[-1] = (-gap, 1.0)
        _, _, solution, singular = lapack().dgesv(matrix, sides)
        if singular:
            # Exactly on a branch point, the shortest solution stays on the present branch.
            if not np.isfinite(matrix).all():
                raise Lost
            solution = np.linalg.lstsq(matrix, sides, rcond=None)[0]
            if not np.allclose(matrix @ solution, sides, rtol=0, atol=CONVERGED):
                raise Lost
        return solution[:, 0], solution[:, 1]

    def tangent(self, frame: Frame) -> np.ndarray:
        """A unit null vector, for a point that has no neighbour yet to take a direction from."""
        if not np.isfinite(self.jacobian).all():
            raise Lost
        return np.linalg.svd(self.jacobian * frame.scale)[2][-1] * frame.scale


class Problem(ABC):
    """A curve to follow. `lower` and `upper` bound the last entries of `u`."""

    lower: np.ndarray
    upper: np.ndarray
    max_step = 0.04  # some twenty-five points across the range, when nothing else moves
    usual_turn = 0.1  # radians between tangents: a drawn curve looks smooth

    @abstractmethod
    def linearise(self, u: np.ndarray, frame: Any) -> Linearisation: ...

    @abstractmethod
    def inspect(self, point: Point, linear: Any) -> None:
        """Fill in the point's tests, noise, margins and facts."""

    @abstractmethod
    def recentre(self, point: Point) -> Point:
        """The same point, in the frame for a step that starts from it."""

    @abstractmethod
    def name(self, point: Point, crossed: np.ndarray) -> str:
        """The label of a point where the tests numbered `crossed` vanish."""

    def is_regular(self, label: str) -> bool:
        """Whether the corrector works at a point with this label."""
        return True

    def settle(self, point: Point) -> Point:
        """Finish a special point: solve for it if it is not regular, and add its facts."""
        return point

    def at_bound(self, point: Point) -> Point:
        """Finish a point on a bound, where a test may vanish with no room to change sign."""
        return point

    def round_corner(self, point: Point) -> Arc | None:
        """Where no step leads on from a point, the way round a kink there, if it is one."""
        return None

    def review(self, points: list[Point]) -> None:  # noqa: B027
        """Take the labels off any special points that the whole branch shows to be rounding."""

    def step_limit(self, point: Point) -> float:
        return self.max_step

    def ending(self, arcs: list[Arc]) -> tuple[str, Point | None] | None:
        """A reason of the problem's own to stop after `arcs`, and perhaps a last point."""
        return None

    def meet(self, arc: Arc, point: Point) -> np.ndarray | None:
        """Where the arc goes through a point that solves the same equations, if it does."""
        if arc.frame.norm(point.u - arc.start.u) > 1.01 * arc.length + ROUNDING_FLOOR:
            return None
        normal = arc.frame.normal(arc.chord)
        along = normal @ (point.u - arc.start.u)
        if along < -ROUNDING_FLOOR:
            return None
        u = arc.interpolate(along / arc.length)
        gap = arc.frame.norm(u - point.u)
        # Within the cubic's own error, which a straight arc has none of, there is nothing to solve.
        if gap < 0.02 * arc.length * arc.turn**2:
            return point.u
        if SAME_POINT < gap < 0.1 * arc.length:
            try:
                u = correct(self, u, arc.frame, normal, normal @ point.u)[0].u
            except Lost:
                return None
        return u if arc.frame.norm(u - point.u) <= SAME_POINT else None


def correct(
    problem: Problem,
    guess: np.ndarray,
    frame: Frame,
    normal: np.ndarray,
    level: float | None = None,
    reach: float = math.inf,
) -> tuple[Point, Any]:
    """Newton's method on the plane normal·u = level, which by default holds the guess.

    Returns the point and the last linearisation. Raises `Lost` unless it converges within `reach`.
    """
    u = guess
    previous = math.inf
    offset = 0.0 if level is None else normal @ guess - level
    for _ in range(MAX_ITERATIONS):
        linear = problem.linearise(u, frame)
        step, tangent = linear.solve(normal, offset + normal @ (u - guess))
        size = frame.norm(step)
        u = u + step
        if not frame.norm(u - guess) <= reach + ROUNDING_FLOOR:
            break
        if size < CONVERGED or previous / 2 < size < ROUNDING_FLOOR:
            return Point(u, tangent / frame.norm(tangent), frame), linear
        previous = size
    raise Lost


def solve_point(
    problem: Problem, guess: np.ndarray, frame: Frame, normal: np.ndarray, reach: float = math.inf
) -> Point:
    """The inspected point of the curve on the plane through `guess`."""
    point, linear = correct(problem, guess, frame, normal, reach=reach)
    problem.inspect(point, linear)
    return point


def assume_point(problem: Problem, u: np.ndarray, tangent: np.ndarray, frame: Frame) -> Point:
    """The inspected point at a `u` that is known by other means than the corrector."""
    point = Point(u, tangent / frame.norm(tangent), frame)
    try:
        problem.inspect(point, problem.linearise(u, frame))
    except np.linalg.LinAlgError:  # The rates are not finite there.
        raise Lost from None
    return point

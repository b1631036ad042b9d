"""Curves of steady states, and the branch of equilibria in one parameter.

Along a branch the tests are the bordered determinant, for branch points; the tangent's parameter
component, for folds; and the real part of each eigenvalue in order, for Hopf points. A neutral
saddle changes the sign of none of them.

For test functions, see Kuznetsov, Elements of Applied Bifurcation Theory (Springer, 2004).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from ._arclength import UNBOUNDED
from ._field import Field, Jet
from ._normal_form import branch_point, lyapunov_coefficient, null_vectors
from ._problem import (
    Arc,
    Dense,
    Frame,
    Lost,
    Point,
    Problem,
    assume_point,
    correct,
    lapack,
    solve_point,
)

# A test is read at a point that is off by the corrector's tolerance, so it is known to about this
# share of its natural size.
TEST_NOISE = 1e-10
# Eigenvalues are also off by rounding in the largest of them.
EIGENVALUE_ROUNDING = 1e-13
# A branch has run off to infinity when a state is this many times its typical size.
DIVERGED = 1e7
# The side branch of a pitchfork leaves with no more slope in the parameter than this.
VERTICAL_SLOPE = 1e-7
# At a point that is only interpolated, a scaled derivative this small is zero.
DEGENERATE = 1e-6
# The far side of a kink is looked at from this distance, well beyond where steps stall.
PAST_CORNER = 1e-6
# Of the range's width. Nearer to 0 than this, steps in the parameter shrink no further.
LEAST_PARAMETER = 1e-6
# Of a parameter's value. A narrower range is near the rounding of its ends, and has no steps.
LEAST_RANGE = 1e-6
# Eigenvalues within this share of each other are one multiple eigenvalue, split by rounding.
SAME_ROOT = 1e-4
# A branch point that Newton's method finds further off than this is not the one that was bracketed.
CROSSING_REACH = 1e-3
# Of the range's width. This far inside a bound, a Hopf pair has clearly left the imaginary axis.
INSIDE_BOUND = 1e-4

# The places in a point's `tests`.
BRANCH_TEST = 0
FOLD_TEST = 1
FIRST_ROOT = 2
CROSSINGS = ("transcritical", "pitchfork")

# The eigenvalues at a point, rightmost first, and whether it is certain that none is missing.
Spectrum = Callable[[np.ndarray, Jet], tuple[np.ndarray, bool]]


@dataclass(frozen=True)
class Limits:
    """Bounds on the scaled states and on the parameters, as (lower, upper) rows.

    `weights` turn a scaled disturbance into the one whose length is 1 in a normal form.
    """

    states: np.ndarray
    params: np.ndarray
    weights: np.ndarray

    def param_scale(self, values: np.ndarray) -> np.ndarray:
        """The width of the range; less near 0, so that a range of many decades is resolved."""
        lower, upper = self.params
        width = upper - lower
        local = np.minimum(width, 20 * np.maximum(np.abs(values), LEAST_PARAMETER * width))
        return np.maximum(np.where(lower * upper < 0, width, local), LEAST_RANGE * np.abs(values))


def step_scale(sizes: np.ndarray) -> np.ndarray:
    """1 up to the typical size, then faster than the state, so that an escape takes few steps."""
    sizes = np.maximum(1.0, np.abs(sizes))
    return len(sizes) ** 0.25 * sizes * (1 + np.log(sizes))


def signed_gap(matrix: np.ndarray) -> float:
    """About how far a matrix is from singular: a determinant's sign, without its overflow."""
    factors, pivots, solution, singular = lapack().dgesv(matrix, _probe(len(matrix)))
    swaps = np.count_nonzero(pivots != range(len(pivots)))
    flips = swaps + np.count_nonzero(factors.diagonal() < 0)
    return 0.0 if singular else (-1.0) ** flips / math.sqrt(solution @ solution)


@cache
def _probe(size: int) -> np.ndarray:
    """A vector that no structure of a model makes orthogonal to a null vector."""
    return np.cos(np.arange(1, size + 1) ** 2)


def _heading(point: Point) -> float:
    """Which way the parameter moves, or 0. The tangent is less sure beside a branch point."""
    slope = point.tangent[-1] / point.frame.scale[-1]
    if point.label or not len(point.tests):
        return 0.0
    sure = abs(slope) * np.clip(abs(point.tests[BRANCH_TEST]), DEGENERATE, 1.0) > TEST_NOISE
    return float(np.sign(slope)) if sure else 0.0


class SteadyCurve(Problem):
    """A curve whose unknowns are a steady state, perhaps some more, and the parameters."""

    def __init__(self, field: Field, region: Limits) -> None:
        self.field = field
        self.region = region
        self.lower, self.upper = region.params
        self._bounded = np.isfinite(region.states)

    def place(self, u: np.ndarray) -> np.ndarray:
        """The state and the parameters."""
        return np.concatenate([u[: self.field.n], u[-self.field.free :]])

    def scale(self, u: np.ndarray, *more: float) -> np.ndarray:
        states = u[: self.field.n]
        params = u[-self.field.free :]
        return np.concatenate([step_scale(states), more, self.region.param_scale(params)])

    def margins(self, u: np.ndarray) -> np.ndarray:
        return ((u[: self.field.n] - self.region.states) * [[1], [-1]])[self._bounded]

    def ending(self, arcs: list[Arc]) -> tuple[str, Point | None] | None:
        before, now = (np.abs(p.u[: self.field.n]).max() for p in (arcs[-1].start, arcs[-1].end))
        return (UNBOUNDED, None) if now > max(DIVERGED, before) else None


class Equilibria(SteadyCurve):
    """F(y, p) = 0, with u = (y, p)."""

    def __init__(self, field: Field, region: Limits, spectrum: Spectrum) -> None:
        super().__init__(field, region)
        self.spectrum = spectrum

    def linearise(self, u: np.ndarray, frame: Frame) -> Dense:
        jet = self.field.jet(u)
        return Dense(jet.residual, jet.jacobian, jet)

    def recentre(self, point: Point) -> Point:
        return point.in_frame(Frame(self.scale(point.u)))

    def inspect(self, point: Point, linear: Dense) -> None:
        if not np.isfinite(linear.jacobian[:, :-1]).all():
            raise Lost
        jacobian = linear.jacobian * point.frame.scale
        tangent = point.tangent / point.frame.scale
        crossing = signed_gap(np.concatenate([jacobian, tangent[None]]))
        roots, complete = self.spectrum(point.u, linear.detail)
        sizes = np.abs(roots)
        noise = TEST_NOISE * (sizes + self.field.slowest_rate)
        noise += EIGENVALUE_ROUNDING * sizes.max(initial=0.0)
        point.tests = np.concatenate([[crossing, tangent[-1]], roots.real])
        point.noise = np.concatenate([[EIGENVALUE_ROUNDING, TEST_NOISE], noise])
        point.margins = self.margins(point.u)
        point.converged = complete
        point.facts = {"roots": roots, "stable": bool((roots.real < -noise).all())}

    def name(self, point: Point, crossed: np.ndarray) -> str:
        if BRANCH_TEST in crossed:
            return "transcritical"
        if FOLD_TEST in crossed:
            return "fold"
        # A real crossing that is neither is a double one, which leaves the determinant's sign.
        return "hopf" if self._is_complex(point, crossed[0] - FIRST_ROOT) else "transcritical"

    def _is_complex(self, point: Point, k: int) -> bool:
        # Rounding splits a double real eigenvalue into a pair by up to its own square root.
        return bool(abs(point.facts["roots"][k].imag) > 1e3 * point.noise[FIRST_ROOT + k])

    def is_regular(self, label: str) -> bool:
        return label not in CROSSINGS

    def review(self, points: list[Point]) -> None:
        """Keep a fold only where the parameter clearly turns back.

        A branch may be upright to within rounding for a long way, as x = m**(1/10) is.
        """
        headings = [_heading(point) for point in points]
        marks = [0, *(k for k, heading in enumerate(headings) if heading), len(points) - 1]
        for first, last in pairwise(marks):
            folds = [point for point in points[first:last] if point.label == "fold"]
            if folds and headings[first] * headings[last] < 0:
                del folds[len(folds) // 2]
            for fold in folds:
                fold.label = ""
                fold.hidden = True
                fold.converged = True

    def round_corner(self, point: Point) -> Arc | None:
        frame = point.frame
        try:
            beyond = self.linearise(point.u + PAST_CORNER * point.tangent, frame).tangent(frame)
        except Lost:
            return None
        if min(frame.norm(beyond - point.tangent), frame.norm(beyond + point.tangent)) < 0.01:
            return None
        for heading in (beyond, -beyond):
            guess = point.u + PAST_CORNER * heading
            try:
                past = solve_point(self, guess, frame, frame.normal(heading), 0.1 * PAST_CORNER)
            except Lost:
                continue
            if frame.norm(past.tangent - heading) < 0.005:
                # The tests jump at a kink, and have no root to look for.
                corner = replace(point, tests=np.empty(0), noise=np.empty(0), hidden=False)
                if point.tangent[-1] * past.tangent[-1] < 0:
                    corner = self.settle(replace(corner, label="fold"))
                return Arc(corner, past)
        return None

    def _leads_outside(self, point: Point) -> bool:
        """Whether a special point on the edge, amid unstable states, gives birth to nothing inside.

        So it is where a second eigenvalue of a contact matrix makes a disease-free state more
        unstable still: the new solutions have negative cases in some group.
        """
        roots = point.facts["roots"]
        n = self.field.n
        inward = (np.abs(point.u[:n] - self.region.states) < TEST_NOISE).T @ [1, -1]
        if not inward.any():
            return False
        critical = roots[np.argmin(np.abs(roots.real))]
        apart = np.minimum(np.abs(roots - critical), np.abs(roots - critical.conjugate()))
        others = apart > SAME_ROOT * (np.abs(critical) + self.field.slowest_rate)
        if (~others).sum() > 1 + (point.label == "hopf") or not (roots[others].real > 0).any():
            return False
        jet = self.field.jet(point.u)
        if point.label == "hopf":
            shape = null_vectors(jet.characteristic(critical))[1]
            return bool(np.abs(inward * shape).max() > DEGENERATE)
        shape = inward * null_vectors(jet.jacobian[:, :n])[1]
        return bool(shape.min() < -DEGENERATE and shape.max() > DEGENERATE)

    def settle(self, point: Point) -> Point:
        if point.label != "fold" and self._leads_outside(point):
            return replace(point, label="", tests=np.full_like(point.tests, np.nan), hidden=True)
        if point.label in CROSSINGS:
            point = self._settle_crossing(point)
        facts = {**point.facts, "stable": False}
        if point.label == "hopf":
            roots = point.facts["roots"]
            roots = roots[roots.imag > 0]
            frequency = float(roots[np.argmin(np.abs(roots.real) / roots.imag)].imag)
            jet = self.field.jet(point.u)
            weights = self.region.weights
            coefficient = lyapunov_coefficient(self.field, point.u, jet, frequency, weights)[0]
            facts |= {"frequency": frequency, "lyapunov_coefficient": coefficient}
        return replace(point, facts=facts)

    def _settle_crossing(self, point: Point) -> Point:
        frame = point.frame
        crossing = branch_point(self.field, point.u, frame.scale)
        if crossing is None or frame.norm(crossing.x - point.u) > CROSSING_REACH:
            return self._multiple_crossing(point)
        along = np.abs(crossing.tangents @ frame.normal(point.tangent))
        slopes = np.abs(crossing.tangents[:, -1] / frame.scale[-1])
        point = assume_point(self, crossing.x, point.tangent, frame)
        point.facts["exits"] = [crossing.tangents[np.argmin(along)]]
        point.label = "transcritical"
        if slopes.min() < VERTICAL_SLOPE:
            point.facts["vertical"] = self._is_vertical(point, crossing.tangents[np.argmin(slopes)])
            point.label = "transcritical" if point.facts["vertical"] else "pitchfork"
        return point

    def _multiple_crossing(self, point: Point) -> Point:
        """Name a point where several branches meet by whether the kernel has a quadratic term."""
        matrix = self.field.jet(point.u).jacobian[:, :-1]
        left, right = null_vectors(matrix)
        point = replace(point, converged=bool(np.linalg.norm(matrix @ right) < DEGENERATE))
        right = np.r_[right, 0.0]
        quadratic = left @ self.field.steady_second(point.u, right) @ right
        return replace(point, label="transcritical" if abs(quadratic) > DEGENERATE else "pitchfork")

    def _is_vertical(self, point: Point, tangent: np.ndarray) -> bool:
        """Whether the branch along `tangent` is a continuum at one parameter value."""
        frame = point.frame
        normal = point.frame.normal(tangent)
        # A branch that leaves as a high power shows its slope only far out, if it gets so far.
        for distance in (self.max_step, 10 * self.max_step):
            try:
                far = correct(self, point.u + distance * tangent, frame, normal)[0]
            except Lost:
                return distance > self.max_step
            if abs(far.u[-1] - point.u[-1]) > TEST_NOISE * frame.scale[-1]:
                return False
        return True

    def at_bound(self, point: Point) -> Point:
        critical = np.flatnonzero(np.isnan(point.tests[FIRST_ROOT:]))
        if not critical.size:
            return point
        if self._is_complex(point, critical[0]):
            # A centre stays on the imaginary axis, and is no Hopf point.
            widths = (self.upper[0] - self.lower[0]) / point.frame.scale[-1]
            inside = point.u - INSIDE_BOUND * widths * point.tangent
            roots = self.spectrum(inside, self.field.jet(inside))[0]
            nearest = roots[np.argmin(np.abs(roots - point.facts["roots"][critical[0]]))]
            moves = abs(nearest.real) > 1e3 * point.noise[FIRST_ROOT + critical[0]]
            return self.settle(replace(point, label="hopf")) if moves else point
        try:
            crossing = self.settle(replace(point, label="transcritical"))
        except Lost:
            return point
        if "exits" not in crossing.facts or crossing.facts.get("vertical"):
            return point
        return replace(crossing, u=point.u, tests=point.tests)

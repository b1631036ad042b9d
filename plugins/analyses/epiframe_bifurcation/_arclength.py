"""The one continuation loop: pseudo-arclength steps, sized by how sharply the curve turns.

The method is Keller's (1977): see Allgower and Georg, Numerical Continuation Methods (Springer,
1990).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epiframe.numerics import tell

from ._locate import bracket_root, point_on, polish, resolve, search_dips
from ._problem import Arc, Lost, Point, Problem, assume_point, solve_point

# Why a branch ends. The last two mean that it was cut short.
BOUND = "reached the bounds"
EDGE = "reached the edge of the feasible region"
CLOSED = "closed loop"
UNBOUNDED = "state grows without bound"
STALLED = "no convergence at the smallest step"
EXHAUSTED = "reached max_points"
CUT_SHORT = (STALLED, EXHAUSTED)

# Shorter steps than this are lost in the corrector's rounding floor.
MIN_STEP = 1e-9
# The corrector may be singular exactly on a bound. From this near, a straight line is as exact.
LAST_GAP = 1e-6
# A point counts as feasible this far outside, so that rounding cannot end a branch on the edge.
EDGE_SLACK = 1e-9
# Ordinary points nearer than this along a straight stretch add nothing to a table or a figure.
MIN_SPACING = 2e-3
# Even a hairpin bend is passed in fewer steps than this. A branch that gets no further than
# `MIN_SPACING` in as many is creeping up on a point where the equations degenerate.
STALL_STEPS = 200


@dataclass
class Branch:
    """A traced curve: the points to report, the arcs it is made of, and why each end is one."""

    points: list[Point]
    arcs: list[Arc]
    reasons: tuple[str, str]


def trace(problem: Problem, start: Point, max_points: int) -> Branch:
    """The whole curve through an inspected point, followed in both directions."""
    ahead, last = follow(problem, start, max_points)
    if last == CLOSED:
        return Branch(shown(problem, ahead), ahead, (CLOSED, CLOSED))
    turned = assume_point(problem, start.u, -start.tangent, start.frame)
    behind, first = follow(problem, replace(turned, label=start.label), max_points)
    arcs = [Arc(_reverse(arc.end), _reverse(arc.start)) for arc in reversed(behind)] + ahead
    return Branch(shown(problem, arcs) if arcs else [start], arcs, (first, last))


def _reverse(point: Point) -> Point:
    return replace(point, tangent=-point.tangent)


def follow(
    problem: Problem, start: Point, max_points: int, step: float | None = None
) -> tuple[list[Arc], str]:
    """The arcs from a point along its tangent, cut at special points, and why they end."""
    arcs, reason, last = _march(problem, start, max_points, step or problem.max_step / 4)
    arcs, left = _cut_at_edge(problem, search_dips(problem, arcs))
    if left:
        return arcs, left
    return ([*arcs, Arc(arcs[-1].end, last)] if last else arcs), reason


def _march(
    problem: Problem, start: Point, max_points: int, step: float
) -> tuple[list[Arc], str, Point | None]:
    arcs: list[Arc] = []
    here = problem.recentre(start)
    travelled = [0.0]
    for count in range(max_points):
        tell(f"point {count} of a branch, at {here.u[-1]:.5g}")
        ahead = _bound_ahead(problem, here)
        if ahead.distance < MIN_STEP:
            return arcs, BOUND, None
        while True:
            try:
                arc, landed = _advance(problem, here, step, ahead)
                home = problem.meet(arc, start) if count > 2 else None
                if home is not None:
                    normal = arc.frame.normal(arc.chord)
                    arc = Arc(here, solve_point(problem, home, arc.frame, normal))
                pieces, left = _cut_at_edge(problem, resolve(problem, arc))
                break
            except Lost:
                step = min(step, ahead.distance) / 2
                if step >= MIN_STEP:
                    continue
                if _has_reached_edge(arcs):
                    return arcs, EDGE, None
                if not arcs or (corner := problem.round_corner(here)) is None:
                    return arcs, STALLED, None
                arcs[-1] = Arc(arcs[-1].start, corner.start.in_frame(arcs[-1].frame))
                pieces = [corner]
                left = ""
                landed = False
                home = None
                arc = corner
                step = MIN_SPACING
                break
        arcs += pieces
        if left or landed or home is not None:
            return arcs, left or (BOUND if home is None else CLOSED), None
        if ending := problem.ending(arcs):
            return arcs, *ending
        travelled.append(travelled[-1] + arc.length)
        if count > STALL_STEPS and travelled[-1] - travelled[-STALL_STEPS] < MIN_SPACING:
            return arcs, STALLED, None
        here = problem.recentre(arc.end)
        ease = problem.usual_turn / max(_turning_angle(arc), problem.usual_turn / 2)
        step = min(problem.step_limit(here), step * ease)
    return arcs, EXHAUSTED, None


def _advance(problem: Problem, here: Point, step: float, ahead: _Ahead) -> tuple[Arc, bool]:
    """One step, shortened so as to land on a bound that it would cross; and whether it did."""
    frame = here.frame
    normal = here.frame.normal(here.tangent)
    distance, index, bound = ahead
    landed = distance < 1.2 * step
    guess = here.u + (distance if landed else step) * here.tangent
    if landed:
        guess[index] = bound
        normal = np.zeros_like(normal)
        normal[index] = np.sign(here.tangent[index]) / frame.scale[index]
    if landed and distance < LAST_GAP:
        point = assume_point(problem, guess, here.tangent, frame)
    else:
        try:
            point = solve_point(problem, guess, frame, normal, 2 * problem.usual_turn * step)
        except Lost:
            # The line is as exact where nothing else moves, and nearer in, rounding rules.
            drift = guess - here.u
            drift[index] = 0.0
            if not (landed and distance < MIN_SPACING and frame.norm(drift) < LAST_GAP):
                raise
            point = assume_point(problem, guess, here.tangent, frame)
    if not landed and _tests_within_noise(point) > _tests_within_noise(here):
        # Right on a special point the tests' signs are rounding, and may contradict each other.
        point = point_on(problem, Arc(here, point), 0.9)
    if landed:
        point.u[index] = bound
        point.tests = np.where(np.abs(point.tests) > point.noise, point.tests, np.nan)
        point = problem.at_bound(point)
    arc = Arc(here, point)
    if _turning_angle(arc) > 2.5 * problem.usual_turn:
        raise Lost
    return arc, landed


def _tests_within_noise(point: Point) -> int:
    return int(np.count_nonzero(np.abs(point.tests) <= point.noise))


def _turning_angle(arc: Arc) -> float:
    """The turn of the tangent, or that implied by the chord if the curve bends both ways."""
    return max(arc.turn, 2 * arc.frame.norm(arc.chord / arc.length - arc.start.tangent))


class _Ahead(NamedTuple):
    """How far along the tangent the first bound lies, the entry of `u` it holds, and its value."""

    distance: float = np.inf
    entry: int = -1
    value: float = np.nan


def _bound_ahead(problem: Problem, point: Point) -> _Ahead:
    nearest = _Ahead()
    for k in range(-len(problem.lower), 0):
        heading = point.tangent[k]
        # A curve may run along a bound, and rounding must not then be taken for a heading.
        if abs(heading) > EDGE_SLACK * point.frame.scale[k]:
            bound = problem.upper[k] if heading > 0 else problem.lower[k]
            nearest = min(nearest, _Ahead((bound - point.u[k]) / heading, k, bound))
    return nearest


def _has_reached_edge(arcs: list[Arc]) -> bool:
    """Whether a stalled branch was running into the edge, beyond which rates may be undefined."""
    if not arcs:
        return False
    now = arcs[-1].end.margins
    before = arcs[0].start.margins
    return bool(((now < LAST_GAP) & (before > LAST_GAP)).any())


def _margins(problem: Problem, point: Point) -> np.ndarray:
    count = len(problem.lower)
    values = point.u[-count:]
    scale = point.frame.scale[-count:]
    inside = np.minimum(values - problem.lower, problem.upper - values) / scale
    return np.concatenate([inside, point.margins])


def is_feasible(problem: Problem, point: Point) -> bool:
    return bool((_margins(problem, point) >= -EDGE_SLACK).all())


def _cut_at_edge(problem: Problem, arcs: list[Arc]) -> tuple[list[Arc], str]:
    """The arcs as far as the feasible region and the bounds hold them, and which one ends them."""
    for k, arc in enumerate(arcs):
        outside = _margins(problem, arc.end) < -EDGE_SLACK
        if not outside.any():
            continue

        def margin(point: Point, outside: np.ndarray = outside) -> float:
            return float(_margins(problem, point)[outside].min())

        reason = BOUND if outside[: len(problem.lower)].any() else EDGE
        if margin(arc.start) <= EDGE_SLACK or (arc.start.label and margin(arc.start) < LAST_GAP):
            return arcs[:k], reason
        bracket, last = bracket_root(problem, arc, margin)
        last = replace(polish(problem, bracket, margin, last), hidden=False, converged=True)
        return [*arcs[:k], Arc(arc.start, last)], reason
    return arcs, ""


def shown(problem: Problem, arcs: list[Arc]) -> list[Point]:
    """The points worth a row: the ends, the special ones, and enough between to draw the curve.

    An ordinary point separates any two special ones, so that every stretch has a stability.
    """
    points = [arcs[0].start, *(arc.end for arc in arcs)]
    problem.review(points)
    along = np.cumsum([0.0, *(arc.length for arc in arcs)])
    turned = np.cumsum([0.0, *(arc.turn for arc in arcs)])
    special = [k for k, point in enumerate(points) if point.label]
    ends = [k for k in (0, len(arcs)) if all(abs(along[k] - along[special]) > 100 * MIN_STEP)]
    anchors = sorted({*special, *ends})
    rows = [points[anchors[0]]]
    for first, last in pairwise(anchors):
        kept = first
        between = []
        for k in range(first + 1, last):
            apart = along[k] - along[kept] > MIN_SPACING or turned[k] - turned[kept] > 0.05
            if apart and not points[k].hidden and along[last] - along[k] > LAST_GAP:
                kept = k
                between.append(points[k])
        if not between and points[first].label and points[last].label:
            with suppress(Lost):
                between = [point_on(problem, max(arcs[first:last], key=lambda a: a.length), 0.5)]
        rows += [*between, points[last]]
    return rows

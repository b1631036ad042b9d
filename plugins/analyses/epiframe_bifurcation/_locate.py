"""Special points on an arc: found by a test's change of sign, then solved for.

A root is first closed in from both sides, which never puts the corrector on it and so works at
singular points too. A regular point is then finished by the secant method along the curve.

The secant is kept within its bracket by the Illinois rule: Dowell and Jarratt, BIT (1971).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ._problem import Arc, Lost, Point, Problem, assume_point, solve_point

# A root is closed in to this width. Any narrower, and rounding would decide the signs of the
# tests beside a branch point; any wider, and interpolating across it would miss 1e-8.
BRACKET = 1e-4
# Each round narrows the bracket twentyfold if the secant aims well, and this many rounds
# suffice if every other one has to bisect.
MAX_ROUNDS = 40
# The secant method stops at this scaled distance, near the rounding of the tests.
LOCATED = 1e-12
# Arcs shorter than this are not searched for a pair of roots.
SHORTEST_ARC = 1e-7
# A test that only touches zero would be refined for ever; this ends it.
MAX_DIP_POINTS = 200
# It keeps the secant from dividing by zero where a test is exactly 0.
TINY = 1e-300


def point_on(problem: Problem, arc: Arc, share: float) -> Point:
    """The point of the curve at a share of the arc's length."""
    normal = arc.frame.normal(arc.chord)
    point = solve_point(problem, arc.interpolate(share), arc.frame, normal, 0.2 * arc.length)
    # A sharp corner inside a gentle arc means that its ends lie on different branches.
    if arc.frame.norm(point.tangent - arc.start.tangent) > 5 * problem.usual_turn:
        raise Lost
    return point


def resolve(problem: Problem, arc: Arc) -> list[Arc]:
    """The arc, cut at each special point that its ends reveal."""
    crossed = _crossed(arc.start, arc.end)
    if crossed.size:
        size = np.maximum(np.abs(arc.start.tests[crossed]), np.abs(arc.end.tests[crossed]))
        crossed = crossed[size > np.maximum(arc.start.noise[crossed], arc.end.noise[crossed])]
    if not crossed.size:
        return [arc]

    def test(point: Point) -> float:
        return float(point.tests[crossed[0]]) if crossed[0] < len(point.tests) else np.nan

    bracket, estimate = bracket_root(problem, arc, test)
    label = problem.name(estimate, np.union1d(crossed[:1], _crossed(bracket.start, bracket.end)))
    on_edge = ((bracket.start.margins < 0) != (bracket.end.margins < 0)).any()
    if problem.is_regular(label) and not on_edge:
        estimate = polish(problem, bracket, test, estimate)
    special = problem.settle(replace(estimate, label=label, hidden=False))
    before = [] if bracket.start is arc.start else resolve(problem, Arc(arc.start, bracket.start))
    after = [] if bracket.end is arc.end else resolve(problem, Arc(bracket.end, arc.end))
    return [*before, Arc(bracket.start, special), Arc(special, bracket.end), *after]


def _crossed(a: Point, b: Point) -> np.ndarray:
    shared = min(len(a.tests), len(b.tests))
    first = a.tests[:shared]
    second = b.tests[:shared]
    return np.flatnonzero(((first > 0) != (second > 0)) & np.isfinite(first + second))


def bracket_root(problem: Problem, arc: Arc, test: Callable[[Point], float]) -> tuple[Arc, Point]:
    """A short arc across the root of `test`, and the root by interpolation."""
    width = min(BRACKET, arc.length / 50)
    aim = True
    spare = arc.start
    for _ in range(MAX_ROUNDS):
        if arc.length <= 1.5 * width:
            break
        centre = _secant(arc, test) if aim else 0.5
        half = max(0.025 if aim else 1 / 6, 0.5 * width / arc.length)
        shares = [s for s in (centre - half, centre + half) if 0.01 * half < s < 1 - 0.01 * half]
        inner = [replace(point_on(problem, arc, s), hidden=True) for s in shares]
        if not all(np.isfinite(test(point)) for point in inner):
            raise Lost
        points = [arc.start, *inner, arc.end]
        a, b = next((a, b) for a, b in pairwise(points) if (test(a) > 0) != (test(b) > 0))
        spare = max((arc.start, arc.end), key=lambda p: arc.frame.norm(2 * p.u - a.u - b.u))
        narrowed = Arc(a, b)
        aim = narrowed.length < 0.7 * arc.length
        arc = narrowed
    return arc, _interpolated_root(problem, arc, spare, test)


def _secant(arc: Arc, test: Callable[[Point], float]) -> float:
    return test(arc.start) / (test(arc.start) - test(arc.end))


def _interpolated_root(
    problem: Problem, arc: Arc, spare: Point, test: Callable[[Point], float]
) -> Point:
    """The root of the parabola through the tests at the arc's ends and at a third point."""
    share = _secant(arc, test)
    if arc.length > 0:
        far = arc.frame.normal(arc.chord) @ (spare.u - arc.start.u) / arc.length
        slope = test(arc.end) - test(arc.start)
        if abs(far - 0.5) > 0.75:
            bend = ((test(spare) - test(arc.start)) / far - slope) / (far - 1)
            if abs(bend) < 0.1 * abs(slope):
                share += bend * share * (1 - share) / (slope + bend * (2 * share - 1))
    tangent = (1 - share) * arc.start.tangent + share * arc.end.tangent
    return assume_point(problem, arc.interpolate(share), tangent, arc.frame)


def polish(problem: Problem, arc: Arc, test: Callable[[Point], float], estimate: Point) -> Point:
    """The root of `test` on a short arc; failing that the estimate, marked as not converged."""
    low = (0.0, test(arc.start))
    high = (1.0, test(arc.end))
    try:
        for _ in range(MAX_ROUNDS):
            share = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1])
            point = point_on(problem, arc, share)
            value = test(point)
            # The last step, or the next one if that is shorter.
            step = abs(share - high[0]) * abs(value) / max(abs(value - high[1]), abs(value), TINY)
            if step * arc.length <= LOCATED:
                # At a kink in the equations a test jumps across zero, and has no root.
                ends = max(abs(test(arc.start)), abs(test(arc.end)))
                return replace(point, converged=point.converged and abs(value) < 0.01 * ends)
            # Illinois: an end that is kept counts half, so that it cannot hold the secant back.
            low = high if (value > 0) != (high[1] > 0) else (low[0], low[1] / 2)
            high = (share, value)
    except Lost:
        pass
    return replace(estimate, converged=False)


def search_dips(problem: Problem, arcs: list[Arc]) -> list[Arc]:
    """Find pairs of roots that one step passed over, by refining where a test dips towards zero."""
    tried: set[Arc] = set()
    for _ in range(MAX_DIP_POINTS):
        dip = next(((k, share) for k, share in _dips(arcs) if arcs[k] not in tried), None)
        if dip is None:
            break
        k, share = dip
        tried.add(arcs[k])
        try:
            middle = point_on(problem, arcs[k], share)
            halves = Arc(arcs[k].start, middle), Arc(middle, arcs[k].end)
            pieces = [piece for half in halves for piece in resolve(problem, half)]
        except Lost:
            continue
        arcs = [*arcs[:k], *pieces, *arcs[k + 1 :]]
    return arcs


def _dips(arcs: list[Arc]) -> list[tuple[int, float]]:
    """Where, as an arc and a share of it, three values in a row suggest a much smaller one."""
    if len(arcs) < 2:
        return []
    points = [arcs[0].start, *(arc.end for arc in arcs)]
    tests = np.full((len(points), max(len(point.tests) for point in points)), np.nan)
    for row, point in zip(tests, points, strict=True):
        if not point.label:
            clear = np.abs(point.tests) > point.noise
            row[: len(clear)] = np.where(clear, point.tests, np.nan)
    lengths = np.array([arc.length for arc in arcs])
    left = lengths[:-1, None]
    right = lengths[1:, None]
    sign = np.sign(tests[1:-1])
    a = sign * tests[:-2]
    b = sign * tests[1:-1]
    c = sign * tests[2:]
    bend = ((c - b) / right + (a - b) / left) / (left + right)
    slope = (c - b) / right - bend * right
    vertex = -slope / (2 * bend)
    lowest = np.minimum(np.minimum(a, b), c)
    deep = b + slope * vertex / 2 < lowest / 2
    # A parabola underrates a V, which is the shape where two eigenvalues change places.
    steep = (b == lowest) & (np.maximum(a, c) > 2 * b)
    suspect = (lowest > 0) & (bend > 0) & (-left < vertex) & (vertex < right) & (deep | steep)
    found = []
    for k, j in zip(*np.nonzero(suspect), strict=True):
        if not deep[k, j]:
            index = k + int(c[k, j] > a[k, j])
            share = 0.5
        elif vertex[k, j] < 0:
            index = k
            share = 1 + vertex[k, j] / lengths[k]
        else:
            index = k + 1
            share = vertex[k, j] / lengths[k + 1]
        if lengths[index] > SHORTEST_ARC:
            found.append((int(index), float(np.clip(share, 0.1, 0.9))))
    return found

"""A whole diagram: every branch that a seed lies on or that crosses another, each traced once."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from ._arclength import Branch, is_feasible, trace
from ._problem import SAME_POINT, Arc, Frame, Lost, Point, correct, solve_point
from ._steady import CROSSINGS, FIRST_ROOT, Equilibria

# A branch is entered this far from a branch point, or nearer if it bends too sharply for that.
EXIT_STEPS = (1e-3, 1e-4, 1e-5)
# A seed that the corrector moves further than this was not an equilibrium.
SEED_REACH = 1e-3
# Sightings of one branch point from two branches agree to this, also where it is not simple.
SAME_CROSSING = 1e-6


def diagram(
    problem: Equilibria, seeds: np.ndarray, max_points: int
) -> tuple[list[Branch], list[np.ndarray]]:
    """The branches through the seeds, which are rows of (state, parameter), in the order given.

    Also the seeds that lie on none of them, being too singular to start from.
    """
    singular = []
    branches: list[Branch] = []
    traced = _TracedArcs(problem)
    crossings: list[Point] = []
    waiting = deque(seeds)
    while waiting:
        seed = waiting.popleft()
        if traced.holds(seed):
            continue
        if (start := _enter(problem, seed)) is None:
            # Where huge terms cancel, the search may take for a root what is none.
            if np.abs(problem.field.jet(seed).residual).max() < SEED_REACH:
                singular.append(seed)
            continue
        if not is_feasible(problem, start) or traced.holds(start.u):
            continue
        branch = trace(problem, start, max_points)
        for k, point in enumerate(branch.points):
            if point.label not in CROSSINGS:
                continue
            if any(point.frame.norm(point.u - seen.u) < SAME_CROSSING for seen in crossings):
                # The row stays, so that the branches join, but the point is named once.
                branch.points[k] = replace(point, label="")
            else:
                crossings.append(point)
                waiting += _exits(problem, point)
        traced.add(branch)
        branches.append(_left_to_right(branch))
    return branches, [seed for seed in singular if not traced.holds(seed)]


class _TracedArcs:
    """The arcs traced so far, with a table of their starts, scales and lengths."""

    def __init__(self, problem: Equilibria) -> None:
        self.problem = problem
        self.arcs: list[Arc] = []
        self.starts = self.scales = self.lengths = np.empty(0)

    def add(self, branch: Branch) -> None:
        self.arcs += branch.arcs
        self.starts = np.array([arc.start.u for arc in self.arcs])
        self.scales = np.array([arc.frame.scale for arc in self.arcs])
        self.lengths = np.array([arc.length for arc in self.arcs])

    def holds(self, u: np.ndarray) -> bool:
        if not self.arcs:
            return False
        distances = np.linalg.norm((u - self.starts) / self.scales, axis=1)
        near = np.flatnonzero(distances <= 1.01 * self.lengths + SAME_POINT)
        point = Point(u, u, None)
        return any(self.problem.meet(self.arcs[k], point) is not None for k in near)


def _enter(problem: Equilibria, seed: np.ndarray) -> Point | None:
    """The seed as a point that no other branch goes through, or None."""
    frame = Frame(problem.scale(seed))
    try:
        tangent = problem.linearise(seed, frame).tangent(frame)
        start = solve_point(problem, seed, frame, frame.normal(tangent), SEED_REACH)
    except Lost:
        return None
    return start if (np.abs(start.facts["roots"]) > start.noise[FIRST_ROOT:]).all() else None


def _exits(problem: Equilibria, point: Point) -> list[np.ndarray]:
    """Seeds on the other branch through a branch point, one on each side."""
    seeds = []
    for tangent in (sign * exit for exit in point.facts.get("exits", ()) for sign in (1, -1)):
        normal = point.frame.normal(tangent)
        for step in EXIT_STEPS:
            try:
                guess = point.u + step * tangent
                seeds.append(correct(problem, guess, point.frame, normal, reach=0.1 * step)[0].u)
                break
            except Lost:
                continue
    return seeds


def _left_to_right(branch: Branch) -> Branch:
    if branch.points[0].u[-1] <= branch.points[-1].u[-1]:
        return branch
    return Branch(branch.points[::-1], branch.arcs, (branch.reasons[1], branch.reasons[0]))

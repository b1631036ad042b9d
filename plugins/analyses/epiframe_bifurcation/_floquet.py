"""What the multipliers of a cycle say, however the cycle is found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._arclength import Branch, follow, shown, trace
from ._problem import Point, Problem

AT_HOPF = "shrinks to a Hopf point"
DOUBLED = "joins the cycle of half the period"

# The scaled amplitude of the first orbit out of a Hopf point, and of the last into one. Its
# square, the size of a multiplier's distance from 1, stands clear of the noise in that.
SMALL_ORBIT = 4e-3
# The logarithm of a multiplier is known to about this.
MULTIPLIER_NOISE = 1e-7
# Beside a multiplier above the first, rounding leaves nothing of those below the second's share.
HUGE_MULTIPLIER = 1e9
MULTIPLIER_ROUNDING = 1e-12
# A smaller multiplier is far from any bifurcation, and its logarithm would only be noise.
LEAST_MULTIPLIER = 1e-3
# At a fold of cycles, the scaled tangent has less than this along the parameter.
FOLD_SLOPE = 1e-3
# A cycle rebuilt from a period-doubling row has a multiplier this near to -1.
FLIPS = 1e-4


def by_size(multipliers: np.ndarray) -> np.ndarray:
    return multipliers.astype(complex)[np.argsort(-np.abs(multipliers), kind="stable")]


def at_doubling(point: Point, u: np.ndarray, tangent: np.ndarray) -> Point:
    """The cycle at a period doubling, run twice as `u`, heading along the branch that is born."""
    facts = {"multipliers": point.facts["multipliers"] ** 2, "stable": False}
    none = np.empty(0)
    return replace(
        point, u=u, tangent=tangent, tests=none, noise=none, facts=facts, label="period_doubling"
    )


def branch_from(problem: Problem, first: Point, max_points: int) -> Branch:
    """The branch through a cycle, or out of a special point at which it is born."""
    if not first.label:
        return trace(problem, first, max_points)
    arcs, reason = follow(problem, first, max_points, SMALL_ORBIT)
    origin = AT_HOPF if first.label == "hopf" else DOUBLED
    return Branch(shown(problem, arcs) if arcs else [first], arcs, (origin, reason))


class Cycles(Problem):
    """A branch of cycles in one parameter. The tests are the log moduli of the multipliers."""

    usual_turn = 0.15

    def judge(self, point: Point, multipliers: np.ndarray) -> None:
        """Fill in a point from its multipliers, largest first."""
        sizes = np.abs(multipliers)
        largest = sizes.max(initial=0)
        known = (sizes > MULTIPLIER_ROUNDING * largest) | (largest < HUGE_MULTIPLIER)
        point.tests = np.where(known, np.log(np.maximum(sizes, LEAST_MULTIPLIER)), np.nan)
        point.noise = np.full(len(sizes), MULTIPLIER_NOISE)
        point.facts = {"multipliers": multipliers, "stable": bool(largest < 1 - MULTIPLIER_NOISE)}

    def name(self, point: Point, crossed: np.ndarray) -> str:
        multiplier = point.facts["multipliers"][crossed[0]]
        if abs(multiplier.imag) > 1e3 * MULTIPLIER_NOISE:
            return "torus"
        if multiplier.real < 0:
            return "period_doubling"
        # Where the branch does not turn back, another branch of cycles crosses it.
        turns = abs(point.tangent[-1] / point.frame.scale[-1]) < FOLD_SLOPE
        return "cycle_fold" if turns else "cycle_branch_point"

    def is_regular(self, label: str) -> bool:
        return label != "cycle_branch_point"

    def settle(self, point: Point) -> Point:
        return replace(point, facts={**point.facts, "stable": False})

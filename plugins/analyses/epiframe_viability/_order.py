"""The comparison theorem at given starts, where some states may follow their own course.

States that no control reaches take the same path under every policy, and so act on the others as
the time would. Those others must be ordered, each upwards or downwards: no state eases the rate of
another or the constraint, and one control eases every rate the most. That is tested on the box that
holds the starts and their paths. See `_comparison` for the theorem.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epiframe_viability._edge import evenly
from epiframe_viability._grid import Array
from epiframe_viability._path import Outcome
from epiframe_viability._paths import follow
from epiframe_viability._problem import Problem

# Points at which the order is tested, and starts whose paths show where to test it.
TRIALS = 4096
PILOTS = 32
# Values of each control among which the best is sought, and random ones that it must beat.
LEVELS = 33
RIVALS = 8
# Times that the search closes in on a best value inside the range.
ZOOMS = 6
# Cells: the shift that shows a slope. A change below this share of a rate's size is rounding.
SHIFT = 0.01
ROUNDING = 1e-11
# Cells: the length of a step and the error allowed in it, at first and beside the edge.
STRIDE = 25.0
TOLERANCE = 1e-2
FINE_STRIDE = 2.0
FINE_TOLERANCE = 1e-4
MAX_STEPS = 8000
# Of the margin's scale. A path whose peak is nearer to 0 is followed again, more finely.
CLOSE = 5e-3
# Of the constraint's range: how much higher a peak may be before it counts as running away.
HEADROOM = 10


class NotOrdered(Exception):
    """Says which assumption of the theorem fails."""


def saddle(problem: Problem, cells: Array, names: Sequence[str]) -> Array:
    """The best control and the worst disturbance, which are to be held."""
    rng = np.random.default_rng(0)
    lower, upper = problem.lower[:, None], problem.upper[:, None]

    def random_values() -> Array:
        shares = rng.uniform(-0.25, 1.25, (len(lower), TRIALS)).clip(0, 1)
        return lower + shares * (upper - lower)

    def both(points: Array, values: Array) -> Array:
        return np.vstack(problem.rates(points, values))

    low, high = _reach(problem, cells, [problem.idle, problem.lower, problem.upper])
    points = rng.uniform(low, high, (TRIALS, len(low))).T
    # Paths may run so far that rounding hides what happens near the starts.
    near = slice(TRIALS // 2)
    points[:, near] = rng.uniform(
        np.maximum(low, -problem.grid.last),
        np.minimum(high, 2 * problem.grid.last),
        points[:, near].T.shape,
    ).T
    values = random_values()
    base = both(points, values)
    if not np.isfinite(base).all():
        raise NotOrdered("the rates are not finite everywhere between the paths")
    sizes = np.abs(base[:, near]).max(axis=1, keepdims=True)
    slack = ROUNDING * (sizes + np.abs(base))
    shifts = np.where(points + SHIFT > high[:, None], -SHIFT, SHIFT)
    changes = (
        (both(points + shifts * (np.arange(len(low)) == j)[:, None], values) - base)
        * np.sign(shift)
        for j, shift in enumerate(shifts)
    )
    # At (j, i): whether state j ever raises, or ever lowers, the rate i or the constraint.
    raises, lowers = np.array(
        [[(change > slack).any(axis=1), (change < -slack).any(axis=1)] for change in changes]
    ).transpose(1, 0, 2)
    steered = (np.abs(both(points, random_values()) - base) > slack).any(axis=1)
    if steered[-1]:
        raise NotOrdered("the constraint reads a control or a disturbance")
    while (more := (steered[:-1] @ (raises | lowers)) & ~steered).any():
        steered |= more
    signs = _signs(raises, lowers, steered, names)[:-1, None]

    def harm(held: Array, count: int = TRIALS) -> Array:
        return signs * problem.rates(points[:, :count], held)[0]

    ours = np.arange(len(lower)) < len(lower) - problem.disturbed
    best = (problem.lower + problem.upper) / 2
    few = TRIALS // LEVELS
    weights = 1 / np.where(sizes > 0, sizes, 1)[:-1]
    for k in [*range(len(best))] * 2:
        ends = problem.lower[k], problem.upper[k]
        for _ in range(ZOOMS):
            tried = np.repeat(best[:, None], LEVELS, axis=1)
            tried[k] = np.linspace(*ends, LEVELS)
            totals = [(weights * harm(value, few)).sum() for value in tried.T]
            best = tried[:, place := int(np.argmin(totals) if ours[k] else np.argmax(totals))]
            if place in (0, LEVELS - 1):
                break
            ends = tried[k, place - 1], tried[k, place + 1]
    least = harm(best)
    for _ in range(RIVALS):
        rival = random_values()
        if (harm(np.where(ours[:, None], rival, best[:, None])) < least - slack[:-1]).any():
            raise NotOrdered("no one control eases every rate the most")
        if (harm(np.where(ours[:, None], best[:, None], rival)) > least + slack[:-1]).any():
            raise NotOrdered("no one disturbance does the most harm to every rate")
    return best


def _signs(raises: Array, lowers: Array, steered: Array, names: Sequence[str]) -> Array:
    """For each state and the constraint, 1 if more is worse, -1 if less is, and else 0."""
    signs = np.zeros(len(steered))
    signs[-1] = 1
    titles = [*(f"the rate of {name}" for name in names), "the constraint"]
    waiting = [len(names)]
    while waiting:
        i = waiting.pop()
        for j in np.flatnonzero((raises[:, i] | lowers[:, i]) & steered[:-1]).tolist():
            sign = signs[i] * (1 if raises[j, i] else -1)
            if j != i and ((raises[j, i] and lowers[j, i]) or signs[j] == -sign):
                raise NotOrdered(f"{names[j]} is not ordered, as {titles[i]} shows")
            if not signs[j]:
                signs[j] = sign
                waiting.append(j)
    return signs


def _reach(problem: Problem, cells: Array, controls: list[Array]) -> tuple[Array, Array]:
    """The box of the starts, and of some of their paths until those break the constraint."""
    chosen = evenly(np.arange(cells.shape[1]), PILOTS)
    pilots = cells[:, np.r_[chosen, cells.argmin(axis=1), cells.argmax(axis=1)]]
    seen = [cells]
    bounded = replace(problem, span=(problem.span[0], 0.0)) if problem.span[0] < 0 else problem
    for control in controls:
        at, elapsed = pilots, 0.0
        for time in np.minimum(np.geomspace(1, 1e8, 24) / problem.speed, problem.horizon):
            if time > elapsed and at.size:
                paths = follow(bounded, at, control, stride=STRIDE, duration=time - elapsed)
                going = ~paths.ended(Outcome.LOST)
                seen.append(paths.end[:, np.isfinite(paths.end).all(axis=0)])
                at, elapsed = paths.end[:, going & (paths.peak <= 0)], time
    every = np.hstack(seen)
    floor = np.where(problem.grid.origin == 0, 0, -np.inf)
    return np.maximum(every.min(axis=1), floor), np.maximum(every.max(axis=1), floor)


def held_peaks(problem: Problem, cells: Array, control: Array) -> tuple[Array, int]:
    """The peak of each path under a held control, and how many were given up while still safe."""
    peaks, unsettled = np.zeros(cells.shape[1]), np.zeros(cells.shape[1], bool)
    rows = np.arange(len(peaks))
    problem = replace(problem, span=(problem.span[0], problem.span[1] + HEADROOM * problem.range))
    for stride, tolerance in ((STRIDE, TOLERANCE), (FINE_STRIDE, FINE_TOLERANCE)):
        options = {"duration": problem.horizon, "tolerance": tolerance, "max_steps": MAX_STEPS}
        paths = follow(problem, cells[:, rows], control, stride=stride, **options)
        peaks[rows], unsettled[rows] = paths.peak, paths.ended(Outcome.UNDECIDED)
        if not len(rows := np.flatnonzero(np.abs(peaks) < CLOSE * problem.scale)):
            break
    return peaks, int((unsettled & (peaks <= 0)).sum())

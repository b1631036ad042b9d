"""Which values of the controls to try, most useful first.

The margin depends on the controls only through the extreme rates they can produce. So a dense
lattice of the box is probed at points spread over the grid, and values are picked one by one, each
to mend the direction in which those already picked fall farthest short. Controls that act affinely
yield corners of the box and nothing else; a best value inside the box is found where it lies.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from epiframe_viability._grid import Array, roberts_points
from epiframe_viability._problem import PROBES, Problem

# About this many values of the controls are probed.
LATTICE = 1100
# Directions tried at each probe, beside the axes.
DIRECTIONS = 8
# Shortfalls, as shares of what the controls can do in a direction: the most that the first set may
# leave, the most at which two empty kernels count as agreeing, and what counts as none.
COARSE_SHORTFALL = 0.02
FINE_SHORTFALL = 1e-3
NO_SHORTFALL = 1e-6
# Values in the largest set.
MAX_VALUES = 256
# Against disturbances: pairs in the largest set, and the even levels of each lever in each set.
MAX_PAIRS = 1500
LEVELS = (3, 5, 9, 17, 33)
# Of a rate's size. Controls that change it by less than this change only its rounding.
NO_EFFECT = 1e-9
# As a shortfall. A value off the lattice must gain more than rounding, or a corner would drift.
MIN_GAIN = 1e-12


def candidates(problem: Problem) -> Iterator[tuple[Array, float]]:
    """Ever larger sets, (controls, disturbances, m), with the shortfall that each leaves.

    The controls are in order of effort, and start with the idle one.
    """
    if not problem.disturbed:
        yield from ((values[:, None], shortfall) for values, shortfall in _extremes(problem))
        return
    steered = len(problem.idle) - problem.disturbed
    # Where the two act together, the best of either may be one that gives no extreme rate.
    levels = LEVELS if problem.mixed or _interact(problem, steered) else (0,)
    sets = list(_extremes(replace(problem, mixed=False)))
    for turn in range(max(len(sets), len(levels))):
        values, shortfall = sets[min(turn, len(sets) - 1)]
        ours, theirs = values.copy(), np.unique(values[:, steered:], axis=0)
        if count := levels[min(turn, len(levels) - 1)]:
            ranges = [
                np.linspace(*ends, count) for ends in zip(problem.lower, problem.upper, strict=True)
            ]
            if turn and count ** len(ranges) > MAX_PAIRS:
                return
            even = np.array(list(product(*ranges)))
            ours = np.vstack([ours, even])
            theirs = np.unique(np.vstack([theirs, even[:, steered:]]), axis=0)
            shortfall = max(shortfall, FINE_SHORTFALL * (1 + (count < levels[-1])))
        ours[:, steered:] = problem.idle[steered:]
        ours = _by_effort(problem, list(np.unique(ours, axis=0)))
        if turn and len(ours) * len(theirs) > MAX_PAIRS:
            return
        pairs = np.repeat(ours[:, None], len(theirs), axis=1)
        pairs[..., steered:] = theirs
        yield pairs, shortfall


def _interact(problem: Problem, steered: int) -> bool:
    """Whether what the controls do to the rates depends on the disturbances."""
    cells, values = problem.probes
    other = np.roll(values, 1, axis=1)
    a, b, c, d = (
        problem.rates(cells, np.vstack([ours[:steered], theirs[steered:]]))[0]
        for ours, theirs in product((values, other), repeat=2)
    )
    return bool((np.abs(a - b - c + d) > NO_EFFECT * np.abs([a, b, c, d]).sum(axis=0)).any())


def _extremes(problem: Problem) -> Iterator[tuple[Array, float]]:
    """Sets of values, (k, m), each twice the last, with the shortfall that each leaves."""
    picked = [problem.idle]
    size = MAX_VALUES // 4 if problem.mixed else 0
    for control, shortfall in _picks(problem):
        if shortfall <= NO_SHORTFALL or len(picked) == MAX_VALUES:
            break
        if len(picked) >= size and (
            shortfall <= COARSE_SHORTFALL or len(picked) >= MAX_VALUES // 8
        ):
            yield _by_effort(problem, picked), shortfall
            size = 2 * len(picked)
        picked.append(control)
    yield _by_effort(problem, picked), shortfall


def _by_effort(problem: Problem, picked: list[Array]) -> Array:
    controls = np.array(picked)
    width = problem.upper - problem.lower
    effort = (((controls - problem.idle) / np.where(width > 0, width, 1)) ** 2).sum(axis=1)
    return controls[np.argsort(effort, kind="stable")]


def _lattice(problem: Problem) -> tuple[Array, Array]:
    """Values that fill the box, (m, k), and their spacing."""
    width = problem.upper - problem.lower
    free = int((width > 0).sum())
    levels = max(2, round(LATTICE ** (1 / max(free, 1))))
    unit = np.array(list(product(*[np.linspace(0, 1, levels if w else 1) for w in width]))).T
    if levels < 5:
        unit = np.hstack([unit, roberts_points(len(width), LATTICE)])
    values = (1 - unit) * problem.lower[:, None] + unit * problem.upper[:, None]
    return values, width / (levels - 1)


def _picks(problem: Problem) -> Iterator[tuple[Array, float]]:
    """Without end: the control to add next, and the shortfall of those before it."""
    cells = problem.probes[0]
    d = problem.grid.ndim
    lattice, spacing = _lattice(problem)

    def rates(points: Array, controls: Array) -> Array:
        """(points, d, controls)"""
        n = points.shape[1]
        k = controls.shape[1]
        found = problem.rates(np.repeat(points, k, axis=1), np.tile(controls, n))[0]
        return found.reshape(d, n, k).transpose(1, 0, 2)

    probed = rates(cells, lattice)
    # Where the equations give no number, the state is one that no path should reach.
    usable = np.isfinite(probed).all(axis=(1, 2))
    cells = cells[:, usable]
    probed = probed[usable]
    if not usable.any():
        cells = problem.probes[0]
        probed = np.zeros((PROBES, d, lattice.shape[1]))
    # Each rate is measured by what the controls can do to it; less than rounding is nothing.
    effect = np.ptp(probed, axis=2)
    size = np.abs(probed).max(axis=2)
    weight = np.divide(1, effect, out=np.zeros_like(effect), where=effect > NO_EFFECT * size)
    oblique = np.random.default_rng(0).normal(size=(len(probed), DIRECTIONS, d))
    axes = np.broadcast_to(np.vstack([np.eye(d), -np.eye(d)]), (len(probed), 2 * d, d))
    directions = np.hstack([axes, oblique / np.abs(oblique).sum(axis=2, keepdims=True)])
    directions = directions * weight[:, None, :]
    choice = np.array(
        [(toward @ f).argmax(axis=1) for toward, f in zip(directions, probed, strict=True)]
    )
    best = np.einsum("pjd,pdj->pj", directions, np.take_along_axis(probed, choice[:, None], axis=2))

    def gain(control: Array) -> Array:
        return (directions @ rates(cells, control[:, None]))[..., 0]

    reached = gain(problem.idle)
    filling = iter(roberts_points(len(spacing), MAX_VALUES).T)
    while True:
        short = np.nan_to_num(best - reached)
        probe, j = np.unravel_index(short.argmax(), short.shape)
        shortfall = float(short[probe, j])
        control = lattice[:, choice[probe, j]]
        # The best value may lie between those of the lattice: close in on it, a control at a time.
        for zoom, element in product((1, 1 / 8, 1 / 64), range(len(control))):
            near = np.repeat(control[:, None], 17, axis=1)
            near[element] += zoom * spacing[element] * np.roll(np.linspace(-1, 1, 17), -8)
            near = near.clip(problem.lower[:, None], problem.upper[:, None])
            gains = np.nan_to_num(
                directions[probe, j] @ rates(cells[:, [probe]], near)[0], nan=-np.inf
            )
            if gains.max() > gains[0] + MIN_GAIN:
                control = near[:, gains.argmax()]
        if problem.mixed and shortfall <= COARSE_SHORTFALL:
            # A constraint on the controls may cut the box anywhere, so fill it evenly as well.
            control = problem.lower + next(filling) * (problem.upper - problem.lower)
            shortfall = COARSE_SHORTFALL
        yield control, shortfall
        reached = np.fmax(reached, gain(control))

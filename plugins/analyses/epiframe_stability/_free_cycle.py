"""The disease-free cycle of a periodic model: the fixed point of its map that a start leads to.

Pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998) takes ever longer
implicit steps of the map. It follows the model's own course, so it ends on a stable cycle, keeps
every conserved total, and is Newton's method in the end.
"""

import numpy as np

import epiframe as ef
from epiframe_stability._invariants import counters
from epiframe_stability._period_map import PeriodMap

_MOST_STEPS = 150
# A multiplier this near to 1 is that of a conserved total.
_CONSERVED = 1e-8
# Each step is this much longer than the last, up to that many times the slowest mode's time.
_GROWTH = 10.0
_LONGEST = 100.0
# The map must come this near to the point, in this many of the longest steps.
_FIXED = 1e-11
_LAST_STEPS = 3
# A state is measured against its own size and this share of its scale.
_FLOOR = 1e-3


def free_cycle(
    system: ef.System, period_map: PeriodMap, z: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each disease-free `z` leads; and "ok", "imported" or "no_cycle"."""
    held = system.events.held
    infected = np.flatnonzero(system.infected)
    free = np.flatnonzero(
        np.r_[~system.infected & ~counters(system.at_rest), np.ones(len(held), bool)]
    )
    lower, upper = (
        np.r_[side, np.full(len(held), sign * np.inf)][free]
        for side, sign in ((system.states.lower, -1), (system.states.upper, 1))
    )
    scale = period_map.scale
    directions = (np.eye(len(scale), len(scale) + parameters.shape[1]) * scale[:, None])[
        free if len(free) else [0]
    ]
    z = z.copy()
    status = np.full(len(z), "no_cycle", "U16")
    period_map.resolve(z, parameters, 1, directions * bool(len(free)), scale)
    damping = np.ones(len(z))
    last_steps = np.zeros(len(z), int)
    rows = np.arange(len(z))
    for _ in range(_MOST_STEPS):
        end, slopes = period_map.linearised(
            z[rows], parameters[rows], 1, directions * bool(len(free))
        )
        imported = (np.abs(end[:, infected]) > 0).any(axis=1)
        status[rows[imported]] = "imported"
        going = (
            ~imported & np.isfinite(slopes[:, free]).all(axis=(1, 2)) & np.isfinite(end).all(axis=1)
        )
        rows = rows[going]
        here = z[rows][:, free]
        gap = end[going][:, free] - here
        matrix = slopes[going][:, free, : len(free)] / scale[free, None]
        least, growth = _limits(matrix)
        damping[rows] = np.maximum(np.maximum(damping[rows] / _GROWTH, least), 2 * growth)
        damped = (1 + damping[rows, None, None]) * np.eye(len(free)) - matrix
        moved = here + scale[free] * np.linalg.solve(damped, (gap / scale[free])[..., None])[..., 0]
        slack = _FIXED * (np.abs(here) + _FLOOR * scale[free])
        outside = ((moved < lower - slack) | (moved > upper + slack)).any(axis=1)
        z[np.ix_(rows, free)] = np.where(outside[:, None], here + gap, moved.clip(lower, upper))
        last_steps[rows] += (np.abs(gap) <= slack).all(axis=1) & (
            (damping[rows] == least) | (growth > 0)
        )
        damping[rows[outside]] = _GROWTH
        status[rows[last_steps[rows] >= _LAST_STEPS]] = "ok"
        if not len(rows := rows[last_steps[rows] < _LAST_STEPS]):
            break
    return np.where((status == "ok")[:, None], z, np.nan), status


def _limits(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each run, the least damping that keeps the totals' rounding small; and any growth."""
    multipliers = np.linalg.eigvals(matrix)
    gaps = np.abs(multipliers - 1)
    growth = np.abs(multipliers).max(axis=1, initial=0) - 1
    slowest = np.where(gaps > _CONSERVED, gaps, 1).min(axis=1, initial=1)
    return slowest / _LONGEST, np.where(growth > _CONSERVED, growth, 0)

"""Derivatives of a result that is only known by its values, each with a bound on its error.

Difference quotients are taken on a ladder of steps and extrapolated to zero (Richardson), and the
entry that agrees best with its neighbours is kept. So no one step has to suit both a sharply bent
result and a noisy one. Unlike a derivative of the solver's steps, this is also right where the
equations switch on a state.

This is a form of Ridders's method: Advances in Engineering Software (1982).
"""

from typing import NamedTuple

import numpy as np

_RATIO = 3.0
STEPS = 0.03 / _RATIO ** np.arange(9)
"""Steps as shares of the value: from 3%, which noise cannot spoil, to 5e-6."""
_EXTRAPOLATIONS = 3
# Disagreement between neighbours estimates an error; a bound needs a margin on top.
_MARGIN = 4.0
# Slopes from left and right must differ by this share, beyond their errors, to make a corner.
_CORNER = 1e-3


class Slope(NamedTuple):
    value: float
    error: float
    smooth: bool


def slope(centre: float, above: np.ndarray, below: np.ndarray, scale: float) -> Slope:
    """The derivative, from results at `scale * STEPS` either side; NaN marks a missing one."""
    steps = scale * STEPS
    rounding = np.finfo(float).eps * abs(centre) / steps
    both = _richardson((above - below) / (2 * steps), rounding, 2)
    right = _richardson((above - centre) / steps, rounding, 1)
    left = _richardson((centre - below) / steps, rounding, 1)
    gap = abs(right[0] - left[0])
    if gap > _MARGIN * (right[1] + left[1]) + _CORNER * max(abs(right[0]), abs(left[0])):
        return Slope((right[0] + left[0]) / 2, gap / 2 + max(right[1], left[1]), False)
    # At a bound, or beside runs that fail, only one side is there.
    value, error = both if np.isfinite(both[0]) else min(right, left, key=lambda side: side[1])
    return Slope(value, error, True)


def _richardson(quotients: np.ndarray, rounding: np.ndarray, order: int) -> tuple[float, float]:
    """The limit of quotients whose errors go in powers of the step to `order`, and its error."""
    best = np.nan, np.inf
    for level in range(1, _EXTRAPOLATIONS + 1):
        quotients = quotients[1:] + np.diff(quotients) / (_RATIO ** (order * level) - 1)
        # Both neighbours must agree: with noise, one may do so by chance.
        change = np.abs(np.diff(quotients))
        errors = _MARGIN * np.maximum.reduce([change[:-1], change[1:], rounding[level + 1 : -1]])
        if np.isfinite(errors).any() and np.nanmin(errors) < best[1]:
            k = np.nanargmin(errors)
            best = quotients[k + 1], errors[k]
    return best

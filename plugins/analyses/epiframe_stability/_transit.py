"""Notice a start that does not hold what its constant past has in transit.

A state that is filled by a flow and emptied by its delayed copy keeps any such difference for
ever. The slice through that start may then have no disease-free state within the bounds.
"""

import numpy as np

from epiframe import warn
from epiframe.numerics import Steady
from epiframe_stability._newton import whole_region

_MOST_RUNS = 64
_EXACT = 1e-8
# Beside the largest state.
_ROUND_OFF = 1e-13


def check_transit(steady: Steady, theta: np.ndarray, y0: np.ndarray) -> None:
    """Warn if, in a sample of the runs, such a difference rules out a disease-free state."""
    system = steady.system
    states = steady.system.states
    if not system.delays.size:
        return
    rows = np.unique(np.linspace(0, len(y0) - 1, _MOST_RUNS).astype(int))
    part = whole_region(steady, theta[rows], y0[rows]).part
    weights = part.weights[..., : states.size]
    # For each state, the combination of totals that counts it and no other state, if one does.
    mix = np.linalg.pinv(weights)
    alone = np.abs(mix @ weights - np.eye(states.size)).max(axis=2) < _EXACT
    alone &= np.abs(mix @ part.weights[..., states.size :]).max(axis=2) > _EXACT
    offset = (mix @ part.totals[..., None])[..., 0]
    noise = _EXACT * np.abs(y0[rows]) + _ROUND_OFF * np.abs(y0[rows]).max(axis=1, keepdims=True)
    harmful = alone & ((offset < states.lower - noise) | (system.infected & (offset > noise)))
    if harmful.any():
        run, k = np.argwhere(harmful)[0]
        name = states.names[k]
        warn(
            f"{name} starts at {y0[rows[run], k]:.6g}, but a constant past has "
            f"{y0[rows[run], k] - offset[run, k]:.6g} in transit through it"
            f"{' in some runs' * (len(y0) > 1)}. The difference never goes away, so equilibria are "
            "shifted, and the disease-free one may be missing. Make `initial` a function of p "
            f"that starts {name} at what is in transit, or leave {name} out of the states."
        )

"""The default tolerances of a run."""

import numpy as np

RTOL = 1e-9
"""Local errors add up and are amplified along a path; this leaves six digits over long runs."""
RTOL_RANGE = (1e-14, 0.1)
"""From round-off to where no digit is right."""
MAX_STEPS = 2_000_000
MAX_EVENTS = 2_000_000_000
"""In place of `MAX_STEPS`, for a run with chance."""
LEAP = 0.03
"""In place of `RTOL`: the share of any count that one leap may turn over."""

# Absolute tolerances, as shares of the start. A positive state is followed to relative accuracy
# through any trough, since an epidemic regrows from there.
ATOL_POSITIVE = 1e-100
# One that starts at 0 needs a floor to get going.
ATOL_FROM_ZERO = 1e-20
# One that changes sign cannot be known better than round-off.
ATOL_SIGNED = 1e-14
ATOL_RELAXED = 1e-12
"""Where those ask for more than floating point can give."""
ATOL_LEAST = 1e-300
"""Not a share, but the least that floating point allows."""


def default_atol(y0: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Absolute tolerances that follow the scale of each run's start."""
    size = np.abs(y0)
    smallest = np.where(size > 0, size, np.inf).min(axis=-1, keepdims=True)
    scale = np.where(size > 0, size, np.where(np.isfinite(smallest), smallest, 1.0))
    share = np.where(signed, ATOL_SIGNED, np.where(size > 0, ATOL_POSITIVE, ATOL_FROM_ZERO))
    return np.maximum(share * scale, ATOL_LEAST)

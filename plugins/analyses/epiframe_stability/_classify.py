"""What the eigenvalues say of each equilibrium: stability, kind and Hurwitz determinants."""

from typing import Any, NamedTuple

import numpy as np

from epiframe.numerics import Steady, map_runs, scatter
from epiframe_stability._newton import ROUND_OFF, Region
from epiframe_stability._roots import Roots
from epiframe_stability._spectrum import linear, spectra

LARGEST_HURWITZ = 10
"""Above this many states the determinants overflow or drown in round-off."""

# Repeated real eigenvalues split into a complex pair by round-off, by up to this share.
_REAL = 3e-5
# Modes whose distances from the axis differ by this share lead together.
_TIED = 1e-9


class Verdicts(NamedTuple):
    eigenvalues: np.ndarray
    stable: np.ndarray
    kind: np.ndarray
    hurwitz: np.ndarray
    checked: np.ndarray
    """The eigenvalues exist, and none to the right is missing."""


def classify(
    steady: Steady, region: Region, roots: Roots, continuum: np.ndarray, modes: int
) -> Verdicts:
    """The verdicts on a table of one or more roots."""
    theta = region.theta[roots.run]
    part = region.part.take(roots.run)
    stages = steady.stages
    systems = map_runs(linear, [steady], [], [roots.y, theta])
    values, checked = spectra(systems, stages, part, modes)
    present = ~np.isnan(values)
    size = np.abs(np.where(present, values, 0))
    noise = np.broadcast_to(40 * ROUND_OFF * size.max(axis=1, keepdims=True, initial=0), size.shape)
    # A real part is 0 if round-off in the state and the parameters could move it as far.
    near_axis = (np.abs(values.real) < 1e9 * noise).any(axis=1) | (present.sum(axis=1) < 3)
    if len(rows := np.flatnonzero(near_axis | roots.singular)):
        shaken = roots.y[rows] + roots.error[rows] * np.sign(roots.soft[rows])
        wobble = 1 + 40 * ROUND_OFF * (2 * scatter(1, theta.shape[1])[0] - 1)
        other = map_runs(linear, [steady], [], [shaken, theta[rows] * wobble])
        moved = spectra(other, stages, part.take(rows), modes)[0]
        shift = np.fmin.reduce(np.abs(values[rows, :, None] - moved[:, None]), 2, initial=np.inf)
        noise = noise.copy()
        noise[rows] += 4 * np.where(np.isfinite(shift), shift, 0)
    stable, kind = verdicts(values, noise, continuum, ~checked & ~present.any(axis=1))
    lagging = ((systems.means > 0) & (stages == 0)).any(axis=1)
    hurwitz = _hurwitz(np.where(lagging[:, None], np.nan, values))
    if roots.y.shape[1] > LARGEST_HURWITZ:
        hurwitz[:] = np.nan
    return Verdicts(values, stable, kind, hurwitz, checked)


def verdicts(
    values: np.ndarray,
    noise: np.ndarray,
    continuum: np.ndarray,
    undefined: np.ndarray,
    falling: Any = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Stability and kind, from rows of eigenvalues. `falling`: one to the left is unseen."""
    present = ~np.isnan(values)
    size = np.abs(np.where(present, values, 0))
    on_axis = np.abs(values.real) <= noise
    rising = (values.real > noise).any(axis=1)
    falling = falling | (values.real < -noise).any(axis=1)
    turning = np.abs(values.imag) > np.maximum(_REAL * size, noise)
    # Paths arrive or leave along the mode nearest the imaginary axis.
    distance = np.where(present, np.abs(values.real), np.inf)
    leading = distance <= distance.min(axis=1, keepdims=True, initial=np.inf) * (1 + _TIED)
    kinds = {
        "continuum": continuum,
        "centre": on_axis.any(axis=1) & ((on_axis & turning) == present).all(axis=1),
        "non-hyperbolic": on_axis.any(axis=1) | undefined,
        "saddle": rising & falling,
        "focus": (leading & turning).any(axis=1),
    }
    kind = np.select(list(kinds.values()), list(kinds), "node")
    return ~(rising | on_axis.any(axis=1) | continuum | undefined), kind


def _hurwitz(values: np.ndarray) -> np.ndarray:
    """The leading minors of the Hurwitz matrix of each row's characteristic polynomial."""
    degrees = (~np.isnan(values)).sum(axis=1)
    minors = np.full((len(values), min(values.shape[1], LARGEST_HURWITZ)), np.nan)
    for degree in np.unique(degrees[degrees <= LARGEST_HURWITZ]):
        rows = degrees == degree
        polynomial = np.zeros((rows.sum(), 2 * degree + 2), complex)
        polynomial[:, 0] = 1
        for root in values[rows, :degree].T:
            polynomial[:, 1:] -= root[:, None] * polynomial[:, :-1]
        index = 2 * np.arange(degree) - np.arange(degree)[:, None] + 1
        matrix = polynomial.real[:, np.maximum(index, -1)]
        for order in range(1, degree + 1):
            minors[rows, order - 1] = np.linalg.det(matrix[:, :order, :order])
    return minors

"""Periodic piecewise polynomials on [0, 1], held as values at the Radau points of each interval.

Values have the shape (intervals, DEGREE, components). An interval's last point is its right
end, and so also the left end of the next.

Meshes equidistribute the error: see Ascher, Mattheij and Russell, Numerical Solution of Boundary
Value Problems for Ordinary Differential Equations (SIAM, 1995).
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

# Order 13 at the ends of intervals: a smooth cycle needs a dozen of them for eight digits.
DEGREE = 7
MIN_INTERVALS = 10
MAX_INTERVALS = 600

_radau = np.sort(legendre.legroots(np.r_[np.zeros(DEGREE - 1), -1.0, 1.0]).real)
NODES = np.r_[(_radau[:-1] + 1) / 2, 1.0]
WEIGHTS = np.linalg.solve(legendre.legvander(2 * NODES - 1, DEGREE - 1).T, np.eye(DEGREE)[0])
# From the values at the left end and the nodes: Legendre coefficients, and slopes at the nodes.
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * np.r_[0.0, NODES] - 1, DEGREE))
SLOPES = 2 * legendre.legvander(2 * NODES - 1, DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)


def node_times(mesh: np.ndarray) -> np.ndarray:
    return mesh[:-1, None] + np.diff(mesh)[:, None] * NODES


def node_weights(mesh: np.ndarray) -> np.ndarray:
    """Quadrature weights, shaped to multiply values."""
    return (np.diff(mesh)[:, None] * WEIGHTS)[:, :, None]


def with_left_ends(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.roll(values[:, -1:], 1, axis=0), values], axis=1)


def slopes(mesh: np.ndarray, values: np.ndarray) -> np.ndarray:
    return SLOPES @ with_left_ends(values) / np.diff(mesh)[:, None, None]


def basis(
    mesh: np.ndarray, times: np.ndarray, slope: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The interval of each time, and the weights there of its left end and its nodes."""
    interval = np.clip(np.searchsorted(mesh, times) - 1, 0, len(mesh) - 2)
    width = np.diff(mesh)[interval]
    local = 2 * (times - mesh[interval]) / width - 1
    if slope:
        weights = legendre.legvander(local, DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)
        return interval, 2 * weights / width[..., None]
    return interval, legendre.legvander(local, DEGREE) @ _TO_LEGENDRE


def evaluate(
    mesh: np.ndarray, values: np.ndarray, times: np.ndarray, slope: bool = False
) -> np.ndarray:
    interval, weights = basis(mesh, times, slope)
    return np.einsum("...k,...kn->...n", weights, with_left_ends(values)[interval])


def extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each component's polynomials."""
    coefficients = np.einsum("ck,jkn->cjn", _TO_LEGENDRE, with_left_ends(values))
    first = legendre.legder(coefficients)
    second = legendre.legder(coefficients, 2)
    grid = np.linspace(-1, 1, 2 * DEGREE + 1)
    samples = legendre.legval(grid, coefficients)
    found = []
    for sign in (-1, 1):
        where = grid[np.argmax(sign * samples, axis=-1)]
        for _ in range(4):
            slope, bend = (legendre.legval(where, c, tensor=False) for c in (first, second))
            move = np.divide(slope, bend, out=np.zeros_like(slope), where=sign * bend < 0)
            where = np.clip(where - move, -1, 1)
        best = sign * legendre.legval(where, coefficients, tensor=False)
        found.append(sign * np.maximum(best, (sign * samples).max(axis=-1)).max(axis=0))
    return found[0], found[1]


def errors(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each interval's highest Legendre coefficient, relative to `sizes`: a bound on its error."""
    return np.abs(_TO_LEGENDRE[-1] @ with_left_ends(values) / sizes).max(axis=1)


def adapt(mesh: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """A mesh that cuts each interval into about the given number of pieces, whole or not."""
    widths = np.diff(mesh)
    density = np.maximum(pieces / widths, MIN_INTERVALS)
    # Neighbours lend their density, since a coefficient can vanish by chance and a front moves.
    for shift in (1, -1):
        lent = np.minimum(0.7 * np.roll(density, shift), density + 1.5 / widths)
        density = np.maximum(density, lent)
    total = np.r_[0.0, np.cumsum(density * widths)]
    count = min(int(np.ceil(total[-1])), MAX_INTERVALS)
    return np.interp(np.linspace(0, total[-1], count + 1), total, mesh)

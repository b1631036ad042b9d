"""Normal forms: the first Lyapunov coefficient, and the branches through a branch point.

Both use the characteristic matrix, so one formula serves ordinary equations and fixed lags.

See Kuznetsov, Elements of Applied Bifurcation Theory (Springer, 2004), and for lags Diekmann, van
Gils, Verduyn Lunel and Walther, Delay Equations (Springer, 1995).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._field import Field, Jet
from ._problem import CONVERGED, MAX_ITERATIONS, ROUNDING_FLOOR, Lost

# Two branches cross only if the equations need no larger shift than rounding to make them.
# Otherwise they pass close by each other, as when a few cases are imported.
MAX_IMPERFECTION = 1e-13
# The crossing is simple if the two branches are distinct, and the kernel no larger than theirs.
SIMPLE = 1e-7


def null_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit w and v that make w @ matrix and matrix @ v smallest."""
    if not np.isfinite(matrix).all():
        raise Lost
    left, _, right = np.linalg.svd(matrix)
    return left[:, -1].conj(), right[-1].conj()


def lyapunov_coefficient(
    field: Field, x: np.ndarray, jet: Jet, frequency: float, weights: np.ndarray
) -> tuple[float, float]:
    """Re c1/ω at a Hopf point, negative if it is supercritical, and the size of its terms.

    The critical eigenvector has length 1 once multiplied by `weights`.
    """
    root = 1j * frequency
    rows = field.dynamic_rows
    left, right = null_vectors(jet.characteristic(root))
    right = right / np.linalg.norm(right * weights)
    left = left / (left @ jet.characteristic_slope(root) @ right)
    wave = field.wave(right, root, jet.lags)
    bend = field.second(x, wave)
    try:
        harmonic = np.linalg.solve(jet.characteristic(2 * root), bend[rows] @ wave)
        shift = np.linalg.solve(-jet.jacobian[:, : field.n], bend[field.steady_rows] @ wave.conj())
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    terms = np.array(
        [
            field.third(x, wave)[rows],
            bend[rows].conj() @ field.wave(harmonic, 2 * root, jet.lags),
            2 * bend[rows] @ field.wave(shift, 0.0, jet.lags),
        ]
    ) @ (left / (2 * frequency))
    return float(terms.sum().real), float(np.abs(terms).sum())


@dataclass
class Crossing:
    """A simple branch point, and the unit tangents of the two branches through it."""

    x: np.ndarray
    tangents: np.ndarray


def branch_point(field: Field, guess: np.ndarray, scale: np.ndarray) -> Crossing | None:
    """Solve for the branch point beside `guess`; None if it is not a simple one.

    Newton's method on F + shift·w = 0, w·F' = 0 and |w| = 1, which is regular there. Raises `Lost`
    if the shift is not zero: the branches then avoid each other, and a step has jumped the gap.
    """
    n = field.n
    x = guess
    shift = 0.0
    jacobian = field.jet(x).jacobian * scale
    lefts, sizes, rights = np.linalg.svd(jacobian)
    left = lefts[:, -1]
    kernel = rights[-2:]
    if n > 1 and sizes[-2] < max(SIMPLE * SIMPLE, 100 * sizes[-1]):
        return None
    hessian = np.array([left @ field.steady_second(x, axis) * scale for axis in np.diag(scale)])
    if not np.isfinite(hessian).all():
        return None
    curvatures = np.linalg.eigvalsh(kernel @ hessian @ kernel.T)
    if not -curvatures[0] * curvatures[1] > (SIMPLE * np.abs(curvatures).max()) ** 2:
        return None

    previous = np.inf
    for _ in range(MAX_ITERATIONS):
        jet = field.jet(x)
        jacobian = jet.jacobian * scale
        matrix = np.block(
            [
                [jacobian, shift * np.eye(n), left[:, None]],
                [hessian, jacobian.T, np.zeros((n + 1, 1))],
                [np.zeros(n + 1), left, 0.0],
            ]
        )
        residual = np.r_[jet.residual + shift * left, left @ jacobian, (left @ left - 1) / 2]
        step = np.linalg.solve(matrix, -residual)
        x = x + step[: n + 1] * scale
        left = left + step[n + 1 : -1]
        shift = shift + step[-1]
        size = float(np.linalg.norm(step))
        if size < CONVERGED or previous / 2 < size < ROUNDING_FLOOR:
            break
        previous = size
    else:
        return None
    if abs(shift) > MAX_IMPERFECTION * max(1.0, np.abs(left) @ np.abs(jet.jacobian) @ np.abs(x)):
        raise Lost

    # The tangents are the two directions in the kernel along which w·F'' vanishes.
    kernel = np.linalg.svd(jacobian)[2][-2:]
    form = np.array([left @ field.steady_second(x, v * scale) * scale for v in kernel]) @ kernel.T
    (low, high), axes = np.linalg.eigh(form)
    mixes = np.array([[np.sqrt(high), np.sqrt(-low)], [np.sqrt(high), -np.sqrt(-low)]])
    return Crossing(x, mixes @ axes.T @ kernel * scale / np.sqrt(high - low))

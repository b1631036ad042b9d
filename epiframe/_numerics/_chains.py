"""Gamma kernels as stages.

A whole shape k is k stages in a row, exactly: the linear chain trick (MacDonald, Time Lags in
Biological Models, 1978). For the fraction f of any other shape, a gamma time of shape f is an
exponential time multiplied by a share from the beta distribution (f, 1 - f). Gauss's rule for that
share gives a few stages side by side, whose weighted sum feeds the whole ones. The rule is made in
the logarithm of the share by Lanczos's method (Gautschi, Orthogonal Polynomials, 2004), and has the
fewest nodes that match the kernel's Laplace transform.
"""

import itertools
import math
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FASTEST = 1e5
"""A kernel is matched up to this frequency, in units of shape/mean."""
# The error allowed in the transform there, and at the slow rates that decide survival and R0.
_ERROR = 2e-7
_SLOW = 1.0
_SLOW_ERROR = 1e-11
# Whole stages damp the error at high frequencies. No more than this many are counted on.
_DAMPED = 50
_MOST_NODES = 60
# The logarithm is of the share plus an offset, below which the rule is one for polynomials.
_OFFSETS = 10.0 ** -np.arange(0, 7, 0.5)
_PANELS = np.geomspace(1e-10, 0.5, 34)
_PANEL_NODES = 64


def chain_rates(
    stages: jax.Array | np.ndarray,
    source: jax.Array | np.ndarray,
    rate: jax.Array | np.ndarray,
    decay: jax.Array | np.ndarray,
) -> Any:
    """The rates of the stages of an Erlang delay, which lie along the first axis.

    `source` feeds the first, each passes to the next at `rate`, and all are lost at `decay`. The
    arrays are NumPy's or JAX's.
    """
    xp = jnp if isinstance(stages, jax.Array) else np
    return rate * xp.concatenate([source[None], stages[:-1]]) - (rate + decay) * stages


class GammaKernel:
    """The stages of a gamma kernel of a positive `shape`. They lie along an array's first axis.

    `rate` is the shape over the mean. The arrays are NumPy's or JAX's.

    Attributes:
        size: The number of stages.
        shapes: Each stage is the source under a gamma kernel of this shape,
        speeds: and of this many times the `rate`.
    """

    def __init__(self, shape: float) -> None:
        self._whole = math.floor(shape)
        shares, self._weights = _mixture(float(shape))
        self._side = len(shares)
        self.size = self._side + self._whole
        self.shapes = np.r_[np.ones(self._side), shape % 1 + np.arange(1, self._whole + 1)]
        self.speeds = np.r_[1 / shares, np.ones(self._whole)]

    def rates(self, stages: Any, source: Any, rate: Any, decay: Any) -> Any:
        """The rate of change of each stage."""
        if not self._side:
            return chain_rates(stages, source, rate, decay)
        side = stages[: self._side]
        own = rate * _column(self.speeds[: self._side], side) * (source - side) - decay * side
        if not self._whole:
            return own
        rest = chain_rates(stages[self._side :], self._mixed(stages), rate, decay)
        return (jnp if isinstance(rest, jax.Array) else np).concatenate([own, rest])

    def output(self, stages: Any) -> Any:
        """The delayed value."""
        return stages[-1] if self._whole else self._mixed(stages)

    def at_rest(self, rate: Any, decay: Any) -> Any:
        """The stages under a source that has always been 1."""
        loss = decay / rate
        xp = jnp if isinstance(loss, jax.Array) else np
        side = 1 / (1 + loss / _column(self.speeds[: self._side], xp.asarray(loss)[None]))
        row = (1 + loss) ** -_column(np.arange(1, self._whole + 1), side)
        return xp.concatenate([side, self._mixed(side) * row]) if self._side else row

    def in_transit(self, stages: Any, rate: Any, decay: Any) -> Any:
        """What the stages hold that will come out, of a single element."""
        passed = rate / (rate + decay)
        row = passed ** np.arange(self._whole, 0, -1) @ stages[self._side :] / rate
        side = self._weights / (rate * self.speeds[: self._side] + decay) @ stages[: self._side]
        return row + side * passed**self._whole

    def _mixed(self, stages: Any) -> Any:
        return (_column(self._weights, stages) * stages[: self._side]).sum(axis=0)


def _column(values: np.ndarray, like: Any) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


@lru_cache(maxsize=256)
def _mixture(shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The means of the stages that stand side by side, in stage lengths, and their weights."""
    if not (fraction := shape % 1):
        return np.zeros(0), np.zeros(0)
    from scipy.linalg import eigh_tridiagonal

    z = 1j * np.geomspace(1e-3, FASTEST, 300)
    allowed = np.where(abs(z) <= _SLOW, _SLOW_ERROR, _ERROR) * abs(1 + z) ** min(
        shape // 1, _DAMPED
    )
    shares, masses = _beta(fraction)
    matrices = [_lanczos(np.log(shares + offset), masses) for offset in _OFFSETS]
    for count in range(1, _MOST_NODES):
        for offset, (diagonal, beside) in zip(_OFFSETS, matrices, strict=True):
            nodes, vectors = eigh_tridiagonal(diagonal[:count], beside[: count - 1])
            means = np.exp(nodes) - offset
            weights = vectors[0] ** 2
            error = abs(weights @ (1 / (1 + means[:, None] * z)) - (1 + z) ** -fraction)
            if (error <= allowed).all() and (means > 0).all():
                return means, weights / weights.sum()
    raise ArithmeticError(f"No rule was found for the gamma kernel of shape {shape}.")


def _beta(fraction: float) -> tuple[np.ndarray, np.ndarray]:
    """The beta distribution (f, 1 - f) as points and masses, on panels that close in on 0."""
    from scipy.special import roots_jacobi

    edges = np.r_[0, _PANELS, 1]
    points = []
    masses = []
    for low, high in itertools.pairwise(edges):
        right, left = -fraction * (high == 1), (fraction - 1) * (low == 0)
        x, w = roots_jacobi(_PANEL_NODES, right, left)
        half = (high - low) / 2
        points.append(share := low + half * (1 + x))
        density = share ** (fraction - 1 - left) * (1 - share if high < 1 else 1) ** -fraction
        masses.append(w * half ** (1 + left + right) * density)
    return np.concatenate(points), np.concatenate(masses) / np.sum(masses)


def _lanczos(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobi matrix of a discrete distribution: its diagonal, and the one beside it."""
    basis = np.sqrt(masses)[None]
    lengths = []
    for _ in range(_MOST_NODES):
        vector = points * basis[-1]
        for _ in range(2):
            vector -= basis @ vector @ basis
        lengths.append(np.linalg.norm(vector))
        basis = np.vstack([basis, vector / lengths[-1]])
    return basis**2 @ points, np.array(lengths)

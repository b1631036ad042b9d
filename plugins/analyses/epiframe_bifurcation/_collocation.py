"""The collocation equations of a periodic orbit, their solution, and its Floquet multipliers.

Radau collocation damps stiff modes, so they give multipliers near 0 as they should, and it takes
conserved totals as algebraic equations. The inner points of each interval are eliminated first,
which leaves a sparse system in the interval ends, and the monodromy matrix in factors.

For this condensation, see Doedel, Keller and Kernévez, "Numerical analysis and control of
bifurcation problems (II)", Int. J. Bifurcation and Chaos (1991); for Radau IIA, Hairer and Wanner,
Solving Ordinary Differential Equations II (Springer, 1996).
"""

from __future__ import annotations

import numpy as np

from ._field import on_slice
from ._floquet import by_size
from ._mesh import DEGREE, SLOPES, with_left_ends
from ._problem import Lost


class Collocation:
    """mass·x' = period·f(x, p) and phase·x = level, linearised in (x, log period, p).

    `table` holds, at each node, f in its first column and the Jacobian by x and p after it.
    """

    trusted = True

    def __init__(
        self,
        durations: np.ndarray,
        mass: np.ndarray,
        values: np.ndarray,
        table: np.ndarray,
        phase: np.ndarray,
        phase_error: float,
    ) -> None:
        if not np.isfinite(table).all():
            raise Lost
        count, _, n = values.shape
        self.period = durations.sum()
        self.mass = mass
        self.table = table
        self.phase = phase
        self.phase_error = phase_error
        forcing = table * durations[:, None, None, None]
        inner = np.tile(np.kron(SLOPES[:, 1:], np.diag(mass)), (count, 1, 1))
        for k in range(DEGREE):
            inner[:, k * n : (k + 1) * n, k * n : (k + 1) * n] -= forcing[:, k, :, 1:-1]
        sides = np.empty((count, DEGREE, n, n + 3))
        sides[..., :n] = -SLOPES[:, 0, None, None] * np.diag(mass)
        sides[..., n] = forcing[..., 0]
        sides[..., n + 1] = forcing[..., -1]
        sides[..., n + 2] = forcing[..., 0] - mass * (SLOPES @ with_left_ends(values))
        try:
            # Each interval's nodes as an affine function of its left end, the period and p.
            self.response = np.linalg.solve(inner, sides.reshape(count, DEGREE * n, n + 3))
        except np.linalg.LinAlgError:
            raise Lost from None

    def solve(self, normal: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        count = len(self.response)
        n = len(self.mass)
        size = count * n
        ends = self.response[:, -n:]
        covectors = np.stack([self.phase.reshape(count, -1), normal[:-2].reshape(count, -1)])
        reduced = np.einsum("cjk,jkm->cjm", covectors, self.response)
        corner = reduced[:, :, n:].sum(axis=1)
        corner[1, :2] += normal[-2:]

        index = np.arange(size).reshape(count, n)
        after = np.roll(index, -1, axis=0)
        last = size + np.arange(2)
        every = index.ravel()
        entries = [
            np.broadcast_arrays(*entry)
            for entry in (
                (index, after, 1.0),
                (index[:, :, None], index[:, None, :], -ends[:, :, :n]),
                (index[:, :, None], last, -ends[:, :, n : n + 2]),
                (last[:, None], every, reduced[:, :, :n].reshape(2, size)),
                (last[:, None], last, corner[:, :2]),
            )
        ]
        rows, columns, data = (np.concatenate([e[k].ravel() for e in entries]) for k in range(3))
        sides = np.zeros((size + 2, 2))
        sides[:size, 0] = ends[:, :, -1].ravel()
        sides[size:, 0] = -corner[:, 2] - (self.phase_error, gap)
        sides[-1, 1] = 1.0
        try:
            solution = splu(sparse.csc_array((data, (rows, columns)))).solve(sides)
        except RuntimeError:
            raise Lost from None

        inputs = np.empty((count, n + 3, 2))
        inputs[:, :n] = solution[:size].reshape(count, n, 2)
        inputs[:, n : n + 2] = solution[size:]
        inputs[:, -1] = (1.0, 0.0)
        whole = np.vstack([(self.response @ inputs).reshape(-1, 2), solution[size:]])
        return whole[:, 0], whole[:, 1]

    def local_rates(self) -> np.ndarray:
        """The eigenvalues of the Jacobian at the end of each interval."""
        return np.linalg.eigvals(on_slice(self.table[:, -1, :, 1:-1], self.mass))

    def multipliers(self) -> np.ndarray:
        """The Floquet multipliers across the flow, largest first.

        The flow's own direction is projected out of every factor. That removes the trivial
        multiplier, and with it the error that it would pass to those near 1.
        """
        n = len(self.mass)
        free = self.mass > 0
        factors = self.response[:, -n:, :n][:, free][:, :, free]
        flow = self.table[:, -1, free, 0] / self.mass[free]
        across = np.linalg.qr(flow[:, :, None], mode="complete")[0][:, :, 1:]
        product = np.eye(free.sum() - 1)
        exponent = 0.0
        for factor in across.transpose(0, 2, 1) @ factors @ np.roll(across, 1, axis=0):
            product = factor @ product
            size = max(np.abs(product).max(), np.finfo(float).tiny)
            product = product / size
            exponent = exponent + np.log(size)
        found = np.linalg.eigvals(product).astype(complex) * np.exp(np.clip(exponent, -600, 600))
        return by_size(found)

    def at_hopf(self, wave: np.ndarray) -> np.ndarray:
        """The multipliers of an orbit of no amplitude, but for one of the two that are 1."""
        found = np.exp(self.period * self.local_rates()[0].astype(complex))
        return by_size(np.delete(found, np.argmin(np.abs(found - 1))))

    def flip(self) -> np.ndarray:
        """Over one period, the disturbance whose multiplier is nearest to -1."""
        n = len(self.mass)
        monodromy = np.linalg.multi_dot(list(self.response[::-1, -n:, :n]))
        values, vectors = np.linalg.eig(monodromy)
        left = vectors[:, np.argmin(np.abs(values + 1))].real
        pieces = []
        for response in self.response:
            pieces.append((response[:, :n] @ left).reshape(DEGREE, n))
            left = pieces[-1][-1]
        return np.array(pieces)

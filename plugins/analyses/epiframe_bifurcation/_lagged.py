"""The collocation equations of a periodic orbit under fixed lags, and its Floquet multipliers.

A lag reads the orbit's own polynomials, round the period. The same equations, with the lags reading
earlier periods instead, give the monodromy operator, whose largest eigenvalues Arnoldi's method
finds. See Engelborghs, Luzyanina, in 't Hout and Roose, SIAM J. Sci. Comput. 22 (2001).

A conserved total counts what is in transit. Its mean over the period is that of a total at rest, so
that is the condition, and a constant added to one rate, which comes out as 0, keeps the system
square (Muñoz-Almaraz and others, Physica D 181, 2003).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from . import _mesh
from ._field import Field
from ._floquet import by_size
from ._mesh import DEGREE, SLOPES
from ._problem import Lost

# This many multipliers are reported, or more until two are inside the unit circle.
MODES = 8
# An operator of up to this size is written out.
DENSE = 120
# The multiplier along the flow is 1. If it is off by more than this, the others may be too.
TRIVIAL_ERROR = 1e-5
# Nearer to 1 than this, a multiplier and that of a total are known only by their product.
MERGED = 1e-2


class Lags:
    """Where each node's lags fall, in periods from the start of the present one."""

    def __init__(self, field: Field, mesh: np.ndarray, period: float, param: float) -> None:
        jet = field.jet(np.r_[np.ones(field.n), param])
        self.mesh = mesh
        self.period = period
        self.lengths = jet.lags[1:].clip(min=0) / period
        self.slopes = jet.lag_slopes[1:, 0] / period
        if not np.isfinite(self.lengths).all():
            raise Lost
        self.turns, self.phases = np.divmod(_mesh.node_times(mesh)[..., None] - self.lengths, 1)

    def read(self, orbit: np.ndarray, slope: bool = False) -> np.ndarray:
        """The orbit at those times, on the axes (interval, node, lag, state)."""
        return _mesh.evaluate(self.mesh, orbit, self.phases, slope)

    def stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that make each reading, negative in earlier periods; and their weights."""
        interval, weights = _mesh.basis(self.mesh, self.phases)
        interval = interval + (len(self.mesh) - 1) * self.turns.astype(int)
        return DEGREE * interval[..., None] + np.arange(-1, DEGREE), weights


class LaggedCollocation:
    """As `Collocation`. Its `table` has the Jacobians by the present and then by each lag."""

    def __init__(
        self,
        lags: Lags,
        field: Field,
        values: np.ndarray,
        table: np.ndarray,
        totals: np.ndarray,
        phase: np.ndarray,
        phase_error: float,
    ) -> None:
        if not (np.isfinite(table).all() and np.isfinite(totals).all()):
            raise Lost
        count, _, n = values.shape
        self.trusted = True
        self._lags = lags
        self._field = field
        self._values = values
        self._table = table
        self._totals = totals * _mesh.node_weights(lags.mesh).reshape(-1, 1, 1)
        self._phase = phase
        self._phase_error = phase_error
        self._forcing = table * (np.diff(lags.mesh) * lags.period)[:, None, None, None]
        self._past = self._forcing[..., 1 + n : -1].reshape(count, DEGREE, n, -1, n)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of the variational equations over one period."""
        count, _, n = self._values.shape
        rows = np.arange(self._values.size).reshape(count, DEGREE, n)
        states = np.arange(n)
        own = (DEGREE * np.arange(count)[:, None] + np.arange(-1, DEGREE))[:, None, None]
        nodes, weights = self._lags.stencil()
        entries = [
            (
                rows[..., None],
                n * own + states[:, None],
                self._field.mass[:, None] * SLOPES[:, None],
            ),
            (rows[..., None], rows[:, :, None], -self._forcing[..., 1 : 1 + n]),
            (
                rows[..., None, None, None],
                n * nodes[:, :, None, :, None] + states[:, None],
                -self._past[..., None] * weights[:, :, None, :, None],
            ),
        ]
        spread = [np.broadcast_arrays(*entry) for entry in entries]
        rows, columns, data = (np.concatenate([e[k][e[2] != 0] for e in spread]) for k in range(3))
        return rows, columns, data

    def solve(self, normal: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
        from scipy import sparse

        values = self._values
        size = values.size
        n = values.shape[-1]
        lags = self._lags
        drift = np.einsum("jkalb,jklb->jkal", self._past, lags.read(values, slope=True))
        rates = self._forcing[..., 0]
        by_period = rates + drift @ lags.lengths
        by_param = self._forcing[..., -1] - drift @ lags.slopes
        durations = np.diff(lags.mesh)[:, None, None, None] * np.ones((DEGREE, 1, 1))
        unfolding = (durations * np.eye(n)[:, self._field.implied]).reshape(size, -1)
        border = -np.column_stack([by_period.ravel(), by_param.ravel(), unfolding])
        totals = self._totals
        below = np.zeros((border.shape[1], size + border.shape[1]))
        below[0, :size] = self._phase.ravel()
        below[1, : size + 2] = normal
        below[2:, :size] = totals[:, :, 1 : 1 + n].swapaxes(0, 1).reshape(-1, size)
        below[2:, size + 1] = totals[:, :, -1].sum(axis=0)
        rows, columns, data = self._entries
        inner = sparse.coo_array((data, (rows, columns % size)), (size, size))
        matrix = sparse.vstack(
            [sparse.hstack([inner, sparse.coo_array(border)]), sparse.coo_array(below)]
        )
        residual = rates - self._field.mass * (SLOPES @ _mesh.with_left_ends(values))
        sides = np.zeros((matrix.shape[0], 2))
        sides[:, 0] = np.r_[
            residual.ravel(), -self._phase_error, -gap, -totals[:, :, 0].sum(axis=0)
        ]
        sides[size + 1, 1] = 1.0
        solution = _factors(matrix).solve(sides)[: size + 2]
        return solution[:, 0], solution[:, 1]

    def local_rates(self) -> np.ndarray:
        """The eigenvalues of the Jacobian by the present, at the end of each interval."""
        mass = self._field.mass
        return np.linalg.eigvals(self._table[:, -1, :, 1 : 1 + len(mass)] / mass[:, None])

    @cached_property
    def _monodromy(self) -> tuple[Any, Any, np.ndarray]:
        """The equations of one period, in factors; what they read of the past; and its places."""
        from scipy import sparse

        rows, columns, data = self._entries
        size = self._values.size
        now = columns >= 0
        read = np.unique(columns[~now])
        # What a later period will read of the past, if the lag is longer than one, is kept too.
        places = np.unique(read[:, None] + size * np.arange(1 - read[0] // size))
        places = places[places < 0]
        present = sparse.coo_array((data[now], (rows[now], columns[now])), (size, size))
        earlier = -data[~now], (rows[~now], np.searchsorted(places, columns[~now]))
        return _factors(present), sparse.csr_array(earlier, (size, len(places))), places

    def _advance(self, past: np.ndarray) -> np.ndarray:
        """Disturbances of the past, one period later."""
        factors, reading, places = self._monodromy
        later = places + self._values.size
        kept = np.searchsorted(places, later[later < 0])
        return np.concatenate([past[kept], factors.solve(reading @ past)[later[later >= 0]]])

    def _eigenpairs(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest multipliers, with the unit vector `flow` projected out; and their vectors."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        def across(past: np.ndarray) -> np.ndarray:
            later = self._advance(past)
            return later - np.multiply.outer(flow, flow @ later)

        size = len(flow)
        wanted = MODES + len(self._field.implied)
        while size > max(DENSE, 3 * wanted):
            operator = LinearOperator((size, size), across, dtype=float)
            try:
                values, vectors = eigs(operator, wanted, v0=np.cos(np.arange(size) ** 2), tol=1e-11)
            except ArpackError:
                break
            if (np.abs(values) < 1 - MERGED).sum() >= 2:
                return values, vectors
            wanted *= 2
        values, vectors = np.linalg.eig(across(np.eye(size)))
        order = np.argsort(-np.abs(values))[: min(wanted + (np.abs(values) > 1).sum(), size - 1)]
        return values[order], vectors[:, order]

    def multipliers(self, shape: np.ndarray | None = None) -> np.ndarray:
        """The largest multipliers across the flow, and but for those of conserved totals."""
        slopes = _mesh.slopes(self._lags.mesh, self._values if shape is None else shape)
        flow = slopes.ravel()[self._monodromy[2] % slopes.size]
        flow /= np.linalg.norm(flow)
        found = self._eigenpairs(flow)[0].astype(complex)
        largest = np.abs(found).max(initial=1)
        self.trusted = bool(abs(flow @ self._advance(flow) - 1) < TRIVIAL_ERROR * largest)
        found = found[np.argsort(np.abs(found - 1))]
        of_totals, found = np.split(found, [len(self._field.implied)])
        if len(of_totals) and len(found) and abs(found[0] - 1) < MERGED:
            product = found[0] * of_totals.prod()
            found[0] = product.real if abs(product.imag) < TRIVIAL_ERROR else found[0]
        # Half of a complex pair may have been cut off at the end.
        found = by_size(found)
        return found[: len(found) - np.count_nonzero(found.imag) % 2]

    def at_hopf(self, wave: np.ndarray) -> np.ndarray:
        """The multipliers of an orbit of no amplitude, but for one of the two that are 1."""
        return self.multipliers(wave)

    def flip(self) -> np.ndarray:
        """Over one period, the disturbance whose multiplier is nearest to -1."""
        factors, reading, places = self._monodromy
        values, vectors = self._eigenpairs(np.zeros(len(places)))
        past = vectors[:, np.argmin(np.abs(values + 1))].real
        return factors.solve(reading @ past).reshape(self._values.shape)


def _factors(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc())
    except RuntimeError:
        raise Lost from None

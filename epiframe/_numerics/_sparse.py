"""Sparse Jacobians, from a few derivatives along sums of the unknowns; and their factors.

Unknowns that no row reads together share a derivative (Curtis, Powell and Reid, J. Inst. Math.
Appl. 13, 1974). A few rows that read very many, as at the hub of a network, would spoil that, and
are taken in reverse mode.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._numerics._compile import compile_loop
from epiframe._numerics._expression import Expression
from epiframe._numerics._programs import equations
from epiframe._numerics._reader import Reader
from epiframe._numerics._sparsity import members, sets_of, sets_read

# LAPACK is the faster for a matrix with more than this share of entries, or so few rows.
_DENSE = 0.05
_FEW_ROWS = 120
# Derivatives are taken in groups of about this many numbers.
_AT_ONCE = 200_000


class SparseJacobian:
    """That of `function(*static, y, *rest)` by `y`. Make one with `SparseJacobian.of`.

    A call with `(y, *rest)` gives the function's value, and the entries at `rows` and `columns`.
    """

    def __init__(self, function: Callable[..., Any], static: Any, shapes: Any) -> None:
        self._identity = function, static, shapes
        program = jax.make_jaxpr(lambda *x: function(*static, *x))(*map(np.zeros, shapes))
        inputs = [Expression("input", shape=shape) for shape in shapes]
        size = shapes[0][0]
        known: dict[Expression, Any] = dict.fromkeys(inputs, 0) | {inputs[0]: sets_of(size)}
        reads = list(map(members, sets_read(Reader().read(program, inputs), known)[0]))
        counts = np.array([len(row) for row in reads])
        self.shape = len(reads), size
        self.rows = np.repeat(np.arange(len(reads)), counts)
        self.columns = np.concatenate(reads)
        order = np.argsort(-counts, kind="stable")
        reversible = not any(e.primitive.name == "while" for e in equations(program.jaxpr))
        self._full = order[: np.argmin(2 * np.arange(len(order)) + counts[order]) * reversible]
        forward = ~np.isin(self.rows, self._full)
        self._colours = _colours(self.rows[forward], self.columns[forward], self.shape)
        place = np.zeros(len(reads), int)
        place[self._full] = np.arange(len(self._full))
        self._places = np.where(
            forward,
            self._colours[self.columns] * len(reads) + self.rows,
            (self._colours.max() + 1) * len(reads) + place[self.rows] * size + self.columns,
        )

    @staticmethod
    def of(function: Callable[..., Any], static: Any, *shapes: tuple[int, ...]) -> "SparseJacobian":
        """For hashable `static` arguments, and others of these shapes."""
        return _jacobian(function, tuple(static), shapes)

    def __call__(self, *point: Any) -> tuple[np.ndarray, np.ndarray]:
        return _entries(self, *point)

    def matrix(self, entries: np.ndarray) -> Any:
        """The entries as a `csr_array`, without those that are 0."""
        from scipy.sparse import csr_array

        kept = entries != 0
        starts = np.searchsorted(self.rows[kept], np.arange(self.shape[0] + 1))
        return csr_array((entries[kept], self.columns[kept], starts), self.shape)

    def _traced(self, y: jax.Array, *rest: Any) -> tuple[jax.Array, jax.Array]:
        function, static, _ = self._identity
        value, along = jax.linearize(lambda y: function(*static, y, *rest), y)
        group = max(_AT_ONCE // len(y), 1)

        def each(derivative: Callable[..., Any], labels: np.ndarray, wanted: np.ndarray) -> Any:
            one = lambda label: derivative(jnp.where(labels == label, 1.0, 0.0))  # noqa: E731
            return jax.lax.map(one, wanted, batch_size=min(group, len(wanted))).ravel()

        found = [each(along, self._colours, np.arange(self._colours.max() + 1))]
        if len(self._full):
            back = jax.linear_transpose(along, y)
            found.append(each(lambda x: back(x)[0], np.arange(len(value)), self._full))
        return value, jnp.concatenate(found)[self._places]


_jacobian = lru_cache(maxsize=8)(SparseJacobian)
_entries = compile_loop(SparseJacobian._traced, 1)


def _colours(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """For each column, the first colour that none of its rows has yet."""
    order = np.argsort(columns, kind="stable")
    ends = np.searchsorted(columns[order], np.arange(shape[1] + 1)).tolist()
    readers = rows[order].tolist()
    taken = [0] * shape[0]
    colours = np.zeros(shape[1], int)
    for column in range(shape[1]):
        own = readers[ends[column] : ends[column + 1]]
        used = 0
        for row in own:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in own:
            taken[row] |= bit
        colours[column] = bit.bit_length() - 1
    return colours


class SparseFactors:
    """Those of a square matrix, sparse or not. A call solves; if it is singular, that gives NaN."""

    def __init__(self, matrix: Any) -> None:
        from scipy.linalg import get_lapack_funcs
        from scipy.sparse.linalg import splu

        size = matrix.shape[0]
        self._dense = self._sparse = None
        if isinstance(matrix, np.ndarray) or size <= _FEW_ROWS or matrix.nnz > _DENSE * size**2:
            factor, self._solve = get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
            self._dense = factor(matrix if isinstance(matrix, np.ndarray) else matrix.toarray("F"))[
                :2
            ]
        else:
            with suppress(RuntimeError):
                self._sparse = splu(matrix.tocsc())

    def __call__(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._dense is not None:
            return self._solve(*self._dense, right, trans=int(transposed))[0]
        return (
            right * np.nan if self._sparse is None else self._sparse.solve(right, "NT"[transposed])
        )

    def sign(self) -> float:
        """That of the determinant of a real matrix."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        if self._dense is not None:
            lu, pivots = self._dense
            return np.sign(lu.diagonal()).prod() * (-1) ** np.sum(pivots != np.arange(len(lu)))
        if (lu := self._sparse) is None:
            return 0.0
        order = coo_array((np.ones(lu.shape[0]), (lu.perm_r, lu.perm_c)))
        return np.sign(lu.U.diagonal()).prod() * (-1) ** (
            lu.shape[0] - connected_components(order)[0]
        )

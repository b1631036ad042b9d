"""A diagonal similarity that brings a matrix as near to normal as any can.

Where contact runs more one way than the other along a chain of patches, eigenvectors grow by a
factor at each patch, and round-off moves the eigenvalues by tenths. LAPACK's balancing looks at
one row at a time, and sees nothing amiss. Here the sum of the entries' sizes, which is convex in
the logarithms of the scales, is minimised by Newton's method (Osborne, J. ACM 7, 1960).
"""

from typing import Any

import numpy as np

from epiframe._numerics._sparse import SparseFactors

# Scales whose logarithms differ by less than this do no harm.
_HARMLESS = 6.0
_SETTLED = 1e-9
_RIDGE = 1e-11
_MOST_STEPS = 30


def _balancing(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a sparse matrix, its block of rows that feed each other, and a log scale."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    size = matrix.shape[0]
    blocks = connected_components(matrix, connection="strong")[1]
    logs = np.zeros(size)
    if np.bincount(blocks).max() <= Balance.FEW_ROWS:
        return blocks, logs
    entries = matrix.tocoo()
    kept = (blocks[entries.row] == blocks[entries.col]) & (entries.row != entries.col)
    rows, columns, sizes = entries.row[kept], entries.col[kept], np.abs(entries.data[kept])
    every = np.arange(size)
    places = np.r_[rows, columns, every], np.r_[columns, rows, every]
    for turn in range(_MOST_STEPS):
        gains, losses = (np.bincount(ends, sizes, size) for ends in (rows, columns))
        degrees = (gains + losses) * (1 + _RIDGE) + _RIDGE**2 * sizes.max()
        step = SparseFactors(sparse.csc_array((np.r_[-sizes, -sizes, degrees], places)))(
            losses - gains
        )
        if not step @ (losses - gains) > _SETTLED * sizes.sum():
            break
        if not turn and np.ptp(step) < _HARMLESS:
            break
        step /= max(1, np.abs(step[rows] - step[columns]).max() / 1.5)  # Then the sum must fall.
        sizes = sizes * np.exp(step[rows] - step[columns])
        logs += step
    return blocks, logs


class Balance:
    """That of a square sparse matrix. Row k is multiplied by exp(logs[k]), and column k divided.

    `blocks` labels the sets of rows that feed each other.
    """

    FEW_ROWS = 24
    """No chain this short does harm."""

    def __init__(self, matrix: Any) -> None:
        self.blocks, self.logs = _balancing(matrix)

    def __call__(self, matrix: Any) -> Any:
        """The blocks of a sparse matrix, balanced. They have its eigenvalues."""
        if not self.blocks.any() and not self.logs.any():
            return matrix
        matrix = matrix.tocsr(copy=True)
        rows = np.repeat(np.arange(len(self.logs)), np.diff(matrix.indptr))
        own = self.blocks[rows] == self.blocks[matrix.indices]
        matrix.data *= own * np.exp(np.where(own, self.logs[rows] - self.logs[matrix.indices], 0))
        matrix.eliminate_zeros()
        return matrix

    @classmethod
    def eigenvalues(cls, matrices: np.ndarray) -> np.ndarray:
        """As `numpy.linalg.eigvals`, but right for long chains too."""
        size = matrices.shape[-1]
        if size > Balance.FEW_ROWS and np.isfinite(matrices).all():
            from scipy.sparse import csr_array

            stack = map(csr_array, matrices.reshape(-1, size, size))
            matrices = np.reshape([cls(x)(x).toarray() for x in stack], matrices.shape)
        return np.linalg.eigvals(matrices)

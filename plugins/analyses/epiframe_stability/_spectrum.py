"""The growth rates of small changes round an equilibrium, on the slice of its conserved totals."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from epiframe.numerics import Balance, GammaKernel, Steady
from epiframe_stability._invariants import Slice
from epiframe_stability._lag_roots import lag_roots


class Linear(NamedTuple):
    """`x' = present @ x + past @ delay(source @ x)`, with a first axis of runs on every array."""

    present: Any
    past: Any
    source: Any
    means: Any
    decays: Any

    def take(self, rows: Any) -> "Linear":
        return jax.tree.map(lambda array: array[rows], self)


def linear(steady: Steady, y: ArrayLike, theta: ArrayLike) -> Linear:
    """The linearisation at one state. Traceable; batch it with `map_runs`."""
    return Linear(*steady.linear(y, theta), *steady.lags(theta))


def spectra(
    systems: Linear, stages: np.ndarray, part: Slice, modes: int = 10
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's eigenvalues, rightmost first and padded with NaN; and whether they are complete.

    The zeros that conserved totals bring are left out. Chains add the eigenvalues of their stages.
    A fixed lag has endlessly many: these are the rightmost `modes` or so, all unstable ones among
    them, and complete means that a count on a contour agrees.
    """
    count = len(systems.present)
    finite = np.all([np.isfinite(a).reshape(count, -1).all(axis=1) for a in systems], axis=0)
    found: list[tuple[Any, np.ndarray]] = []
    complete = finite.copy()
    # Runs with the same totals and the same vanishing lags have matrices of one shape.
    patterns = np.concatenate([part.replaced, systems.means > 0], axis=1)
    remaining = np.flatnonzero(finite)
    while len(remaining):
        alike = (patterns[remaining] == patterns[remaining[0]]).all(axis=1)
        rows = remaining[alike]
        remaining = remaining[~alike]
        group = _absorb_chains(systems.take(rows), stages)
        replaced = part.replaced[rows[0]]
        if not group.means.shape[1]:
            weights = part.weights[rows][:, replaced, : len(replaced)]
            found.append((rows, Balance.eigenvalues(_on_slice(group.present, replaced, weights))))
            continue
        for k, row in enumerate(rows):
            roots, complete[row] = lag_roots(*group.take(k), modes + replaced.sum())
            found.append((row, roots[np.argsort(np.abs(roots))[replaced.sum() :]]))
    values = np.full(
        (count, max((v.shape[-1] for _, v in found), default=0)), complex(np.nan, np.nan)
    )
    for rows, roots in found:
        values[rows, : roots.shape[-1]] = -np.sort(-roots.astype(complex), axis=-1)
    return values, complete


def _absorb_chains(systems: Linear, stages: np.ndarray) -> Linear:
    """Make the stages of chains into states, and lags of 0 instantaneous. Fixed lags remain."""
    present, past, source, means, decays = systems
    lagging = means[0] > 0
    size = present.shape[1]
    kernels = {j: GammaKernel(stages[j]) for j in np.flatnonzero(lagging & (stages > 0))}
    total = size + sum(kernel.size for kernel in kernels.values())
    matrix = np.zeros((len(present), total, total))
    matrix[:, :size, :size] = present + past[:, :, ~lagging] @ source[:, ~lagging]
    first = size
    for j, kernel in kernels.items():
        # The rates are linear, so those of the unit vectors are the rows of the matrix.
        own = slice(first, first + kernel.size)
        units = np.broadcast_to(np.eye(total)[own, None], (kernel.size, len(present), total))
        feed = np.pad(source[:, j], [(0, 0), (0, total - size)])
        rows = kernel.rates(units, feed, stages[j] / means[:, j, None], decays[:, j, None])
        matrix[:, own] = rows.swapaxes(0, 1)
        matrix[:, :size] += past[:, :, j, None] * kernel.output(units)[:, None]
        first += kernel.size
    fixed = lagging & (stages == 0)
    grow = (0, total - size)
    past = np.pad(past[:, :, fixed], [(0, 0), grow, (0, 0)])
    source = np.pad(source[:, fixed], [(0, 0), (0, 0), grow])
    return Linear(matrix, past, source, means[:, fixed], decays[:, fixed])


def _on_slice(matrix: np.ndarray, replaced: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrices with the states that the totals determine eliminated."""
    if not replaced.any():
        return matrix
    size = len(replaced)
    if matrix.shape[1] > size:
        # The weights of the stages follow from those of the states: a total has no rate.
        inner = matrix[:, size:, size:]
        outflow = weights @ matrix[:, :size, size:]
        of_stages = -np.linalg.solve(inner.mT, outflow.mT).mT
        weights = np.concatenate([weights, of_stages], axis=2)
        replaced = np.pad(replaced, (0, inner.shape[1]))
    kept = matrix[:, ~replaced]
    return kept[:, :, ~replaced] - kept[:, :, replaced] @ weights[:, :, ~replaced]

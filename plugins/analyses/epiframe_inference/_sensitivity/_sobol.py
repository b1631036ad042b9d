"""Sobol indices: the share of a result's variance that each input accounts for.

Two independent samples A and B are crossed one column at a time. First-order indices use
Saltelli's estimator and total ones Jansen's; both are ratios of means, so their standard errors
follow from the delta method in one pass, with no resampling.

The estimators: Saltelli et al. (2010) and Jansen (1999), both in Computer Physics Communications.
"""

from statistics import NormalDist

import numpy as np

from epiframe_inference._sensitivity._estimate import Estimate


def crossed(a: np.ndarray, b: np.ndarray, column: int, columns: int) -> np.ndarray:
    """One input's values in every run: A, B, then A with each column in turn taken from B."""
    return np.concatenate([a, b, *(b if k == column else a for k in range(columns))])


def sobol_indices(results: np.ndarray, confidence: float) -> tuple[Estimate, Estimate, np.ndarray]:
    """First-order and total indices, and how many draws each rests on.

    `results` has one row for each block of `crossed`. A draw counts towards an input when all
    three of the runs that it needs are finite.
    """
    columns = len(results) - 2
    first, total = np.full((2, 2, columns), np.nan)
    used = np.zeros(columns, dtype=int)
    for k in range(columns):
        runs = results[[0, 1, k + 2]]
        runs = runs[:, np.isfinite(runs).all(axis=0)]
        used[k] = runs.shape[1]
        if used[k] < 2 or np.ptp(runs[:2]) == 0:
            continue
        # Centring removes the error that a large mean adds to Saltelli's estimator, and
        # scaling keeps the squares of very large or small results in range.
        a, b, mixed = (runs - runs[:2].mean()) / np.ptp(runs[:2])
        variance = (a**2 + b**2) / 2
        first[:, k] = _ratio_of_means(b * (mixed - a), variance)
        total[:, k] = _ratio_of_means((mixed - a) ** 2 / 2, variance)
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    return Estimate.around(first[0], z * first[1]), Estimate.around(total[0], z * total[1]), used


def _ratio_of_means(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """The ratio and its standard error."""
    ratio = top.mean() / bottom.mean()
    influence = (top - ratio * bottom) / bottom.mean()
    return ratio, influence.std(ddof=1) / np.sqrt(len(top))

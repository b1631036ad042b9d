"""Partial rank correlation: how steadily a result rises with one input, the others allowed for.

The ranks of the result are regressed on the ranks of all inputs. Each coefficient's t statistic
gives the partial correlation and its p-value, and Fisher's transformation the interval.

See Marino, Hogue, Ray and Kirschner, "A methodology for performing global uncertainty and
sensitivity analysis in systems biology", J. Theor. Biol. (2008).
"""

import numpy as np

from epiframe_inference._sensitivity._estimate import Estimate

# A sum of squares below this share of the whole is rounding error: the fit is exact.
_EXACT_FIT = 1e-20


def fewest_draws(columns: int) -> int:
    """The smallest sample that leaves Fisher's interval a degree of freedom."""
    return columns + 3


def partial_rank_correlation(
    inputs: np.ndarray, results: np.ndarray, confidence: float
) -> tuple[Estimate, np.ndarray, float]:
    """Coefficients, p-values and the share of rank variance explained.

    `inputs` has a row for each input and a column for each of the finite `results`.
    """
    from scipy.special import ndtri, stdtr
    from scipy.stats import rankdata

    columns, n = inputs.shape
    if n < fewest_draws(columns) or np.ptp(results) == 0:
        unknown = np.full(columns, np.nan)
        return Estimate(unknown, unknown, unknown), unknown, np.nan
    x = np.stack([rankdata(row) for row in inputs]) - (n + 1) / 2
    y = rankdata(results) - (n + 1) / 2
    inverse = np.linalg.pinv(x @ x.T, hermitian=True)
    slopes = inverse @ (x @ y)
    unexplained = np.sum((y - slopes @ x) ** 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = slopes**2 / np.diag(inverse)  # by each input, beyond all the others
        # Where one input settles the ranks, the others would otherwise correlate with rounding.
        matters = explained > _EXACT_FIT * (y @ y)
        r = np.where(matters, np.sign(slopes) * np.sqrt(explained / (explained + unexplained)), 0)
        freedom = n - columns - 1
        p_value = 2 * stdtr(freedom, -np.abs(r) * np.sqrt(freedom / (1 - r**2)))
        z = Estimate.around(np.arctanh(r), ndtri((1 + confidence) / 2) / np.sqrt(freedom - 1))
    return Estimate(r, np.tanh(z.lower), np.tanh(z.upper)), p_value, 1 - unexplained / (y @ y)

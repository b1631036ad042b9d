"""What the residuals of a fit say against its model or its noise."""

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._names import TOTAL
from epiframe_inference._evidence._noise import SIGMA_FLOOR, Array
from epiframe_inference._evidence._series import Series

_WORSE_THAN_CONSTANT = 4.0  # in log-likelihood: chance gives this to 1 in 200 flat series
_NO_COUNT = 1e-6  # a mean at which one case would be a one-in-a-million event
# Chance passes this many standard errors in 1 of 2,000 series; and less correlation than the
# second widens an interval by under a quarter.
_CORRELATED = 3.3
_LEAST_CORRELATION = 0.2
_FEWEST_PAIRS = 15  # With fewer, the fit itself shapes the residuals.
_UNLIKELY = 0.01
_FEWEST_TOTALS = 4


def check_residuals(evidence: Evidence, means: Array, spreads: list[float]) -> None:
    """Warn of a fit that is plainly poor, or whose errors are not independent."""
    for series, spread in zip(evidence.compared.series, spreads, strict=True):
        mean = means.flat[series.cells]
        score = series.noise.score(series.seen, mean, spread, series.spans)
        _check_poor(evidence, series, mean, score.cost)
        misfit = np.abs(series.seen - mean).max()
        rounded = misfit < 1 and not (series.seen % 1).any()
        if rounded or misfit < 100 * SIGMA_FLOOR * np.abs(mean).max():
            continue  # The data have no noise to speak of.
        variance = 1 / np.maximum(score.weight, np.finfo(float).tiny)
        column = series.cells // means.shape[1]
        if not _check_rising(evidence, series, column, mean, variance):
            _check_correlation(evidence, series, column, (series.seen - mean) / np.sqrt(variance))


def _check_poor(evidence: Evidence, series: Series, mean: Array, cost: float) -> None:
    seen = evidence.seen
    level = series.spans * series.seen.sum() / series.spans.sum()
    flat = series.noise.score(series.seen, level, series.spread, series.spans)
    impossible = (series.seen > 0) & (mean < _NO_COUNT)
    if series.noise.counts and impossible.any():
        ef.warn(
            f"{seen.at(*divmod(int(series.cells[impossible.argmax()]), len(seen.times)))}, where "
            "the fitted model has none. Such a row can rule the fit: check it, and the start."
        )
    elif np.ptp(series.seen) > 0 and cost > flat.cost + _WORSE_THAN_CONSTANT:
        ef.warn(
            f"The best fit found is worse than a constant for the column {series.name!r}. Check "
            "the bounds, and that the model and the data are both in counts or both in shares."
        )


def _check_rising(
    evidence: Evidence, series: Series, column: np.ndarray, mean: Array, variance: Array
) -> bool:
    """Warn of values that never fall, though their noise would make them. Gives whether it did."""
    from scipy.special import log_ndtr

    first = series.own.start
    steps = np.diff(column) == 0
    growth = np.diff(series.seen)[steps]
    if evidence.compared.running[first] or len(growth) < _FEWEST_TOTALS - 1:
        return False
    if (growth < 0).any() or np.count_nonzero(growth) < _FEWEST_TOTALS - 1:
        return False
    # A count need only not fall by a whole one.
    rise = np.diff(mean) + series.noise.counts / 2
    chance = log_ndtr(rise / np.sqrt(variance[1:] + variance[:-1]))[steps].sum()
    if chance > np.log(_UNLIKELY) and not evidence.seen.quantities[first].startswith(TOTAL):
        return False
    source = evidence.seen.sources[first]
    ef.warn(
        f"The column {source!r} never falls, as a running total does not. The errors of such "
        f"totals add up, which makes the intervals far too narrow. Give cumulative={[source]} to "
        "fit it by its increments."
    )
    return True


def _check_correlation(
    evidence: Evidence, series: Series, column: np.ndarray, errors: Array
) -> None:
    pairs = (np.diff(column) == 0) & (np.diff(series.cells) <= 2)
    products = (errors[1:] * errors[:-1])[pairs]
    correlation = products.sum() / (errors @ errors)
    # Where most rows are certain, as 0 is long after an outbreak, few of them count.
    count = min(len(products), float(3 * (errors @ errors) ** 2 / np.sum(errors**4)))
    if len(products) >= _FEWEST_PAIRS and correlation > max(
        _CORRELATED / np.sqrt(max(count, 1)), _LEAST_CORRELATION
    ):
        running = evidence.compared.running[series.own.start]
        ef.warn(
            f"The residuals of the column {series.name!r} are correlated from row to row "
            f"({correlation:.2f}), so the intervals are too narrow. The model misses something in "
            "the data" + ("." if running else "; or they are running totals, for `cumulative`.")
        )

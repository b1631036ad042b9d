"""What may be wrong with a fit: a flag for each unknown, and a warning for each doubt."""

from collections.abc import Sequence

import numpy as np

import epiframe as ef
from epiframe_inference._fit._data import Observations
from epiframe_inference._fit._estimate import Estimate
from epiframe_inference._fit._likelihood import Series
from epiframe_inference._fit._noise import SIGMA_FLOOR, Array

_FLAGS = {  # the first that holds is an unknown's flag
    "confounded": (
        "The data cannot identify {}: other values fit exactly as well, once the rest adjust. "
        "Fix one of them, or observe another series."
    ),
    "at_bound": "The estimate of {} ends on a bound. Widen the bounds, or check the model.",
    "open": (
        "The data cannot identify {} within the bounds: the interval ends at a bound, its own or "
        "another's. Widen the bounds, or fix a parameter."
    ),
    "multimodal": (
        "The data cannot identify {}: a separate fit is about as good, and the interval spans "
        "both. See `search_estimate`, and narrow the bounds to choose."
    ),
    "not_converged": "The interval of {} did not converge, and may be wrong.",
}
_WORSE_THAN_CONSTANT = 10.0  # in log-likelihood: far beyond chance, even for a flat series
_SOLVER_ERROR = 0.1  # in standard deviations of the data
_NO_COUNT = 1e-6  # a mean at which one case would be a one-in-a-million event


def flags(found: Estimate, names: list[str]) -> np.ndarray:
    """A word for each unknown, empty if all is well; and a warning for each word used."""
    masks = [found.confounded, found.at_bound, found.open, found.rivalled, found.unsure]
    words = np.select(masks, list(_FLAGS), "")
    for word, message in _FLAGS.items():
        if flagged := [name for name, own in zip(names, words, strict=True) if own == word]:
            ef.warn(message.format(", ".join(flagged)))
    if not found.converged:
        ef.warn(
            "The search for the best fit did not converge, so the estimates may be wrong. "
            "Narrow the bounds, or give more `starts`."
        )
    return words


def noise_is_knowable(seen: Observations, series: Sequence[Series], unknowns: int) -> bool:
    """Whether intervals mean anything: a column that the model can hit exactly shows no noise."""
    for name, one in zip(seen.columns, series, strict=True):
        count = np.count_nonzero(~np.isnan(one.seen))
        if one.estimates_spread and not one.noise.counts and count <= unknowns:
            ef.warn(
                f"The column {name!r} has too few values ({count}) to show its noise beside "
                f"{unknowns} estimates, so there are no intervals. Give it as `noise_sd`."
            )
            return False
    return True


def check_series(
    seen: Observations, series: Sequence[Series], spreads: list[float], means: Array, finer: Array
) -> None:
    """Warn of a fit that is plainly poor, or that a `finer` run of the solver would change."""
    for index, one in enumerate(series):
        rows, name = ~np.isnan(one.seen), seen.columns[index]
        values, mean = one.seen[rows], means[index, rows]
        score = one.noise.score(values, mean, spreads[index])
        flat = one.noise.score(values, np.full(len(values), values.mean()), one.spread)
        impossible = rows & (one.seen > 0) & (means[index] < _NO_COUNT)
        if one.noise.counts and impossible.any():
            ef.warn(
                f"{seen.at(index, int(np.argmax(impossible)))}, where the fitted model has none. "
                "Such a row can rule the fit: check it, and the model's start."
            )
        elif np.ptp(values) > 0 and score.cost > flat.cost + _WORSE_THAN_CONSTANT:
            ef.warn(
                f"The best fit found is worse than a constant for the column {name!r}. Check the "
                "bounds, and that the model and the data are both in counts or both in shares."
            )
        error = finer[index, rows] - mean
        visible = np.abs(error).max() > 10 * SIGMA_FLOOR * np.abs(mean).max()
        if visible and score.weight @ error**2 > _SOLVER_ERROR**2:
            ef.warn(f"The solver's error shows in the fit to the column {name!r}. Lower `rtol`.")

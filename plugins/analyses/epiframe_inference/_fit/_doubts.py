"""What may be wrong with a fit: a flag for each unknown, and a warning for each doubt."""

from collections.abc import Sequence

import numpy as np

import epiframe as ef
from epiframe_inference._fit._data import Observations
from epiframe_inference._fit._estimate import Estimate
from epiframe_inference._fit._likelihood import Likelihood, Series
from epiframe_inference._fit._noise import SIGMA_FLOOR, Array
from epiframe_inference._fit._search import Mask

_FLAGS = {  # the first that holds is an unknown's flag
    "not_smooth": (
        "The derivatives by {} miss a jump in the rates, so the fit may be wrong. Write the switch "
        "outside any loop, or replace it by a steep smooth step, such as jnp.tanh."
    ),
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
_WORSE_THAN_CONSTANT = 4.0  # in log-likelihood: chance gives this to 1 in 200 flat series
_SOLVER_ERROR = 0.1  # in standard deviations of the data
_DIFFERENCE_STEP = (
    1e-4  # of the box: far above the solver's error, and far within a smooth model's bends
)
_SKIPPED = 1.5  # times the usual interval: more than months differ by
_MISSED_SHARE = 0.05
_GLOBAL_ERROR = 1e3  # times the tolerance of a step, at most
_NO_COUNT = 1e-6  # a mean at which one case would be a one-in-a-million event


def rough(likelihood: Likelihood, place: Array, rtol: float) -> Mask:
    """Which unknowns, when nudged, move the means otherwise than their derivatives say."""
    means, slopes = likelihood.means(place)
    floor = _GLOBAL_ERROR * rtol * np.linalg.norm(means, axis=1)
    found = []
    for index, step in enumerate(np.where(place < 0.5, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)):
        moved, later = likelihood.means(place + step * (np.arange(len(place)) == index))
        predicted = step * (slopes + later)[..., index] / 2
        change, miss = np.linalg.norm([moved - means, moved - means - predicted], axis=2)
        found.append((miss > _MISSED_SHARE * change + floor).any())
    return np.array(found)


def flags(found: Estimate, rough: Mask, names: list[str]) -> np.ndarray:
    """A word for each unknown, empty if all is well; and a warning for each word used."""
    masks = [rough, found.confounded, found.at_bound, found.open, found.rivalled, found.unsure]
    words = np.select(masks, list(_FLAGS), "")
    for word, message in _FLAGS.items():
        if flagged := [name for name, own in zip(names, words, strict=True) if own == word]:
            ef.warn(message.format(", ".join(flagged)))
    return words


def check_search(converged: bool, confirmed: bool) -> None:
    """Warn if the best fit may not be the best there is."""
    remedy = "Narrow the bounds, or give more `starts`."
    if not converged:
        ef.warn(f"The search for the best fit did not converge, so it may be wrong. {remedy}")
    elif not confirmed:
        ef.warn(f"Only one search reached the best fit, so a better one may exist. {remedy}")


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
        rows = ~np.isnan(one.seen)
        name = seen.columns[index]
        values = one.seen[rows]
        mean = means[index, rows]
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


def check_spacing(seen: Observations, incident: Sequence[bool]) -> None:
    """A row left out of a regular series makes the next count cover its time too."""
    steps = np.diff(seen.times).astype(float)
    if len(steps) < 3:
        return
    longer = steps > _SKIPPED * np.median(steps)
    if longer.mean() > 1 / 3:  # The series has no regular interval.
        return
    for column in np.flatnonzero(incident):
        if len(rows := np.flatnonzero(longer & ~np.isnan(seen.values[column, 1:]))):
            ef.warn(
                f"{seen.at(int(column), rows[0] + 1)}, which is taken as the count over "
                f"{steps[rows[0]] / np.median(steps):.3g} times the usual interval, since the row "
                "before. If rows are missing there, add them with empty cells."
            )

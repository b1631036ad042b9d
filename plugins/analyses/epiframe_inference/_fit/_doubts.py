"""What may be wrong with a fit: a flag for each unknown, and a warning for each doubt."""

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._likelihood import Likelihood, Point
from epiframe_inference._evidence._noise import SIGMA_FLOOR, Array
from epiframe_inference._evidence._search import Mask
from epiframe_inference._fit._estimate import Estimate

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
_FINER = 0.03  # times the tolerance, for the run that checks the solver's error
_FINEST_RTOL = 1e-14
_SOLVER_ERROR = 0.1  # in standard deviations of the data
_DIFFERENCE_STEP = 1e-4  # of the box: far above the solver's error, and within a model's bends
_MISSED_SHARE = 0.05
_GLOBAL_ERROR = 1e3  # times the tolerance of a step, at most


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


def noise_is_knowable(evidence: Evidence) -> bool:
    """Whether intervals mean anything: a column that the model can hit exactly shows no noise."""
    unknowns = len(evidence.unknowns.names)
    for one in evidence.compared.series:
        if one.estimates_spread and not one.noise.counts and len(one.seen) <= unknowns:
            ef.warn(
                f"The column {one.name!r} has too few values ({len(one.seen)}) to show its noise "
                f"beside {unknowns} estimates, so there are no intervals. Give it as `noise_sd`."
            )
            return False
    return True


def check_solver(evidence: Evidence, best: Point, means: Array) -> None:
    """Warn of a fit that a finer run of the solver would change."""
    rtol = max(_FINER * evidence.predict.rtol, _FINEST_RTOL)
    finer = evidence.predict(evidence.unknowns.box.values(best.place), rtol)[0]
    for one, spread in zip(evidence.compared.series, best.spreads, strict=True):
        mean = means.flat[one.cells]
        weight = one.noise.score(one.seen, mean, spread, one.spans).weight
        error = finer.flat[one.cells] - mean
        visible = np.abs(error).max() > 10 * SIGMA_FLOOR * np.abs(mean).max()
        if visible and weight @ error**2 > _SOLVER_ERROR**2:
            ef.warn(
                f"The solver's error shows in the fit to the column {one.name!r}. Lower `rtol`."
            )

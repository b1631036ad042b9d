"""R-hat and the effective sample size, on split and rank-normalised chains.

Vehtari, Gelman, Simpson, Carpenter and Bürkner, Bayesian Analysis 16 (2021).
"""

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._noise import Array
from epiframe_inference._posterior._nuts import MOST_DOUBLINGS, Draws

_HIGHEST_R_HAT = 1.01
_LEAST_SIZE = 400
_MOST_CUT_SHORT = 0.05
_NAMES_TOLD = 5


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normalised(draws: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


@np.errstate(all="ignore")
def r_hat(draws: Array) -> float:
    """Of an array of chain by draw: the worse of that of the bulk and that of the tails."""
    split = _split(draws)
    found = []
    for z in map(_normalised, (split, np.abs(split - np.median(split)))):
        between = z.mean(axis=1).var(ddof=1) / z.var(axis=1, ddof=1).mean()
        found.append(np.sqrt(1 - 1 / z.shape[1] + between))
    return float(np.max(found))


@np.errstate(all="ignore")
def effective_size(draws: Array) -> float:
    """That of the bulk, from Geyer's initial monotone sequence of the autocorrelations."""
    z = _normalised(_split(draws))
    count = z.shape[1]
    spectrum = np.abs(np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * count)) ** 2
    covariances = np.fft.irfft(spectrum)[:, :count].mean(axis=0) / count
    within = covariances[0] * count / (count - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + z.mean(axis=1).var(ddof=1))
    correlations[0] = 1
    pairs = correlations[: count - count % 2].reshape(-1, 2).sum(axis=1)
    end = int(np.append(pairs[:-1] > 0, False).argmin())
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0)
    return float(z.size / max(time, 1 / np.log10(z.size)))


def check(names: list[str], r_hats: Array, sizes: Array, draws: Draws, modes: int) -> None:
    """Warn of chains that may not stand for the posterior."""

    def told(doubted: np.ndarray) -> str:
        found = np.array(names)[doubted]
        return ", ".join(found[:_NAMES_TOLD]) + " and more" * (len(found) > _NAMES_TOLD)

    if diverged := int(draws.diverging.sum()):
        ef.warn(
            f"{diverged} of {draws.diverging.size} draws diverged, so the sampler may miss part of "
            "the posterior. Raise `target_acceptance`, as to 0.99, or narrow the priors."
        )
    if (high := r_hats > _HIGHEST_R_HAT).any():
        cause = "The posterior has several modes, and the chains do not weigh them. " * (modes > 1)
        ef.warn(
            f"The chains disagree on {told(high)}: R-hat is up to {np.nanmax(r_hats):.3f}, and "
            f"should be below {_HIGHEST_R_HAT}. {cause}Give more `draws`, or narrow the priors."
        )
    elif modes > len(draws.places):
        ef.warn(f"The posterior may have {modes} modes. Give at least as many `chains`.")
    if (few := sizes < _LEAST_SIZE).any():
        ef.warn(
            f"The effective sample size of {told(few)} is as low as {np.nanmin(sizes):.0f}, and "
            f"should be above {_LEAST_SIZE}. Give more `draws`."
        )
    if (few | high).any() and np.mean(draws.doublings >= MOST_DOUBLINGS) > _MOST_CUT_SHORT:
        ef.warn("Many trajectories were cut short: the data hardly tell some unknowns apart.")

"""The likelihoods of a series of observations, given the model's means for them.

A series' own noise parameter (a standard deviation, or a dispersion) is set to its best value
for each set of means. The search then runs over the model's parameters alone, and the slope of
the likelihood stays exact, since the part through the noise parameter is zero at its best value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Paths are good to six digits, so a misfit below that is the solver's and not the data's.
SIGMA_FLOOR = 1e-6
# A count where the model has none must cost much, but not infinitely much.
LEAST_MEAN = 1e-9
# From wild scatter to the point where any series is Poisson's, and log-gamma loses its digits.
DISPERSION_RANGE = (1e-3, 1e7)
_LOG_DISPERSION_TOLERANCE = 1e-7  # the cost errs by its square


class Score(NamedTuple):
    """Minus the log-likelihood of a series, and what a scoring step needs of it."""

    cost: float
    slope: Array
    """The derivative of the cost by each mean."""
    weight: Array
    """The Fisher information of each mean: one over the variance of its observation."""
    spread: float
    """The noise parameter, as given or at its best value."""


class Noise(NamedTuple):
    """A kind of noise. `spread` names its parameter, which is also the option that fixes it."""

    score: Callable[[Array, Array, float | None], Score]
    quantiles: Callable[[Array, Array, float], Array]
    counts: bool
    spread: str | None


def _normal(seen: Array, mean: Array, sigma: float | None) -> Score:
    misfit = mean - seen
    squares = float(misfit @ misfit)
    if sigma is None:
        floor = SIGMA_FLOOR * (float(np.abs(seen).max()) or 1.0)
        sigma = max((squares / len(seen)) ** 0.5, floor)
    variance = sigma**2
    cost = 0.5 * (squares / variance + len(seen) * np.log(2 * np.pi * variance))
    return Score(cost, misfit / variance, np.full(len(seen), 1 / variance), sigma)


def _poisson(seen: Array, mean: Array, _: float | None) -> Score:
    from scipy.special import gammaln

    non_negative = mean >= 0
    mean = np.maximum(mean, 0) + LEAST_MEAN
    cost = float((mean - seen * np.log(mean) + gammaln(seen + 1)).sum())
    return Score(cost, non_negative * (1 - seen / mean), non_negative / mean, np.nan)


def _negative_binomial(seen: Array, mean: Array, k: float | None) -> Score:
    """The variance is mean + mean**2 / k."""
    from scipy.special import betaln

    non_negative = mean >= 0
    mean = np.maximum(mean, 0) + LEAST_MEAN
    k = _best_dispersion(seen, mean) if k is None else k
    log_binomial = -betaln(seen + 1, k) - np.log(seen + k)
    cost = float((k * np.log1p(mean / k) + seen * np.log1p(k / mean) - log_binomial).sum())
    weight = non_negative / (mean + mean**2 / k)
    return Score(cost, (mean - seen) * weight, weight, k)


def _best_dispersion(seen: Array, mean: Array) -> float:
    from scipy.optimize import brentq
    from scipy.special import digamma

    def slope(log_k: float) -> float:
        k = np.exp(log_k)
        terms = digamma(seen + k) - digamma(k) - np.log1p(mean / k) + (mean - seen) / (mean + k)
        return float(k * terms.sum())

    low, high = np.log(DISPERSION_RANGE)
    if slope(high) >= 0:
        return DISPERSION_RANGE[1]
    if slope(low) <= 0:
        return DISPERSION_RANGE[0]
    return float(np.exp(brentq(slope, low, high, xtol=_LOG_DISPERSION_TOLERANCE)))


def _normal_quantiles(shares: Array, mean: Array, sigma: float) -> Array:
    from scipy.special import ndtri

    return mean + sigma * ndtri(shares)


def _poisson_quantiles(shares: Array, mean: Array, _: float) -> Array:
    from scipy.stats import poisson

    return poisson.ppf(shares, mean)


def _negative_binomial_quantiles(shares: Array, mean: Array, k: float) -> Array:
    from scipy.stats import nbinom

    return nbinom.ppf(shares, k, k / (k + mean))


NOISES = {
    "normal": Noise(_normal, _normal_quantiles, counts=False, spread="noise_sd"),
    "poisson": Noise(_poisson, _poisson_quantiles, counts=True, spread=None),
    "negative_binomial": Noise(
        _negative_binomial, _negative_binomial_quantiles, counts=True, spread="dispersion"
    ),
}

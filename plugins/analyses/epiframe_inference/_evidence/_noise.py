"""The likelihoods of a series of observations, given the model's means for them.

A series' own noise parameter (a standard deviation, or a dispersion) is set to its best value
for each set of means. The search then runs over the model's parameters alone, and the slope of
the likelihood stays exact, since the part through the noise parameter is zero at its best value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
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
    """A kind of noise. `spread` names its parameter, which is also the option that fixes it.

    In each function, `spans` says how many rows an observation covers: its noise is their sum's.
    """

    score: Callable[[Array, Array, float | None, Any], Score]
    """Of what was seen, the means, the spread and the spans."""
    log_density: Callable[[Any, Any, Any, Any], Any]
    """The same in JAX, for each observation, without the terms of the data alone."""
    scatter: Callable[[Array, Any, Any], Any]
    """SciPy's family and its arguments, from the means, the spread and the spans."""
    counts: bool
    spread: str | None


def sigma_floor(seen: Array) -> float:
    return SIGMA_FLOOR * (float(np.abs(seen).max()) or 1.0)


def _normal(seen: Array, mean: Array, sigma: float | None, spans: Array) -> Score:
    misfit = mean - seen
    squares = float(misfit @ (misfit / spans))
    if sigma is None:
        sigma = max((squares / len(seen)) ** 0.5, sigma_floor(seen))
    variance = sigma**2 * spans
    cost = 0.5 * (squares / sigma**2 + np.log(2 * np.pi * variance).sum())
    return Score(cost, misfit / variance, 1 / variance, sigma)


def _poisson(seen: Array, mean: Array, *_: Any) -> Score:
    from scipy.special import gammaln

    non_negative = mean >= 0
    mean = np.maximum(mean, 0) + LEAST_MEAN
    cost = float((mean - seen * np.log(mean) + gammaln(seen + 1)).sum())
    return Score(cost, non_negative * (1 - seen / mean), non_negative / mean, np.nan)


def _negative_binomial(seen: Array, mean: Array, dispersion: float | None, spans: Array) -> Score:
    """The variance is mean + mean**2 / k."""
    from scipy.special import betaln

    non_negative = mean >= 0
    mean = np.maximum(mean, 0) + LEAST_MEAN
    dispersion = _best_dispersion(seen, mean, spans) if dispersion is None else dispersion
    k = dispersion * spans
    log_binomial = -betaln(seen + 1, k) - np.log(seen + k)
    cost = float((k * np.log1p(mean / k) + seen * np.log1p(k / mean) - log_binomial).sum())
    weight = non_negative / (mean + mean**2 / k)
    return Score(cost, (mean - seen) * weight, weight, dispersion)


def _best_dispersion(seen: Array, mean: Array, spans: Array) -> float:
    from scipy.optimize import brentq
    from scipy.special import digamma

    def slope(log_k: float) -> float:
        k = np.exp(log_k) * spans
        terms = digamma(seen + k) - digamma(k) - np.log1p(mean / k) + (mean - seen) / (mean + k)
        return float(k @ terms)

    low, high = np.log(DISPERSION_RANGE)
    if slope(high) >= 0:
        return DISPERSION_RANGE[1]
    if slope(low) <= 0:
        return DISPERSION_RANGE[0]
    return float(np.exp(brentq(slope, low, high, xtol=_LOG_DISPERSION_TOLERANCE)))


def _log_normal(seen: Any, mean: Any, sigma: Any, spans: Any) -> Any:
    return -(((seen - mean) / sigma) ** 2) / (2 * spans) - jnp.log(sigma)


def _log_poisson(seen: Any, mean: Any, *_: Any) -> Any:
    mean = jnp.maximum(mean, 0) + LEAST_MEAN
    return seen * jnp.log(mean) - mean


def _log_negative_binomial(seen: Any, mean: Any, dispersion: Any, spans: Any) -> Any:
    mean = jnp.maximum(mean, 0) + LEAST_MEAN
    k = dispersion * spans
    ways = lax.lgamma(seen + k) - lax.lgamma(k)
    return ways - k * jnp.log1p(mean / k) - seen * jnp.log1p(k / mean)


def _normal_scatter(mean: Array, sigma: Any, spans: Any) -> Any:
    from scipy.stats import norm

    return norm, mean, sigma * np.sqrt(spans)


def _poisson_scatter(mean: Array, *_: Any) -> Any:
    from scipy.stats import poisson

    return poisson, np.maximum(mean, LEAST_MEAN)


def _negative_binomial_scatter(mean: Array, dispersion: Any, spans: Any) -> Any:
    from scipy.stats import nbinom

    k = dispersion * spans
    return nbinom, k, k / (k + np.maximum(mean, LEAST_MEAN))


NOISES = {
    "normal": Noise(_normal, _log_normal, _normal_scatter, False, "noise_sd"),
    "poisson": Noise(_poisson, _log_poisson, _poisson_scatter, True, None),
    "negative_binomial": Noise(
        _negative_binomial, _log_negative_binomial, _negative_binomial_scatter, True, "dispersion"
    ),
}
SPREADS = {
    "noise_sd": "standard deviation of the noise",
    "dispersion": "dispersion k of the negative binomial noise",
}

"""Bands round a fitted series: for the model's mean, and for a new observation.

The first is the delta method, with the Fisher information for the estimates' precision. The
second adds the noise to it, in quadrature on each side.

For the delta method, see Seber and Wild, Nonlinear Regression (Wiley, 1989).
"""

from typing import NamedTuple

import numpy as np

from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import LEAST_MEAN, Array
from epiframe_inference._fit._estimate import normal_quantile

_BOX_INFORMATION = 12.0  # of an even spread over the box: the bounds limit what the data do not


class Bands(NamedTuple):
    """Each is an array of series by row."""

    fitted: Array
    fitted_lower: Array
    fitted_upper: Array
    predicted_lower: Array
    predicted_upper: Array


def bands(evidence: Evidence, best: Point, level: float | None) -> Bands:
    """The fitted series and their bands, which are NaN without a `level`."""
    means, derivatives = evidence.likelihood.means(best.place)
    if level is None:
        return Bands(means, *np.full((4, *means.shape), np.nan))
    values, vectors = np.linalg.eigh(best.information)
    deviations = derivatives @ vectors / np.sqrt(np.abs(values) + _BOX_INFORMATION)
    reach = normal_quantile(level) * np.linalg.norm(deviations, axis=-1)
    positive = ~(means < -LEAST_MEAN).any(axis=1, keepdims=True)
    lower = np.where(positive, np.maximum(means - reach, np.minimum(means, 0)), means - reach)
    tails = np.reshape([1 - level, 1 + level], (2, 1, 1)) / 2
    predicted = np.empty((2, *means.shape))
    for series, spread in zip(evidence.compared.series, best.spreads, strict=True):
        own = series.own
        mean = np.maximum(means[own], LEAST_MEAN) if series.noise.counts else means[own]
        family, *arguments = series.noise.scatter(mean, spread, evidence.compared.spans[own])
        ends = mean + np.sign(tails - 0.5) * np.hypot(
            family.ppf(tails, *arguments) - mean, reach[own]
        )
        predicted[:, own] = np.maximum(ends, 0) if series.noise.counts else ends
    return Bands(means, lower, means + reach, *predicted)

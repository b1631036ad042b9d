"""Bands round a fitted series: for the model's mean, and for a new observation.

The first is the delta method, with the Fisher information for the estimates' precision. The
second adds the noise to it, in quadrature on each side.

For the delta method, see Seber and Wild, Nonlinear Regression (Wiley, 1989).
"""

from typing import NamedTuple

import numpy as np

from epiframe_inference._fit._estimate import normal_quantile
from epiframe_inference._fit._likelihood import Likelihood, Point
from epiframe_inference._fit._noise import LEAST_MEAN, Array

_BOX_INFORMATION = 12.0  # of an even spread over the box: the bounds limit what the data do not


class Bands(NamedTuple):
    """Each is an array of series by row."""

    fitted: Array
    fitted_lower: Array
    fitted_upper: Array
    predicted_lower: Array
    predicted_upper: Array


def bands(likelihood: Likelihood, best: Point, level: float | None) -> Bands:
    """The fitted series and their bands, which are NaN without a `level`."""
    means, derivatives = likelihood.means(best.place)
    if level is None:
        return Bands(means, *np.full((4, *means.shape), np.nan))
    values, vectors = np.linalg.eigh(best.information)
    deviations = derivatives @ vectors / np.sqrt(np.abs(values) + _BOX_INFORMATION)
    reach = normal_quantile(level) * np.linalg.norm(deviations, axis=-1)
    positive = ~(means < -LEAST_MEAN).any(axis=1, keepdims=True)
    lower = np.where(positive, np.maximum(means - reach, np.minimum(means, 0)), means - reach)
    tails = np.array([[1 - level], [1 + level]]) / 2
    predicted = np.empty((2, *means.shape))
    for index, (series, spread) in enumerate(zip(likelihood.series, best.spreads, strict=True)):
        mean = np.maximum(means[index], LEAST_MEAN) if series.noise.counts else means[index]
        scatter = series.noise.quantiles(tails, mean, spread) - mean
        ends = mean + [[-1], [1]] * np.hypot(scatter, reach[index])
        predicted[:, index] = np.maximum(ends, 0) if series.noise.counts else ends
    return Bands(means, lower, means + reach, *predicted)

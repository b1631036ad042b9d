"""Quantiles of new observations, which have the noise as well as the doubt about the means."""

import numpy as np

from epiframe_inference._evidence._noise import Array, Noise

_MOST_COUNT = 1e15  # NumPy draws no larger one, and its noise is nothing.


def observations(
    noise: Noise,
    means: Array,
    spreads: Array,
    spans: Array,
    generator: np.random.Generator,
    fewest: int,
) -> Array:
    """Many samples of a series, from its means (draw by row) and each draw's noise parameter."""
    copies = -(-fewest // len(means))
    means = means.repeat(copies, axis=0)
    usable = np.isfinite(means) & ((means < _MOST_COUNT) | (not noise.counts))
    family, *arguments = noise.scatter(
        np.where(usable, means, 1), spreads.repeat(copies)[:, None], spans
    )
    drawn = family.rvs(*arguments, size=means.shape, random_state=generator)
    return np.where(usable, drawn, means)


def quantiles(samples: Array, levels: Array, whole: bool = False) -> Array:
    """Along the first axis. If `whole`, each is one of the samples, as a count must be."""
    if whole:
        return np.quantile(samples, levels, axis=0, method="inverted_cdf")
    return np.quantile(samples, levels, axis=0)

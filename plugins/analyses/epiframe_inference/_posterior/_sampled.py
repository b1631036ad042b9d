"""Draws from a posterior, checked against a finer run of the solver."""

from typing import NamedTuple

import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs, require_memory
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._prior import Prior
from epiframe_inference._posterior._density import given_means
from epiframe_inference._posterior._modes import Landscape
from epiframe_inference._posterior._nuts import Draws, Settings, sample

_CHECKED = 1000  # draws
_FINER = 0.1
_FINEST_RTOL = 1e-14
# The solver's error reweighs the draws. This deviation of its logarithm moves a mean by no more
# than as many standard deviations.
_SOLVER_ERROR = 0.05


class Sampled(NamedTuple):
    values: Array
    """Chain by draw by unknown. Those of the noise come last."""
    draws: Draws
    priors: list[Prior]
    modes: int
    reverse: bool
    some: Array
    """Rows of the values, from all along the chains."""
    means: Array
    """Of the observed columns, for each of those."""


def sampled(
    evidence: Evidence, optima: list[Point], settings: Settings, quick: bool = True
) -> Sampled:
    size = len(evidence.unknowns.names) + len(evidence.compared.series)
    total = settings.chains * (settings.draws + settings.warmup)
    require_memory(64.0 * size * total, f"{total:,} draws", "Ask for fewer.")
    landscape = Landscape(evidence, optima, quick)
    form, numbers = landscape.density
    draws = sample(landscape, settings)
    values = landscape.coordinates.values(draws.places)[0]
    rows = thinned(draws.heights.size, _CHECKED)
    some, places = (x.reshape(-1, x.shape[-1])[rows] for x in (values, draws.places))
    rtol = max(_FINER * evidence.predict.rtol, _FINEST_RTOL)
    observed = form.structure.observed, evidence.compared.since
    means = evidence.paths(some[:, : form.unknowns], evidence.seen.clock, *observed, rtol)
    heights = map_runs(given_means, [form.noises], [numbers], [places, means])
    with np.errstate(invalid="ignore"):
        exact = np.std(heights - draws.heights.flat[rows]) < _SOLVER_ERROR
    if not exact and landscape.quick:
        return sampled(evidence, optima, settings, quick=False)
    if not exact:
        ef.warn("The solver's error shows in the posterior. Lower `rtol`.")
    modes = len(landscape.modes)
    return Sampled(values, draws, landscape.priors, modes, bool(form.steps), some, means)


def thinned(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def spreads_of(evidence: Evidence, values: Array) -> list[Array]:
    """For each series, its noise's parameter in each row of the values of all unknowns."""
    free = iter(np.moveaxis(values[..., len(evidence.unknowns.names) :], -1, 0))
    return [
        next(free) if one.estimates_spread else np.full(values.shape[:-1], one.spread or np.nan)
        for one in evidence.compared.series
    ]

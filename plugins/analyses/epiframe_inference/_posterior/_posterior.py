"""The analysis `posterior`."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import numerics
from epiframe.numerics import whole_number
from epiframe_inference._evidence._data import read_observations
from epiframe_inference._evidence._evidence import (
    FEATURES,
    Evidence,
    Solving,
    check_level,
    read_search,
)
from epiframe_inference._evidence._residuals import check_residuals
from epiframe_inference._evidence._series import Noises
from epiframe_inference._posterior._nuts import Settings
from epiframe_inference._posterior._plots import plot_posterior
from epiframe_inference._posterior._report import report
from epiframe_inference._posterior._sampled import sampled, spreads_of

_MOST_DRAWS = 10_000_000
_MOST_CHAINS = 1000


@ef.Analysis(plot=plot_posterior, features=FEATURES)
def posterior(
    model: ef.Model,
    data: str | os.PathLike[str] | xr.Dataset,
    observe: Mapping[str, str],
    estimate: Mapping[str, Any],
    noise: str | Mapping[str, str] = "normal",
    start: Any = None,
    initial: Mapping[str, Any] | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    warmup: int = 500,
    target_acceptance: float = 0.9,
    history: Any = None,
    noise_sd: Any = None,
    dispersion: Any = None,
    level: float | None = 0.95,
    starts: int | Mapping[str, Any] = 8,
    table: Mapping[str, Any] | None = None,
    solver: str | ef.Solver | None = None,
    rtol: float | None = None,
    cumulative: str | Sequence[str] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Draw parameters and starting values from their posterior, by the No-U-Turn sampler.

    The likelihood and the other arguments are those of `fit`.

    Args:
        estimate: For each parameter, or `initial_<state>`, its prior: a SciPy distribution, or
            text such as "lognorm(0.5, scale=1.5)", which is cut to the model's bounds; or a pair
            of bounds, for a uniform one.
        draws: How many to keep of each chain.
        chains: How many to run.
        seed: The same seed gives the same draws.
        warmup: How many draws of each chain tune the sampler, and are dropped.
        target_acceptance: Nearer to 1, steps are shorter and diverge less often.
        noise_sd: A number, or a prior; for all columns or by column. By default log-uniform.
        dispersion: The same for the k of negative binomial noise. By default 1/√k is half-normal.
        level: The probability of the intervals and bands.
        progress: Whether to report it; by default, on a terminal.

    Returns:
        Along `chain` and `draw`: each estimate, those of the noise, and `reproduction_number` if
        the model has one. All else is a coordinate, so that ArviZ takes the Dataset as it is:
        `r_hat`, `ess`, and the median `estimate` from `lower` to `upper`, along `parameter`; and
        `observed`, `fitted` and its bands, as in `fit`.
    """
    check_level(level := 0.95 if level is None else level)
    if not (isinstance(target_acceptance, numbers.Real) and 0 < target_acceptance < 1):
        raise ef.InputError(f"`target_acceptance` must lie between 0 and 1: {target_acceptance!r}.")
    settings = Settings(
        whole_number("`chains`", chains, 1, _MOST_CHAINS),
        whole_number("`draws`", draws, 4, _MOST_DRAWS),
        whole_number("`warmup`", warmup, 1, _MOST_DRAWS),
        whole_number("`seed`", seed, 0),
        float(target_acceptance),
    )
    starts = read_search(starts)
    seen = read_observations(model, data, observe, start, table)
    noises = Noises(noise, cumulative, {"noise_sd": noise_sd, "dispersion": dispersion}, True)
    evidence = Evidence(model, seen, estimate, noises, Solving(initial, history, solver, rtol))
    with numerics.progress("posterior", progress):
        numerics.tell("searching for the best fit")
        optima = [end.point for end in evidence.search(starts, settings.seed).ends]
        found = sampled(evidence, optima, settings)
        spreads = [float(np.median(x)) for x in spreads_of(evidence, found.some)]
        check_residuals(evidence, np.nanmedian(found.means, axis=0), spreads)
        return report(evidence, found, level, settings.seed)

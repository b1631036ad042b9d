"""The Dataset of a posterior."""

import json
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe_inference._evidence._apply import INITIAL
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._noise import SPREADS, Array
from epiframe_inference._evidence._r0 import reproduction_numbers
from epiframe_inference._evidence._record import add_data, by_column, finish
from epiframe_inference._posterior import _diagnostics
from epiframe_inference._posterior._predictive import observations, quantiles
from epiframe_inference._posterior._sampled import Sampled, spreads_of

_PRIOR_POINTS = 80
_PRIOR_SHOWN = (0.002, 0.998)
_BAND_SAMPLES = 4000
_ROUND_OFF = 1e-12  # A number that varies less is the same in every draw.


def report(evidence: Evidence, found: Sampled, level: float, seed: int) -> xr.Dataset:
    result = ef.Result(evidence.model)
    beside: list[str] = []

    def add(*arguments: Any) -> None:
        beside.append(result.add(*arguments))

    dims = [
        result.axis(name, np.arange(size), name)
        for name, size in zip(("chain", "draw"), found.values.shape, strict=False)
    ]
    tails = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    column = add_data(result, evidence, _curves(evidence, found, tails, seed), add)
    named = _add_draws(result, evidence, found.values, dims, column)
    r_hats, sizes = (
        np.array(
            [
                function(x) if np.ptp(x) > _ROUND_OFF * np.abs(x).max() else np.nan
                for x in named.values()
            ]
        )
        for function in (_diagnostics.r_hat, _diagnostics.effective_size)
    )
    _diagnostics.check(list(named), r_hats, sizes, found.draws, found.modes)
    parameter = [result.axis("parameter", list(named), "parameter")]
    median, lower, upper = np.transpose([np.nanquantile(x, tails) for x in named.values()])
    add("estimate", parameter, median, "posterior median")
    add("lower", parameter, lower, "lower credible limit")
    add("upper", parameter, upper, "upper credible limit")
    add("r_hat", parameter, r_hats, "R-hat")
    add("ess", parameter, sizes, "effective sample size")
    texts = [prior.text for prior in found.priors] + [""] * (len(named) - len(found.priors))
    add("prior", parameter, texts, "prior")
    point = result.axis("prior_point", np.arange(2 * _PRIOR_POINTS), "point of a prior")
    values, densities = _priors(found, list(named.values()))
    add("prior_value", [*parameter, point], values, "value")
    add("prior_density", [*parameter, point], densities, "prior density")
    means = evidence.predict(median[: len(evidence.unknowns.names)])[0]
    add("fitted_at_estimate", [column, result.name("time")], means, "fitted value at the medians")
    add("level", [], float(level), "probability of the intervals")
    add("diverging", dims, found.draws.diverging, "the trajectory diverged")
    start = evidence.model.system.states.unpack(
        evidence.start(median[: len(evidence.unknowns.names)])
    )
    attrs = {
        "median_initial": json.dumps({name: x.tolist() for name, x in start.items()}),
        "gradient": "reverse" if found.reverse else "forward",
    }
    return finish(result, evidence).set_coords(beside).assign_attrs(attrs)


def _add_draws(
    result: ef.Result, evidence: Evidence, values: Array, dims: list[str], column: str
) -> dict[str, Array]:
    """Add the variables along chain and draw. Gives the draws of each single number."""
    system = evidence.model.system
    unknowns = evidence.unknowns
    for key, own in unknowns.keys.items():
        layout, name = system.locate(key, "estimate")
        field = layout[name]
        draws = values[..., own].reshape(*values.shape[:2], *field.shape)
        if layout is system.params:
            result.add_parameter(name, dims, draws)
        else:
            long_name = f"{field.long_name} at the start"
            result.add(INITIAL + name, [*dims, *field.dims], draws, long_name, field.units)
    named = dict(zip(unknowns.names, np.moveaxis(values, -1, 0), strict=False))
    spreads = spreads_of(evidence, values)
    pairs = [
        pair
        for pair in zip(evidence.compared.series, spreads, strict=True)
        if pair[0].estimates_spread
    ]
    stored = {}
    for option, long_name in SPREADS.items():
        if len(found := [x for one, x in pairs if one.noise.spread == option]) == 1:
            result.add(option, dims, found[0], long_name)
        elif found:
            each = np.moveaxis(by_column(evidence, option, spreads), 0, -1)
            result.add(option, [*dims, column], each, long_name)
        stored[option] = result.name(option), len(found) > 1
    for one, x in pairs:
        name, several = stored[one.noise.spread or ""]
        named[f"{name}_{one.name}" if several else name] = x
    count = len(unknowns.names)
    numbers = reproduction_numbers(evidence, values[..., :count].reshape(-1, count))
    if numbers is not None:
        numbers = numbers.reshape(values.shape[:2])
        named[result.add("reproduction_number", dims, numbers, "basic reproduction number")] = (
            numbers
        )
    return named


def _curves(evidence: Evidence, found: Sampled, tails: Array, seed: int) -> list[Array]:
    """The median and the limits of the means, and then the limits of new observations."""
    generator = np.random.default_rng(seed)
    solved = np.isfinite(found.means).any(axis=(1, 2))
    means = found.means[solved]
    predicted = np.empty((2, *means.shape[1:]))
    for one, spreads in zip(
        evidence.compared.series, spreads_of(evidence, found.some[solved]), strict=True
    ):
        for k in range(one.own.start, one.own.stop):
            spans = evidence.compared.spans[k]
            samples = observations(one.noise, means[:, k], spreads, spans, generator, _BAND_SAMPLES)
            predicted[:, k] = quantiles(samples, tails[1:], one.noise.counts)
    return [*quantiles(means, tails), *predicted]


def _priors(found: Sampled, draws: list[Array]) -> tuple[Array, Array]:
    """Each prior's density, over its own range and over that of the draws."""
    values, densities = np.full((2, len(draws), 2 * _PRIOR_POINTS), np.nan)
    for k, prior in enumerate(found.priors):
        own = prior.quantile(np.linspace(*_PRIOR_SHOWN, _PRIOR_POINTS))
        values[k] = np.sort([own, np.linspace(draws[k].min(), draws[k].max(), len(own))], axis=None)
        densities[k] = np.exp(prior.log_density(values[k]))
    return values, densities

"""The variables of a fit's Dataset."""

from collections.abc import Sequence

import numpy as np

import epiframe as ef
from epiframe_inference._fit._band import Bands
from epiframe_inference._fit._data import Observations
from epiframe_inference._fit._estimate import Estimate
from epiframe_inference._fit._likelihood import Series
from epiframe_inference._fit._names import Quantity, Unknowns
from epiframe_inference._fit._starts import Searches

_CURVES = {
    "fitted": "fitted value",
    "fitted_lower": "lower confidence limit of the fitted value",
    "fitted_upper": "upper confidence limit of the fitted value",
    "predicted_lower": "lower prediction limit for an observation",
    "predicted_upper": "upper prediction limit for an observation",
}
_SPREADS = {
    "noise_sd": "standard deviation of the noise",
    "dispersion": "dispersion k of the negative binomial noise",
}


def add_estimates(
    result: ef.Result,
    unknowns: Unknowns,
    series: Sequence[Series],
    found: Estimate,
    flags: np.ndarray,
    level: float | None,
) -> str:
    """Add the estimates and the verdict on the whole fit, and return the dim of the unknowns."""
    box = unknowns.box
    dims = [result.axis("parameter", unknowns.names, "parameter")]
    known = ~(found.confounded | found.open | found.rivalled)
    result.add("estimate", dims, box.values(found.best.place), "maximum-likelihood estimate")
    result.add("lower", dims, box.values(found.lower), "lower profile-likelihood limit")
    result.add("upper", dims, box.values(found.upper), "upper profile-likelihood limit")
    result.add("identifiable", dims, known, "identified by the data")
    result.add("at_bound", dims, found.at_bound, "estimate on a bound")
    result.add("flag", dims, flags, "reason for doubt")
    count = len(unknowns.names) + sum(one.estimates_spread for one in series)
    result.add("level", [], np.nan if level is None else float(level), "confidence level")
    result.add("log_likelihood", [], -found.best.cost, "log-likelihood")
    result.add("aic", [], 2 * (count + found.best.cost), "Akaike information criterion")
    result.add("converged", [], found.converged, "the search converged")
    return dims[0]


def add_series(
    result: ef.Result,
    seen: Observations,
    series: Sequence[Series],
    quantities: Sequence[Quantity],
    names: list[str],
    found: Estimate,
    curves: Bands,
) -> None:
    """Add the observed and fitted series, and what is known of each column's noise."""
    units = "" if seen.times.dtype.kind == "M" else "{time}"
    column = [result.axis("column", list(map(str, seen.columns)), "column of the data")]
    dims = [*column, result.axis("time", seen.times, "time", units)]
    # A flow has no count in a row at the start.
    void = np.outer([quantity.incident for quantity in quantities], seen.times == seen.start)
    result.add("observed", dims, seen.values, "observed value")
    for name, values in curves._asdict().items():
        result.add(name, dims, np.where(void, np.nan, values), _CURVES[name])
    result.add("start", [], seen.start, "time of the initial state", units)
    result.add("quantity", column, names, "what the column observes")
    result.add("label", column, seen.labels, "title of the column")

    misfits = np.array([one.seen for one in series]) - curves.fitted
    result.add("sum_of_squares", [], np.nansum(misfits**2), "sum of squared residuals")
    pearson = []
    for one, mean, spread in zip(series, curves.fitted, found.best.spreads, strict=True):
        rows = ~np.isnan(one.seen)
        weight = one.noise.score(one.seen[rows], mean[rows], spread).weight
        pearson.append(np.mean(weight * (one.seen - mean)[rows] ** 2))
    result.add("overdispersion", column, pearson, "mean squared Pearson residual")
    for name, long_name in _SPREADS.items():
        if any(has := [one.noise.spread == name for one in series]):
            result.add(name, column, np.where(has, found.best.spreads, np.nan), long_name)


def add_searches(result: ef.Result, parameter: str, unknowns: Unknowns, searches: Searches) -> None:
    """Add where each search began and ended, which shows whether the best fit has rivals."""
    ends = [search.point for search in searches.ends]
    dims = [result.axis("search", np.arange(len(ends)), "search"), parameter]
    places = {"start": searches.starts, "estimate": np.array([point.place for point in ends])}
    for name, place in places.items():
        result.add(f"search_{name}", dims, unknowns.box.values(place), f"{name} of each search")
    heights = [-point.cost if np.isfinite(point.cost) else np.nan for point in ends]
    result.add("search_log_likelihood", dims[:1], heights, "log-likelihood of each search")

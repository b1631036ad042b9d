"""The variables of a fit's Dataset."""

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._names import Unknowns
from epiframe_inference._evidence._noise import SPREADS
from epiframe_inference._evidence._record import add_data, by_column
from epiframe_inference._evidence._starts import Searches
from epiframe_inference._fit._band import Bands
from epiframe_inference._fit._estimate import Estimate


def add_estimates(
    result: ef.Result, evidence: Evidence, found: Estimate, flags: np.ndarray, level: float | None
) -> str:
    """Add the estimates and the verdict on the whole fit, and return the dim of the unknowns."""
    unknowns = evidence.unknowns
    box = unknowns.box
    dims = [result.axis("parameter", unknowns.names, "parameter")]
    known = ~(found.confounded | found.open | found.rivalled)
    result.add("estimate", dims, box.values(found.best.place), "maximum-likelihood estimate")
    result.add("lower", dims, box.values(found.lower), "lower profile-likelihood limit")
    result.add("upper", dims, box.values(found.upper), "upper profile-likelihood limit")
    result.add("identifiable", dims, known, "identified by the data")
    result.add("at_bound", dims, found.at_bound, "estimate on a bound")
    result.add("flag", dims, flags, "reason for doubt")
    count = len(unknowns.names) + sum(one.estimates_spread for one in evidence.compared.series)
    result.add("level", [], np.nan if level is None else float(level), "confidence level")
    result.add("log_likelihood", [], -found.best.cost, "log-likelihood")
    result.add("aic", [], 2 * (count + found.best.cost), "Akaike information criterion")
    result.add("converged", [], found.converged, "the search converged")
    return dims[0]


def add_series(result: ef.Result, evidence: Evidence, found: Estimate, curves: Bands) -> None:
    """Add the observed and fitted series, and what is known of each column's noise."""
    column = [add_data(result, evidence, curves, result.add)]
    compared = evidence.compared
    squares = (compared.values - curves.fitted) ** 2
    result.add("sum_of_squares", [], np.nansum(squares), "sum of squared residuals")
    for one, spread in zip(compared.series, found.best.spreads, strict=True):
        mean = curves.fitted.flat[one.cells]
        squares.flat[one.cells] *= one.noise.score(one.seen, mean, spread, one.spans).weight
    pearson = np.nansum(squares, axis=1) / np.isfinite(squares).sum(axis=1).clip(1)
    result.add("overdispersion", column, pearson, "mean squared Pearson residual")
    for name, long_name in SPREADS.items():
        if any(one.noise.spread == name for one in compared.series):
            result.add(name, column, by_column(evidence, name, found.best.spreads), long_name)


def add_searches(result: ef.Result, parameter: str, unknowns: Unknowns, searches: Searches) -> None:
    """Add where each search began and ended, which shows whether the best fit has rivals."""
    ends = [search.point for search in searches.ends]
    dims = [result.axis("search", np.arange(len(ends)), "search"), parameter]
    places = {"start": searches.starts, "estimate": np.array([point.place for point in ends])}
    for name, place in places.items():
        result.add(f"search_{name}", dims, unknowns.box.values(place), f"{name} of each search")
    heights = [-point.cost if np.isfinite(point.cost) else np.nan for point in ends]
    result.add("search_log_likelihood", dims[:1], heights, "log-likelihood of each search")

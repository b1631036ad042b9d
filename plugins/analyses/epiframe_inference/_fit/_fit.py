"""The `fit` analysis: from the user's names and table to the search, and back to a Dataset."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

import epiframe as ef
from epiframe.numerics import whole_number
from epiframe_inference._evidence._data import read_observations
from epiframe_inference._evidence._evidence import (
    FEATURES,
    Evidence,
    Solving,
    check_level,
    read_search,
)
from epiframe_inference._evidence._record import finish
from epiframe_inference._evidence._residuals import check_residuals
from epiframe_inference._evidence._series import Noises
from epiframe_inference._fit import _doubts
from epiframe_inference._fit._band import bands
from epiframe_inference._fit._estimate import estimate_from
from epiframe_inference._fit._plot import plot_fit
from epiframe_inference._fit._report import add_estimates, add_searches, add_series
from epiframe_inference._fit._reproduction import add_reproduction_number


@ef.Analysis(plot=plot_fit, features=FEATURES)
def fit(
    model: ef.Model,
    data: str | os.PathLike[str] | xr.Dataset,
    observe: Mapping[str, str],
    estimate: Mapping[str, tuple[float | None, float | None] | None],
    noise: str | Mapping[str, str] = "normal",
    start: Any = None,
    initial: Mapping[str, Any] | None = None,
    *,
    history: Any = None,
    noise_sd: float | Mapping[str, float] | None = None,
    dispersion: float | Mapping[str, float] | None = None,
    level: float | None = 0.95,
    starts: int | Mapping[str, Any] = 8,
    seed: int = 0,
    table: Mapping[str, Any] | None = None,
    solver: str | ef.Solver | None = None,
    rtol: float | None = None,
    cumulative: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Estimate parameters and starting values from data, by maximum likelihood.

    Args:
        model: The model. What is not estimated keeps its value.
        data: The path of a table, or a Dataset or DataFrame along `time`. Gaps are skipped.
        observe: For each column, a state or output (its value at the row's time) or a named flow
            (its count since the row before). A column with dims observes an array with those.
        estimate: The bounds of each parameter, or `initial_<state>`, to estimate.
        noise: "normal", "poisson" or "negative_binomial"; or one of these for each column.
        start: The time of the initial state, as a number or a date. By default, the first row's.
        initial: The whole start, in place of the model's. States left out are 0.
        history: The past of a delay model, as in `simulate`; `{"I": 0}` for an outbreak that begins
            at the start, which stays as it is. `{}` holds the start constant.
        noise_sd: The standard deviation of normal noise, if it is known.
        dispersion: The k of negative binomial noise, of variance mean + mean²/k, if it is known.
        level: The confidence of the intervals and bands. None leaves them out.
        starts: How many searches to run in a round; further rounds follow if they end in
            different optima. Or, by name, the values to begin each search from.
        seed: Picks the places that searches begin from.
        table: Options of `read_table`, when `data` is a path.
        solver: The name of a solver that JAX can differentiate. By default one is chosen.
        rtol: The solver's relative tolerance.
        cumulative: The columns that are running totals. They are fitted by their increments.

    Returns:
        Along `parameter`: `estimate`, the profile-likelihood interval `lower` to `upper`,
        `identifiable`, `at_bound` and `flag`. Along `column` and `time`: `observed`, `fitted` and
        its bands. Also `aic`, `log_likelihood` and `converged`; and, if the model has one,
        `reproduction_number` with its `_lower` and `_upper` limits.
    """
    if level is not None:
        check_level(level)
    seed = whole_number("`seed`", seed, 0)
    starts = read_search(starts)
    seen = read_observations(model, data, observe, start, table)
    noises = Noises(noise, cumulative, {"noise_sd": noise_sd, "dispersion": dispersion}, False)
    evidence = Evidence(model, seen, estimate, noises, Solving(initial, history, solver, rtol))
    unknowns = evidence.unknowns
    if level is not None and not _doubts.noise_is_knowable(evidence):
        level = None

    searches = evidence.search(starts, seed)
    found = estimate_from(evidence.likelihood, searches.ends, level)

    curves = bands(evidence, found.best, level)
    rough = _doubts.rough(evidence.likelihood, found.best.place, evidence.predict.rtol)
    flags = _doubts.flags(found, rough, unknowns.names)
    check_residuals(evidence, curves.fitted, found.best.spreads)
    _doubts.check_solver(evidence, found.best, curves.fitted)
    _doubts.check_search(found.converged, searches.confirmed or isinstance(starts, Mapping))

    result = ef.Result(evidence.model)
    parameter = add_estimates(result, evidence, found, flags, level)
    if level is not None:
        add_reproduction_number(result, evidence, found, searches.ends, level)
    add_series(result, evidence, found, curves)
    add_searches(result, parameter, unknowns, searches)
    start = evidence.start(unknowns.box.values(found.best.place))
    result.add_states([], start, "initial_{}", "{} at the start")
    return finish(result, evidence)

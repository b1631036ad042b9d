"""The `fit` analysis: from the user's names and table to the search, and back to a Dataset."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import epiframe as ef
from epiframe.numerics import whole_number
from epiframe_inference._fit import _doubts
from epiframe_inference._fit._band import bands
from epiframe_inference._fit._data import read_observations
from epiframe_inference._fit._estimate import estimate_from
from epiframe_inference._fit._likelihood import Likelihood
from epiframe_inference._fit._names import read_quantities, read_starts, read_unknowns
from epiframe_inference._fit._past import check_constant_past, with_longest_lags
from epiframe_inference._fit._plot import plot_fit
from epiframe_inference._fit._predict import Predictor
from epiframe_inference._fit._report import add_estimates, add_searches, add_series
from epiframe_inference._fit._series import as_series
from epiframe_inference._fit._starts import search_box, search_from

_MAX_STEPS = 200_000  # a search meets hopeless corners of the box, and must not linger there
_FINER, _FINEST_RTOL = 0.03, 1e-14  # the tolerance of the run that checks the solver's error
_MOST_STARTS = 10_000


@ef.Analysis(plot=plot_fit, features=("lags", "chains", "varying", "events"))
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
) -> xr.Dataset:
    """Estimate parameters and starting values from data, by maximum likelihood.

    Args:
        model: The model. What is not estimated keeps its value.
        data: The path of a table, or a Dataset or DataFrame along `time`. Gaps are skipped.
        observe: For each column, a state or output (its value at the row's time) or a named flow
            (its count since the row before).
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

    Returns:
        Along `parameter`: `estimate`, the profile-likelihood interval `lower` to `upper`,
        `identifiable`, `at_bound` and `flag`. Along `column` and `time`: `observed`, `fitted` and
        its bands. Also `aic`, `log_likelihood` and `converged`.
    """
    _check_level(level)
    seed = whole_number("`seed`", seed, 0)
    if not isinstance(starts, Mapping):
        remedy = "Or give a mapping from name to values."
        starts = whole_number("`starts`", starts, 1, _MOST_STARTS, remedy)
    quantities = read_quantities(model.system, observe)
    seen = read_observations(data, list(observe), start, table, model.time_unit)
    past = None if history is None else ef.History.before(model, history, initial, seen.start)
    batch = ef.Batch(past.model) if past else ef.Batch(model, initial=initial)
    model = batch.model
    unknowns = read_unknowns(model, estimate)
    spreads = {"noise_sd": noise_sd, "dispersion": dispersion}
    incident = [quantity.incident for quantity in quantities]
    series = as_series(seen, incident, noise, spreads)
    _doubts.check_spacing(seen, incident)
    if level is not None and not _doubts.noise_is_knowable(seen, series, len(unknowns.names)):
        level = None

    problem = batch.problem(
        seen.clock, totals="flows", rtol=rtol, max_steps=_MAX_STEPS, history=past
    )
    if past:
        past.model = with_longest_lags(model, unknowns)
    else:
        check_constant_past(model, problem, unknowns)
    predict = Predictor(model, problem, solver, unknowns.places, quantities, len(seen.times))
    likelihood = Likelihood(predict, series, unknowns.box)
    if isinstance(starts, Mapping):
        searches = search_from(likelihood, list(map(likelihood, read_starts(unknowns, starts))))
    else:
        searches = search_box(likelihood, unknowns.box.place(unknowns.own), starts, seed)
    if not len(searches.costs):
        raise _unsolvable(batch, problem, solver)
    found = estimate_from(likelihood, searches.ends, level)

    values = unknowns.box.values(found.best.place)
    curves = bands(likelihood, found.best, level)
    rough = _doubts.rough(likelihood, found.best.place, predict.rtol)
    flags = _doubts.flags(found, rough, unknowns.names)
    finer = predict(values, max(_FINER * predict.rtol, _FINEST_RTOL))[0]
    _doubts.check_series(seen, series, found.best.spreads, curves.fitted, finer)
    _doubts.check_search(found.converged, searches.confirmed or isinstance(starts, Mapping))

    result = ef.Result(model)
    parameter = add_estimates(result, unknowns, series, found, flags, level)
    add_series(result, seen, series, quantities, list(observe.values()), found, curves)
    add_searches(result, parameter, unknowns, searches)
    result.add_states([], predict.start(values), "initial_{}", "{} at the start")
    return result.finish()


def _check_level(level: object) -> None:
    if level is not None and not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ef.InputError(f"`level` must lie between 0 and 1, as 0.95 does, but is {level!r}.")


def _unsolvable(batch: ef.Batch, problem: ef.Problem, solver: Any) -> ef.ComputeError:
    reason = batch.solve(problem, solver).reason
    cause = (
        f"With the model's own values: {reason}"
        if reason
        else "Narrow the bounds, and look for a root, power or quotient that has no derivative "
        "where a state is 0."
    )
    return ef.ComputeError(
        f"The model and its derivatives could not be solved from any start of the search. {cause}"
    )

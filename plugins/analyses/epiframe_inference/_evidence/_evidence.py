"""A model, its unknowns and its data, put together once for `fit`, `posterior` and `forecast`."""

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import counted, map_runs, require_memory, whole_number
from epiframe_inference._evidence._data import Observations
from epiframe_inference._evidence._likelihood import Likelihood
from epiframe_inference._evidence._names import Observable, read_starts, read_unknowns
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._past import check_constant_past, with_longest_lags
from epiframe_inference._evidence._predict import Predictor, means_of
from epiframe_inference._evidence._series import Noises, compare
from epiframe_inference._evidence._starts import Searches, search_box, search_from

FEATURES = ("lags", "chains", "varying", "events")
_MAX_STEPS = 200_000  # a search meets hopeless corners of the box, and must not linger there
_MOST_STARTS = 10_000
_NUMBERS_AT_ONCE = 20_000_000


class Solving(NamedTuple):
    """The user's options."""

    initial: Any
    history: Any
    solver: Any
    rtol: float | None


def check_level(level: object) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ef.InputError(f"`level` must lie between 0 and 1, as 0.95 does, but is {level!r}.")


def read_search(starts: Any) -> Any:
    if isinstance(starts, Mapping):
        return starts
    remedy = "Or give a mapping from name to values."
    return whole_number("`starts`", starts, 1, _MOST_STARTS, remedy)


class Evidence:
    """`model` has the start that is used, and `compared` what is fitted of the data `seen`."""

    def __init__(
        self, model: ef.Model, seen: Observations, estimate: Any, noises: Noises, solving: Solving
    ) -> None:
        self.seen = seen
        self.solving = solving
        initial, history = solving.initial, solving.history
        past = None if history is None else ef.History.before(model, history, initial, seen.start)
        self._past = past
        self.model = model = past.model if past else ef.Batch(model, initial=initial).model
        self.quantities = [Observable.named(model.system, x).quantity for x in seen.quantities]
        self.unknowns = read_unknowns(model, estimate, noises.priors)
        self.compared = compare(seen, [one.incident for one in self.quantities], noises)
        self.problem = self._problem(ef.Batch(model), seen.clock, solving.rtol, _MAX_STEPS)
        if past:
            past.model = with_longest_lags(model, self.unknowns)
        else:
            check_constant_past(model, self.problem, self.unknowns)

    def _problem(self, batch: ef.Batch, times: Any, rtol: Any, steps: int | None) -> ef.Problem:
        return batch.problem(times, totals="flows", rtol=rtol, max_steps=steps, history=self._past)

    @cached_property
    def predict(self) -> Predictor:
        observed = tuple(quantity.place for quantity in self.quantities)
        rest = self.unknowns.places, observed, self.compared.since
        return Predictor(self.model, self.problem, self.solving.solver, *rest)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.predict, self.compared.series, self.unknowns.box)

    def search(self, starts: Any, seed: int) -> Searches:
        """For the greatest likelihood. Raises if the model cannot be solved anywhere."""
        unknowns, likelihood = self.unknowns, self.likelihood
        if isinstance(starts, Mapping):
            found = search_from(likelihood, list(map(likelihood, read_starts(unknowns, starts))))
        else:
            found = search_box(likelihood, unknowns.box.place(unknowns.own), starts, seed)
        if len(found.costs):
            return found
        reason = ef.Batch.solve(self.problem, self.solving.solver).reason
        cause = (
            f"With the model's own values: {reason}"
            if reason
            else "Narrow the bounds, and look for a root, power or quotient that has no derivative "
            "where a state is 0."
        )
        raise ef.ComputeError(
            "The model and its derivatives could not be solved from any start of the search. "
            + cause
        )

    def start(self, values: Array) -> Array:
        """The whole initial state that goes with values of the unknowns."""
        count = self.model.theta.size
        places = np.array(self.unknowns.places)
        theta = np.array(self.model.theta)
        theta[places[places < count]] = values[places < count]
        start = np.array(self.model.start(theta[None])[0])
        start[places[places >= count] - count] = values[places >= count]
        return start

    def over(self, values: Array) -> xr.Dataset:
        """Rows of values of the unknowns, for `over=`."""
        dim = ef.Result(self.model).name("case")
        return xr.Dataset(
            {name: (dim, x) for name, x in zip(self.unknowns.names, values.T, strict=True)}
        )

    def paths(
        self, values: Array, times: Any, observed: tuple[int, ...], since: np.ndarray, rtol: Any
    ) -> Array:
        """For rows of values of the unknowns, `means_of` each run; NaN where that fails."""
        size = 8.0 * len(values) * since.size
        require_memory(4 * size, f"{len(values):,} runs", "Ask for fewer times or draws.")
        rows = max(_NUMBERS_AT_ONCE // (len(times) * self.problem.y0.shape[1]), 1)
        parts = []
        for first in counted(range(0, len(values), rows), "batches"):
            batch = ef.Batch(self.model, self.over(values[first : first + rows]))
            problem = self._problem(batch, times, rtol, None)
            found = batch.solve(problem, self.solving.solver)
            runs = found.y, problem.theta, found.delayed
            means = map_runs(means_of, [problem.rates, observed], [problem.times, since], runs)
            parts.append(np.where((found.status == "ok")[:, None, None], means, np.nan))
        return np.concatenate(parts)

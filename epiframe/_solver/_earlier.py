"""An earlier result as the past of a run, which must be as accurate as one long run or be refused.

A run of a delay model leaves its solver's memory in the result's attributes. Where that does not
serve, as in a slice of a result or for a longer lag, the outputs are interpolated by local
polynomials, provided that polynomials of two degrees agree.
"""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from epiframe._errors import InputError, recording
from epiframe._model._layout import Field, as_floats
from epiframe._model._model import Model
from epiframe._model._system import System
from epiframe._model._time import elapsed, is_dated, read_times
from epiframe._numerics._compile import map_runs
from epiframe._results._schema import to_json
from epiframe._solver._tolerances import RTOL

_MEMORY = "memory_"
_POINTS = 8
_FEWER_POINTS = 6
# The two polynomials may differ by this many tolerances: about the error that a run gathers.
_AGREEMENT = 100
# The state that a memory belongs to may differ from the result's by this share: rounding.
_SAME_STATE = 1e-12


def remember(
    system: System, memory: Mapping[str, Any], t: float, y: np.ndarray, origin: Any
) -> dict[str, Any]:
    """The attributes that let a later run go on from one that ended in the state `y` at `t`."""
    attrs: dict[str, Any] = {} if origin is None else {"time_origin": str(origin)}
    if memory:
        attrs |= {_MEMORY + key: np.ravel(value).astype(float) for key, value in memory.items()}
        attrs |= {_MEMORY + "end": np.append(t, y), _MEMORY + "delays": _delays(system)}
    # netCDF returns an array of one number as that number.
    return {key: a[0] if np.shape(a) == (1,) else a for key, a in attrs.items()}


def _delays(system: System) -> str:
    return to_json([system.delays.names, system.stages])


class Earlier:
    """A Dataset along `time`, read as the past of a run of `model` from the moment `start`."""

    def __init__(self, model: Model, ds: xr.Dataset, start: np.ndarray, rtol: float) -> None:
        self._model = model
        self._ds = ds
        self._tolerance = _AGREEMENT * max(rtol, RTOL)
        self.same_model = ds.attrs.get("model") == model.name and "parameters" in ds.attrs
        if "time" not in ds.dims or "time" not in ds.coords or not ds.sizes["time"]:
            raise InputError(
                "A Dataset given as `history` must lie along `time`, like a whole result of "
                "simulate. To start from one state with a constant past, use `initial`."
            )
        if ds.attrs.get("time_unit", model.time_unit) != model.time_unit:
            raise InputError(
                f"The result given as `history` has the time unit {ds.attrs['time_unit']!r}, and "
                f"the model has {model.time_unit!r}. Convert its times, or the model."
            )
        self._read_clock(read_times(ds["time"].values, "time of `history`"), start)
        self.values = np.hstack([self._column(field, field.name) for field in model.system.states])

    def _read_clock(self, times: np.ndarray, start: np.ndarray) -> None:
        if is_dated(times) != is_dated(start):
            raise InputError("`history` and `time` must both have dates, or both have numbers.")
        if not (times[1:] > times[:-1]).all():
            raise InputError("The times of `history` must rise. Sort them and drop repeats.")
        self.origin: Any = None
        self.times = times
        moment = start
        if is_dated(times):
            # The clock runs on, so that a seasonal rate keeps its phase.
            self.origin = read_times(self._ds.attrs.get("time_origin", times[0]), "origin")[()]
            self.times = elapsed(times, self.origin, self._model.time_unit)
            moment = elapsed(start, self.origin, self._model.time_unit)
        self.start = float(moment)
        nearest = int(np.argmin(np.abs(self.times - self.start)))
        exact = abs(self.times[nearest] - self.start) <= _SAME_STATE * abs(self.start)
        self._row = nearest if exact else None
        if exact:
            self.times = self.times.copy()
            self.times[nearest] = self.start
        elif not self.times[0] < self.start < self.times[-1]:
            raise InputError(
                f"The history is too short: the run starts at {start}, and the result given as "
                f"`history` spans {times[0]} to {times[-1]}. The first of `time` is the start, so "
                f"begin it with {times[-1]}."
            )

    def _column(self, field: Field, name: str) -> np.ndarray:
        if name not in self._ds.variables:
            raise InputError(
                f"The Dataset given as `history` has no {name!r}. It must hold every state; to "
                "give the past of only some, pass a mapping from state to a function of t."
            )
        array = self._ds[name]
        if extra := [dim for dim in array.dims if dim not in ("time", *field.dims)]:
            raise InputError(
                f"The result given as `history` holds several runs, along {extra[0]!r}. "
                f"Choose one, as in history=ds.isel({extra[0]}=0)."
            )
        for dim in field.dims:
            labels = self._model.coords[dim].tolist()
            if dim not in array.dims or sorted(array[dim].values.tolist()) != sorted(labels):
                raise InputError(f"In `history`, {name!r} must have the {dim!r} labels {labels}.")
            array = array.sel({dim: labels})
        if "time" not in array.dims:
            array = array.expand_dims(time=len(self.times))
        values = as_floats(array.variable.transpose("time", *field.dims), f"history of {name!r}")
        return values.reshape(len(self.times), -1)

    def memory(self) -> dict[str, np.ndarray]:
        """The solver's memory, unless the result has been cut or changed since."""
        attrs = self._ds.attrs
        system = self._model.system
        if not self.same_model or attrs.get(_MEMORY + "delays") != _delays(system):
            return {}
        kept = {
            key.removeprefix(_MEMORY): np.atleast_1d(as_floats(value, f"attribute {key!r}"))
            for key, value in attrs.items()
            if key.startswith(_MEMORY) and key != _MEMORY + "delays"
        }
        end = kept.pop("end", np.empty(0))
        if self._row is None or len(end) != 1 + system.states.size:
            return {}
        here = np.append(self.start, self.values[self._row])
        return kept if np.allclose(end, here, rtol=_SAME_STATE, atol=0) else {}

    def last(self) -> np.ndarray:
        """The state at the start."""
        if self._row is not None:
            return self.values[self._row].copy()
        return self._interpolate(self.values, np.array([self.start]), True)[0]

    def row(self) -> xr.Dataset:
        """The last output time that is not after the start."""
        return self._ds.isel(time=np.searchsorted(self.times, self.start, "right") - 1)

    def totals(self) -> np.ndarray:
        """The running totals at the start: 0 for a flow that the result does not hold."""
        flows = self._model.system.flows
        totals = np.zeros(flows.size)
        for field in flows:
            if (name := f"cumulative_{field.name}") in self._ds.variables:
                path = self._column(field, name)
                if self._row is None:
                    path = self._interpolate(path, np.array([self.start]), False)
                totals[flows.index(field.name).ravel()] = path[self._row or 0]
        return totals

    def states(self, t: np.ndarray) -> np.ndarray:
        return self._interpolate(self.values, t, self._read[0])

    def sources(self, t: np.ndarray, states: np.ndarray) -> np.ndarray:
        return _sources(self._model.system, t, states, self._theta)

    def _interpolate(self, values: np.ndarray, t: np.ndarray, checked: Any) -> np.ndarray:
        if len(self.times) < _POINTS:
            problem = f"has only {len(self.times)} output times"
        else:
            best, size = _lagrange(self.times, values, t, _POINTS)
            error = np.abs(best - _lagrange(self.times, values, t, _FEWER_POINTS)[0]) * checked
            if (error <= self._tolerance * size).all():
                return best
            shares = error / np.where(size > 0, size, 1)
            row, k = np.unravel_index(np.argmax(shares), shares.shape)
            problem = (
                f"has too few output times: between them, {self._model.system.states.names[k]} "
                f"is uncertain by a share of {shares[row, k]:.1g} near t = {t[row]:.6g}"
            )
        remedy = (
            "Go on from the end of a whole single run with the same delays, or give that run "
            "closer output times, or accept a larger rtol=."
            if "model" in self._ds.attrs
            else "To join observations by straight lines, give a mapping from state to "
            "lambda t: numpy.interp(t, times, values)."
        )
        raise InputError(f"The result given as `history` {problem}. {remedy}")

    @cached_property
    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        """The elements of the state, and of the parameters, that the sources depend on."""
        system = self._model.system
        theta = np.nan_to_num(self._model.theta)
        size = system.states.size
        count = system.states.size + system.params.size
        # NaN in an input reaches the result through any arithmetic. An infinity of either sign
        # shows an input that only feeds a comparison. The last row changes nothing.
        base = np.concatenate([self.values[-1], theta])
        read = np.zeros(count, bool)
        for probe in (np.nan, np.inf, -np.inf):
            inputs = np.where(np.arange(count + 1)[:, None] == np.arange(len(base)), probe, base)
            inputs[-1] = base
            found = _sources(system, self.start, inputs[:, :size], inputs[:, size:])
            read |= (found[:-1] != found[-1]).any(axis=1)
        return read[:size], read[size:]

    @cached_property
    def _theta(self) -> np.ndarray:
        """The parameter vector, with the earlier run's values wherever the sources read it."""
        model = self._model
        params = self._model.system.params
        then = json.loads(self._ds.attrs["parameters"])
        now = json.loads(to_json(model.params))
        varied = json.loads(self._ds.attrs.get("over", "[]"))
        theta = model.theta.copy()
        for name in dict.fromkeys([*then, *params.names]):
            if name not in params or not self._read[1][params.index(name)].any():
                continue
            own = [key for key in (f"{name}_values", name) if key in self._ds.coords]
            value = self._ds[own[0]].values if own else then.get(name)
            unknown = (not own and name in varied) or params.owner(name) in model._definition.held
            if unknown or (isinstance(value, str | dict) and value != now.get(name)):
                raise InputError(
                    f"A delay's source reads {name!r}, and the result given as `history` does not "
                    "say what that was. Go on from the end of a whole single run with the same "
                    "delays."
                )
            if value is not None and not isinstance(value, str | dict):
                theta[params.index(name)] = params.check(name, value)
        with recording(quiet=True):
            return model._rules.anchor(theta, self.start, self.origin, model.time_unit)


def _lagrange(
    times: np.ndarray, values: np.ndarray, t: np.ndarray, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """The polynomials through the `points` samples round each `t`, and the size of those."""
    first = np.clip(np.searchsorted(times, t, "right") - points // 2, 0, len(times) - points)
    stencil = first[:, None] + np.arange(points)
    nodes = times[stencil]
    samples = values[stencil]
    weights = np.ones(stencil.shape)
    for k in range(points):
        others = np.arange(points) != k
        weights[:, others] *= (t - nodes[:, k])[:, None] / (nodes[:, others] - nodes[:, [k]])
    return np.einsum("tp,tpn->tn", weights, samples), np.abs(samples).max(axis=1)


def _sources(system: System, t: Any, states: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The sources for each row of `states`. The time and the parameters may be shared."""
    count = len(states)
    runs = np.broadcast_to(t, count), states, np.broadcast_to(theta, (count, theta.shape[-1]))
    return map_runs(System.sources, [system], [], runs)

"""Checks of the options, and the reading of a `start`, before any long work."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import read_bounds, require_few, whole_number
from epiframe.plotting import named

# A start this share of the range outside it is on its end.
ON_BOUND = 1e-9

_MOST_SEEDS = 100_000


def read_ranges(model: ef.Model, ranges: Mapping[Any, Any], argument: str) -> np.ndarray:
    """The bounds of each named parameter, as a row of lower and a row of upper ones."""
    layout = model.system.params
    pairs = []
    for name, bounds in ranges.items():
        places = layout.index(name)
        model.system.locate(name, argument)
        if places.ndim:
            raise ef.InputError(
                f"The parameter {name!r} is an array, and a diagram varies single numbers. Name "
                f"one element, such as {layout.names[places.flat[0]]!r}."
            )
        lower, upper = read_bounds(
            f"`{argument}` for {name!r}", bounds, remedy="Give (lower, upper) with lower < upper."
        )
        for bound in (lower, upper):
            layout.check(name, bound)
        pairs.append((lower, upper))
    return np.array(pairs).T


def read_seeds(seeds: Any, lower: float, upper: float) -> np.ndarray:
    """The parameter values at which to search for equilibria."""
    require_few("`seeds`", seeds, _MOST_SEEDS)
    if np.ndim(seeds) == 0:
        count = whole_number("`seeds`", seeds, 1, _MOST_SEEDS)
        if count == 1:
            return np.array([(lower + upper) / 2])
        values = np.linspace(lower, upper, count)
        # Even spacing says nothing of the lower decades of a wide range.
        if 0 < 100 * lower < upper:
            values = np.union1d(values, np.geomspace(lower, values[1], count // 4 + 2)[1:-1])
        return values
    try:
        values = np.unique(np.asarray(seeds, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not (values.size and lower <= values[0] and values[-1] <= upper):
        raise ef.InputError(
            f"`seeds` must be a count, or parameter values from {lower:g} to {upper:g}, but is "
            f"{seeds!r:.80}."
        )
    return values


@dataclass
class Start:
    """A row of an earlier result, or a simulation.

    `model` has the start's values of the free parameters, and of those in `inherited`, which the
    earlier analysis varied. `kind` is the row's label, or the curve that it lies on. `theta`
    holds the values of all parameters at which the start was computed.
    """

    ds: xr.Dataset
    model: ef.Model
    inherited: list[str]
    kind: str
    theta: np.ndarray

    def number(self, name: str) -> float:
        """One of the earlier analysis's own variables, or 0 if it has none there."""
        value = float(named(self.ds, name)) if name in self.ds else 0.0
        return value if np.isfinite(value) else 0.0

    def states(self, *dims: Any) -> np.ndarray:
        """The flat state, along any `dims`."""
        layout = self.model.system.states
        flat = np.empty((*(self.ds.sizes[dim] for dim in dims), layout.size))
        for field in layout:
            array = self.ds.get(field.name)
            if array is None or set(array.dims) != {*dims, *field.dims}:
                raise ef.InputError(
                    f"`start` does not hold the state {field.name!r} as the model "
                    f"{self.model.name!r} has it. Take it from a result for the same model."
                )
            values = array.transpose(*dims, *field.dims).values
            if values.shape[len(dims) :] == field.shape:
                counter = self.model.system.structure.counters[layout.index(field.name)]
                values = np.where(
                    counter & np.isnan(values), self.model.initial[field.name], values
                )
            if values.shape[len(dims) :] != field.shape or not np.isfinite(values).all():
                raise ef.InputError(
                    f"The state {field.name!r} in `start` is not finite, or not of shape "
                    f"{field.shape}. Take a row that was found, from a result for the same model."
                )
            flat[..., layout.index(field.name)] = values
        return flat

    def changed(self) -> list[str]:
        """The parameters that had other values when the start was computed."""
        layout = self.model.system.params
        differs = (self.theta != self.model.theta)[: layout.size]
        return [field.name for field in layout if differs[layout.index(field.name)].any()]

    def refusal(self, what: str) -> ef.InputError:
        """The error for a start that does not solve this model's equations."""
        changed = self.changed()
        hint = f" It was computed with other values of {', '.join(changed)}." if changed else ""
        return ef.InputError(
            f"`start` is not at or near {what} of the model {self.model.name!r}.{hint} Take it "
            "from a result for this model and these parameters."
        )


def read_start(
    model: ef.Model, start: Any, names: Sequence[str], bounds: np.ndarray, wanted: str
) -> Start:
    """A start for the free parameters `names`. `wanted` says what one is, for any message."""
    if not isinstance(start, xr.Dataset):
        raise ef.InputError(f"`start` must be {wanted}, but is {start!r:.80}.")
    kind = "simulation" if "time" in start.dims else ""
    if "bifurcation" in start:
        labels = named(start, "bifurcation")
        if labels.size != 1:
            special = np.flatnonzero(labels.values != "") if labels.ndim == 1 else np.empty(0, int)
            rows = ", ".join(f"{k} ({labels.values[k]})" for k in special)
            raise ef.InputError(
                f"`start` must be one row, as in ds.isel(point=k), but has {labels.size}."
                + (f" Its special points are at k = {rows}." if rows else "")
            )
        start = start.squeeze(labels.dims)
        kind = str(labels.values.item()) or start.attrs.get("curve", "")
    elif not kind:
        raise ef.InputError(f"`start` must be {wanted}, but is another kind of Dataset.")

    layout = model.system.params
    earlier = json.loads(start.attrs.get("parameters", "{}"))
    before = model.theta.copy()
    for field in layout:
        then = np.asarray(earlier.get(field.name, ""))
        if then.dtype.kind in "if" and then.shape == field.shape:
            before[layout.index(field.name)] = then
    own = {n: float(start[n]) for n in layout.names if n in start.variables and not start[n].ndim}
    # A value that the caller has changed since then is meant, and is kept.
    inherited = [
        name
        for name in own
        if name not in names and before[layout.index(name)] == model.theta[layout.index(name)]
    ]
    values = {name: own.get(name, float(before[layout.index(name)])) for name in names}
    for (name, value), (lower, upper) in zip(values.items(), bounds.T, strict=True):
        slack = ON_BOUND * (upper - lower)
        if not lower - slack <= value <= upper + slack:
            raise ef.InputError(
                f"`start` has {name} = {value:g}, outside the bounds ({lower:g}, {upper:g}). "
                "Widen them to hold it."
            )
        values[name] = min(max(value, lower), upper)
    model = model.with_params(**values, **{name: own[name] for name in inherited})
    for name, value in (own | values).items():
        before[layout.index(name)] = value
    return Start(start, model, inherited, kind, before)

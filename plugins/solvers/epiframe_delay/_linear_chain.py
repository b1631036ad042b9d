"""The linear chain trick: a model's gamma delays, rewritten as ordinary states."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe_delay import _stages
from epiframe_delay._equations import Chain, chains
from epiframe_delay._integrals import reads_time

# How closely a history is followed where it is too noisy for full precision.
HISTORY_RTOL = 1e-9


def linear_chain(model: ef.Model, history: Any = None, start: Any = None) -> ef.Model:
    """The model with the stages of its delays as states.

    A delay `d` with `stages=k` becomes a state `d` along the dim `d_stage`, with the elements
    `d_1` to `d_k`. Stages that carry infection are infected states. Fixed lags stay as they are,
    so the result is an ordinary model unless there are some.

    Args:
        model: A model with delays.
        history: Its past, as for `simulate`. By default its start is held constant.
        start: The time or date at which the history ends: by default 0, or the end of a result.

    Returns:
        A model whose start holds the integrals of the history under each stage's kernel. They
        follow the parameters.
    """
    ef.Batch(model)  # refuses what is not a model
    if not model.system.stages and history is None:
        return model
    if start is None:
        timed = isinstance(history, xr.Dataset) and history.sizes.get("time")
        start = history["time"].values[-1] if timed else 0.0
    past = ef.History(model, {} if history is None else history, start)
    if not chains(model.system):
        raise ef.InputError(
            f"The delays of {model.name!r} are all fixed lags, which no chain equals. To "
            "approximate them, give each Delay stages=20 or so."
        )

    # Once outside `Model`, which would report a bad history as a fault in `initial`.
    schedules = _schedules(past, start)
    _known_stages(past, np.concatenate([past.model.theta[: model.system.params.size], schedules]))

    given = model.arguments
    delays = {name: delay for name, delay in given["delays"].items() if delay.stages is not None}

    own = {chain.name: chain for chain in chains(model.system)}

    def seen(function: Any) -> Any:
        if not callable(function):
            return function
        return lambda t, y, p: function(t, _View(delays, own, t, y, p), p)

    rates = {name: _rates(own[name], delay) for name, delay in delays.items()}
    changes: dict[str, Any] = {
        "states": given["states"] | {name: _state(model, name, d) for name, d in delays.items()},
        "coords": {dim: labels for dim, labels in model.coords.items() if _needed(model, dim)}
        | {f"{name}_stage": np.arange(1, chain.kernel.size + 1) for name, chain in own.items()},
        "delays": {name: delay for name, delay in given["delays"].items() if name not in delays},
        "outputs": {
            name: replace(output, function=seen(output.function), dims=field.dims)
            for (name, output), field in zip(
                given["outputs"].items(), model.system.outputs, strict=False
            )
        },
        "events": [
            replace(
                event, changes={k: seen(x) for k, x in event.changes.items()}, when=seen(event.when)
            )
            for event in given["events"]
        ],
        "infected": [*given["infected"], *_infected(model)],
        "new_infections": seen(given["new_infections"]),
        "initial": _initial(past, schedules),
    }
    if (rhs := seen(given["rhs"])) is not None:
        changes["rhs"] = lambda t, y, p: {**rhs(t, y, p), **{n: rates[n](t, y, p) for n in rates}}
    else:
        # Net outflows, because a flow into an infected stage would count as a new infection.
        changes["flows"] = [replace(flow, rate=seen(flow.rate)) for flow in given["flows"]] + [
            ef.Flow(name, None, lambda t, y, p, rate=rate: -rate(t, y, p))  # type: ignore[misc]
            for name, rate in rates.items()
        ]
    return ef.Model(**given | changes).with_params(**model.varying)


def _needed(model: ef.Model, dim: str) -> bool:
    """Whether the new model must declare `dim`; the second dim of a square array follows."""
    return dim in model.arguments["coords"] or dim.removesuffix(
        "_to"
    ) not in model.coords.keys() - {dim}


class _View:
    """The `y` of the original model's functions, in which a delay's name means what comes out."""

    def __init__(
        self, delays: dict[str, ef.Delay], own: dict[str, Chain], t: Any, y: Any, p: Any
    ) -> None:
        self.__y = y
        for name, delay in delays.items():
            output = own[name].output(y[name], _source(delay, t, y, p), _number(delay.mean, p))
            vars(self)[name] = output

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__y, name)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in self.__y

    def __dir__(self) -> list[str]:
        return dir(self.__y)

    def __iter__(self) -> Iterator[str]:
        return iter(self.__y)


def _source(delay: ef.Delay, t: Any, y: Any, p: Any) -> Any:
    source = delay.source
    return jnp.asarray(y[source] if isinstance(source, str) else source(t, y, p), float)


def _number(given: Any, p: Any) -> Any:
    return jnp.asarray(
        p[given] if isinstance(given, str) else given(p) if callable(given) else given
    )


def _rates(chain: Chain, delay: ef.Delay) -> Callable[..., Any]:
    return lambda t, y, p: chain.kernel.rates(
        y[chain.name],
        _source(delay, t, y, p),
        chain.rate(_number(delay.mean, p)),
        _number(delay.decay, p),
    )


def _state(model: ef.Model, name: str, delay: ef.Delay) -> ef.State:
    field = model.system.delays[name]
    positive = isinstance(delay.source, str) and np.all(field.bounds[0] >= 0)
    bounds = (0 if positive else None, None)
    return ef.State((f"{name}_stage", *field.dims), bounds, field.units, field.long_name)


def _infected(model: ef.Model) -> list[str]:
    """The stages of each source that depends on the infected, and is 0 without them."""
    system = model.system
    theta = np.nan_to_num(model.theta)
    if not system.infected.any():
        return []
    somewhere = np.clip(np.linspace(0.3, 0.7, system.states.size), system.states.lower, None)
    without, marked = (
        np.asarray(system.sources(0.0, np.where(system.infected, value, somewhere), theta))
        for value in (0.0, np.nan)
    )
    carries = (without == 0) & np.isnan(marked)
    names = []
    for chain in chains(system):
        if carries[chain.elements].all():
            names.append(chain.name)
            continue
        elements = itertools.compress(system.delays.names[chain.elements], carries[chain.elements])
        for element, stage in itertools.product(elements, range(1, chain.kernel.size + 1)):
            names.append(f"{chain.name}_{stage}{element.removeprefix(chain.name)}")
    return names


def _schedules(past: ef.History, start: Any) -> np.ndarray:
    """The schedules' part of the parameter vector, with dates counted if a source needs them."""
    model = past.model
    theta = past.model.theta
    if np.isnan(theta).any() and reads_time(model.system, len(theta)):
        first = start if isinstance(start, numbers.Real) else np.datetime64(start, "s")
        theta = ef.Batch(model).problem([first, first + 1], history=past).theta[0]
    return theta[model.system.params.size :]


def _known_stages(past: ef.History, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and its stages, at parameters that are not traced."""
    y = np.asarray(past.model.start(theta))
    system = past.model.system
    return y, _stages.starts(system, past.start, past, theta[None], y[None], HISTORY_RTOL)[0]


def _initial(past: ef.History, schedules: np.ndarray) -> Callable[[Any], Any]:
    def initial(p: Any) -> dict[str, Any]:
        # Only the history is closed over, because a system cannot be pickled for a cluster.
        model = past.model
        system = past.model.system
        parts = [*(p[field.name].ravel() for field in system.params), schedules]
        if all(map(_stages.is_known, parts)):
            y, stages = _known_stages(past, np.concatenate(parts))
        else:
            y = model.start(traced := jnp.concatenate(parts))
            stages = _stages.traced_starts(system, past.start, past, traced, y, HISTORY_RTOL)
        return system.states.unpack(y) | {
            chain.name: stages[chain.places].reshape(-1, *system.delays[chain.name].shape)
            for chain in chains(system)
        }

    return initial

"""A model as plain data, with its functions as text: what a TOML file and a result hold."""

import dataclasses
import datetime
import json
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from epiframe._errors import InputError
from epiframe._model._declare import Schedule
from epiframe._model._definition import Definition, event_title, listed, title
from epiframe._model._exact import exact
from epiframe._model._formula import ByName, Formula
from epiframe._model._model import Model
from epiframe._model._system import System
from epiframe._model._tracing import Frozen, Namespace, as_array, call
from epiframe._numerics._expression import Expression
from epiframe._numerics._reader import Reader
from epiframe._numerics._switches import WHOLE_CALLS

FORMAT = 1
_KEPT = 32


def document(model: Model) -> dict[str, Any]:
    """The arguments of `Model`, and `varying`. Raises for a function that has no text."""
    found = _without_numbers(model)
    numbers = model.system.params.unpack(model.theta)
    params = {n: {"value": numbers[n].tolist()} | p for n, p in found["params"].items()}
    found["params"] = _short(params)
    return found | {"initial": found.get("initial", plain(model.initial))}


def equations_attribute(model: Model) -> str:
    """For a result, as JSON: the document but for the numbers that its other attributes hold."""
    try:
        found = _without_numbers(model)
        if model.varying:  # `parameters` has their rules in place of their numbers.
            numbers = model.system.params.unpack(model.theta)
            found["constants"] = {n: numbers[n].tolist() for n in model.varying if n in numbers}
    except InputError as error:
        found = {"epiframe_format": FORMAT, "unwritten": str(error)}
    return json.dumps(found, ensure_ascii=False)


def _without_numbers(model: Model) -> dict[str, Any]:
    found = _equations(model._definition, model.system)
    if isinstance(found, str):
        raise InputError(found)
    found = dict(found)
    rules = model._rules
    if rules.derived:
        found["params"] = found["params"] | {
            name: {"value": str(text)} | found["params"][name]
            for name, text in rules.derived.items()
        }
    if rules.given:
        found["varying"] = _varying(model)
    found |= plain(model._setting)
    if callable(model._initial):
        start = _start(model._initial, model.system)
        if isinstance(start, str):
            raise InputError(start)
        found["initial"] = start
    return found


def plain(value: Any) -> Any:
    """Numbers, text, lists and mappings, from what a declaration holds."""
    if isinstance(value, Formula | str):
        return str(value)
    if isinstance(value, Schedule):
        steps = [[plain(key), plain(part)] for key, part in value.values.items()]
        return {"schedule": steps} | ({"linear": True} if value.linear else {})
    if isinstance(value, Mapping):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, datetime.date):
        return value.isoformat()
    array = np.asarray(value)
    return (array.astype(str) if array.dtype.kind == "M" else array).tolist()


def _table(declared: Any, **parts: Any) -> dict[str, Any]:
    """The fields of a declaration that are not at their defaults. `parts` stand in for some."""
    table = {}
    for field in dataclasses.fields(declared):
        value = parts.get(field.name, getattr(declared, field.name))
        default = isinstance(value, str | tuple | int | None) and repr(value) == repr(field.default)
        if value is not None and not default:
            table[field.name] = plain(value)
    return table


def _short(tables: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Tables of one key as their values: all or none, since TOML would put the others last."""
    if any(len(table) > 1 for table in tables.values()):
        return tables
    return {name: value for name, table in tables.items() for value in table.values()}


def _labels(declared: Any, field: Any, definition: Definition) -> dict[str, Any]:
    """The dims and the bounds, as the model has read them."""
    dims = [d.removesuffix("_to") if d not in definition._declared_dims else d for d in field.dims]
    dims = dims if set(dims) <= set(definition._declared_dims) else []
    bounds = [
        x.flat[0] if np.all((x := np.asarray(side)) == x.flat[0]) else x for side in field.bounds
    ]
    usual = all(
        np.all(side == (sign * np.inf if own is None else own))
        for side, own, sign in zip(
            bounds, getattr(type(declared), "bounds", (None, None)), (-1, 1), strict=True
        )
    )
    return {"dims": dims or None, "bounds": None if usual else bounds}


class _Writer:
    """Text for the functions of one system, from their traced programs."""

    def __init__(self, system: System) -> None:
        self.structure = structure = system.structure
        self.names = {part: part.name for part in structure._named.values() if part.name}
        self.names[structure._inputs[0]] = structure._inputs[0].name

    def __call__(self, given: Any, traced: Any, what: str) -> Any:
        if not callable(given) or isinstance(given, Formula):
            return given
        return exact(traced, self.names, what)

    def by_state(self, given: Any, traced: Mapping[str, Expression], what: str) -> Any:
        if not callable(given):
            return given
        own = given._parts if isinstance(given, ByName) else {}
        return {n: self(own.get(n, given), part, f"{what} for {n!r}") for n, part in traced.items()}


@lru_cache(maxsize=_KEPT)
def _equations(definition: Definition, system: System) -> dict[str, Any] | str:
    """The document but for the parameters' values and the start; or why there is none."""
    try:
        found = _declarations(definition, system) | _functions(definition, system)
    except InputError as error:
        return str(error)
    return {key: plain(part) for key, part in found.items() if part or key == "params"}


def _declarations(definition: Definition, system: System) -> dict[str, Any]:
    text = _Writer(system)
    states = {}
    for name, state in definition.states.items():
        volume = text(state.volume, system.structure.volumes.get(name), f"the volume of {name!r}")
        states[name] = _table(
            state, **_labels(state, system.states[name], definition), volume=volume
        )
    return {
        "epiframe_format": FORMAT,
        "name": definition.name,
        "description": definition.description,
        "time_unit": definition.time_unit,
        "infected": definition.infected,
        "jumps": definition.jumps,
        "coords": {dim: definition.coords[dim] for dim in definition._declared_dims},
        "states": states if any(states.values()) else list(states),
        "params": {
            name: _table(param, **_labels(param, system.params[name], definition), value=None)
            for name, param in definition.params.items()
        },
    }


def _functions(definition: Definition, system: System) -> dict[str, Any]:
    text = _Writer(system)
    structure = system.structure
    delays = {}
    for k, (name, delay) in enumerate(definition.delays.items()):
        traced = {
            "source": structure.sources[name],
            "mean": structure._means[k],
            "decay": structure._decays[k],
        }
        parts = {
            n: text(getattr(delay, n), x, f"the {n} of the delay {name!r}")
            for n, x in traced.items()
        }
        delays[name] = _table(delay, **parts)
    outputs = {}
    for name, output in definition.outputs.items():
        function = text(output.function, structure.outputs[name], f"the output {name!r}")
        table = _table(
            output, **_labels(output, system.outputs[name], definition), function=function
        )
        outputs[name] = table
    events = []
    for k, event in enumerate(definition.events):
        what = event_title(event, k)
        changes = {
            n: text(x, structure.changes[k][n], f"{n!r} in {what}")
            for n, x in event.changes.items()
        }
        when = text(event.when, structure.conditions[k], f"when= of {what}")
        events.append(_table(event, changes=changes, when=when, at=listed(event.at) or None))
    return {
        "flows": [
            _table(flow, rate=text(flow.rate, rate, f"the rate of {title(flow)}"))
            for flow, rate in zip(definition.flows, structure.flows, strict=True)
        ],
        "rhs": text.by_state(definition.rhs, structure.rates, "rhs"),
        "new_infections": text.by_state(
            definition.new_infections, structure.new_infections, "new_infections"
        ),
        "delays": delays,
        "outputs": _short(outputs),
        "events": events,
    }


def _varying(model: Model) -> dict[str, Any]:
    """A function of one element becomes text for its whole array."""
    owner = model.system.params.owner
    given = model._rules.given
    functions = [owner(n) for n, rule in given.items() if not isinstance(rule, Schedule | Formula)]
    found = {name: plain(rule) for name, rule in given.items() if owner(name) not in functions}
    return found | {name: _rule(model.system, name) for name in functions}


@lru_cache(maxsize=_KEPT)
def _rule(system: System, name: str) -> str:
    structure = system.structure
    names = {part: own for part, own in _Writer(system).names.items() if own != name}
    names[structure._slots[name]] = name
    return exact(structure.parameters[name], names, f"the parameter {name!r}")


def _start(initial: Any, system: System) -> dict[str, Any] | str:
    parts = initial._parts.values() if isinstance(initial, ByName) else [initial]
    if all(isinstance(part, Formula) or not callable(part) for part in parts):
        return plain(initial._parts)
    return (_traced_start if isinstance(initial, Hashable) else _traced_start.__wrapped__)(
        initial, system
    )


@lru_cache(maxsize=_KEPT)
def _traced_start(initial: Any, system: System) -> dict[str, Any] | str:
    params = system.params
    states = system.states

    def start(*values: jax.Array) -> tuple[Any, dict[str, jax.Array]]:
        p = Namespace("parameter", {f.name: x for f, x in zip(params, values, strict=True)}, params)
        given = states._by_name(call("initial", initial, p), "initial")
        return 0.0, {n: as_array("initial", states.arrange(n, x)) for n, x in given.items()}

    names = {Expression("input", shape=field.shape): field.name for field in params}
    try:
        frozen = Frozen(start, *(field.shape for field in params))
        parts = frozen.unflatten(Reader(WHOLE_CALLS).read(frozen.program, list(names)))[1]
        return {name: exact(part, names, f"the start of {name!r}") for name, part in parts.items()}
    except InputError as error:
        return f"The function `initial` cannot be written as text. {error}"

"""Check the arguments of `Model` and put them in one regular form."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiframe._errors import InputError
from epiframe._model._declare import Delay, Event, Flow, Output, Param, Schedule, State
from epiframe._model._formula import ByName, as_function
from epiframe._model._labelled import axis_labels, in_order, same_labels
from epiframe._model._layout import MOST_ELEMENTS, Field, Layout, as_floats, numbered_dim
from epiframe._model._moments import scalar_place
from epiframe._numerics._arguments import read_bounds

# What netCDF accepts as the name of a variable or dim.
_STORABLE = re.compile(r"(?!__)[\w\x80-\U0010ffff]([^/\x00-\x1f\x7f]*[^/\x00-\x20\x7f])?")


def varies(value: Any) -> bool:
    """Whether a parameter's value is a rule rather than numbers."""
    return isinstance(value, Schedule) or callable(as_function(value))


class Definition:
    """A model's declarations, checked against each other. Nothing here calls its functions."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.name = _text(arguments["name"], "name")
        self.time_unit = _text(arguments["time_unit"], "time_unit")
        self.description = _text(arguments["description"] or "", "description")
        self.coords = {
            dim: _labels(dim, labels) for dim, labels in _named(arguments, "coords").items()
        }
        self._declared_dims = tuple(self.coords)
        self.states = _states(arguments["states"])
        self.params = {
            name: value if isinstance(value, Param) else Param(value)
            for name, value in _named(arguments, "params").items()
        }
        self.outputs: dict[str, Any] = {
            name: _callable(value if isinstance(value, Output) else Output(value), "function")
            for name, value in _named(arguments, "outputs").items()
        }
        self.flows: tuple[Any, ...] = tuple(map(_flow, listed(arguments["flows"])))
        self.rhs = _by_name(arguments["rhs"])
        self.new_infections = _by_name(arguments["new_infections"])
        if self.new_infections is not None and not callable(self.new_infections):
            self.new_infections = tuple(listed(self.new_infections))
        self.infected: tuple[str, ...] = tuple(listed(arguments["infected"]))
        self.events: tuple[Any, ...] = tuple(map(_event, listed(arguments["events"])))

        self.state_layout = Layout(
            "state", [self.field(n, s) for n, s in self.states.items()], self.coords
        )
        self.param_layout = Layout(
            "parameter", [self._param_field(n, p) for n, p in self.params.items()], self.coords
        )
        self.delays = {
            name: self._delay(name, delay) for name, delay in _named(arguments, "delays").items()
        }
        self.jumps = _jumps(listed(arguments["jumps"]), self.param_layout)
        self._check_equations()
        self.held = self._check_events()
        self._check_names()

    def field(self, name: str, declared: Any, shape: tuple[int, ...] = ()) -> Field:
        """The field of something declared with labels; without dims, `shape` suggests them."""
        dims = self._dims(name, declared.dims) or self.guess_dims(name, shape)
        shape = tuple(len(self.coords[dim]) for dim in dims)
        if math.prod(shape) > MOST_ELEMENTS:
            raise InputError(
                f"{name!r} has the shape {shape}, and so more than {MOST_ELEMENTS:,} elements. Use "
                "fewer labels; a large constant matrix can stand in the rate's own function."
            )
        given = getattr(declared, "bounds", (None, None))
        if isinstance(given, tuple | list):
            axes = {dim: self.coords[dim] for dim in dims}
            given = tuple(in_order(side, axes, f"bound of {name!r}") for side in given)
        low, high = read_bounds(
            f"The bounds of {name!r}",
            given,
            (-math.inf, math.inf),
            shape=shape,
            finite=False,
            strict=False,
            remedy="Give (lower, upper) in rising order, with None for no limit.",
        )
        units = _text(declared.units or "", "units").replace("{time}", self.time_unit)
        return Field(
            name, dims, shape, (low, high), units, _text(declared.long_name or name, "names")
        )

    def guess_dims(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        """The dims that `shape` can only mean, or numbered ones where that is not plain."""
        fitting = [[d for d in self._declared_dims if len(self.coords[d]) == n] for n in shape]
        if all(len(dims) == 1 and fitting.count(dims) <= 2 for dims in fitting):
            return self._dims(name, [dims[0] for dims in fitting])
        of_states = {field.dims for field in self.state_layout if field.shape == shape}
        if len(shape) > 1 and len(of_states) == 1:
            return of_states.pop()
        numbered = {numbered_dim(name, axis): np.arange(n) for axis, n in enumerate(shape)}
        self.coords.update(numbered)
        return tuple(numbered)

    def _param_field(self, name: str, param: Param) -> Field:
        value = param.value
        if varies(value):
            value = np.zeros(len(value)) if isinstance(value, list | tuple) else 0.0
        labels = axis_labels(value)
        fitting = [
            [dim for dim in self._declared_dims if same_labels(given or [], self.coords[dim])]
            for given in labels
        ]
        if not param.dims and labels and all(len(dims) == 1 for dims in fitting):
            param = replace(param, dims=[dims[0] for dims in fitting])
        if not isinstance(value, Mapping) and not param.dims:
            return self.field(name, param, as_floats(value, f"parameter {name!r}").shape)
        return self.field(name, param)

    def _dims(self, name: str, given: Any) -> tuple[str, ...]:
        dims: list[str] = []
        for dim in listed(given):
            dim = f"{dim}_to" if dim in dims else dim
            base = dim.removesuffix("_to") if isinstance(dim, str) else dim
            if dim not in self.coords and base not in self.coords:
                error = InputError.unknown("dim", dim, self.coords)
                raise InputError(f"{error} Give the labels of each dim of {name!r} in coords=.")
            self.coords.setdefault(dim, self.coords.get(base, np.empty(0)))
            dims.append(dim)
        return tuple(dims)

    def _delay(self, name: str, delay: Any) -> Delay:
        """With text as functions, but for a state's or a parameter's name."""
        if not isinstance(delay, Delay):
            raise InputError(f"The delay {name!r} must be an ef.Delay, but is {delay!r}.")
        layouts = {
            "source": self.state_layout,
            "mean": self.param_layout,
            "decay": self.param_layout,
        }
        for part, layout in layouts.items():
            if not (isinstance(given := getattr(delay, part), str) and given in layout):
                delay = _callable(delay, part)
        if not callable(delay.source):
            self.state_layout[delay.source]
        return delay

    def _check_equations(self) -> None:
        if bool(self.flows) == (self.rhs is not None):
            raise InputError("Give a model either flows= or rhs=, and not both.")
        if self.new_infections is not None and bool(self.flows) == callable(self.new_infections):
            raise InputError(
                "With rhs=, new_infections= is a function or a mapping like it. With flows=, it "
                "lists the names of the flows that are infections, or is left out."
            )
        if self.new_infections is not None and not self.infected:
            raise InputError("new_infections= needs infected=, the list of infected states.")
        for name in self.infected:
            self.state_layout[name]
        for flow in self.flows:
            if flow.source == flow.target and (isinstance(flow.source, str) or flow.name is None):
                raise InputError(
                    f"A flow has {flow.source!r} as both its source and its target. One that only "
                    "counts has None at both ends, and a name."
                )
            shapes = {self.state_layout[end].shape for end in ends(flow)} - {()}
            if len({self.state_layout[end].dims for end in ends(flow)} - {()}) > 1:
                raise InputError(
                    f"The ends of {title(flow)} have different dims, of shapes {shapes}. "
                    "Write it as two flows, each with None at one end."
                )
        for name in self.new_infections if self.flows and self.new_infections else ():
            flows = {flow.name: flow for flow in self.flows if flow.name is not None}
            if name not in flows:
                raise InputError.unknown("flow in new_infections=", name, flows)
            gains = [
                self.state_layout.index(n) for n, count in net(flows[name]).items() if count > 0
            ]
            if not any(
                np.isin(self.state_layout.index(n), g).any() for n in self.infected for g in gains
            ):
                raise InputError(
                    f"new_infections= lists {name!r}, which adds to no infected state."
                )

    def _check_events(self) -> tuple[str, ...]:
        """Returns the parameters that events set, whole or in part."""
        states = self.state_layout
        params = self.param_layout
        held = set()
        for k, event in enumerate(self.events):
            if event.when is not None and not callable(event.when):
                raise InputError(
                    f"when= of {event_title(event, k)} is {event.when!r:.80}, but must be a "
                    "function of (t, y, p), or text, such as 'I > 0.05'."
                )
            for name, value in event.changes.items():
                if name not in states and name not in params:
                    known = [*self.states, *self.params, *states.names, *params.names]
                    what = f"state or parameter in {event_title(event, k)}"
                    raise InputError.unknown(what, name, known)
                if not callable(value):
                    (states if name in states else params).check(name, value)
                if name not in states:
                    held.add(params.owner(name))
        names = [_text(event.name, "names") for event in self.events if event.name is not None]
        if len(set(names)) < len(names):
            raise InputError(f"Two events have one name, among {names}. Rename one.")
        return tuple(name for name in self.params if name in held)

    def _check_names(self) -> None:
        flows = [flow.name for flow in self.flows if flow.name is not None]
        groups = {
            "state": [*self.states, *(n for n in self.state_layout.names if n not in self.states)],
            "parameter": self.params,
            "output": self.outputs,
            "delay": self.delays,
            "dim": self.coords,
            "flow": [f"cumulative_{_text(name, 'names')}" for name in flows],
        }
        seen = {"time": "the time axis"}
        for kind, names in groups.items():
            for name in names:
                if name in seen:
                    raise InputError(
                        f"The name {name!r} is used for {seen[name]} and for a {kind}. Rename one."
                    )
                seen[name] = f"a {kind}"
        events = [f"{event.name}_time" for event in self.events if event.name is not None]
        for name in [
            *self.states,
            *self.params,
            *self.outputs,
            *self.coords,
            *groups["flow"],
            *events,
        ]:
            if not _STORABLE.fullmatch(name):
                raise InputError(
                    f"The name {name!r} cannot be stored in netCDF. Start it with a letter, and "
                    "leave out '/' and spaces at the ends."
                )

    def arguments(self, values: np.ndarray, derived: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords of `Model` that give these declarations, with parameters at `values`."""
        given = {n: x[()] for n, x in self.param_layout.unpack(values).items()} | dict(derived)
        return {
            "name": self.name,
            "states": dict(self.states),
            "params": {n: replace(p, value=given[n]) for n, p in self.params.items()},
            "flows": self.flows,
            "rhs": self.rhs,
            "infected": self.infected,
            "new_infections": self.new_infections,
            "delays": dict(self.delays),
            "outputs": dict(self.outputs),
            "coords": {dim: self.coords[dim] for dim in self._declared_dims},
            "jumps": self.jumps,
            "events": self.events,
            "time_unit": self.time_unit,
            "description": self.description,
        }


def counts(end: Any) -> Mapping[str, float]:
    """One end of a flow, as a count for each state."""
    return end if isinstance(end, Mapping) else {} if end is None else {end: 1}


def ends(flow: Flow) -> list[str]:
    """The states at the ends of a flow."""
    return list(dict.fromkeys([*counts(flow.source), *counts(flow.target)]))


def net(flow: Flow) -> dict[str, float]:
    """What one unit of a flow adds to each state that it changes."""
    changes = {n: counts(flow.target).get(n, 0) - counts(flow.source).get(n, 0) for n in ends(flow)}
    return {name: change for name, change in changes.items() if change}


def side(end: Any, outside: str = "outside") -> str:
    """One end of a flow, in words."""
    return " + ".join(f"{n:g} " * (n != 1) + name for name, n in counts(end).items()) or outside


def title(flow: Flow) -> str:
    """How messages refer to a flow."""
    name = f" {flow.name!r}" if flow.name else ""
    return f"the flow{name} from {side(flow.source)} to {side(flow.target)}"


def _callable(declared: Any, part: str) -> Any:
    given = getattr(declared, part)
    return (
        declared if as_function(given) is given else replace(declared, **{part: as_function(given)})
    )


def _by_name(given: Any) -> Any:
    return ByName(given) if isinstance(given, Mapping) else given


def _flow(flow: Any) -> Flow:
    if not isinstance(flow, Flow):
        raise InputError(f"flows= takes ef.Flow(source, target, rate), but got {flow!r}.")
    for part in ("source", "target"):
        end = getattr(flow, part)
        fine = isinstance(end, Mapping) and all(
            isinstance(name, str) and isinstance(n, numbers.Real) and 0 < float(n) < math.inf
            for name, n in end.items()
        )
        if not (fine or isinstance(end, str | None)):
            raise InputError(
                f"A flow's {part} is a state, None, or a mapping from state to a positive count, "
                f"but got {end!r:.80}."
            )
        if fine:
            counts: Any = dict(end) or None
            flow = replace(flow, **{part: counts})
    if not callable((flow := _callable(flow, "rate")).rate):
        raise InputError(
            f"The rate of {title(flow)} is {flow.rate!r:.80}, but must be a function of (t, y, p) "
            "or text for the whole flow, such as 'gamma*I'."
        )
    return flow


def _event(event: Any) -> Event:
    if not isinstance(event, Event):
        raise InputError(f"events= takes ef.Event(changes, ...), but got {event!r:.80}.")
    changes = {name: as_function(value) for name, value in event.changes.items()}
    return replace(event, changes=changes, when=as_function(event.when))


def event_title(event: Event, number: int) -> str:
    """How messages refer to an event."""
    return f"the event {event.name!r}" if event.name else f"events[{number}]"


def _jumps(given: list[Any], params: Layout) -> tuple[float | str, ...]:
    names = [jump for jump in given if isinstance(jump, str)]
    for name in names:
        scalar_place(params, name, "argument `jumps`")
    times = as_floats([jump for jump in given if not isinstance(jump, str)], "argument `jumps`")
    return *np.unique(times).tolist(), *dict.fromkeys(names)


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"A model's {what} must be text, but got {value!r}.")
    return value


def listed(value: Any) -> list[Any]:
    """One thing, several or None, as a list."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _named(arguments: Mapping[str, Any], argument: str) -> dict[str, Any]:
    mapping = {} if arguments[argument] is None else arguments[argument]
    if not isinstance(mapping, Mapping):
        raise InputError(f"{argument}= takes a mapping from names, but got {mapping!r:.80}.")
    return {_text(name, "names"): value for name, value in mapping.items()}


def _states(given: Sequence[str] | Mapping[str, State]) -> dict[str, State]:
    names = [_text(name, "state names") for name in listed(given)]
    if not names or len(set(names)) < len(names):
        raise InputError(f"states= needs at least one name, and no name twice; got {names}.")
    states = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, State())
    for name, state in states.items():
        if not isinstance(state, State):
            raise InputError(
                f"The state {name!r} must be an ef.State, but is {state!r}. "
                "Starting values go in initial=."
            )
    return {name: _callable(state, "volume") for name, state in states.items()}


def _labels(dim: str, given: Any) -> np.ndarray:
    labels = np.array(given)
    if labels.dtype.kind not in "iuf":
        labels = labels.astype(str)
    if labels.ndim != 1 or not labels.size or len(set(labels.tolist())) < labels.size:
        raise InputError(f"coords[{dim!r}] must be a list of distinct labels, but is {given!r}.")
    labels.flags.writeable = False
    return labels

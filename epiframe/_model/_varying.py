"""Parameters that vary in time: schedules, functions of time and feedback rules.

A schedule's times and values, and the times of events, ride at the end of the parameter vector, so
new numbers compile nothing anew. A function is part of the equations.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError, warn
from epiframe._model._declare import Event, Schedule
from epiframe._model._definition import Definition, event_title, listed
from epiframe._model._formula import Formula
from epiframe._model._layout import Layout
from epiframe._model._moments import Moments
from epiframe._model._time import is_dated
from epiframe._model._tracing import Namespace, call, fit_shape

_FAR_PAST = 2.5  # of a series' longest interval


class _Table(NamedTuple):
    """A schedule. Its values follow its keys in the vector, but for those that have `names`."""

    keys: Moments
    shape: tuple[int, ...]
    names: dict[int, str]

    def read(self, theta: Any, p: Namespace) -> tuple[Any, Any]:
        """The times in their order, and the values."""
        knots = self.keys.read(theta)
        first = self.keys.places.stop
        values = theta[first : first + math.prod(self.shape)].reshape(self.shape)
        if self.names:
            rows = (p[self.names[k]] if k in self.names else row for k, row in enumerate(values))
            values = jnp.stack([jnp.broadcast_to(row, self.shape[1:]) for row in rows])
        if not self.keys.names:
            return knots, values
        # Of two equal times, the one that was written later comes later.
        index = np.arange(len(knots))
        earlier = (knots < knots[:, None]) | (knots == knots[:, None]) & (index < index[:, None])
        order = 1.0 * (earlier.sum(axis=1) == index[:, None])
        return order @ knots, jnp.tensordot(order, values, 1)


class Rules:
    """The rules of a model's varying parameters, by the name of a parameter or an element.

    Attributes:
        given: Those rules.
        derived: The text of each parameter that only follows constant ones, after those it reads.
            Of one that events set, it gives the first value.
        moving: The parameters that change in a run: by a rule, by events, or by following those.
        clocks: For each event that has times: those of `at`, and its period if it has one.
        size: That of the parameter vector. With events, its last element is 1 in a run that goes
            on from another, and so does not fire them at its start.
    """

    def __init__(self, definition: Definition, rules: Mapping[str, Any]) -> None:
        self.layout = layout = definition.param_layout
        self._held = definition.held
        self.given, self.derived = _sorted_out(definition, rules)
        self.moving = {*map(layout.owner, self.given), *definition.held}
        for name, formula in self.derived.items():
            if self.moving & set(map(layout.owner, formula._names(layout))):
                self.moving.add(name)
        rules = self.given
        self._tables: dict[str, _Table] = {}
        self._feedback: set[str] = set()
        self._blocks: list[Moments | np.ndarray] = []
        self.size = layout.size
        for name, rule in rules.items():
            if layout.owner(name) in definition.held:
                raise InputError(
                    f"An event sets the parameter {layout.owner(name)!r}, so it cannot have a "
                    "Schedule or a function too. Use two parameters, and their product in the rate."
                )
            if isinstance(rule, Schedule):
                self._tables[name] = self._table(name, rule)
            elif not isinstance(rule, Formula) and _is_feedback(name, rule):
                self._feedback.add(name)
        self.clocks = {
            k: self._clock(event, event_title(event, k))
            for k, event in enumerate(definition.events)
            if event.when is None
        }
        if definition.events:
            self._append(np.zeros(1))
        self._check_names(definition)

    def _append(self, numbers: np.ndarray) -> None:
        self._blocks.append(numbers.ravel())
        self.size += numbers.size

    def _moments(self, times: Iterable[Any], what: str) -> Moments:
        self._blocks.append(moments := Moments(times, self.layout, what, self.size))
        self.size += len(moments)
        return moments

    def _table(self, name: str, schedule: Schedule) -> _Table:
        what = f"Schedule of {name!r}"
        items = list(schedule.values.items())
        keys = Moments(schedule.values, self.layout, what, 0)
        if len(np.unique(keys.given)) < len(keys.given):
            raise InputError(f"The {what} gives one time twice.")
        if not keys.names:
            items = [items[k] for k in np.argsort(keys.given)]
        keys = self._moments((key for key, _ in items), what)
        shape = self.layout[name].shape
        values = np.zeros((len(items), *shape))
        names = {}
        for k, (_, value) in enumerate(items):
            if not isinstance(value, str):
                values[k] = self.layout.check(name, value)
            elif self.layout[value].shape in ((), shape):
                names[k] = value
            else:
                raise InputError(f"The {what} names {value!r}, which has another shape.")
        self._append(values)
        return _Table(keys, values.shape, names)

    def _clock(self, event: Event, title: str) -> tuple[Moments, Moments]:
        every = [] if event.every is None else [event.every]
        times = every if event.at is None else listed(event.at)
        if not times:
            raise InputError(f"at= of {title} has no time.")
        period = self._moments(every, f"argument every= of {title}")
        if is_dated(period.given):
            raise InputError(f"every= of {title} is a length of time, and cannot be a date.")
        return self._moments(times, f"argument at= of {title}"), period

    def _check_names(self, definition: Definition) -> None:
        ruled = set(map(self.layout.owner, self.given))
        times = [name for block in self._blocks for name in getattr(block, "names", {}).values()]
        for name in [*times, *(jump for jump in definition.jumps if isinstance(jump, str))]:
            if name in self.derived:
                raise InputError(f"The parameter {name!r} gives a time, so it must be a number.")
            if self.layout.owner(name) in ruled | set(definition.held):
                raise InputError(
                    f"The parameter {name!r} gives a time, so it cannot vary in time itself. For "
                    "a time that an event sets, compare it with `t` in when=."
                )
        for name, table in self._tables.items():
            for value in table.names.values():
                if self.layout.owner(value) in ruled:
                    raise InputError(
                        f"The Schedule of {name!r} names {value!r}, which varies in time itself. "
                        "Declare another parameter for that value."
                    )

    def structure(self) -> list[Any]:
        """What the traced equations depend on: equal structures need no new trace."""
        return [
            (name, table.shape, table.keys.names, table.names, rule.linear)
            if isinstance(rule, Schedule) and (table := self._tables[name])
            else (name, rule if isinstance(rule, Formula) else id(rule))
            for name, rule in (self.given | self.derived).items()
        ]

    def tail(self) -> np.ndarray:
        """What follows the parameters in their vector. Dates are NaN until `anchor` sets them."""
        parts = [part.numbers() if isinstance(part, Moments) else part for part in self._blocks]
        return np.concatenate([np.empty(0), *parts])

    def anchor(self, theta: np.ndarray, start: float, origin: Any, time_unit: str) -> np.ndarray:
        """Parameter vectors for a run from `start`, with dates counted from `origin`."""
        for block in self._blocks:
            if isinstance(block, Moments):
                theta = block.anchor(theta, origin, time_unit)
        for name, knots in zip(self._tables, self.knots(theta), strict=True):
            if (knots.min(axis=-1) > start).any():
                warn(
                    f"The Schedule of {name!r} begins after the start, so its first value is "
                    "used from the start. Add a key at the start to choose another."
                )
        return theta

    def check_ends(self, theta: np.ndarray, end: float) -> None:
        """Warn of a run that goes far past the end of a schedule that was made of a series."""
        for name, knots in zip(self._tables, self.knots(theta), strict=True):
            if vars(self.given[name])["_ends"] and len(knots) > 1:
                beyond = (end - knots.max()) / np.diff(knots).max()
                if beyond > _FAR_PAST:
                    warn(
                        f"The run goes {beyond:.3g} intervals past the end of the series for "
                        f"{name!r}, whose last value is held. Extend the series, or confirm that "
                        "with Schedule(dict(schedule.values))."
                    )

    def knots(self, theta: Any) -> list[Any]:
        """The times of each schedule."""
        return [table.keys.read(theta) for table in self._tables.values()]

    def constants(self, theta: Any, first: bool = False) -> dict[str, Any]:
        """The parameters by name, with the derived ones worked out; at the start, if `first`."""
        values = self.layout.unpack(theta)
        for name, formula in self.derived.items():
            if first or name not in self._held:
                p = Namespace("parameter", values, self.layout)
                self._put(values, name, call(f"the parameter {name!r}", formula, p))
        return values

    def resolve(self, t: Any, states: Callable[[Namespace], Namespace], theta: Any) -> Namespace:
        """The `p` that rates see at time `t`.

        Feedback rules are applied last, and see each other as the constants that they replaced.
        Those in text come after them, and see each other's values.
        """
        values = self.constants(theta)
        constant = Namespace("parameter", values, self.layout)
        for name, table in self._tables.items():
            self._put(
                values, name, _look_up(t, *table.read(theta, constant), self.given[name].linear)
            )
        for name, rule in self.given.items():
            if name not in self._feedback and not isinstance(rule, Schedule | Formula):
                self._put(values, name, call(f"the parameter {name!r}", rule, t))
        p = Namespace("parameter", values, self.layout)
        for name, rule in self.given.items():
            if name in self._feedback:
                self._put(values, name, call(f"the parameter {name!r}", rule, t, states(p), p))
        for name, rule in self.given.items():
            if isinstance(rule, Formula):
                p = Namespace("parameter", values, self.layout)
                self._put(values, name, call(f"the parameter {name!r}", rule, t, states(p), p))
        return Namespace("parameter", values, self.layout)

    def _put(self, values: dict[str, Any], name: str, value: Any) -> None:
        put(self.layout, values, name, value, f"the parameter {name!r}")


def _sorted_out(
    definition: Definition, rules: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Formula]]:
    """The rules that vary in time and the derived ones, each after the text that it reads."""
    layout = definition.param_layout
    declared = layout, definition.state_layout, definition.outputs, definition.delays

    def reads(formula: Formula, what: str) -> set[str]:
        names = call(what, formula._names, *declared)
        return {layout.owner(name) if name in layout else name for name in names}

    def through_outputs(names: set[str]) -> set[str]:
        waiting = list(names)
        while waiting:
            output = definition.outputs.get(name := waiting.pop())
            if output and isinstance(output.function, Formula):
                waiting += (more := reads(output.function, f"the output {name!r}") - names)
                names = names | more
        return names

    read = {n: reads(r, f"the parameter {n!r}") for n, r in rules.items() if isinstance(r, Formula)}
    others = {
        name: [other for other in read if other != name and layout.owner(other) in names]
        for name, names in ((name, through_outputs(names)) for name, names in read.items())
    }
    try:
        order = list(TopologicalSorter(others).static_order())
    except CycleError as error:
        raise InputError(
            f"The parameters {', '.join(error.args[1][1:])} read each other."
        ) from None
    given = {name: rule for name, rule in rules.items() if name not in read}
    derived: dict[str, Any] = {}
    for name in order:
        varying = {layout.owner(name), *map(layout.owner, given)}
        constant = all(n in layout and n not in varying for n in read[name])
        (derived if constant and layout.owner(name) == name else given)[name] = rules[name]
    return given, derived


def put(layout: Layout, values: dict[str, Any], name: str, value: Any, what: str) -> None:
    """Set a field or an element among the traced `values` of whole fields."""
    value = fit_shape(what, layout.arrange(name, value), layout[name].shape)
    owner = layout.owner(name)
    if owner != name:
        value = jnp.where(layout.index(owner) == layout.index(name), value, values[owner])
    values[owner] = value


def _look_up(t: Any, knots: Any, table: Any, linear: bool) -> Any:
    last = len(table) - 1
    k = jnp.clip(jnp.sum(knots <= t) - 1, 0, last - 1 if linear and last else last)
    if not (linear and last):
        return table[k]
    gap = knots[k + 1] - knots[k]  # 0 where two parameters give one time
    weight = jnp.clip(jnp.where(gap > 0, (t - knots[k]) / (gap + (gap == 0)), t >= knots[k]), 0, 1)
    return table[k] + weight * (table[k + 1] - table[k])


def _is_feedback(name: str, rule: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(rule)
    except ValueError:  # A built-in function of one number has no signature.
        return False
    for count in (1, 3):
        try:
            signature.bind(*range(count))
        except TypeError:
            continue
        spread = any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
        return count == 3 or (spread and len(signature.parameters) == 1)
    raise InputError(
        f"The function given for the parameter {name!r} must take (t) or (t, y, p), "
        f"but takes {signature}."
    )

"""Parameters that vary in time: schedules, functions of time and feedback rules.

A schedule's times and values ride at the end of the parameter vector, so new numbers compile
nothing anew. A function is part of the equations.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError, warn
from epiframe._model._declare import Schedule
from epiframe._model._layout import Layout
from epiframe._model._time import elapsed, is_dated, read_times
from epiframe._model._tracing import Namespace, call, fit_shape


class Rules:
    """The rules of a model's varying parameters, by the name of a parameter or an element."""

    def __init__(self, layout: Layout, rules: Mapping[str, Any]) -> None:
        self.layout = layout
        self.given = dict(rules)
        self._tables: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._starts: dict[str, int] = {}
        self._feedback: set[str] = set()
        self.size = layout.size
        for name, rule in rules.items():
            if isinstance(rule, Schedule):
                knots, values = self._tables[name] = self._table(name, rule)
                self._starts[name] = self.size
                self.size += knots.size + values.size
            elif _is_feedback(name, rule):
                self._feedback.add(name)

    def _table(self, name: str, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        knots = read_times(np.array(list(schedule.values), object), f"Schedule of {name!r}")
        if len(np.unique(knots)) < len(knots):
            raise InputError(f"The Schedule of {name!r} gives one time twice.")
        values = np.array([self.layout.check(name, value) for value in schedule.values.values()])
        order = np.argsort(knots)
        return knots[order], values[order]

    def structure(self) -> list[Any]:
        """What the traced equations depend on: equal structures need no new trace."""
        return [
            (name, len(rule.values), rule.linear) if name in self._tables else (name, id(rule))
            for name, rule in self.given.items()
        ]

    def tail(self) -> np.ndarray:
        """The schedules' part of the parameter vector. Dates are NaN until `anchor` sets them."""
        parts = [np.empty(0)]
        for knots, values in self._tables.values():
            parts += [np.full(len(knots), np.nan) if is_dated(knots) else knots, values.ravel()]
        return np.concatenate(parts)

    def anchor(self, theta: np.ndarray, start: float, origin: Any, time_unit: str) -> np.ndarray:
        """Parameter vectors for a run from `start`, with dates counted from `origin`."""
        for name, (knots, _) in self._tables.items():
            if is_dated(knots):
                if origin is None:
                    raise InputError(
                        f"The Schedule of {name!r} has dates, but this run has no calendar. "
                        "Give the times as dates too, or the Schedule's keys as numbers."
                    )
                knots = elapsed(knots, origin, time_unit)
                theta = theta.copy()
                theta[..., self._starts[name] : self._starts[name] + len(knots)] = knots
            if knots[0] > start:
                warn(
                    f"The Schedule of {name!r} begins after the start, so its first value is "
                    "used from the start. Add a key at the start to choose another."
                )
        return theta

    def knots(self, theta: Any) -> list[Any]:
        """The times of each schedule."""
        return [
            theta[..., self._starts[name] : self._starts[name] + len(knots)]
            for name, (knots, _) in self._tables.items()
        ]

    def resolve(self, t: Any, y: Namespace, theta: Any) -> Namespace:
        """The `p` that rates see at time `t`.

        Feedback rules are applied last, and see each other as the constants that they replaced.
        """
        values = self.layout.unpack(theta)
        for (name, (_, table)), knots in zip(self._tables.items(), self.knots(theta), strict=True):
            first = self._starts[name] + len(table)
            table = theta[first : first + table.size].reshape(table.shape)
            self._put(values, name, _look_up(t, knots, table, self.given[name].linear))
        for name, rule in self.given.items():
            if name not in self._tables and name not in self._feedback:
                self._put(values, name, call(f"the parameter {name!r}", rule, t))
        p = Namespace("parameter", values, self.layout)
        for name, rule in self.given.items():
            if name in self._feedback:
                self._put(values, name, call(f"the parameter {name!r}", rule, t, y, p))
        return Namespace("parameter", values, self.layout)

    def _put(self, values: dict[str, Any], name: str, value: Any) -> None:
        value = self.layout.arrange(name, value)
        value = fit_shape(f"the parameter {name!r}", value, self.layout[name].shape)
        owner = self.owner(name)
        if owner != name:
            value = jnp.where(
                self.layout.index(owner) == self.layout.index(name), value, values[owner]
            )
        values[owner] = value

    def owner(self, name: str) -> str:
        """The parameter that `name` is, or is an element of."""
        place = self.layout.index(name).flat[0]
        return next(f.name for f in self.layout if place in self.layout.index(f.name))


def _look_up(t: Any, knots: Any, table: Any, linear: bool) -> Any:
    last = len(table) - 1
    k = jnp.clip(jnp.sum(knots <= t) - 1, 0, last - 1 if linear and last else last)
    if not (linear and last):
        return table[k]
    weight = jnp.clip((t - knots[k]) / (knots[k + 1] - knots[k]), 0, 1)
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

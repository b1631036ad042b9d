"""What a policy may set and what it must keep: `controls`, `caps` and `constraint`, as arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError
from epiframe._model._formula import as_function
from epiframe._model._model import Model
from epiframe._model._system import System
from epiframe._numerics._arguments import read_bounds


@dataclass(frozen=True)
class Controls:
    """Each element that is steered: its place among the parameters, and its range."""

    places: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Constraint(NamedTuple):
    """`function(limits, t, y, theta)` must stay at or below 0. Equal functions share code."""

    function: Callable[..., Any]
    limits: np.ndarray
    names: tuple[str, ...]
    """What each of the `limits` caps."""


@dataclass(frozen=True)
class _Given:
    function: Callable[..., Any]

    def __call__(self, _: jax.Array, *point: Any) -> jax.Array:
        return self.function(*point)


@dataclass(frozen=True)
class _Capped:
    system: System
    places: tuple[tuple[bool, int], ...]
    """Whether each cap is on a state, and not on an output; and on which."""

    def __call__(self, limits: jax.Array, t: Any, y: jax.Array, theta: jax.Array) -> jax.Array:
        on_states = all(state for state, _ in self.places)
        outputs: Any = None if on_states else self.system.output_values(t, y, theta)
        return jnp.stack([(y if state else outputs)[i] for state, i in self.places]) - limits


def read_controls(model: Model, controls: object, argument: str = "controls") -> Controls:
    """The elements of `{parameter: (low, high)}`, in the order given."""
    params = model.system.params
    rows: dict[int, tuple[float, float]] = {}
    for name, bounds in _mapping(controls, argument, "{parameter: (low, high)}").items():
        places = params.index(name)
        model.system.locate(name, argument)
        given = (
            [params.arrange(name, end) for end in bounds]
            if isinstance(bounds, tuple | list)
            else bounds
        )
        what = f"The bounds in {argument}[{name!r}]"
        low, high = read_bounds(
            what,
            given,
            shape=places.shape,
            finite=False,
            strict=False,
            remedy="Give (low, high), the lower first.",
        )
        try:
            params.check(name, [low, high], (2,))
        except InputError as error:
            raise InputError(f"{argument}[{name!r}] is {bounds!r:.80}. {error}") from None
        for place, *pair in zip(places.flat, low.flat, high.flat, strict=True):
            if place in rows:
                raise InputError(f"{argument} gives {params.names[place]!r} twice. Leave one out.")
            rows[place] = (pair[0], pair[1])
    lower, upper = np.reshape(list(rows.values()), (-1, 2)).T
    return Controls(np.array(list(rows), int), lower, upper)


def read_constraint(model: Model, caps: object, constraint: object) -> Constraint:
    """A user's `caps`, or their `constraint`."""
    if (caps is None) == (constraint is None):
        raise InputError(
            "Give either caps={state: limit} or constraint=, a function of (t, y, p) that must "
            "stay at or below 0, and not both. A constraint may return several values."
        )
    if caps is not None:
        return _capped(model.system, _mapping(caps, "caps", "{state: limit}"))
    if isinstance(constraint, str | list | tuple):
        constraint = _of_text(constraint)
    if not callable(constraint):
        raise InputError(
            f"constraint must be text or a function of (t, y, p), but is {constraint!r:.80}."
        )

    def values(t: jax.Array, y: object, p: object) -> jax.Array:
        parts = [jnp.ravel(value) for value in jax.tree.leaves(constraint(t, y, p))]
        if not parts:
            raise InputError("it returns nothing. Return a number, such as y.I - 0.1.")
        if any(part.dtype == bool for part in parts):
            raise InputError(
                "it returns True or False. Return a number that is at or below 0 where the state "
                "is allowed: y.I - 0.1, not y.I <= 0.1."
            )
        return jnp.concatenate(parts)

    return Constraint(_Given(model.system.function(values, "the constraint")), np.empty(0), ())


def _of_text(texts: Any) -> Callable[..., Any]:
    """The function that gives the value of a text, or of each of several."""
    functions = [as_function(text) for text in ([texts] if isinstance(texts, str) else texts)]
    return lambda t, y, p: [jnp.asarray(function(t, y, p)) for function in functions]


def _capped(system: System, caps: Mapping[str, Any]) -> Constraint:
    terms = []
    for name, given in caps.items():
        if name not in system.states and name not in system.outputs:
            known = [*(field.name for field in system.states), *system.states.names]
            raise InputError.unknown(
                "state or output in caps", name, [*known, *system.outputs.names]
            )
        layout = system.states if name in system.states else system.outputs
        places = layout.index(name)
        given = layout.arrange(name, given)
        try:
            limits = np.broadcast_to(np.array(given, float), places.shape)
        except (TypeError, ValueError):
            limits = np.array(np.nan)
        if not (limits > -np.inf).all():
            wanted = "one number" + (f", or numbers of shape {places.shape}" if places.ndim else "")
            raise InputError(f"caps[{name!r}] must be {wanted}, but is {given!r:.80}.")
        for place, limit in zip(places.flat, limits.flat, strict=True):
            if limit < np.inf:
                terms.append((name in system.states, int(place), float(limit), layout.names[place]))
    if not terms:
        raise InputError(f"caps must hold a finite limit, but is {caps!r:.80}.")
    capped = tuple(term[:2] for term in terms)
    limits = np.array([term[2] for term in terms])
    return Constraint(_Capped(system, capped), limits, tuple(term[3] for term in terms))


def _mapping(value: object, argument: str, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{argument} must be a mapping such as {example}, but is {value!r:.80}.")
    return value

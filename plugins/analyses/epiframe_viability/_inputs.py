"""Check the arguments of `viability`, and take their labels off."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import as_function, read_bounds
from epiframe_viability._grid import Array

SCHEMES = ("semi_lagrangian", "weno5", "comparison")
MOST_AXES = 5
# Of the spacing. An axis in single precision is still even to this.
SPACING_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Controls:
    """Each element that is steered: its place among the parameters, and its range."""

    places: Array
    lower: Array
    upper: Array


class Constraint(NamedTuple):
    """`function(limits, t, y, theta)` is one number. Equal functions share compiled code."""

    function: Callable[..., Any]
    limits: Array


@dataclass(frozen=True)
class _Given:
    function: Callable[..., Any]

    def __call__(self, _: jax.Array, *point: Any) -> jax.Array:
        return self.function(*point)


@dataclass(frozen=True)
class _Capped:
    system: ef.System
    places: tuple[tuple[bool, int], ...]
    """Whether each cap is on a state, and not on an output; and on which."""

    def __call__(self, limits: jax.Array, t: Any, y: jax.Array, theta: jax.Array) -> jax.Array:
        on_states = all(state for state, _ in self.places)
        outputs: Any = None if on_states else self.system.output_values(t, y, theta)
        return (
            jnp.stack([(y if state else outputs)[i] for state, i in self.places]) - limits
        ).max()


def read_settings(scheme: object, horizon: object, discount: object) -> tuple[float, float]:
    """The horizon, infinite for None, and the discount, 0 for None."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise ef.InputError.unknown("scheme", scheme, SCHEMES)
    horizon = np.inf if horizon is None else horizon
    discount = 0 if discount is None else discount
    if not isinstance(horizon, Real) or not float(horizon) > 0:
        raise ef.InputError(
            f"horizon must be a positive length of time, or None for ever, but is {horizon!r:.80}."
        )
    if not isinstance(discount, Real) or not 0 <= float(discount) < np.inf:
        raise ef.InputError(f"discount must be a rate of 0 or more, but is {discount!r:.80}.")
    if discount and scheme == "comparison":
        raise ef.InputError(
            f"scheme='comparison' takes no discount, but got {discount!r}. Leave it out, or use "
            "another scheme: the kernel itself does not depend on it."
        )
    return float(horizon), float(discount)


def _mapping(value: object, argument: str, example: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ef.InputError(
            f"{argument} must be a mapping such as {example}, but is {value!r:.80}."
        )
    return value


def read_axes(model: ef.Model, grid: object) -> dict[str, Array]:
    """The values along each axis, by the name of its element of the state."""
    states = model.system.states
    axes = {}
    for name, given in _mapping(grid, "grid", "{state: np.linspace(0, 1, 51)}").items():
        for place in states.index(name).flat:
            if states.names[place] in axes:
                raise ef.InputError(f"grid gives {states.names[place]!r} twice. Leave one out.")
            axes[states.names[place]] = _read_axis(name, given)
    if not 1 <= len(axes) <= MOST_AXES:
        raise ef.InputError(
            f"grid must have one to five axes, but has {len(axes)}. States on which neither the "
            "constraint nor another state on the grid depends need none."
        )
    return axes


def _read_axis(name: str, given: object) -> Array:
    what = f"grid[{name!r}]"
    remedy = "Use np.linspace(low, high, count)."
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise ef.InputError(f"{what} must be numbers, but is {given!r:.80}. {remedy}") from None
    if values.ndim != 1 or len(values) < 3 or not np.isfinite(values).all():
        raise ef.InputError(
            f"{what} must be a row of at least 3 finite numbers, but is {given!r:.80}. {remedy}"
        )
    gaps = np.diff(values)
    if (gaps <= 0).any():
        i = int(np.argmax(gaps <= 0))
        raise ef.InputError(
            f"{what} must be increasing, but goes from {values[i]:g} to {values[i + 1]:g}: it is "
            f"reversed or repeats a value. {remedy}"
        )
    if (
        np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
        > SPACING_TOLERANCE * gaps.mean()
    ):
        raise ef.InputError(
            f"{what} must be evenly spaced, but is uneven: its gaps run from {gaps.min():g} to "
            f"{gaps.max():g}. {remedy}"
        )
    return values


def read_controls(model: ef.Model, controls: object) -> Controls:
    """The controls' elements, in the order given."""
    params = model.system.params
    rows: dict[int, tuple[float, float]] = {}
    for name, bounds in _mapping(controls, "controls", "{parameter: (low, high)}").items():
        places = params.index(name)
        given = (
            [params.arrange(name, end) for end in bounds]
            if isinstance(bounds, tuple | list)
            else bounds
        )
        what = f"The bounds in controls[{name!r}]"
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
        except ef.InputError as error:
            raise ef.InputError(f"controls[{name!r}] is {bounds!r:.80}. {error}") from None
        for place, *pair in zip(places.flat, low.flat, high.flat, strict=True):
            if place in rows:
                raise ef.InputError(f"controls gives {params.names[place]!r} twice. Leave one out.")
            rows[place] = (pair[0], pair[1])
    lower, upper = np.reshape(list(rows.values()), (-1, 2)).T
    return Controls(np.array(list(rows), int), lower, upper)


def read_constraint(model: ef.Model, caps: object, constraint: object) -> Constraint:
    if (caps is None) == (constraint is None):
        raise ef.InputError(
            "Give either caps={state: limit} or constraint=, a function of (t, y, p) that must "
            "stay at or below 0, and not both. A constraint may return several values."
        )
    if caps is not None:
        return _capped(model.system, _mapping(caps, "caps", "{state: limit}"))
    if isinstance(constraint, str | list | tuple):
        constraint = _of_text(constraint)
    if not callable(constraint):
        raise ef.InputError(
            f"constraint must be text or a function of (t, y, p), but is {constraint!r:.80}."
        )

    def worst(t: jax.Array, y: object, p: object) -> jax.Array:
        parts = [jnp.ravel(value) for value in jax.tree.leaves(constraint(t, y, p))]
        if not parts:
            raise ef.InputError("it returns nothing. Return a number, such as y.I - 0.1.")
        if any(part.dtype == bool for part in parts):
            raise ef.InputError(
                "it returns True or False. Return a number that is at or below 0 where the state "
                "is allowed: y.I - 0.1, not y.I <= 0.1."
            )
        return jnp.concatenate(parts).max()

    return Constraint(_Given(model.system.function(worst, "the constraint")), np.empty(0))


def _of_text(texts: Any) -> Callable[..., Any]:
    """The function that gives the value of a text, or of each of several."""
    functions = [as_function(text) for text in ([texts] if isinstance(texts, str) else texts)]
    return lambda t, y, p: [jnp.asarray(function(t, y, p)) for function in functions]


def unlike_in_size(model: ef.Model, caps: Mapping[str, Any]) -> bool:
    """Whether checked caps are so far apart that they must be in different units."""
    states = model.system.states
    outputs = model.system.outputs
    given = [(states if name in states else outputs).arrange(name, c) for name, c in caps.items()]
    sizes = np.abs(np.concatenate([np.ravel(limits) for limits in given]).astype(float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return bool(len(sizes) and sizes.max() > 100 * sizes.min())


def _capped(system: ef.System, caps: Mapping[str, Any]) -> Constraint:
    terms = []
    for name, given in caps.items():
        if name not in system.states and name not in system.outputs:
            known = [*(field.name for field in system.states), *system.states.names]
            raise ef.InputError.unknown(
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
            raise ef.InputError(f"caps[{name!r}] must be {wanted}, but is {given!r:.80}.")
        for place, limit in zip(places.flat, limits.flat, strict=True):
            if limit < np.inf:
                terms.append((name in system.states, int(place), float(limit)))
    if not terms:
        raise ef.InputError(f"caps must hold a finite limit, but is {caps!r:.80}.")
    capped = tuple(term[:2] for term in terms)
    return Constraint(_Capped(system, capped), np.array([term[2] for term in terms]))

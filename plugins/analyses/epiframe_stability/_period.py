"""Read the option `period`, and check that the model repeats itself with it."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs, scatter
from epiframe_stability._returns import generic_state

# The rates are compared at this many times in a period, and this many periods later.
_TIMES = 96
_LATER = np.array([1, 2, 7, 100, 1013])
# And between any two of this many switches, over the same span.
_SWITCHES = 127
# As a share of the largest that a rate is, or of a period: the same but for rounding.
_SAME = 1e-8


def read_period(model: ef.Model, period: Any, who: str) -> float | str:
    """A number or a parameter's name. By default it is the longest of the events' `every`."""
    system = model.system
    events = model.arguments["events"]
    system.require_ordinary(f"With a period, {who}")
    if system.derived[system.events.held].any():
        raise ef.InputError(
            f"With a period, {who} needs a number for each parameter that events set."
        )
    for event in events:
        if event.at_start or (event.when is None and event.every is None):
            raise ef.InputError(
                f"{who} needs events that repeat, and this model has one that does not: it has "
                "at_start=, or at= with no every=. Leave that event out."
            )
    if period is None:
        if not (given := [event.every for event in events if event.every is not None]):
            try:
                system.require_constant(who)
            except ef.InputError as error:
                raise ef.InputError(f"{error} If the model repeats itself, give period=.") from None
        return max(given, key=lambda every: float(_value(model, every)))
    if isinstance(period, str):
        layout, name = system.locate(period, "period")
        if (
            layout is not system.params
            or layout.index(name).ndim
            or layout.index(name) in system.events.held
        ):
            raise ef.InputError(f"`period` must name one constant number, and {period!r} is not.")
    elif (
        isinstance(period, bool)
        or not isinstance(period, numbers.Real)
        or not 0 < float(period) < np.inf
    ):
        raise ef.InputError(
            f"`period` must be a positive number or a parameter's name, but is {period!r:.80}."
        )
    return period if isinstance(period, str) else float(period)


def _value(model: ef.Model, period: Any) -> Any:
    return model.theta[model.system.params.index(period)] if isinstance(period, str) else period


def repeats(
    system: ef.System, theta: np.ndarray, periods: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """For each run, whether its rates and events repeat with its period."""
    every = system.events.clocks(theta)[1]
    ratios = periods[:, None] / every
    found = (periods > 0) & (np.abs(ratios - np.round(ratios)) <= _SAME * ratios).all(axis=1)
    if system.autonomous and not system.events:
        return found
    return found & map_runs(_repeats, [system], [], [theta, np.abs(periods), scale])


def _repeats(system: ef.System, theta: jax.Array, period: jax.Array, scale: jax.Array) -> jax.Array:
    events = system.events
    y = generic_state(system.at_rest, scale)

    def values(t: jax.Array) -> jax.Array:
        parts = [system.rhs(t, y, theta), system.new_infections(t, y, theta)]
        parts += [x for k in range(len(events)) for x in events.effect(k, t, y, theta)]
        return jnp.concatenate([*parts, events.conditions(t, y, theta)] if events else parts)

    # A pulse may fall between the sampled times, but not between its own switches.
    switches = system.jump_table(0.0, period * _LATER[-1], theta, _SWITCHES)
    following = jnp.where(switches > switches[:, None], switches, jnp.inf).min(axis=1)
    between = switches + jnp.minimum(following - switches, period) * scatter(1, 1)[0, 0]
    between = jnp.where((switches >= 0) & (switches < jnp.inf), between, period / np.pi)
    times = jnp.append(period * scatter(_TIMES, 1)[:, 0], between)
    within = times % period
    every = jnp.vstack([within, times, within + period * _LATER[:, None]])
    table = jax.vmap(jax.vmap(values))(every)
    size = abs(jnp.nan_to_num(table)).max(axis=(0, 1))
    return ~(abs(table[1:] - table[0]) > _SAME * size).any()

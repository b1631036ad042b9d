"""Infection that comes from outside, after which an outbreak may begin again."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import beside, map_runs
from epiframe_stochastic._network import Network

# The times after the start at which rates are looked at, beside their jumps.
_PROBES = np.geomspace(1e-3, 1e6, 1024)
_FOR_EVER = 1e5
_SOME = 10.0


def quiet_after(
    network: Network, start: float, counts: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """For each run, the last time at which a flow or an event can bring infection in."""
    inputs, places = np.unique(np.hstack([counts, theta]), axis=0, return_inverse=True)
    flows, events = map_runs(_last_times, [network], [start], np.hsplit(inputs, [counts.shape[1]]))
    for reaction in np.flatnonzero(flows.max(axis=0) > start + _FOR_EVER)[:1]:
        raise _endless(network.titles[reaction])
    for number in np.flatnonzero(np.isposinf(events).any(axis=0))[:1]:
        raise _endless(f"the event {network.system.events.names[number] or f'events[{number}]'}")
    return np.hstack([flows, events]).max(axis=1)[places.ravel()]


def _endless(what: str) -> ef.InputError:
    return ef.InputError(
        f"An outbreak with chance ends when its infection is gone, but {what} can always bring "
        "more. Leave that out, give it a time with at=, or use simulate over a fixed time."
    )


def _last_times(
    network: Network, start: Any, counts: jax.Array, theta: jax.Array
) -> tuple[Any, Any]:
    healthy = jnp.where(network.carriers, 0, jnp.maximum(counts, _SOME))

    def under(setting: Any) -> Any:
        found = _while_held(network, start, healthy.at[network.rates.held].set(setting[0]), theta)
        return tuple(jnp.minimum(times, setting[1]) for times in found)

    flows, events = jax.lax.map(under, _settings(network, start, healthy, theta))
    return flows.max(axis=0), events.max(axis=0)


def _settings(network: Network, start: Any, healthy: jax.Array, theta: jax.Array) -> Any:
    """The values that events may give their parameters, and until when each can hold."""
    events, held = network.system.events, network.rates.held
    if not len(events.held):
        return jnp.zeros((1, 0)), jnp.full(1, jnp.inf)

    def after(number: int, t: Any, values: jax.Array) -> jax.Array:
        return events.effect(number, *network.arguments(t, healthy.at[held].set(values), theta))[1]

    first, period = events.clocks(theta)
    effects = [partial(after, number) for number in range(len(events))]
    values = events.first_held(theta)[None]
    if len(first):

        def fire(values: jax.Array, k: jax.Array) -> Any:
            new = jax.lax.switch(jnp.asarray(events.owners)[k], effects, first[k], values)
            return (jnp.where((first[k] >= start) | (period[k] > 0), new, values),) * 2

        values = jnp.vstack([values, jax.lax.scan(fire, values[0], jnp.argsort(first))[1]])
    ends = jnp.append(beside(jnp.sort(first), 1), jnp.inf)
    # An event with a condition or a period may come at any time.
    again = [jax.vmap(effect, (None, 0))(start, values) for effect in effects]
    recurs = [(period[own] > 0).any() | ~own.any() for own in events.owners == np.c_[: len(events)]]
    return (
        jnp.vstack([values, *again]),
        jnp.concatenate(
            [ends, *(jnp.full(len(ends), jnp.where(r, jnp.inf, -jnp.inf)) for r in recurs)]
        ),
    )


def _while_held(network: Network, start: Any, healthy: jax.Array, theta: jax.Array) -> Any:
    system = network.system
    jumps = system.jumps(theta)
    later = start + (_PROBES[-1:] if system.autonomous else _PROBES)
    times = jnp.concatenate([later, beside(jumps, -1), beside(jumps, 1)])
    # Each probe stands for the time up to the next one.
    ends = jnp.concatenate([start + (later - start) * _PROBES[1] / _PROBES[0], jumps, jumps])
    rates = jax.lax.map(lambda t: network.propensities(t, healthy, theta), times)
    infects = network.changes.maximum(0).T @ network.carriers > 0
    flows = jnp.where((rates > 0) & infects, ends[:, None], -jnp.inf).max(axis=0)
    first, period = system.events.clocks(theta)
    events = [jnp.zeros(0)]
    for number in range(len(system.events)):
        own = system.events.owners == number
        last = jnp.where(period[own] > 0, jnp.inf, first[own]).max() if own.any() else jnp.inf
        after = system.events.effect(number, *network.arguments(start, healthy, theta))[0]
        events.append(jnp.where((after * system.infected > 0).any(), last, -jnp.inf)[None])
    return flows, jnp.concatenate(events)

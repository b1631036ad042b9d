"""A small infection beside a disease-free path, as a model of its own.

Its states are the model's, with no one infected; the matrix that takes the first cases to those at
a later time, kept at its first size; and the logarithm of the growth that was taken out. As states
they are under the solver's error control, which derivatives would not be.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef


def small_infection(model: ef.Model, units: np.ndarray) -> ef.Model:
    """The model whose last parameters are a factor on new infections, and the cases' `units`."""
    system = model.system
    given = model.arguments
    infected = np.flatnonzero(system.infected)
    count = len(infected)
    suffix = len(model.states) + len(model.params)
    cases, growth, factor, unit, dim = (
        f"{name}_{suffix}" for name in ("cases", "growth", "factor", "unit", "case")
    )
    tail = model.theta[system.params.size :]

    def flat(y: Any, p: Any) -> tuple[jax.Array, jax.Array]:
        return system.states.join(y), jnp.concatenate([system.params.join(p), tail])

    def response(function: Any, y: Any, p: Any) -> jax.Array:
        x, theta = flat(y, p)
        directions = (y[cases] * p[unit][:, None]).T @ np.eye(len(x))[infected]
        slopes = jax.vmap(lambda d: jax.jvp(lambda x: function(x, theta), (x,), (d,))[1])(
            directions
        )
        return jnp.stack([slopes[:, k] for k in infected]) / p[unit][:, None]

    def rhs(t: Any, y: Any, p: Any) -> dict[str, Any]:
        def rates(x: jax.Array, theta: jax.Array) -> jax.Array:
            return system.rhs(t, x, theta) + (p[factor] - 1) * system.new_infections(t, x, theta)

        change = response(rates, y, p)
        size = jnp.sum(y[cases] ** 2)
        rate = jnp.sum(y[cases] * change) / (size + (size == 0))
        own = system.states.unpack(system.rhs(t, *flat(y, p)))
        return own | {cases: change - rate * y[cases], growth: rate}

    def after(number: int, name: str, t: Any, y: Any, p: Any) -> Any:
        if name == cases:
            return response(lambda x, theta: system.events.effect(number, t, x, theta)[0], y, p)
        x, theta = flat(y, p)
        x, held = system.events.effect(number, t, x, theta)
        return (
            system.states.unpack(x) | system.params.unpack(system.events.with_held(theta, held))
        )[name]

    def holds(number: int, t: Any, y: Any, p: Any) -> Any:
        return system.events.conditions(t, *flat(y, p))[number] > 0

    def event(number: int, own: ef.Event) -> ef.Event:
        names = [
            (system.states if n in system.states else system.params).owner(n) for n in own.changes
        ]
        changes = {name: partial(after, number, name) for name in (*names, cases)}
        return replace(own, changes=changes, when=own.when and partial(holds, number), name=None)

    return ef.Model(
        model.name,
        given["states"] | {cases: ef.State((dim, dim)), growth: ef.State(bounds=(None, None))},
        given["params"] | {factor: 1.0, unit: ef.Param(units, dim)},
        rhs=rhs,
        coords=dict(model.coords) | {dim: np.arange(count)},
        initial={**model.initial, cases: np.eye(count)},
        jumps=given["jumps"],
        events=[event(*each) for each in enumerate(given["events"])],
        time_unit=model.time_unit,
    )

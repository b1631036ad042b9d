"""The next-generation matrix F·V⁻¹ and its spectral radius.

F is the Jacobian of the new infections in the infected states, and -V that of the rest of their
rates. A delay enters by the share that survives it. Incidence that passes through a delay, as
from exposed to infectious after a fixed latency, is new infection again where it comes out.

Van den Driessche and Watmough, Math. Biosci. 180 (2002).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epiframe.numerics import Balance, Steady, map_runs, secants
from epiframe_stability._returns import generic_state

# Entries this far from 0, relative to the largest, are more than round-off.
_ROUND_OFF = 1e-10
# A term that differs by this share between two states depends on them.
_CHANGED = 1e-12
# What is left of terms that cancel.
_CANCELLED = 1e-14
# An infected state that is empty is given this share of its scale, so that it has rates per case.
_TRACE = 1e-100


class Generation(NamedTuple):
    number: np.ndarray
    """R0; NaN where `status` is not "ok"."""
    matrix: np.ndarray
    transitions: np.ndarray
    """V."""
    status: np.ndarray
    """"ok", "not_finite", "undeclared", "endless" (the infected never leave) or "negative"."""
    undeclared: np.ndarray
    """Marks the uninfected states that feed infected ones, even where no one is infected."""


def split(
    steady: Steady, y: Any, theta: Any, scale: Any, per_case: bool = False
) -> tuple[jax.Array, jax.Array]:
    """F and V at one state. Traceable. `per_case` takes secants from no infection for slopes."""
    system = steady.system
    infected = np.flatnonzero(steady.system.infected)

    def rest(*arguments: Any) -> Any:
        return system.rhs(*arguments) - system.new_infections(*arguments)

    def by_infected(function: Callable[[Any], Any], y: Any) -> Any:
        directions = np.eye(len(y))[infected]
        if per_case:
            return secants(function, jnp.where(system.infected, 0, y), y, directions)
        return jax.vmap(lambda d: jax.jvp(function, (y,), (d,))[1], out_axes=1)(directions)

    def jacobian(rates: Any) -> Any:
        def at(y: Any) -> Any:
            return rates(steady.time, y, theta, steady.delayed(y, theta))

        return by_infected(at, y)[infected]

    def through_delays(y: ArrayLike, rates: Any = rest) -> Any:
        """The delayed terms of the Jacobian, and their slope by the growth rate."""
        shares = jnp.stack([steady.transfer(theta), -steady.holding(theta)])
        past = steady.linear(y, theta, rates)[1]
        source = by_infected(lambda y: system.sources(steady.time, y, theta), y)
        return (past[infected] * shares[:, None]) @ source

    new = jacobian(system.new_infections)
    new_slope = noise = jnp.zeros(())
    slope = jnp.eye(len(infected))
    if system.delays.size:
        # Delayed terms are incidence if they change with the number of uninfected.
        one = generic_state(steady, scale)
        other = jnp.where(system.infected, one, generic_state(steady, scale, 1))
        one = through_delays(one)
        other = through_delays(other)
        delayed = through_delays(y)
        incidence = jnp.where(jnp.abs(one - other) > _CHANGED * jnp.abs(one), delayed, 0)
        new = new + incidence[0]
        noise = _CANCELLED * jnp.abs(delayed[0])
        new_slope = through_delays(y, system.new_infections)[1] + incidence[1]
        slope = slope + incidence[1] - delayed[1]
    transitions = new - jacobian(system.rhs)
    # A column of F and V is 0 for a state that nothing depends on, or that is left only through a
    # delay. Its slope by the growth rate then gives the limit of F·V⁻¹ (l'Hôpital's rule).
    idle = jnp.all((jnp.abs(new) <= noise) & (jnp.abs(transitions) <= noise), axis=0)
    return jnp.where(idle, new_slope, new), jnp.where(idle, slope, transitions)


def _split_and_check(
    steady: Steady, y: jax.Array, theta: jax.Array, scale: jax.Array, t: jax.Array | None = None
) -> tuple[Any, Any, Any]:
    infected = steady.system.infected
    free = y
    if t is not None:
        steady = replace(steady, time=t)
        free = jnp.where(infected, 0, y)
        y = jnp.where(infected, jnp.maximum(y, _TRACE * scale), y)
    pull = jnp.abs(jax.jacfwd(steady.rates)(free, theta)[np.flatnonzero(infected)]) * scale
    feeds = pull > _ROUND_OFF * pull.sum(axis=1, keepdims=True)
    return *split(steady, y, theta, scale, t is not None), feeds.any(axis=0) & ~infected


def next_generation(
    steady: Steady, y: np.ndarray, theta: np.ndarray, scale: np.ndarray, t: np.ndarray | None = None
) -> Generation:
    """The next-generation matrix of each run, at its disease-free state `y`.

    With times `t`, it is that of each case at those instants, in states that may have infection.
    """
    runs = [y, theta, scale] if t is None else [y, theta, scale, t]
    new, transitions, undeclared = map_runs(_split_and_check, [steady], [], runs)
    identity = np.eye(new.shape[1])
    # In units of each state's scale, where round-off is alike in all entries.
    units = scale[:, steady.system.infected]
    units = units[:, None] / units[..., None]
    new = new * units
    transitions = transitions * units
    finite = np.isfinite(new + transitions).all(axis=(1, 2)) & np.isfinite(y).all(axis=1)
    transitions = np.where(finite[:, None, None], transitions, identity)
    rates = Balance.eigenvalues(transitions)
    endless = rates.real.min(axis=1) <= _CANCELLED * np.abs(rates).max(axis=1)
    usable = (finite & ~endless)[:, None, None]
    matrix = np.where(usable, new, 0) @ np.linalg.inv(np.where(usable, transitions, identity))
    negative = matrix.min(axis=(1, 2)) < -_ROUND_OFF * np.abs(matrix).max(axis=(1, 2))
    faults = [~finite, undeclared.any(axis=1), endless, negative]
    status = np.select(faults, ["not_finite", "undeclared", "endless", "negative"], "ok")
    number = np.abs(Balance.eigenvalues(matrix)).max(axis=1)
    number[status != "ok"] = matrix[status != "ok"] = np.nan
    return Generation(number, matrix / units, transitions / units, status, undeclared)

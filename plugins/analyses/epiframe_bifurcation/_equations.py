"""A model in the form that `Field` differentiates: chains unrolled, fixed lags as copies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from epiframe.numerics import GammaKernel, Steady
from epiframe_stability import SteadyStates

# A chain's mean is kept above this share of its usual value, so that a diagram can reach 0.
SHORTEST_MEAN = 1e-12
# Keeps the fit of a total's weights regular if two delays are alike, and changes it by 1e-20.
RIDGE = 1e-10


class Constants(NamedTuple):
    """The numbers that change without a new compile. `free` indexes the free parameters.

    `weights` @ (contents - those of the start) - `shift` is the error in the conserved totals.
    """

    theta: Any
    free: Any
    usual_means: Any
    start: Any
    weights: Any
    shift: Any
    scale: Any


class _Chain(NamedTuple):
    element: int
    places: slice
    kernel: GammaKernel
    rate: Any
    decay: Any


@dataclass(frozen=True)
class Equations:
    """Hashable, and equal for models of equal structure.

    Attributes:
        stages: For each element of the delays, its shape; 0 for a fixed lag, -1 for none at all.
        implied: The states whose rates follow from conserved totals.
        held: Those of them that are counters, which stand still.
        moving_weights: The totals whose weights follow the free parameters, and are refitted.
        start: The model's start as a function of the parameters, if the totals follow it.
    """

    steady: Steady
    stages: tuple[float, ...]
    implied: tuple[int, ...]
    held: tuple[int, ...]
    moving_weights: tuple[int, ...]
    start: Any

    @property
    def lagged(self) -> list[int]:
        """The delays, by number, that have a fixed lag."""
        return sorted(
            {int(k) for k, s in zip(self.steady.owners, self.stages, strict=True) if not s}
        )

    @property
    def size(self) -> int:
        """The number of states, with the stages of chains after the model's own."""
        return self.steady.system.states.size + sum(
            GammaKernel(s).size for s in self.stages if s > 0
        )

    def _chains(self, theta: jax.Array, constants: Constants) -> list[_Chain]:
        means, decays = self.steady.lags(theta)
        chains = []
        first = self.steady.system.states.size
        for j, shape in enumerate(self.stages):
            if shape > 0:
                kernel = GammaKernel(shape)
                rate = shape / jnp.maximum(means[j], SHORTEST_MEAN * constants.usual_means[j])
                chains.append(_Chain(j, slice(first, first + kernel.size), kernel, rate, decays[j]))
                first += kernel.size
        return chains

    def _delayed(self, state: jax.Array, pasts: Any, theta: jax.Array, constants: Constants) -> Any:
        system = self.steady.system
        if not self.stages:
            return np.zeros(0)
        delayed = self.steady.delayed(state[: system.states.size], theta)
        for number, past in zip(self.lagged, pasts, strict=True):
            then = self.steady.delayed(past[: system.states.size], theta)
            delayed = jnp.where(self.steady.owners == number, then, delayed)
        for j, places, kernel, _, _ in self._chains(theta, constants):
            delayed = delayed.at[j].set(kernel.output(state[places]))
        return delayed

    def __call__(self, z: jax.Array, constants: Constants) -> jax.Array:
        system = self.steady.system
        count = len(constants.free)
        theta = _with_free(constants, z[-count:])
        state, *pasts = z[:-count].reshape(-1, self.size)
        y = state[: system.states.size]
        rows = [system.rhs(0.0, y, theta, self._delayed(state, pasts, theta, constants))]
        if self.held:
            rows[0] = jnp.where(np.isin(np.arange(len(y)), self.held), 0, rows[0])
        held = self.steady.contents(y, theta)
        for j, places, kernel, rate, decay in self._chains(theta, constants):
            stages = state[places]
            rows.append(kernel.rates(stages, system.sources(0.0, y, theta)[j], rate, decay))
            held = held.at[len(y) + j].set(kernel.in_transit(stages, rate, decay))
        if self.implied:
            start = constants.start if self.start is None else self.start(theta)
            change = held - self.steady.contents(start, theta)
            rows.append(self._weights(theta, constants) @ change - constants.shift)
        if self.lagged:
            rows.append(system.lags(theta)[0][np.array(self.lagged)])
        return jnp.concatenate(rows)

    def _weights(self, theta: jax.Array, constants: Constants) -> Any:
        """The totals' weights, refitted to the rates so that JAX can differentiate them."""
        if not self.moving_weights:
            return constants.weights
        samples = SteadyStates.sampled_rates(self.steady.system, theta, constants.scale)
        rows = np.array(self.moving_weights)
        pivots = np.array(self.implied)[rows]
        others = np.setdiff1d(np.arange(samples.shape[1]), pivots)
        sizes = jax.lax.stop_gradient(jnp.abs(samples).max(axis=0))[others]
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        q, r = jnp.linalg.qr(jnp.vstack([samples[:, others] / sizes, RIDGE * np.eye(len(others))]))
        fitted = -solve_triangular(r, q[: len(samples)].T @ samples[:, pivots])
        return constants.weights.at[rows[:, None], others].set(fitted.T / sizes)


def _with_free(constants: Constants, values: jax.Array) -> Any:
    theta = constants.theta
    for k in range(len(values)):
        theta = jnp.where(np.arange(len(theta)) == constants.free[k], values[k], theta)
    return theta


def at_rest(
    equations: Equations, constants: Constants, y: jax.Array, values: jax.Array
) -> jax.Array:
    """The model's state `y`, with the stages that it fills if it lasts for ever."""
    theta = _with_free(constants, values)
    sources = equations.steady.system.sources(0.0, y, theta)
    stages = [
        sources[j] * kernel.at_rest(rate, decay)
        for j, _, kernel, rate, decay in equations._chains(theta, constants)
    ]
    return jnp.concatenate([y, *stages])


def outputs(
    equations: Equations, constants: Constants, copies: jax.Array, values: jax.Array
) -> jax.Array:
    """The model's outputs at a state with its stages, followed by any other that each lag sees."""
    state, *pasts = copies.reshape(-1, equations.size)
    theta = _with_free(constants, values)
    system = equations.steady.system
    delayed = equations._delayed(state, pasts or [state] * len(equations.lagged), theta, constants)
    return system.output_values(0.0, state[: system.states.size], theta, delayed)

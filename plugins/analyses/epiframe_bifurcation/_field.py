"""A vector field with free parameters, scaled, and its exact derivatives to third order.

The equations are one JAX function of z, which holds a copy of the state for the present and one
for each fixed lag, and then the free parameters. It returns the rates, the errors in the
conserved totals, and the lags. Each total takes the place of one rate that the others imply.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import compile_loop

Equations = Callable[[jax.Array, Any], jax.Array]

# Orbits are evaluated in blocks of this many points, so that a finer mesh compiles nothing.
BLOCK = 128

_NOW = np.zeros(1)

_compiled = partial(compile_loop, statics=1)


def _linearised(equations: Equations, constants: Any, z: jax.Array) -> jax.Array:
    """The value in the first column, and the Jacobian in the rest."""
    value, along = jax.linearize(lambda z: equations(z, constants), z)
    return jnp.column_stack([value, jax.vmap(along, out_axes=1)(jnp.eye(len(z)))])


_first = _compiled(_linearised)


@_compiled
def _firsts(equations: Equations, zs: jax.Array, constants: Any) -> jax.Array:
    return jax.vmap(lambda z: _linearised(equations, constants, z))(zs)


@_compiled
def _second(equations: Equations, z: jax.Array, a: jax.Array, constants: Any) -> jax.Array:
    return jax.jvp(jax.jacfwd(lambda z: equations(z, constants)), (z,), (a,))[1]


@_compiled
def _third(
    equations: Equations, z: jax.Array, a: jax.Array, b: jax.Array, c: jax.Array, constants: Any
) -> jax.Array:
    def along(function: Callable, direction: jax.Array) -> Callable:
        return lambda z: jax.jvp(function, (z,), (direction,))[1]

    return along(along(along(lambda z: equations(z, constants), a), b), c)(z)


def on_slice(jacobians: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The matrices of mass·y' = jacobian·y, with the rows of no mass solved and eliminated."""
    free = mass > 0
    tied = mass == 0
    if not tied.any():
        return jacobians / mass[:, None]
    rates = jacobians[..., free, :]
    totals = jacobians[..., tied, :]
    follow = np.linalg.solve(totals[..., tied], totals[..., free])
    return (rates[..., free] - rates[..., tied] @ follow) / mass[free, None]


@dataclass
class Jet:
    """The field and its first derivatives at a state that has been constant for ever.

    `residual` and `jacobian` are the equations of a steady state, and their derivatives by the
    state and then the parameters. Small disturbances obey mass·y' = Σ blocks[k]·y(t - lags[k]),
    where lags[0] is 0.
    """

    residual: np.ndarray
    jacobian: np.ndarray
    mass: np.ndarray
    blocks: np.ndarray
    lags: np.ndarray
    lag_slopes: np.ndarray

    def characteristic(self, root: complex) -> np.ndarray:
        return np.diag(root * self.mass) - np.tensordot(np.exp(-root * self.lags), self.blocks, 1)

    def characteristic_slope(self, root: complex) -> np.ndarray:
        weights = self.lags * np.exp(-root * self.lags)
        return np.diag(self.mass) + np.tensordot(weights, self.blocks, 1)


class Field:
    """The equations in units of `scale`, at points x that hold the state and the parameters.

    `implied` lists the states whose rates give way to conserved totals. The sizes of the
    equations are measured about the `typical` points, which are in the model's own units.
    """

    def __init__(
        self,
        equations: Equations,
        constants: Any,
        scale: np.ndarray,
        typical: np.ndarray,
        implied: np.ndarray,
        lag_count: int,
    ) -> None:
        self.equations = equations
        self.constants = constants
        self.scale = scale
        self.implied = implied
        self.lag_count = lag_count
        self.n = n = len(scale)
        self.free = typical.shape[1] - n
        self._split = split = n * (lag_count + 1)
        self._copies = np.r_[np.tile(np.arange(n), lag_count + 1), n : n + self.free]
        self._columns = np.r_[scale, np.ones(self.free)][self._copies]
        self._no_slopes = np.zeros((1, self.free))
        self.steady_rows = np.arange(n)
        self.steady_rows[implied] = n + np.arange(len(implied))
        # Under a fixed lag a total depends on the whole past, and holds in this form only at rest.
        self.dynamic_rows = np.arange(n) if lag_count else self.steady_rows

        # A row may vanish at a special point, so each point is also sampled a little aside.
        aside = np.r_[0.1 * scale * (1 + np.cos(np.arange(n)) / 2), np.zeros(self.free)]
        samples = [self._raw(x[self._copies]) for x in (*typical, *(typical + aside))]
        sizes = np.abs(np.array(samples)[:, :, 1 : split + 1] * self._columns[:split]).sum(axis=2)
        sizes = np.where(np.isfinite(sizes), sizes, 0.0).reshape(2, len(typical), -1).max(axis=0)
        rows = np.quantile(sizes, 0.5, axis=0, method="lower")
        rows = np.where(rows > 0, rows, sizes.max(axis=0))
        rows[rows == 0] = 1.0
        rows[n + len(implied) :] = 1.0
        self._weights = np.r_[1.0, self._columns] / rows[:, None]
        self.mass = np.where(self.dynamic_rows < n, scale / rows[:n], 0.0)
        self.slowest_rate = 1 / self.mass.max() if self.mass.any() else 1.0

    @property
    def constants(self) -> Any:
        return self._constants

    @constants.setter
    def constants(self, constants: Any) -> None:
        self._constants = constants
        self._raw = _first.fixing(self.equations, constants)

    def _unscaled(self, x: np.ndarray) -> np.ndarray:
        return x.take(self._copies, axis=-1) * self._columns

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return x / np.r_[self.scale, np.ones(self.free)]

    def at_rest(self, derivative: np.ndarray) -> np.ndarray:
        """A derivative by z as one by x, with all copies of the state moving together."""
        if not self.lag_count:
            return derivative
        by_copy = derivative[..., : self._split].reshape(*derivative.shape[:-1], -1, self.n)
        return np.concatenate([by_copy.sum(axis=-2), derivative[..., self._split :]], axis=-1)

    def constant(self, direction: np.ndarray) -> np.ndarray:
        """A direction in x as one in z."""
        return direction[self._copies]

    def wave(self, shape: np.ndarray, root: complex, lags: np.ndarray) -> np.ndarray:
        """The disturbance shape·exp(root·t), as a direction in z."""
        return np.r_[np.outer(np.exp(-root * lags), shape).ravel(), np.zeros(self.free)]

    def rates(self, x: np.ndarray, past: np.ndarray | None = None) -> np.ndarray:
        """The rate of change of each scaled state, if every lag sees `past`, or the same state."""
        z = self._unscaled(x)
        if past is not None:
            z[self.n : self._split] = np.tile(past * self.scale, self.lag_count)
        return self._raw(z)[: self.n, 0] / self.scale

    def total_errors(self, x: np.ndarray) -> np.ndarray:
        return self._raw(self._unscaled(x))[self.n : self.n + len(self.implied), 0]

    def jet(self, x: np.ndarray) -> Jet:
        table = self._raw(self._unscaled(x)) * self._weights
        if len(table) == self.n:  # No totals and no lags: the common case, and the hot path.
            blocks = table[None, :, 1 : self.n + 1]
            return Jet(table[:, 0], table[:, 1:], self.mass, blocks, _NOW, self._no_slopes)
        steady = table[self.steady_rows]
        blocks = table[self.dynamic_rows, 1 : self._split + 1].reshape(self.n, -1, self.n)
        # The row before the lags makes room for the present, whose lag is 0.
        lags = table[self.n + len(self.implied) - 1 :]
        lags[0] = 0.0
        return Jet(
            steady[:, 0],
            self.at_rest(steady[:, 1:]),
            self.mass,
            blocks.transpose(1, 0, 2),
            lags[:, 0],
            lags[:, self._split + 1 :],
        )

    def along_orbit(self, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each scaled z, the dynamic equations and the totals: values, then Jacobians."""
        padded = np.pad(zs * self._columns, ((0, -len(zs) % BLOCK), (0, 0)), mode="edge")
        blocks = np.split(padded, len(padded) // BLOCK)
        tables = np.concatenate([_firsts(self.equations, z, self.constants) for z in blocks])
        tables = tables[: len(zs)] * self._weights
        return tables[:, self.dynamic_rows], tables[:, self.n : self.n + len(self.implied)]

    def second(self, x: np.ndarray, a: np.ndarray) -> np.ndarray:
        """The change of the Jacobian by z along the direction `a`, which may be complex."""
        if np.iscomplexobj(a):
            return self.second(x, a.real) + 1j * self.second(x, a.imag)
        raw = _second(self.equations, self._unscaled(x), a * self._columns, self.constants)
        return np.asarray(raw) * self._weights[:, 1:]

    def steady_second(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The change of `Jet.jacobian` along a direction in x."""
        return self.at_rest(self.second(x, self.constant(direction))[self.steady_rows])

    def third(self, x: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The third derivative along q, q and the conjugate of q."""
        z = self._unscaled(x)
        a = q.real * self._columns
        b = q.imag * self._columns

        def form(*directions: np.ndarray) -> np.ndarray:
            return np.asarray(_third(self.equations, z, *directions, self.constants))

        total = form(a, a, a) + form(a, b, b) + 1j * (form(a, a, b) + form(b, b, b))
        return total * self._weights[:, 0]

"""A model at rest: its rates with every delay settled, and their derivatives."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


@dataclass(frozen=True)
class Steady:
    """The `system` seen from a constant path, at one `time`. Hashable, and traceable by JAX."""

    system: Any
    time: Any = 0.0

    @property
    def owners(self) -> np.ndarray:
        """For each element of the delays, the number of the delay that it belongs to."""
        sizes = [self.system.delays.index(field.name).size for field in self.system.delays]
        return np.repeat(np.arange(len(sizes)), sizes).astype(int)

    @property
    def stages(self) -> np.ndarray:
        """For each element of the delays, the shape of its kernel; 0 for a fixed lag."""
        return np.array([*(stages or 0 for stages in self.system.stages), 0])[self.owners]

    def lags(self, theta: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """The mean and the decay of each element of the delays."""
        means, decays = self.system.lags(theta)
        return means[self.owners], decays

    def transfer(self, theta: ArrayLike, rate: ArrayLike = 0.0) -> jax.Array:
        """What each delay does to a source `exp(rate * t)`; at rate 0, the share that survives."""
        means, decays = self.lags(theta)
        stages = self.stages
        exponent = (rate + decays) * means
        chain = stages * jnp.log1p(
            jnp.where(stages > 0, exponent, 0) / np.where(stages > 0, stages, 1)
        )
        return jnp.exp(-jnp.where(stages > 0, chain, exponent))

    def holding(self, theta: ArrayLike) -> jax.Array:
        """What each delay has in transit, that will come out, for a constant source of 1."""
        return -jax.jvp(lambda rate: self.transfer(theta, rate), (0.0,), (1.0,))[1]

    def delayed(self, y: ArrayLike, theta: ArrayLike) -> Any:
        """The delayed values on the constant path `y`."""
        if not self.system.delays.size:
            return np.zeros(0)
        return self.transfer(theta) * self.system.sources(self.time, y, theta)

    def rates(self, y: ArrayLike, theta: ArrayLike) -> jax.Array:
        """Zero exactly at an equilibrium."""
        return self.system.rhs(self.time, y, theta, self.delayed(y, theta))

    def contents(self, y: ArrayLike, theta: ArrayLike) -> Any:
        """The states, followed by what each delay has in transit on the constant path `y`."""
        if not self.system.delays.size:
            return y
        return jnp.concatenate([y, self.holding(theta) * self.system.sources(self.time, y, theta)])

    def changes(self, t: ArrayLike, now: ArrayLike, past: ArrayLike, theta: ArrayLike) -> jax.Array:
        """The rates of `contents` at the state `now`, after an endless past in the state `past`."""
        delayed = self.delayed(past, theta)
        rates = self.system.rhs(t, now, theta, delayed)
        return jnp.concatenate([rates, self.delayed(now, theta) - delayed])

    def outputs(self, y: ArrayLike, theta: ArrayLike) -> jax.Array:
        """The outputs on the constant path `y`."""
        return self.system.output_values(self.time, y, theta, self.delayed(y, theta))

    def linear(self, y: ArrayLike, theta: ArrayLike, rates: Any = None) -> tuple[Any, Any, Any]:
        """`(A, B, C)`: small changes obey `x' = A x + B delay(C x)`.

        `rates` is another function in the form of `system.rhs` to linearise in its place.
        """
        system = self.system
        delayed = self.delayed(y, theta)
        rates = rates or system.rhs
        if not system.delays.size:
            empty = np.zeros((0, system.states.size))
            return jax.jacfwd(lambda y: rates(self.time, y, theta))(y), empty.T, empty
        present, past = jax.jacfwd(rates, (1, 3))(self.time, y, theta, delayed)
        return present, past, jax.jacfwd(system.sources, 1)(self.time, y, theta)

"""Random numbers inside a kernel, a few nanoseconds each.

The generator is xoshiro256++ (Blackman and Vigna, ACM Trans. Math. Softw. 47, 2021).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Generator = tuple[Array, Array, Array, Array]

_WORD = np.uint64
_SEEDING = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xD1342543DE82EF95)
_WARMING = 8
_LEAST_FOR_REJECTION = 10
_MOST_BY_INVERSION = 200


def _rotated(x: Array, by: int) -> Array:
    return x << _WORD(by) | x >> _WORD(64 - by)


def seeded(seed: Array) -> Generator:
    """From a seed whose bits are already well mixed."""
    words: Any = tuple(
        _rotated(seed * _WORD(x), 16 * k + 7) + _WORD(x) for k, x in enumerate(_SEEDING)
    )
    return lax.fori_loop(0, _WARMING, lambda _, state: uniform(state)[0], words)


def uniform(state: Generator) -> tuple[Generator, Array]:
    """Above 0 and below 1."""
    a, b, c, d = state
    bits = _rotated(a + d, 23) + a
    c ^= a
    d ^= b
    state = a ^ d, b ^ c, c ^ b << _WORD(17), _rotated(d, 45)
    return state, ((bits >> _WORD(12)).astype(int) + 0.5) * 2.0**-52


def exponential(state: Generator) -> tuple[Generator, Array]:
    state, share = uniform(state)
    return state, -jnp.log(share)


def poisson(state: Generator, mean: Array) -> tuple[Generator, Array]:
    which = (mean > 0).astype(int) + (mean >= _LEAST_FOR_REJECTION)
    return lax.switch(
        which, [lambda state, _: (state, jnp.zeros(())), _inverted, _rejected], state, mean
    )


def _inverted(state: Generator, mean: Array) -> tuple[Generator, Array]:
    state, share = uniform(state)

    def onward(search: Any) -> Any:
        count, term, left = search
        return count + 1, term * mean / (count + 1), left - term

    first = jnp.zeros(()), jnp.exp(-mean), share
    return state, lax.while_loop(
        lambda x: (x[2] > x[1]) & (x[0] < _MOST_BY_INVERSION), onward, first
    )[0]


def _rejected(state: Generator, mean: Array) -> tuple[Generator, Array]:
    """Hörmann's transformed rejection, with his constants (Insur. Math. Econ. 12, 1993)."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b

    def trial(last: Any) -> Any:
        state, u = uniform(last[0])
        state, v = uniform(state)
        edge = 0.5 - jnp.abs(u - 0.5)
        count = jnp.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)

        def exactly() -> Array:
            hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            return (count >= 0) & (
                jnp.log(hat) <= count * jnp.log(mean) - mean - lax.lgamma(count + 1)
            )

        plain = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        return state, count, lax.cond(plain, lambda: plain, exactly)

    return lax.while_loop(lambda x: ~x[2], trial, (state, jnp.zeros(()), False))[:2]

"""Operations that a kernel does in terms of simpler ones: random numbers, and special functions.

A random key is held as one 64-bit number. Its numbers are those of JAX's own Threefry generator
(Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", 2011).
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from epiframe._numerics._kernels._code import Unsupported

_WORD = np.uint32
_KEY = np.uint64
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
# The series of digamma in 1/x², which is exact to round-off from this argument on.
_DIGAMMA = -1 / 12, 691 / 32760, -1 / 132, 1 / 240, -1 / 252, 1 / 120, -1 / 12, 0
_DIGAMMA_FROM = 10


def held_as(aval: Any) -> Any:
    """The form in which a kernel holds an array of JAX's."""
    if isinstance(aval.dtype, np.dtype):
        return aval
    if str(aval.dtype) != "key<fry>" or not jax.config.values.get(
        "jax_threefry_partitionable", True
    ):
        raise Unsupported(f"numbers of type {aval.dtype}")
    return jax.ShapeDtypeStruct(aval.shape, _KEY)


def _halves(x: Any) -> tuple[Any, Any]:
    return (x >> _KEY(32)).astype(_WORD), x.astype(_WORD)


def _joined(high: Any, low: Any) -> Any:
    return high.astype(_KEY) << _KEY(32) | low.astype(_KEY)


def _threefry(key: Any, counter: Any) -> Any:
    keys = [*_halves(key)]
    keys.append(keys[0] ^ keys[1] ^ _WORD(_PARITY))
    a, b = (half + own for half, own in zip(_halves(counter), keys, strict=False))
    for turn in range(1, 6):
        for by in _ROTATIONS[1 - turn % 2]:
            a += b
            b = a ^ (b << _WORD(by) | b >> _WORD(32 - by))
        a += keys[turn % 3]
        b += keys[(turn + 1) % 3] + _WORD(turn)
    return _joined(a, b)


def _split(key: Any, shape: tuple[int, ...], out_sharding: Any = None) -> Any:
    counters = lax.iota(_KEY, math.prod(shape)).reshape(shape)
    return _threefry(key.reshape(key.shape + (1,) * len(shape)), counters)


def _bits(
    key: Any, bit_width: int, shape: tuple[int, ...], num_streams: int = 1, out_sharding: Any = None
) -> Any:
    if num_streams != 1:
        raise TypeError("several streams")
    found = _split(key, shape)
    return found if bit_width == 64 else lax.bitwise_xor(*_halves(found)).astype(f"uint{bit_width}")


def _digamma(x: Any) -> Any:
    z = jnp.where(x > 0, x, 1 - x)
    steps = sum(1 / (z + k) for k in range(_DIGAMMA_FROM))
    z += _DIGAMMA_FROM
    series: Any = 0.0
    for coefficient in _DIGAMMA:
        series = series / z**2 + coefficient
    found = jnp.log(z) - 0.5 / z + series - steps
    reflected = lambda: jnp.where(x % 1 == 0, jnp.nan, found - jnp.pi / jnp.tan(jnp.pi * (x % 1)))  # noqa: E731
    return lax.cond((x <= 0).any(), lambda: jnp.where(x > 0, found, reflected()), lambda: found)


def _erf_inv(x: Any) -> Any:
    """Winitzki's approximation, and then Halley's method."""
    size = jnp.abs(x)
    log = jnp.log1p(-size) + jnp.log1p(size)
    middle = 2 / (jnp.pi * 0.147) + log / 2
    y = jnp.sqrt(jnp.maximum(jnp.sqrt(middle**2 - log / 0.147) - middle, 0))
    for _ in range(3):
        miss = jnp.where(size < 0.5, lax.erf(y) - size, (1 - size) - lax.erfc(y))
        step = miss * jnp.exp(y**2) * (math.sqrt(math.pi) / 2)
        y -= step / (1 + y * step)
    return jnp.sign(x) * jnp.where(size == 1, jnp.inf, y)


SPELT_OUT: dict[str, Callable[..., Any]] = {
    "random_wrap": lambda words, impl: _joined(words[..., 0], words[..., 1]),
    "random_unwrap": lambda key: jnp.stack(_halves(key), axis=-1),
    "random_split": _split,
    "random_fold_in": lambda key, data: _threefry(key, data.astype(_KEY)),
    "random_bits": _bits,
    "digamma": _digamma,
    "polynomial": lambda x, *a, **_: reduce(lambda rest, c: rest * x + c, a[::-1]) + 0 * x,
    "fmuladd": lambda a, b, c: a * b + c,
    "erf_inv": _erf_inv,
}

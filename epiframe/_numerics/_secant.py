"""A function's change between two points, shared out among the arguments that change.

A Jacobian does that only for small changes. Here each operation passes on its own secant, as in
slope arithmetic (Krawczyk and Neumaier, SIAM J. Numer. Anal. 22, 1985). A product is ambiguous, and
its change goes to the factor that was 0. So that of β·S·I/(S + I + R) from I = 0 is β·S/(S + I + R)
for each unit of I, where the derivative would also count I's part in the total.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epiframe._numerics._programs import Equation, Program, bind, called, interpret

# A secant that differs from the slope halfway by this share of the values is more than rounding.
_CURVED = 1e-11


class _Value(NamedTuple):
    origin: Any
    now: Any
    slopes: Any
    """With a first axis of directions; None if it does not change."""


def secants(function: Callable[[Array], Array], origin: Array, x: Array, directions: Any) -> Array:
    """`M @ directions.T`, where `M @ (x - origin) == function(x) - function(origin)`."""
    program = jax.make_jaxpr(function)(x)
    (found,) = _run(program, [_Value(origin, x, jnp.asarray(directions))])
    if found.slopes is None:
        return jnp.zeros((*jnp.shape(found.now), len(directions)))
    return jnp.moveaxis(found.slopes, 0, -1)


def _run(program: Program, arguments: list[_Value]) -> list[_Value]:
    return interpret(program, arguments, lambda x: _Value(x, x, None), _apply)


def _apply(equation: Equation, operands: list[_Value]) -> list[_Value]:
    if (program := called(equation)) is not None:
        return _run(program, operands)
    origins = bind(equation, *(x.origin for x in operands))
    nows = bind(equation, *(x.now for x in operands))
    moving = [k for k, x in enumerate(operands) if x.slopes is not None]
    real = [k for k, now in enumerate(nows) if jnp.issubdtype(jnp.result_type(now), np.floating)]
    slopes: list[Any] = [None] * len(nows)
    if moving and real and equation.primitive.name == "div":
        top, (origin, now, change) = operands
        inverse = _Value(1 / origin, 1 / now, None)
        if change is not None:
            inverse = inverse._replace(
                slopes=change * jnp.where(origin == 0, 0, -1 / (origin * now))
            )
        slopes = [_of_product(jnp.multiply, top, inverse)]
    elif moving and real and equation.primitive.name in ("mul", "dot_general"):
        slopes = [_of_product(lambda a, b: bind(equation, a, b)[0], *operands)]
    elif moving and real:
        for k in real:
            slopes[k] = _of_any(equation, operands, moving, k, origins[k], nows[k])
    return list(map(_Value, origins, nows, slopes))


def _of_product(product: Callable[[Any, Any], Any], a: _Value, b: _Value) -> Array:
    total: Any = 0.0
    for own, other, times in ((a, b, product), (b, a, lambda x, y: product(y, x))):
        if own.slopes is not None:
            each = jax.vmap(times, (0, None))
            origin = jnp.where(jnp.isfinite(other.origin), other.origin, other.now)
            halfway = (origin + other.now) / 2
            total += each(
                own.slopes * (own.origin == 0), jnp.where(origin == 0, halfway, other.now)
            )
            total += each(own.slopes * (own.origin != 0), jnp.where(origin == 0, 0, halfway))
    return total


def _of_any(
    equation: Equation, operands: list[_Value], moving: list[int], k: int, origin: Array, now: Array
) -> Array:
    """The slopes halfway, stretched to give the whole change."""

    def result(*values: Array) -> Array:
        given = dict(zip(moving, values, strict=True))
        return bind(equation, *(given.get(j, x.now) for j, x in enumerate(operands)))[k]

    own = [operands[j] for j in moving]
    _, along = jax.linearize(result, *((x.origin + x.now) / 2 for x in own))
    slopes = jax.vmap(along)(*(x.slopes for x in own))
    total = along(*(x.now - x.origin for x in own))
    sizes = abs(now) + abs(origin)
    if all(jnp.shape(x.now) in ((), jnp.shape(now)) for x in own):
        sizes += sum(abs(x.now) for x in own) * (equation.primitive.name in ("add", "sub"))
        # Past a kink the slope may be 0. The change then goes to the operands alike.
        alike = sum(
            x.slopes.reshape(len(slopes), *(jnp.shape(x.now) or (1,) * now.ndim)) for x in own
        )
        flat = (total == 0) & (abs(now - origin) > _CURVED * sizes)
        slopes = jnp.where(flat, alike, slopes)
        total = jnp.where(flat, sum(x.now - x.origin for x in own), total)
    curved = (abs(now - origin - total) > _CURVED * sizes) & (total != 0)
    return slopes * jnp.where(curved, (now - origin) / total, 1)

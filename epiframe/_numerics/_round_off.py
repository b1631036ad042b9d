"""The size of the terms that cancel in a function's value, which says when that value is 0.

A running error bound: each operation passes on the sizes of its operands, weighted by the
absolute values of its derivatives. Round-off in the result is about epsilon times the last size
(Higham, Accuracy and Stability of Numerical Algorithms, section 3.3).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from epiframe._numerics._programs import Equation, bind, called, interpret

# Operations that only move or add numbers, and so do the same to sizes.
_SUMS = frozenset(
    {
        *("add", "add_any", "broadcast_in_dim", "concatenate", "cumsum", "dynamic_slice"),
        *("dynamic_update_slice", "gather", "pad", "reduce_sum", "reshape", "rev", "select_n"),
        *("slice", "squeeze", "stack", "transpose", "scatter", "scatter-add", "split", "unstack"),
    }
)
_Sized = tuple[Any, Any]


def term_sizes(function: Callable[[Any], Any], y: ArrayLike) -> jax.Array:
    """For each element of `function(y)`, the total size of the terms that make it up."""
    ((_, size),) = interpret(jax.make_jaxpr(function)(y), [_sized(y)], _sized, _step)
    return jnp.where(jnp.isfinite(size), size, 0)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _sized(value: Any) -> _Sized:
    return value, jax.lax.abs(value) if _is_float(value) else value


def _step(equation: Equation, operands: list[_Sized]) -> list[_Sized]:
    if (program := called(equation)) is not None:
        return interpret(program, operands, _sized, _step)
    found = _apply(equation, [value for value, _ in operands], [size for _, size in operands])
    return list(zip(*found, strict=True))


def _apply(equation: Equation, values: list[Any], sizes: list[Any]) -> tuple[Any, Any]:
    primitive = equation.primitive
    run = partial(bind, equation)
    results = run(*values)
    if not any(map(_is_float, results)):
        return results, results
    if primitive.name in _SUMS:
        return results, run(*sizes)
    if primitive.name in ("sub", "neg"):
        return results, [lax.add(*sizes) if len(sizes) == 2 else sizes[0]]
    if primitive.name in ("mul", "dot_general"):
        (a,) = run(lax.abs(values[0]), sizes[1])
        (b,) = run(sizes[0], lax.abs(values[1]))
        return results, [lax.max(a, b)]
    passed = [jnp.abs(result) if _is_float(result) else result for result in results]
    for k in (k for k, value in enumerate(values) if _is_float(value)):
        _, changes = jax.jvp(
            lambda x, k=k: run(*values[:k], x, *values[k + 1 :]), (values[k],), (sizes[k],)
        )
        passed = [
            jnp.fmax(size, jnp.abs(change)) if _is_float(size) else size
            for size, change in zip(passed, changes, strict=True)
        ]
    return results, passed

"""Derivatives from inside the bounds, for rates with a guard such as `maximum(I, 0)`.

R0 and the stability of a disease-free state are slopes at I = 0, just where such a guard bends.
JAX would give the mean of both sides, or the outer one. Here a second evaluation, at a point
nudged inside, chooses each branch; the derivative of that branch is taken at the true point.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from epiframe._numerics._pairs import Pairing
from epiframe._tracing import Frozen

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
_BENDS = frozenset({"max", "min", "abs"})
# A state this far outside is on its bound but for round-off. The nudge is just enough to register.
_ON_BOUND, _NUDGE, _LEAST_NUDGE = 1e-14, 1e-15, 1e-100


def from_inside(frozen: Frozen, lower: np.ndarray, upper: np.ndarray) -> Callable[..., Any]:
    """`frozen`, a function of `(t, y, theta[, delayed])`, with one-sided slopes on the bounds."""
    program = frozen.program
    if not _branches(program.jaxpr, set(program.jaxpr.invars[1::2])):
        return frozen

    @jax.custom_jvp
    def function(*arguments: Any) -> Any:
        return frozen(*arguments)

    def slope(primals: Any, tangents: Any) -> tuple[Any, Any]:
        t, y, theta, *delayed = jax.lax.stop_gradient(primals)
        past = [_nudged(x, 0.0, np.inf) if (lower >= 0).all() else x for x in delayed]
        inside = [t, _nudged(y, lower, upper), theta, *past]
        moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def chosen(values: dict[int, Any]) -> Any:
            arguments = [values.get(k, x) for k, x in enumerate(primals)]
            return Pairing(lambda x: x, _inner, _apply).run(program, arguments, inside)[0][0]

        return function(*primals), jax.jvp(chosen, ({k: primals[k] for k in moving},), (moving,))[1]

    function.defjvp(slope, symbolic_zeros=True)
    return lambda *arguments: function(*(jnp.asarray(x, np.float64) for x in arguments))


def _nudged(y: Any, lower: Any, upper: Any) -> Any:
    for bound, inward in ((lower, 1), (upper, -1)):
        edge = np.where(np.isfinite(bound), bound, 0)
        depth = inward * (y - edge)
        on_it = np.isfinite(bound) & (depth <= 0) & (depth >= -_ON_BOUND)
        y = jnp.where(on_it, edge + inward * np.maximum(_NUDGE * np.abs(edge), _LEAST_NUDGE), y)
    return y


def _inner(equation: Any) -> core.ClosedJaxpr | None:
    """The program that an equation calls, if its branches are ours to choose."""
    if equation.primitive.name == "custom_jvp_call":
        called = equation.params["call_jaxpr"]
        return called if called.jaxpr.debug_info.func_name == "relu" else None
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _branches(jaxpr: core.Jaxpr, reached: set[Any]) -> bool:
    """Whether the program branches on anything that depends on the variables `reached`."""
    for equation in jaxpr.eqns:
        read = [not isinstance(v, core.Literal) and v in reached for v in equation.invars]
        if not any(read):
            continue
        if equation.primitive.name in _COMPARISONS | _BENDS:
            return True
        if inner := _inner(equation):
            inputs = {v for v, used in zip(inner.jaxpr.invars, read, strict=True) if used}
            if _branches(inner.jaxpr, inputs):
                return True
        reached.update(equation.outvars)
    return False


def _apply(equation: Any, values: list[Any], inside: list[Any]) -> tuple[Any, Any]:
    """An equation's results at `values`, on the branch that it takes at `inside`; and there."""
    primitive, options = equation.primitive, equation.primitive.get_bind_params(equation.params)
    result, there = (primitive.bind(*operands, **options) for operands in (values, inside))
    if primitive.name in _COMPARISONS:
        result = there
    elif primitive.name in _BENDS:
        (a, b), (x, z) = ((s[0], -s[0] if len(s) == 1 else s[1]) for s in (values, inside))
        a, b = (b, a) if primitive.name == "min" else (a, b)
        result = jnp.where(x > z, a, jnp.where(x < z, b, result)).astype(there.dtype)
    return (result, there) if primitive.multiple_results else ([result], [there])

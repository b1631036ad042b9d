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
from jax.typing import ArrayLike

from epiframe._errors import InputError
from epiframe._model._tracing import Frozen
from epiframe._numerics._programs import Equation, Program, bind, called, equations, interpret

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "ceil", "floor", "argmax", "argmin"}
_BENDS = {"max", "min", "abs"}
# These choose among many branches, as may a loop. Their derivative is taken at the inner point.
_CHOICES = {"clamp", "sort", "top_k"} | {
    form.format(end)
    for form in ("reduce_{}", "reduce_window_{}", "cum{}", "scatter-{}")
    for end in ("max", "min")
}
# A state this far outside is on its bound but for round-off. The nudge is just enough to register.
_ON_BOUND = 1e-14
_NUDGE = 1e-15
_LEAST_NUDGE = 1e-100

_Pair = tuple[Any, Any]


def from_inside(frozen: Frozen, lower: np.ndarray, upper: np.ndarray) -> Callable[..., Any]:
    """`frozen`, a function of `(t, y, theta[, delayed])`, with one-sided slopes on the bounds."""
    program = frozen.program
    backwards = any(e.primitive.name == "custom_vjp_call" for e in equations(program.jaxpr))
    if not backwards and not _branches(program.jaxpr, set(program.jaxpr.invars[1::2])):
        return frozen

    @jax.custom_jvp
    def function(*arguments: Any) -> Any:
        return frozen(*arguments)

    def slope(primals: Any, tangents: Any) -> tuple[Any, Any]:
        if backwards:
            raise InputError(
                "A rate has a jax.custom_vjp, whose derivative JAX cannot take forwards. Give "
                "that function a jax.custom_jvp in its place."
            )
        t, y, theta, *delayed = jax.lax.stop_gradient(primals)
        past = [_nudged(x, 0.0, np.inf) if (lower >= 0).all() else x for x in delayed]
        inside = [t, _nudged(y, lower, upper), theta, *past]
        moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def chosen(values: dict[int, Any]) -> Any:
            arguments = [values.get(k, x) for k, x in enumerate(primals)]
            return _on_branches(program, list(zip(arguments, inside, strict=True)))[0][0]

        return function(*primals), jax.jvp(chosen, ({k: primals[k] for k in moving},), (moving,))[1]

    function.defjvp(slope, symbolic_zeros=True)
    return lambda *arguments: function(*(jnp.asarray(x, np.float64) for x in arguments))


def _nudged(y: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Any:
    for bound, inward in ((lower, 1), (upper, -1)):
        edge = np.where(np.isfinite(bound), bound, 0)
        depth = inward * (y - edge)
        on_it = np.isfinite(bound) & (depth <= 0) & (depth >= -_ON_BOUND)
        y = jnp.where(on_it, edge + inward * np.maximum(_NUDGE * np.abs(edge), _LEAST_NUDGE), y)
    return y


def _inner(equation: Equation) -> Program | None:
    """The program that an equation calls, if its branches are ours to choose."""
    program = called(equation)
    if program is None or equation.primitive.name == "jit":
        return program
    return program if program.jaxpr.debug_info.func_name == "relu" else None


def _chooses(equation: Equation) -> bool:
    inner = () if _inner(equation) else core.jaxprs_in_params(equation.params)
    names = {step.primitive.name for jaxpr in inner for step in equations(jaxpr)}
    return equation.primitive.name in _CHOICES or bool(names & (_CHOICES | _BENDS | {"select_n"}))


def _branches(jaxpr: core.Jaxpr, reached: set[Any]) -> bool:
    """Whether the program branches on anything that depends on the variables `reached`."""
    for equation in jaxpr.eqns:
        read = [not isinstance(v, core.Literal) and v in reached for v in equation.invars]
        if not any(read):
            continue
        if equation.primitive.name in _COMPARISONS | _BENDS or _chooses(equation):
            return True
        if inner := _inner(equation):
            inputs = {v for v, used in zip(inner.jaxpr.invars, read, strict=True) if used}
            if _branches(inner.jaxpr, inputs):
                return True
        reached.update(equation.outvars)
    return False


def _on_branches(program: Program, arguments: list[_Pair]) -> list[_Pair]:
    return interpret(program, arguments, lambda constant: (constant, constant), _apply)


def _apply(equation: Equation, operands: list[_Pair]) -> list[_Pair]:
    """An equation's results at the true point, on the branch that it takes inside; and there."""
    if (program := _inner(equation)) is not None:
        return _on_branches(program, operands)
    values = [value for value, _ in operands]
    inside = [value for _, value in operands]
    pairs = list(zip(bind(equation, *values), bind(equation, *inside), strict=True))
    primitive = equation.primitive
    if _chooses(equation):
        moved = bind(equation, *(_with_slope(there, value) for value, there in operands))
        return [(_with_slope(a, x), b) for (a, b), x in zip(pairs, moved, strict=True)]
    if primitive.name not in _COMPARISONS | _BENDS:
        return pairs
    ((result, there),) = pairs
    if primitive.name in _COMPARISONS:
        result = there
    else:
        (a, b), (x, z) = ((s[0], -s[0] if len(s) == 1 else s[1]) for s in (values, inside))
        a, b = (b, a) if primitive.name == "min" else (a, b)
        result = jnp.where(x > z, a, jnp.where(x < z, b, result)).astype(there.dtype)
    return [(result, there)]


def _with_slope(value: Any, other: Any) -> Any:
    """The `value`, with the derivatives of the `other`."""
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value
    change = jnp.where(jnp.isfinite(other), other - jax.lax.stop_gradient(other), 0)
    return jax.lax.stop_gradient(value) + change

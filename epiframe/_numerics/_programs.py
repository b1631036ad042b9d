"""Walk through a JAX program. This is the one place that knows how JAX lays one out."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend import core

Value = TypeVar("Value")
Program = core.ClosedJaxpr
Equation = core.JaxprEqn

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def called(equation: Equation) -> Program | None:
    """The program that an equation calls once, on its own operands."""
    key = _CALLS.get(equation.primitive.name)
    return equation.params[key] if key else None


def bind(equation: Equation, *operands: Any) -> list[Any]:
    """An equation's results for other operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    program: Program,
    arguments: Sequence[Value],
    constant: Callable[[Any], Value],
    apply: Callable[[Equation, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a program on values of any kind, which `constant` and `apply` make."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.constvars, map(constant, program.consts), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variables: Sequence[Any]) -> list[Value]:
        return [constant(v.val) if isinstance(v, core.Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def opened(item: object) -> tuple[core.Jaxpr, Sequence[Any]] | None:
    """The equations and the constants of a program; None for anything else.

    JAX 0.10 has a class for a program with constants and another for one without. Later releases
    have one class.
    """
    if isinstance(item, core.ClosedJaxpr):
        return item.jaxpr, item.consts
    return (item, ()) if isinstance(item, core.Jaxpr) else None


def detached(item: Any) -> Any:
    """A program with copies of its constants, at any depth; anything else as it is."""
    if type(item) is tuple:
        parts = tuple(map(detached, item))
        return item if all(a is b for a, b in zip(parts, item, strict=True)) else parts
    if not isinstance(item, core.ClosedJaxpr):
        return item
    steps = []
    for equation in item.jaxpr.eqns:
        new = {k: x for k, old in equation.params.items() if (x := detached(old)) is not old}
        steps.append(equation.replace(params=equation.params | new) if new else equation)
    changed = any(a is not b for a, b in zip(steps, item.jaxpr.eqns, strict=True))
    if not changed and not item.consts:
        return item
    jaxpr = item.jaxpr.replace(eqns=steps) if changed else item.jaxpr
    return core.ClosedJaxpr(jaxpr, [np.array(constant) for constant in item.consts])


def equations(jaxpr: core.Jaxpr) -> Iterator[Equation]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def scan_counts(options: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "ft_in" not in options:
        return options["num_consts"], options["num_carry"]
    constants, carried, _ = options["ft_in"].unpack()
    return len(constants), len(carried)

"""A problem's equations as CasADi's expressions, which give IPOPT exact sparse derivatives."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import jax.numpy as jnp

import epiframe as ef
from epiframe.numerics import Expression, unroll_in_time
from epiframe_control._problem import Problem

_JUMPING = ("lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil")
# Any other operation has the same name in CasADi.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "rem": ca.fmod,
    "max": ca.fmax,
    "min": ca.fmin,
    "abs": ca.fabs,
    "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
    "select": lambda which, no, yes: ca.if_else(which, yes, no),
}


class Symbols:
    """Functions of the states, the controls, and the terms that `given(times)` has for a time.

    Attributes:
        rates, final, integrands, constraints: Those of the problem.
        switches: Whatever jumps with a state or a control.
    """

    def __init__(self, problem: Problem) -> None:
        n, m = len(problem.start), len(problem.lower)

        def everything(t: Any, x: Any) -> Any:
            rates = problem.system.rhs(t, x[:n], problem.terms.steered(problem.theta, x[n:]))
            return jnp.append(rates, problem.terms(problem.theta, problem.limits, t, x[:n], x[n:]))

        if (unrolled := unroll_in_time(everything, n + m)) is None:
            raise ef.InputError(
                "optimal_control needs the equations written out, but a state or a control passes "
                "through a loop, a look-up or a rare function. Write that term as a formula."
            )
        elements, self.given = unrolled
        self.sizes = n, m, self.given(problem.times[:1]).shape[1]
        inputs = [ca.SX.sym(name, size) for name, size in zip("xug", self.sizes, strict=True)]
        known = _translated(elements, ca.vertcat(*inputs))
        terms = [known[element] for element in elements]

        def function(rows: list[Any]) -> ca.Function:
            return ca.Function("part", inputs, [ca.densify(ca.vertcat(ca.SX(0, 1), *rows))])

        self.rates = function(terms[:n])
        self.final = function(terms[n : n + 1])
        self.integrands = function(terms[n:][problem.integrals])
        self.constraints = function(terms[n:][problem.constraints])
        self.switches = function([x for part, x in known.items() if part.operation in _JUMPING])


def _translated(roots: list[Expression], inputs: ca.SX) -> dict[Expression, Any]:
    known: dict[Expression, Any] = {}
    waiting = list(roots)
    while waiting:
        part = waiting.pop()
        if part in known:
            continue
        if missing := [operand for operand in part.operands if operand not in known]:
            waiting += [part, *missing]
        elif part.operation == "input":
            known[part] = inputs[part.options["index"]]
        elif part.operation == "number":
            known[part] = ca.SX(part.options["value"])
        else:
            apply = _OPERATIONS.get(part.operation) or getattr(ca, part.operation)
            known[part] = apply(*(known[operand] for operand in part.operands))
    return known

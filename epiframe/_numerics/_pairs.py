"""Run a JAX program with a companion carried beside each value."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend import core


class Pairing(NamedTuple):
    """The rules by which companions arise."""

    of_constant: Callable[[Any], Any]
    inner: Callable[[Any], core.ClosedJaxpr | None]
    """The program that an equation calls, if it is to be entered."""
    apply: Callable[[Any, list[Any], list[Any]], tuple[Any, Any]]
    """Any other equation's results and their companions, from its operands and theirs."""

    def run(
        self, program: core.ClosedJaxpr, values: Sequence[Any], companions: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        """The program's results, and their companions."""
        jaxpr, constants = program.jaxpr, program.consts
        known = {
            v: (x, self.of_constant(x)) for v, x in zip(jaxpr.constvars, constants, strict=True)
        }
        known.update(zip(jaxpr.invars, zip(values, companions, strict=True), strict=True))

        def read(variables: Any) -> tuple[list[Any], list[Any]]:
            pairs = [
                (v.val, self.of_constant(v.val)) if isinstance(v, core.Literal) else known[v]
                for v in variables
            ]
            return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

        for equation in jaxpr.eqns:
            inner, operands = self.inner(equation), read(equation.invars)
            results = self.run(inner, *operands) if inner else self.apply(equation, *operands)
            known.update(zip(equation.outvars, zip(*results, strict=True), strict=True))
        return read(jaxpr.outvars)

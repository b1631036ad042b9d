"""A JAX program as a kernel's code: its equations in turn, with its calls, loops and branches."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
from jax.extend import core

from epiframe._numerics._kernels import _algebra  # noqa: F401  (It adds its rules.)
from epiframe._numerics._kernels._arrays import SMALL, Array, Arrays
from epiframe._numerics._kernels._code import KNOWN, Unsupported, Value
from epiframe._numerics._kernels._operations import RULES, elementwise, picked
from epiframe._numerics._kernels._scalars import Scalars, kind_of
from epiframe._numerics._kernels._spelt_out import SPELT_OUT, held_as
from epiframe._numerics._programs import Equation, called, opened, scan_counts


def lower(arrays: Arrays, program: Any, arguments: list[Array]) -> list[Array]:
    """The results of a program. It empties `arguments`, and may overwrite those no one holds."""
    jaxpr, constants = opened(program)  # type: ignore[misc]
    if jaxpr.effects:
        raise Unsupported("a callback")
    uses = Counter(v for v in jaxpr.outvars if not isinstance(v, core.Literal))
    needed = []
    for equation in reversed(jaxpr.eqns):
        if any(v in uses for v in equation.outvars):
            needed.append(equation)
            uses.update(v for v in equation.invars if not isinstance(v, core.Literal))
    known: dict[Any, Array] = {}

    def keep(variables: Sequence[Any], values: list[Array]) -> None:
        for variable, value in zip(variables, values, strict=True):
            if count := uses.get(variable):
                known[variable] = arrays.cheap(value) if count > 1 else value
        values.clear()

    def take(variable: Any) -> Array:
        if isinstance(variable, core.Literal):
            return arrays.constant(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
        uses[variable] -= 1
        return known[variable] if uses[variable] else known.pop(variable)

    variable: Any
    for variable, constant in zip(jaxpr.constvars if constants else (), constants, strict=True):
        if variable in uses:
            known[variable] = arrays.constant(constant, variable.aval.dtype)
    keep(jaxpr.invars, arguments)
    with _holding(arrays, known.values()):
        for equation in reversed(needed):
            keep(equation.outvars, _apply(arrays, equation, list(map(take, equation.invars))))
    return list(map(take, jaxpr.outvars))


@contextmanager
def _holding(arrays: Arrays, held: Any) -> Iterator[None]:
    arrays.alive.append(held)
    yield
    arrays.alive.pop()


def _apply(arrays: Arrays, equation: Equation, x: list[Array]) -> list[Array]:
    name = equation.primitive.name
    outs: list[Any] = [held_as(variable.aval) for variable in equation.outvars]
    if name in _CONTROL:
        return _CONTROL[name](arrays, outs, equation.params, x)
    if (program := called(equation)) is not None:
        return lower(arrays, program, x)
    if name in SPELT_OUT:
        forms = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in x]
        try:
            program = jax.make_jaxpr(partial(SPELT_OUT[name], **equation.params))(*forms)
        except TypeError:  # A later JAX has given the operation another option.
            raise Unsupported(name) from None
        return lower(arrays, program, x)
    if name == "call_hi_primitive":
        expand = partial(equation.primitive.to_lojax, **equation.params)  # type: ignore[attr-defined]
        return lower(arrays, jax.make_jaxpr(expand)(*(v.aval for v in equation.invars)), x)
    if all(0 in out.shape for out in outs):
        return [Array(out.shape, out.dtype, []) for out in outs]
    if name in RULES:
        if equation.primitive.multiple_results:
            return list(RULES[name](arrays, outs, equation.params, *x))
        return [RULES[name](arrays, outs[0], equation.params, *x)]
    if not x or (function := Scalars(arrays.code, x[0].dtype).rule(name, equation.params)) is None:
        raise Unsupported(name)
    kind_of(outs[0].dtype)
    return [elementwise(arrays, outs[0], function, *x)]


class _Carried:
    """What a loop or a branch passes on: small arrays as values, and large ones in their place."""

    def __init__(self, arrays: Arrays, first: list[Array], held: Sequence[Array]) -> None:
        self.arrays = arrays
        self.forms = first = list(first)
        for k, x in enumerate(first):
            if x.size > SMALL:
                first[k] = arrays.writable(x, *held, *first[:k], *first[k + 1 :])
        self.first = self.values(first)

    def values(self, new: Sequence[Array]) -> list[Value]:
        """The values of the small ones; the large ones are written to their places."""
        self.arrays.assign(*([x for x in side if x.size > SMALL] for side in (self.forms, new)))
        return [value for x in new for value in x.elements or ()]

    def of(self, values: Sequence[Value]) -> list[Array]:
        each = iter(values)
        return [
            x if x.size > SMALL else Array(x.shape, x.dtype, [next(each) for _ in range(x.size)])
            for x in self.forms
        ]


def _while(arrays: Arrays, outs: Any, options: Any, x: list[Array]) -> list[Array]:
    tested, count = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    fixed = [arrays.cheap(array) for array in x[:count]]
    carried = _Carried(arrays, x[count:], fixed)

    def test(values: list[Value]) -> Value:
        with _holding(arrays, carried.forms):
            (going,) = lower(arrays, options["cond_jaxpr"], fixed[:tested] + carried.of(values))
        if going.shape:
            raise Unsupported("a loop under vmap")
        return arrays.at(going, ())

    def body(_: Value, values: list[Value]) -> list[Value]:
        new = lower(arrays, options["body_jaxpr"], fixed[tested:] + carried.of(values))
        return carried.values(new)

    with _holding(arrays, fixed):
        return carried.of(arrays.code.loop(carried.first, body, test))


def _scan(arrays: Arrays, outs: Any, options: Any, x: list[Array]) -> list[Array]:
    code = arrays.code
    constants, count = scan_counts(options)
    fixed = [arrays.cheap(array) for array in x[:constants]]
    rows = x[constants + count :]
    length = options["length"]
    stacks = [arrays.empty(out.shape, out.dtype) for out in outs[count:]]
    carried = _Carried(arrays, x[constants : constants + count], fixed + rows)

    def body(step: Value, values: list[Value]) -> list[Value]:
        k = code.add(code.times(step, -1), length - 1) if options["reverse"] else step
        arguments = fixed + carried.of(values) + [picked(arrays, row, 0, k) for row in rows]
        new = lower(arrays, options["jaxpr"], arguments)
        for stack, row in zip(stacks, new[count:], strict=True):
            arrays.write(stack, row, lambda place: [k, *place])
        return carried.values(new[:count])

    with _holding(arrays, fixed + rows):
        last = code.loop(carried.first, body, length) if length else carried.first
    return carried.of(last) + [arrays.settled(stack) for stack in stacks]


def _cond(arrays: Arrays, outs: Any, options: Any, x: list[Array]) -> list[Array]:
    code = arrays.code
    branches = options["branches"]
    which = code.clamped(arrays.index(x.pop(0)), len(branches) - 1)
    if isinstance(which, KNOWN):
        return lower(arrays, branches[which], x)
    carried: list[_Carried] = []

    def results(branch: Any) -> list[Value]:
        new = lower(arrays, branch, list(x))
        if carried:
            return carried[0].values(new)
        carried.append(_Carried(arrays, new, ()))
        return carried[0].first

    values = None
    for k, branch in enumerate(branches):
        values = code.when(code.infix("icmp eq", which, k), lambda b=branch: results(b), values)  # type: ignore[misc]
    return carried[0].of(values or ())


def _platform(arrays: Arrays, outs: Any, options: Any, x: list[Array]) -> list[Array]:
    fits = [names is None or "cpu" in names for names in options["platforms"]]
    return [arrays.constant(fits.index(True), outs[0].dtype)]


def _linear_solve(arrays: Arrays, outs: Any, options: Any, x: list[Array]) -> list[Array]:
    lengths = options["const_lengths"]
    own = x[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return lower(arrays, options["jaxprs"].solve, own + x[sum(lengths) :])


_CONTROL = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": _platform,
    "custom_linear_solve": _linear_solve,
}

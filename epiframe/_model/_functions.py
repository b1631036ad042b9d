"""The functions and operators that a formula may use."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe._errors import InputError

LARGEST = 50_000_000
"""The most elements that a value in a formula may have."""
# A whole exponent up to this is repeated multiplication, which takes a negative base too.
_MOST_FACTORS = 1000

CONSTANTS = {"pi": math.pi, "inf": math.inf, "nan": math.nan, "true": True, "false": False}


def real(x: Any) -> Any:
    """A truth value counts as 0 or 1."""
    if isinstance(x, bool | float):
        return float(x)
    return x if x.dtype.kind == "f" else x.astype(float)


def truth(x: Any) -> Any:
    return (
        x
        if isinstance(x, bool) or np.result_type(getattr(x, "dtype", float)).kind == "b"
        else x != 0
    )


def _arithmetic(apply: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def applied(a: Any, b: Any) -> Any:
        a, b = real(a), real(b)
        if isinstance(a, float) and isinstance(b, float):
            with np.errstate(all="ignore"):
                return apply(np.float64(a), np.float64(b)).item()
        return apply(*(jnp.asarray(x) if isinstance(x, np.ndarray) else x for x in (a, b)))

    return applied


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= _MOST_FACTORS
    return base ** (int(exponent) if whole else exponent)


OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "and": lambda a, b: truth(a) & truth(b),
    "or": lambda a, b: truth(a) | truth(b),
    "@": lambda a, b: jnp.matmul(real(a), real(b)),
} | {
    sign: _arithmetic(apply)
    for sign, apply in {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "%": operator.mod,
        "^": _power,
        "<": operator.lt,
        "<=": operator.le,
        ">": operator.gt,
        ">=": operator.ge,
        "==": operator.eq,
        "!=": operator.ne,
    }.items()
}


def _whole(x: Any) -> Any:
    """Axes or lengths, which are written as numbers."""
    if isinstance(x, jax.Array) or np.any(np.abs(x) > LARGEST) or np.any(np.mod(x, 1)):
        raise InputError("An axis, a length or a shift must be written as a whole number.")
    return np.asarray(x).astype(int).tolist()


def _along(function: Callable[..., Any], read: Callable[[Any], Any] = real) -> Callable[..., Any]:
    return lambda x, axes=None: function(read(x), None if axes is None else _whole(axes))


def _extreme(of_two: Callable[..., Any], of_all: Callable[..., Any]) -> Callable[..., Any]:
    return lambda first, *rest: (
        reduce(of_two, map(real, (first, *rest))) if rest else of_all(real(first))
    )


def _where(condition: Any, yes: Any, *rest: Any) -> Any:
    """Conditions, each with its value, and then the value if none holds."""
    if not len(rest) % 2:
        raise InputError(
            "`where` takes a condition, its value, any more such pairs, and the value otherwise."
        )
    pairs = [condition, yes, *rest]
    found = pairs.pop()
    for holds, value in zip(pairs[-2::-2], pairs[::-2], strict=True):
        found = jnp.where(truth(holds), value, found)
    return found


def _special(name: str, *x: Any) -> Any:
    from jax.scipy import special

    return getattr(special, name)(*map(real, x))


def _elementwise(function: Callable[..., Any], *x: Any) -> Any:
    return function(*map(real, x))


_OF_NUMPY = """
    abs sign floor ceil round trunc sqrt cbrt exp expm1 exp2 log log1p log2 log10 logaddexp
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
    arcsin arccos arctan arctan2 minimum maximum clip interp floor_divide fmod
"""
_OF_SCIPY = "erf erfc gamma gammaln gammainc gammaincc ndtr log_ndtr xlogy xlog1py"

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, getattr(jnp, name)) for name in _OF_NUMPY.split()},
    **{name: partial(_special, name) for name in _OF_SCIPY.split()},
    "ln": partial(_elementwise, jnp.log),
    "logistic": partial(_elementwise, jax.nn.sigmoid),
    "softplus": partial(_elementwise, jax.nn.softplus),
    "pow": OPERATORS["^"],
    "mod": OPERATORS["%"],
    "min": _extreme(jnp.minimum, jnp.min),
    "max": _extreme(jnp.maximum, jnp.max),
    "where": _where,
    "xor": lambda a, b: truth(a) ^ truth(b),
    "sum": _along(jnp.sum),
    "mean": _along(jnp.mean),
    "prod": _along(jnp.prod),
    "amin": _along(jnp.min),
    "amax": _along(jnp.max),
    "cumsum": _along(jnp.cumsum),
    "any": _along(jnp.any, truth),
    "all": _along(jnp.all, truth),
    "transpose": _along(jnp.transpose, jnp.asarray),
    "roll": lambda x, shift: jnp.roll(x, _whole(shift), 0),
    "reshape": lambda x, shape: jnp.reshape(x, _whole(shape)),
    "broadcast": lambda x, shape: jnp.broadcast_to(x, _whole(shape)),
    "take": lambda x, places: jnp.ravel(x)[_within(np.array(_whole(places)), jnp.size(x))],
    "concatenate": lambda axis, *parts: jnp.concatenate(parts, _whole(axis)),
}


def _within(places: Any, length: int) -> Any:
    if np.any((places >= length) | (places < -length)):
        raise InputError(f"An index is past the end. Indices run from 0 to {length - 1}.")
    return places


def indexed(x: Any, index: list[int | slice]) -> Any:
    for place, length in zip(index, np.shape(x), strict=False):
        if isinstance(place, int):
            _within(place, length)
    return jnp.asarray(x)[tuple(index)]

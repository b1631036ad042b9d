"""Freeze users' functions as JAX programs, and explain the slips that stop that.

A frozen function no longer depends on Python variables that may change later, and two
functions with the same program share compiled code.
"""

import hashlib
import operator
import os
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from epiframe._errors import EpiframeError, InputError
from epiframe._numerics._programs import Equation, detached, equations, opened
from epiframe._process import require_computing

_LIBRARY_FOLDERS = (*jax.__path__, os.path.dirname(__file__))


class _UnknownName(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` works on a `Namespace`."""


class Namespace:
    """The `y` or `p` of a rate: values read as attributes or keys."""

    def __init__(
        self,
        kind: str,
        values: Mapping[str, Any],
        *layouts: Any,
        outputs: Mapping[str, Callable[["Namespace"], Any]] | None = None,
    ) -> None:
        self.__dict__.update(values)
        self.__kind = kind
        self.__outputs = dict(outputs or {})
        self.__names = (*values, *self.__outputs)
        self.__layouts = layouts

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_Namespace")):
            raise AttributeError(name)
        if name in self.__outputs:  # It is worked out once, when it is first read.
            self.__dict__[name] = self.__outputs.pop(name)(self)
            return self.__dict__[name]
        if name in self.__names:
            raise InputError(f"the output {name!r} reads itself, perhaps by way of others.")
        for layout in self.__layouts:
            if name in layout and (owner := layout.owner(name)) in self.__names:
                where = np.argwhere(layout.index(owner) == layout.index(name))
                return self.__dict__[owner][tuple(map(int, where[0]))]
        raise _UnknownName.unknown(self.__kind, name, self.__names)

    def __dir__(self) -> list[str]:
        return list(self.__names)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise InputError.unknown(self.__kind, name, self.__names)
        return getattr(self, name)

    def __contains__(self, name: object) -> bool:
        owners = (layout.owner(name) for layout in self.__layouts if name in layout)
        return name in self.__names or any(owner in self.__names for owner in owners)

    def __iter__(self) -> NoReturn:
        raise InputError(
            f"the {self.__kind}s cannot be unpacked or summed as a sequence. Read each by name, as "
            f"an attribute or a key: {', '.join(self.__names)}."
        )


def call(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function; a failure becomes an InputError that points at their line."""
    try:
        return function(*arguments)
    except Exception as error:
        if getattr(error, "_explained", False):
            raise
        explained = InputError(f"Cannot evaluate {what}{_line(error)}: {_cause(error)}")
        explained._explained = True  # type: ignore[attr-defined]
    raise explained from None


def as_array(what: str, value: Any) -> jax.Array:
    """What a user's function returned, as a float array."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or value is None or jnp.iscomplexobj(array):
        raise InputError(f"Expected real numbers from {what}, but got {type(value).__name__}.")
    return array.astype(float)


def fit_shape(what: str, value: Any, shape: tuple[int, ...]) -> jax.Array:
    """What a user's function returned, in `shape`. Only a single number is spread out."""
    array = as_array(what, value)
    if array.shape not in (shape, ()):
        raise InputError(f"Expected shape {shape} from {what}, but got shape {array.shape}.")
    return jnp.broadcast_to(array, shape)


def _cause(error: Exception) -> str:
    if isinstance(error, EpiframeError):
        return str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "Python's `if`, `and`, `or`, `min` and `max` cannot be traced on a state, a parameter "
            "or time. Use jax.numpy: jnp.where(condition, a, b), jnp.minimum, jnp.maximum."
        )
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            "functions of `math` and `numpy`, float(), int() and boolean masks cannot be traced. "
            "Use jax.numpy (`import jax.numpy as jnp`): jnp.exp, jnp.sum, jnp.where."
        )
    if isinstance(error.__cause__, jax.errors.JAXTypeError):
        return _cause(error.__cause__)
    first_line = (str(error).strip().splitlines() or [""])[0]
    hint = ""
    swapped = isinstance(error, AttributeError) and "Tracer" in first_line
    if swapped or (isinstance(error, TypeError) and "positional argument" in first_line):
        hint = " Rates, outputs and constraints take (t, y, p), in that order."
    return f"{type(error).__name__}: {first_line.rstrip('.')}.{hint}"


def _line(error: Exception) -> str:
    """The innermost line of the user's own code on the way to `error`."""
    libraries = ("epiframe.", "jax.", "jaxlib.", "numpy.", "scipy.")
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        module = frame.f_globals.get("__name__", "")
        if not module.startswith(libraries) and module not in ("functools", "contextlib"):
            return f" ({frame.f_code.co_filename}, line {number})"
    return ""


class Frozen:
    """A function of float arrays of fixed shapes, traced once. Equal programs compare equal.

    The function returns its value and any tree of the `parts` that went into it. A call gives the
    value; the parts are for those who read the program.
    """

    def __init__(self, function: Callable[..., Any], *shapes: tuple[int, ...]) -> None:
        require_computing()
        arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # Copies, because the user may write into an array that a rate has closed over.
        self.program = detached(program)
        self._tree = jax.tree.structure(shapes)
        _check_indices(program.jaxpr)

    def __call__(self, *arguments: Any) -> Any:
        require_computing()
        floats = [jnp.asarray(argument, dtype=np.float64) for argument in arguments]
        return self.unflatten(core.jaxpr_as_fun(self.program)(*floats))[0]

    def unflatten(self, results: Sequence[Any]) -> tuple[Any, Any]:
        """The value and the parts, from the program's results."""
        return jax.tree.unflatten(self._tree, results)

    def reads(self, position: int) -> bool:
        """Whether the result depends on the argument at `position`."""
        jaxpr = self.program.jaxpr
        reached = {jaxpr.invars[position]}
        for equation in jaxpr.eqns:
            if any(not isinstance(v, core.Literal) and v in reached for v in equation.invars):
                reached.update(equation.outvars)
        return any(not isinstance(v, core.Literal) and v in reached for v in jaxpr.outvars[:1])

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(repr(_contents(self.program)).encode()).hexdigest()

    @cached_property
    def _identity(self) -> object:
        """The fingerprint does not see into a rule for derivatives, so that must be a library's."""
        for equation in equations(self.program.jaxpr):
            if equation.primitive.name.startswith("custom_") and not _is_known(equation):
                return object()
        return self.fingerprint

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._identity == other._identity


def _is_known(equation: Equation) -> bool:
    rule = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    source = getattr(rule, "func_src_info", "").partition(" at ")[2]
    return source.startswith(tuple(f"{path}{os.sep}" for path in _LIBRARY_FOLDERS))


def _contents(item: Any) -> Any:
    """Everything that decides what a program computes, as nested plain values."""
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, hashlib.sha256(item.tobytes()).hexdigest()
    if isinstance(item, tuple | list):
        return [_contents(part) for part in item]
    if (program := opened(item)) is None:
        return repr(item)
    item, constants = program
    numbers: dict[Any, int] = {}

    def name(variables: Any) -> list[Any]:
        return [
            _contents(np.asarray(v.val))
            if isinstance(v, core.Literal)
            else (numbers.setdefault(v, len(numbers)), v.aval.shape)
            for v in variables
        ]

    steps: list[Any] = [name(item.constvars), name(item.invars)]
    steps += [_contents(np.asarray(constant)) for constant in constants]
    for equation in item.eqns:
        # A custom derivative rule prints with its address; the function it belongs to is enough.
        options = {k: _contents(v) for k, v in equation.params.items() if k != "jvp_jaxpr_fun"}
        steps += [equation.primitive.name, options, name(equation.invars), name(equation.outvars)]
    return steps, name(item.outvars)


_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": lambda value: value,
}


def _check_indices(jaxpr: core.Jaxpr) -> None:
    """Refuse `x[5]` on a shorter array, where JAX would silently read the last element."""
    known: dict[Any, Any] = {}
    for equation in jaxpr.eqns:
        values = [v.val if isinstance(v, core.Literal) else known.get(v) for v in equation.invars]
        name = equation.primitive.name
        if name in _INDEX_ARITHMETIC and all(v is not None and np.ndim(v) == 0 for v in values):
            known[equation.outvars[0]] = _INDEX_ARITHMETIC[name](*map(np.asarray, values))
        elif name == "dynamic_slice":
            shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
            for index, length in zip(values[1:], shape, strict=False):
                if index is not None and not 0 <= index < length:
                    raise InputError(
                        f"A function of the model indexes past the end of an array of shape "
                        f"{shape}. Indices run from 0 to {length - 1}."
                    )

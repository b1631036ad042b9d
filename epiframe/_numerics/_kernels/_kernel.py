"""A traced function that is ready to run on rows of NumPy arrays: as our own code, or by XLA."""

import hashlib
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from epiframe._numerics._kernels import _cache
from epiframe._numerics._kernels._code import Unsupported
from epiframe._numerics._kernels._write import write
from epiframe._numerics._programs import equations
from epiframe._progress import look_up

Form = tuple[tuple[int, ...], np.dtype]
# Seconds for which a thread waits on XLA before it looks up.
_WAIT = 0.05
_XLA_LANES = 128


class _Made(NamedTuple):
    """What is kept on disk."""

    tree: Any
    forms: list[Form]
    code: tuple[bytes, tuple[str, ...]]
    constants: list[np.ndarray]
    scratch: int
    cost: float


class Kernel:
    """The results have the `tree`, and leaves of the `forms`. `cost` is that of a row."""

    tree: Any
    forms: list[Form]
    cost: float

    def run(self, arrays: Sequence[np.ndarray], first: int, stop: int) -> None:
        """Fill those rows of the results. `arrays` has the arguments and then the results."""
        raise NotImplementedError


class Native(Kernel):
    def __init__(self, made: _Made) -> None:
        from epiframe._numerics._kernels import _machine

        self.tree, self.forms, code, self._constants, self._scratch, self.cost = made
        self._function = _machine.load(*code)

    def run(self, arrays: Sequence[np.ndarray], first: int, stop: int) -> None:
        scratch = np.empty(self._scratch, np.uint8)
        self._function((*arrays, *self._constants, scratch), look_up, first, stop)


class ByXla(Kernel):
    """For a program that needs one of XLA's libraries. Each operation costs a microsecond."""

    cost = math.inf

    def __init__(self, program: Any, tree: Any, shared: int, lanes: bool) -> None:
        self.tree = tree
        self.forms = [(aval.shape, aval.dtype) for aval in program.out_avals]
        self._shared = shared
        self._count = len(program.in_avals)
        self._rows = _XLA_LANES if lanes else 1
        function = core.jaxpr_as_fun(program)
        avals = program.in_avals
        if lanes:
            function = jax.vmap(function, (None,) * shared + (0,) * (self._count - shared))
            rows = [jax.ShapeDtypeStruct((self._rows, *x.shape), x.dtype) for x in avals[shared:]]
            avals = avals[:shared] + rows
        self._function = jax.jit(function).lower(*avals).compile()
        self._endless = any(e.primitive.name == "while" for e in equations(program.jaxpr))

    def run(self, arrays: Sequence[np.ndarray], first: int, stop: int) -> None:
        def work(row: int) -> None:
            rows = row if self._rows == 1 else np.arange(row, row + self._rows).clip(0, stop - 1)
            own = (x[rows] for x in arrays[self._shared : self._count])
            found = self._function(*arrays[: self._shared], *own)
            for result, value in zip(arrays[self._count :], found, strict=True):
                result[rows] = value

        for row in range(first, stop, self._rows):
            look_up()
            _aside(work, row) if self._endless else work(row)


def _aside(work: Callable[[int], None], row: int) -> None:
    """XLA cannot be stopped, so it works in another thread, which is left to it after Ctrl-C."""
    errors: list[BaseException] = []
    done = threading.Event()

    def guarded() -> None:
        try:
            with jax.enable_x64(True):
                work(row)
        except BaseException as error:
            errors.append(error)
        done.set()

    threading.Thread(target=guarded, name="epiframe XLA", daemon=True).start()
    while not done.wait(_WAIT):
        look_up()
    for error in errors:
        raise error


def kernel(
    function: Callable[..., Any], forms: Sequence[Form], shared: int, lanes: int, name: str | None
) -> Kernel:
    """The kernel of a function of arrays, which under a `name` need not even be traced again."""
    from epiframe._numerics._kernels import _machine

    key = name and repr((name, forms, shared, lanes, _machine.processor()))
    if key and (made := _cache.recall(key)) is not None:
        return Native(made)
    avals = [jax.ShapeDtypeStruct(*form) for form in forms]
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*avals)
    tree = jax.tree.structure(shapes)
    for width in dict.fromkeys([lanes, 1]):
        try:
            assembly, constants, scratch, cost = write(program, shared, width)
        except Unsupported:
            continue
        # Without a name, the assembly itself says what the code is.
        own = repr((hashlib.sha256(assembly.encode()).hexdigest(), _machine.processor()))
        if key or (code := _cache.recall(own)) is None:
            code = _machine.assemble(assembly)
        made = _Made(
            tree,
            [(aval.shape, aval.dtype) for aval in program.out_avals],
            code,
            constants,
            scratch,
            cost,
        )
        _cache.keep(*((key, made) if key else (own, code)))
        return Native(made)
    return ByXla(program, tree, shared, lanes > 1)

"""Compile loops of small operations into one native kernel, and run batches of them on threads.

XLA's CPU runtime dispatches each operation of a loop on its own, at about a microsecond each,
which is ten times the arithmetic of a small model. Marking the whole computation as one "small
call" makes XLA emit a single function instead. Such a kernel cannot call a library (LAPACK, a
sort, a host callback, a fast matrix product), so a program that needs one is compiled as usual.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epiframe._numerics._programs import equations
from epiframe._numerics._threads import in_threads
from epiframe._process import require_computing

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:  # Everything is then compiled as usual, and is only slower.
    xla_metadata_call = None  # type: ignore[assignment]

_LIBRARY_CALLS = frozenset(
    {
        *("cholesky", "eig", "eigh", "geqrf", "hessenberg", "lu", "qr", "schur", "svd"),
        *("triangular_solve", "tridiagonal_solve", "conv_general_dilated", "fft", "ffi_call"),
        *("sort", "top_k", "pure_callback", "io_callback", "debug_callback", "debug_print"),
    }
)
# Past this many multiplications a library's matrix product beats the kernel's plain loops.
_LARGEST_PRODUCT = 50_000
_NO_LIBRARY_FUSIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}

in_batch: ContextVar[bool] = ContextVar("in_batch", default=False)
"""True while the runs are part of a larger batch, whose kernel even a lone run must share."""


def compile_loop(
    function: Callable[..., Any], static_argnums: Sequence[int] = ()
) -> Callable[..., Any]:
    """Like `jax.jit`, but as one kernel where the program allows. Arguments are positional.

    Only the outermost call fuses: to fuse a derivative or a batch, compile that.
    """
    static = tuple(static_argnums)
    plain = jax.jit(function, static_argnums=static)
    if xla_metadata_call is None:
        return plain
    refused: set[tuple[Any, ...]] = set()

    @partial(jax.jit, static_argnums=static, compiler_options=_NO_LIBRARY_FUSIONS)
    def fused(*arguments: Any) -> Any:
        program, shape = jax.make_jaxpr(function, static, return_shape=True)(*arguments)
        leaves = jax.tree.leaves([a for k, a in enumerate(arguments) if k not in static])
        if _fusable(program.jaxpr):
            results, witness = _as_one_kernel(program, leaves)
        else:
            results = core.jaxpr_as_fun(program)(*leaves)
            witness = None
        return jax.tree.unflatten(jax.tree.structure(shape), results), witness

    def compiled(*arguments: Any) -> Any:
        require_computing()
        key = tuple(arguments[k] for k in static)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        if not traced and key not in refused:
            try:
                return fused(*arguments)[0]
            except jax.errors.JaxRuntimeError:
                refused.add(key)
            except ValueError:
                pass  # Inside another `jit`, with constant arguments. Any other comes up again.
        return plain(*arguments)

    vars(compiled)["fused"] = fused
    return compiled


def _as_one_kernel(program: core.ClosedJaxpr, arguments: list[Any]) -> tuple[Any, Any]:
    """The program's results, and a number that the caller must keep alive.

    XLA aborts the process if a kernel has an operand that it never reads. So empty arrays stay
    outside, and the number is made from an element of every other operand.
    """
    operands = [*program.consts, *arguments]

    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def kernel(filled: dict[int, Any]) -> tuple[Any, Any]:
        values = [
            filled[k] if k in filled else np.zeros(x.shape, x.dtype) for k, x in enumerate(operands)
        ]
        count = len(program.consts)
        results = jax.core.eval_jaxpr(program.jaxpr, values[:count], *values[count:])
        return results, sum(x.ravel()[0].real.astype(float) for x in filled.values())

    # Without the barrier XLA moves a constant operand into the kernel, and so leaves it unread.
    filled = {k: x for k, x in enumerate(operands) if np.size(x)}
    return kernel(jax.lax.optimization_barrier(filled))


def _fusable(jaxpr: core.Jaxpr) -> bool:
    for equation in equations(jaxpr):
        if equation.primitive.name in _LIBRARY_CALLS:
            return False
        if equation.primitive.name.startswith("scatter") and _shape(equation.invars[1])[:-1]:
            return False  # A scatter to several places has no code inside a kernel.
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            left = _shape(equation.invars[0])
            result = _shape(equation.outvars[0])
            if math.prod(result) * math.prod(left[k] for k in summed) > _LARGEST_PRODUCT:
                return False
    return True


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def map_runs(
    function: Callable[..., Any],
    static: Sequence[Any],
    shared: Sequence[Any],
    runs: Sequence[Any],
    chunk: int = 64,
    *,
    always: bool = False,
) -> Any:
    """`function(*static, *shared, *run)` for each row of the arrays `runs`, stacked in NumPy.

    One compiled kernel serves any batch: it takes `chunk` rows and a count, and the
    chunks are spread over the cores. `function` must be one object, not a new closure each time.
    A single run has a leaner kernel of its own, unless `always` asks to save that compile.
    """
    count = len(runs[0])
    if count == 1 and not (always or in_batch.get()):
        result = _single(function, tuple(static), shared, [x[0] for x in runs])
        return jax.tree.map(lambda leaf: np.array(leaf)[None], result)
    results: list[np.ndarray] = []

    def work(first: int) -> Any:
        rows = min(chunk, count - first)
        padded = [np.resize(x[first : first + rows], (chunk, *x.shape[1:])) for x in runs]
        leaves, tree = jax.tree.flatten(_chunk(function, tuple(static), shared, padded, rows))
        if not results:
            results.extend(np.empty((count, *x.shape[1:]), x.dtype) for x in leaves)
        for result, leaf in zip(results, leaves, strict=True):
            result[first : first + rows] = np.asarray(leaf)[:rows]
        return tree

    # The first chunk runs alone, so that the kernel compiles once.
    tree = work(0)
    in_threads(work, range(chunk, count, chunk))
    return tree.unflatten(results)


@partial(compile_loop, static_argnums=(0, 1))
def _single(function: Callable[..., Any], static: Any, shared: Any, run: Any) -> Any:
    return function(*static, *shared, *run)


@partial(compile_loop, static_argnums=(0, 1))
def _chunk(
    function: Callable[..., Any], static: Any, shared: Any, runs: Any, rows: jax.Array
) -> Any:
    # Jitted so that the shapes and the loop share one trace.
    run = jax.jit(lambda k: function(*static, *shared, *(x[k] for x in runs)))

    def store(k: jax.Array, results: Any) -> Any:
        return jax.tree.map(
            lambda stack, row: jax.lax.dynamic_update_index_in_dim(stack, row, k, 0),
            results,
            run(k),
        )

    shapes = run.eval_shape(rows)
    empty = jax.tree.map(lambda x: jax.numpy.zeros((len(runs[0]), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, rows, store, empty)

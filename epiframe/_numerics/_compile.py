"""Compile functions of small arrays into machine code, and run batches of them on threads.

XLA takes a tenth of a second or more to compile anything, spends a microsecond on each operation
of a loop, and cannot be interrupted. So a program becomes a kernel of our own, in `_kernels`, and
goes to XLA only if it needs an operation that those lack.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from epiframe._numerics._kernels._identity import identity
from epiframe._numerics._kernels._kernel import Kernel, kernel
from epiframe._numerics._threads import cores, in_threads
from epiframe._process import refuse_forks_while, require_computing
from epiframe._progress import counting, look_up

# Each holds its model's equations, so this bounds the memory that models keep.
_KERNELS_KEPT = 256
# Instructions. Less work than this is not worth a second thread.
_WORTH_THREADS = 2_000_000
_BLOCKS_PER_CORE = 32
_LANES = 4

_kept: OrderedDict[Hashable, Any] = OrderedDict()
_making: dict[Hashable, threading.RLock] = {}
_lock = threading.Lock()
refuse_forks_while(lambda: _making or _lock.locked())


def _remembered(key: Hashable, make: Callable[[], Any]) -> Any:
    with _lock:
        if (found := _kept.get(key)) is not None:
            _kept.move_to_end(key)
            return found
        turn = _making.setdefault(key, threading.RLock())
    with turn:
        try:
            found = _kept.get(key) or make()
            with _lock:
                _kept[key] = found
                if len(_kept) > _KERNELS_KEPT:
                    _kept.popitem(last=False)
        finally:
            _making.pop(key, None)
    return found


def _kernel(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    tree: Any,
    forms: tuple[Any, ...],
    shared: int,
    lanes: int = 1,
) -> Kernel:
    def make() -> Kernel:
        name = identity((function, static))
        flat = lambda *leaves: function(*static, *tree.unflatten(leaves))  # noqa: E731
        with jax.core.eval_context():
            return kernel(flat, forms, shared, lanes, name and name + repr(tree))

    return _remembered((function, static, tree, forms, shared, lanes), make)


def _plain(x: Any) -> np.ndarray:
    array = np.asarray(x, order="C")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


class compile_loop:  # It reads as a decorator.
    """Like `jax.jit`, with NumPy arrays for results. The first `statics` arguments are static.

    Inside a transformation of JAX it is traced as usual: to compile a derivative, compile that.
    """

    def __init__(self, function: Callable[..., Any], statics: int = 0) -> None:
        self._function = function
        self._statics = statics

    def __call__(self, *arguments: Any) -> Any:
        require_computing()
        static, dynamic = arguments[: self._statics], arguments[self._statics :]
        leaves, tree = jax.tree.flatten(dynamic)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            key = self._function, static
            return _remembered(key, lambda: jax.jit(partial(self._function, *static)))(*dynamic)
        arrays = list(map(_plain, leaves))
        return _once(_kernel(self._function, static, tree, _forms(arrays), len(arrays)), arrays)

    def fixing(self, *arguments: Any) -> Callable[..., Any]:
        """The function of the remaining arguments, which are arrays. A call is far quicker."""
        static, dynamic = arguments[: self._statics], arguments[self._statics :]
        fixed = list(map(_plain, jax.tree.leaves(dynamic)))
        kernels: dict[Any, Kernel] = {}

        def call(*rest: Any) -> Any:
            arrays = list(map(_plain, rest))
            if (found := kernels.get(forms := _forms(arrays))) is None:
                tree, every = jax.tree.structure((*dynamic, *arrays)), _forms(fixed) + forms
                found = kernels[forms] = _kernel(self._function, static, tree, every, len(every))
            return _once(found, fixed + arrays)

        return call


def _forms(arrays: list[np.ndarray]) -> tuple[Any, ...]:
    return tuple([(x.shape, x.dtype) for x in arrays])


def _once(found: Kernel, arrays: list[np.ndarray]) -> Any:
    look_up()
    results = [np.empty((1, *shape), dtype) for shape, dtype in found.forms]
    found.run(arrays + results, 0, 1)
    return found.tree.unflatten([result[0, ...] for result in results])


def map_runs(
    function: Callable[..., Any],
    static: Sequence[Any],
    shared: Sequence[Any],
    runs: Sequence[Any],
    *,
    lanes: bool = False,
    threads: int | None = None,
) -> Any:
    """`function(*static, *shared, *run)` for each row of the arrays `runs`, stacked in NumPy.

    One kernel serves any batch, whose rows are spread over the cores. `function` must be one
    object, not a new closure each time. With `lanes`, several rows go side by side
    in vectors, which pays if they take much the same steps. The digits do not depend on that.
    """
    require_computing()
    look_up()
    leaves, tree = jax.tree.flatten((*shared, *runs))
    arrays = list(map(_plain, leaves))
    common = len(jax.tree.leaves(tuple(shared)))
    count = len(arrays[common])
    if any(len(x) != count for x in arrays[common:]):
        raise ValueError("The arrays of the runs differ in length.")
    forms = tuple([(x.shape[k >= common :], x.dtype) for k, x in enumerate(arrays)])
    width = _LANES if lanes else 1
    found = _kernel(function, tuple(static), tree, forms, common, width)
    results = [np.empty((count, *shape), dtype) for shape, dtype in found.forms]
    arrays += results
    if count < 2 or count * found.cost < _WORTH_THREADS:
        found.run(arrays, 0, count)
        return found.tree.unflatten(results)
    size = max(count / (cores() * _BLOCKS_PER_CORE), _WORTH_THREADS / 8 / found.cost)
    block = width * max(int(size / width), 1)

    def work(first: int) -> None:
        stop = min(first + block, count)
        found.run(arrays, first, stop)
        advance(stop - first)

    with counting(count) as advance:
        in_threads(work, range(0, count, block), threads)
    return found.tree.unflatten(results)

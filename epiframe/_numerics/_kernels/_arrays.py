"""Arrays inside a kernel. A small one is a list of values; a large one is read by its index.

So each operation is written once, as what an element of its result is. A large result is not
stored until it must be, and a chain of elementwise operations becomes one loop.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from epiframe._numerics._kernels._code import KNOWN, Code, Index, Memory, Value
from epiframe._numerics._kernels._scalars import Scalars, kind_of

SMALL = 32
# The last axes of a loop are written out if they have no more elements than this.
_WRITTEN_OUT = 4
# Python's stack sets a limit to a chain of operations that are not stored.
_DEEPEST = 24

Place = Sequence[Index]
Shape = tuple[int, ...]


class Array:
    """It has `elements`; or it is all of a `memory`, in order; or it can only `read`."""

    __slots__ = ("costly", "depth", "dtype", "elements", "memory", "read", "reads", "shape")

    def __init__(self, shape: Shape, dtype: np.dtype, elements: list[Value] | None = None) -> None:
        self.shape = shape
        self.dtype = dtype
        self.elements = elements
        self.memory: Memory | None = None
        self.read: Any = None
        self.reads: frozenset[Memory] = frozenset()
        self.depth = 0
        self.costly = False
        """Reading an element again would repeat arithmetic."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@lru_cache(maxsize=256)
def places(shape: Shape) -> list[tuple[int, ...]]:
    return list(itertools.product(*map(range, shape)))


class Arrays:
    def __init__(self, code: Code, constant: Callable[[np.ndarray], Memory]) -> None:
        self.code = code
        self._constant = constant
        self.alive: list[Iterable[Array]] = []
        """Collections of the arrays that may still be read."""

    def constant(self, numbers: Any, dtype: np.dtype) -> Array:
        kind = kind_of(dtype)
        numbers = np.asarray(numbers, dtype)
        if numbers.size <= SMALL:
            elements = [self.code.constant(x, kind) for x in numbers.ravel().tolist()]
            return Array(numbers.shape, dtype, elements)
        return self.over(self._constant(numbers), numbers.shape, dtype)

    def over(self, memory: Memory, shape: Shape, dtype: np.dtype) -> Array:
        array = Array(shape, dtype)
        array.memory = memory
        array.reads = frozenset([memory])
        return array

    def empty(self, shape: Shape, dtype: np.dtype) -> Array:
        return self.over(self.code.allocate(kind_of(dtype), math.prod(shape) or 1), shape, dtype)

    def make(
        self, aval: Any, read: Callable[[Place], Value], *sources: Array, costly: bool = False
    ) -> Array:
        """The array of the shape and dtype of `aval` whose elements `read` gives."""
        array = Array(aval.shape, aval.dtype)
        if array.size <= SMALL:
            array.elements = [read(place) for place in places(array.shape)]
            return array
        array.read = read
        array.reads = frozenset().union(*(source.reads for source in sources))
        array.depth = 1 + max((source.depth for source in sources), default=0)
        array.costly = costly or any(source.costly for source in sources)
        return array if array.depth < _DEEPEST else self.copy(array)

    def flat(self, shape: Shape, place: Place) -> Index:
        index: Index = 0
        for length, k in zip(shape, place, strict=True):
            if isinstance(index, KNOWN) and isinstance(k, KNOWN):
                index = index * length + k
            else:
                index = self.code.add(self.code.times(index, length), k)
        return index

    def at(self, array: Array, place: Place) -> Value:
        if array.read is not None:
            return array.read(place)
        index = self.flat(array.shape, place)
        if (elements := array.elements) is None:
            return self.code.load(array.memory, index)  # type: ignore[arg-type]
        if isinstance(index, KNOWN):
            return elements[index]
        if all(x is elements[0] for x in elements):
            return elements[0]
        return self.code.load(self.code.spilled(elements), index)

    def index(self, array: Array, place: Place = ()) -> Index:
        """An element that is a whole number, as an index."""
        x = Scalars(self.code, array.dtype).converted(self.at(array, place), np.dtype(np.int64))
        return x if x.number is None else x.number

    def put(self, array: Array, place: Place, x: Value) -> None:
        index = self.flat(array.shape, place)
        if array.elements is None:
            self.code.store(array.memory, index, x)  # type: ignore[arg-type]
        else:
            array.elements[index] = x  # type: ignore[index]

    def fold(
        self,
        shape: Shape,
        step: Callable[[Place, list[Value]], Sequence[Value]],
        carried: Sequence[Value] = (),
        most: int = SMALL,
        before: tuple[Index, ...] = (),
    ) -> list[Value]:
        """The values that `step` carries through all the places of a shape."""
        if math.prod(shape) <= most:
            for place in places(shape):
                carried = step((*before, *place), list(carried))
            return list(carried)

        def rest(k: Index, carried: Sequence[Value]) -> list[Value]:
            return self.fold(shape[1:], step, carried, min(most, _WRITTEN_OUT), (*before, k))

        return rest(0, carried) if shape[0] == 1 else self.code.loop(carried, rest, shape[0])

    def has_vectors(self, shape: Shape) -> bool:
        return (
            not self.code.in_vectors and math.prod(shape) > SMALL and shape[-1] >= self.code.width
        )

    def fold_vectors(
        self,
        shape: Shape,
        step: Callable[[Place, list[Value]], Sequence[Value]],
        carried: Sequence[Value] = (),
    ) -> list[Value]:
        """`fold`, a vector of the last axis at a time. The last may overlap the one before."""
        code = self.code

        def along(place: Place, carried: list[Value]) -> Sequence[Value]:
            first = code.times(place[-1], code.width)
            if shape[-1] % code.width:
                first = code.clamped(first, shape[-1] - code.width)
            return step([*place[:-1], code.consecutive(first)], carried)

        code.in_vectors = True
        found = self.fold((*shape[:-1], -(-shape[-1] // code.width)), along, carried, most=1)
        code.in_vectors = False
        return found

    def each(self, shape: Shape, action: Callable[[Place], None], fold: Any = None) -> None:
        def step(place: Place, _: Any) -> list[Value]:
            action(place)
            return []

        (fold or self.fold)(shape, step)

    def write(self, target: Array, source: Array, moved: Callable[[Place], Place] = tuple) -> None:
        """The source must not read the target."""
        large = target.elements is None and source.elements is None
        fold = self.fold_vectors if large and self.has_vectors(source.shape) else None
        self.each(source.shape, lambda at: self.put(target, moved(at), self.at(source, at)), fold)

    def copy(self, array: Array) -> Array:
        """The array in new memory."""
        copy = self.empty(array.shape, array.dtype)
        self.write(copy, array)
        return copy

    def cheap(self, array: Array) -> Array:
        """The array, fit to be read many times."""
        return self.copy(array) if array.costly else array

    def settled(self, array: Array) -> Array:
        """After writes, in its usual form."""
        if array.elements is None and array.size <= SMALL:
            return self.make(array, lambda place: self.at(array, place))
        return array

    def writable(self, array: Array, *others: Array) -> Array:
        """The array in memory that nothing else will read: its own, if it can be."""
        memory = array.memory
        if memory is None or not memory.size:
            return self.copy(array)
        shared = any(memory in x.reads for x in itertools.chain(others, *self.alive))
        return self.copy(array) if shared else array

    def assign(self, targets: Sequence[Array], sources: Sequence[Array]) -> None:
        """Write all at once, though the sources may read the targets."""
        pairs = [(a, b) for a, b in zip(targets, sources, strict=True) if a.memory is not b.memory]
        changed = {target.memory for target, _ in pairs}
        for target, source in [(a, self.copy(b) if b.reads & changed else b) for a, b in pairs]:
            self.write(target, source)

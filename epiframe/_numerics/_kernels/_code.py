"""One function in LLVM's assembly: single numbers, memory, loops and branches.

A value is computed once, outside any loop that does not change it, and only if something needs it.
That leaves LLVM little to do but choose instructions, which is what makes compiling quick.

A long array is worked on a vector at a time. With `lanes`, instead, each value that differs from
run to run is a vector, and a loop or a branch goes on while any lane wants it. Arithmetic is
strict, so a run has the same digits in any lane or in none.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

KNOWN = (int, np.integer)
"""The types of an index that is a constant."""
INDEX, FLOAT, SINGLE, TRUTH = "i64", "double", "float", "i1"
BYTES = {"double": 8, "float": 4, "i64": 8, "i32": 4, "i16": 2, "i8": 1, "i1": 1}
# A loop of a known length that runs fewer instructions than this need not look for Ctrl-C.
_BRIEF = 1_000_000
# A tight loop loses its vectors if it counts its work, so it does so only when it is long.
_TIGHT = 50
_LONG = 100_000_000
_WIDTH = 4


class Unsupported(Exception):
    """The program needs something that only XLA has."""


class Value:
    """A number, or one for each lane; or an instruction that gives none."""

    __slots__ = ("first", "kind", "live", "name", "needs", "number", "scope", "text", "type")

    def __init__(self, name: str, kind: str, type: str, scope: Scope, needs: Any = ()) -> None:
        self.name = name
        self.kind = kind
        self.type = type
        self.scope = scope
        self.needs = needs
        self.text = ""
        self.number: Any = None
        self.first: Index | None = None
        """For a vector of consecutive indices, the first."""
        self.live = False

    @property
    def wide(self) -> bool:
        return self.type != self.kind


class Scope:
    """The body of the function, of a loop or of a branch."""

    def __init__(self, label: str, outer: Scope | None, mask: Value | None, sealed: bool) -> None:
        self.label = self.block = label
        self.depth: int = outer.depth + 1 if outer else 0
        self.floor: Scope = outer.floor if outer and not sealed else self
        """The outermost scope to which a value may move."""
        self.mask = mask
        """The lanes that are really here."""
        self.control = Value("", "", "", outer or self, [])
        self.lines: list[Any] = []
        self.open = True
        self.cost = 0
        """Instructions since the last look for Ctrl-C."""


@dataclass(eq=False)
class Memory:
    pointer: Value
    kind: str
    size: int = 0
    """Of scratch memory, in elements; 0 for an argument."""
    wide: bool = False
    mask: Value | None = None
    fixed: bool = False
    """Nothing writes to it any more."""
    numbers: Any = field(default=None, repr=False)


Index = int | Value


class Code:
    def __init__(self, lanes: int = 1) -> None:
        self.lanes = lanes
        self.in_vectors = lanes > 1
        """Whether what a loop carries must be a vector."""
        self.width = lanes if lanes > 1 else _WIDTH
        self.root = self.scope = Scope("body", None, None, True)
        self.declarations: set[str] = set()
        self.scratch: list[Memory] = []
        self.effects: list[Value] = []
        self.endless = False
        """Whether it has a loop whose length is not known."""
        self.work = 0
        """Instructions in all, but for such loops."""
        self._repeats = 1
        self._known: dict[Any, Value] = {}
        self._count = 0

    def vector(self, kind: str) -> str:
        return f"<{self.width} x {kind}>"

    def given(self, name: str, kind: str, type: str = "") -> Value:
        return Value(name, kind, type or kind, self.root)

    def constant(self, number: Any, kind: str = INDEX) -> Value:
        real = kind in (FLOAT, SINGLE)
        number = float(np.float32(number) if kind == SINGLE else number) if real else int(number)
        name = f"0x{struct.pack('>d', number).hex()}" if real else str(number)
        if (value := self._known.get((name, kind))) is None:
            value = self._known[name, kind] = self.given(name, kind)
            value.number = number
        return value

    def value(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.constant(index)

    def pure(self, form: str, kind: str, *operands: Value) -> Value:
        """An instruction that acts lane by lane. In `form`, `{to}` is the type of its result."""
        type = kind
        if any(x.type != x.kind for x in operands):
            type = self.vector(kind)
            operands = tuple(map(self.widened, operands))
        return self.exact(form, kind, type, *operands)

    def exact(self, form: str, kind: str, type: str, *operands: Value) -> Value:
        text = form.format(*operands, to=type)
        if (value := self._known.get(text)) is None or not value.scope.open:
            scope = self.scope.floor
            for operand in operands:
                if operand.scope.depth > scope.depth:
                    scope = operand.scope
            value = self._known[text] = self._line(text, kind, type, operands, scope)
        return value

    def _line(
        self, text: str, kind: str, type: str, needs: Any, scope: Scope | None = None
    ) -> Value:
        scope = scope or self.scope
        self._count += 1
        value = Value(f"%v{self._count}", kind, type, scope, needs)
        value.text = f"{value.name} = {text}" if kind else text
        scope.lines.append(value)
        scope.cost += 1
        self.work += self._repeats
        return value

    def widened(self, x: Value) -> Value:
        if x.wide:
            return x
        if x.number is not None:
            return self.given(f"splat ({x.kind} {x.name})", x.kind, self.vector(x.kind))
        first = self.joined([x])
        form = "shufflevector {to} {0.name}, {to} poison, " + self.vector("i32")
        return self.exact(form + " zeroinitializer", x.kind, first.type, first)

    def _carried(self, x: Value) -> Value:
        return self.widened(x) if self.in_vectors else x

    def consecutive(self, first: Index) -> Value:
        """A vector of indices, whose elements are loaded and stored together."""
        found = self.infix("add", first, self.lane_numbers())
        found.first = first
        return found

    def joined(self, parts: Sequence[Value]) -> Value:
        kind = parts[0].kind
        whole = self.given("poison", kind, self.vector(kind))
        for lane, part in enumerate(parts):
            form = "insertelement {to} {0.name}, {1.type} {1.name}, i32 " + str(lane)
            whole = self.exact(form, kind, whole.type, whole, part)
        return whole

    def lane(self, x: Value, lane: int) -> Value:
        form = "extractelement {0.type} {0.name}, i32 " + str(lane)
        return self.exact(form, x.kind, x.kind, x) if x.wide else x

    def lane_numbers(self) -> Value:
        numbers = ", ".join(f"i64 {lane}" for lane in range(self.width))
        return self.given(f"<{numbers}>", INDEX, self.vector(INDEX))

    def intrinsic(self, name: str, *x: Value) -> Value:
        """One of LLVM's, whose operands and result are of one type."""
        kind = x[0].kind
        wide = any(operand.wide for operand in x)
        type = self.vector(kind) if wide else kind
        name = f"@llvm.{name}.{f'v{self.width}' * wide}{'f64' if kind == FLOAT else kind}"
        self.declarations.add(f"declare {type} {name}({', '.join([type] * len(x))})")
        operands = ", ".join(f"{type} {{{k}.name}}" for k in range(len(x)))
        return self.pure(f"call {type} {name}({operands})", kind, *x)

    def library(self, name: str, *x: Value) -> Value:
        """A function of the C library, on floats."""
        if any(operand.wide for operand in x):
            lanes = range(self.width)
            return self.joined([self.library(name, *(self.lane(v, k) for v in x)) for k in lanes])
        self.declarations.add(f"declare double @{name}({', '.join([FLOAT] * len(x))}) nobuiltin")
        operands = ", ".join(f"double {{{k}.name}}" for k in range(len(x)))
        return self.pure(f"call double @{name}({operands})", FLOAT, *x)

    def select(self, which: Value, yes: Value, no: Value) -> Value:
        if which.number is not None or yes is no:
            return yes if which.number else no
        form = "select {0.type} {0.name}, {to} {1.name}, {to} {2.name}"
        return self.pure(form, yes.kind, which, yes, no)

    def infix(self, operation: str, a: Index, b: Index) -> Value:
        """Such as "fadd" or "icmp slt"."""
        a, b = self.value(a), self.value(b)
        kind = TRUTH if operation[1:4] == "cmp" else a.kind
        return self.pure(operation + " {0.type} {0.name}, {1.name}", kind, a, b)

    def cast(self, how: str, x: Value, kind: str) -> Value:
        return self.pure(how + " {0.type} {0.name} to {to}", kind, x)

    def add(self, a: Index, b: Index) -> Index:
        for x, other in ((a, b), (b, a)):
            if (first := getattr(x, "first", None)) is not None and not getattr(
                other, "wide", False
            ):
                return self.consecutive(self.add(first, other))
        if isinstance(b, KNOWN):
            return a + b if isinstance(a, KNOWN) else self.infix("add", a, b) if b else a
        return self.add(b, a) if isinstance(a, KNOWN) else self.infix("add", a, b)

    def times(self, a: Index, factor: int) -> Index:
        if isinstance(a, KNOWN):
            return a * factor
        return a if factor == 1 else self.infix("mul", a, factor) if factor else 0

    def clamped(self, x: Index, most: int) -> Index:
        if not most:
            return 0
        if not isinstance(x, Value):
            return min(max(x, 0), most)
        return self.intrinsic("smin", self.intrinsic("smax", x, self.value(0)), self.value(most))

    def allocate(self, kind: str, size: int) -> Memory:
        pointer = self._line("", "ptr", "ptr", [], self.root)
        self.scratch.append(Memory(pointer, kind, size, self.lanes > 1, self.scope.mask))
        return self.scratch[-1]

    def spilled(self, elements: Sequence[Value]) -> Memory:
        """Values in memory, to be read at a computed index."""
        key = tuple(x.name for x in elements)
        here = self.scope
        self.scope = max([here.floor, *(x.scope for x in elements)], key=lambda s: s.depth)
        if (known := self._known.get(key)) is None or not known.scope.open:
            memory = self.allocate(elements[0].kind, len(elements))
            for k, element in enumerate(elements):
                self.store(memory, k, element)
            form = "getelementptr i8, ptr {0.name}, i64 0"
            known = self._line(form.format(memory.pointer), "ptr", "ptr", [memory.pointer])
            self._known[key] = known
        self.scope = here
        return Memory(known, elements[0].kind, wide=self.lanes > 1, fixed=True)

    def address(self, memory: Memory, index: Index) -> Value:
        """A pointer to an element; or one for each lane."""
        at = self.value(self.times(index, self.lanes if memory.wide else 1))
        if memory.wide and at.wide:
            at = self.infix("add", at, self.lane_numbers())
        form = f"getelementptr {_held(memory.kind)}, ptr {{0.name}}, {{1.type}} {{1.name}}"
        return self.exact(form, "ptr", self.vector("ptr") if at.wide else "ptr", memory.pointer, at)

    def load(self, memory: Memory, index: Index) -> Value:
        if memory.numbers is not None and isinstance(index, KNOWN):
            return self.constant(memory.numbers[index], memory.kind)
        first = getattr(index, "first", None)
        place = self.address(memory, index if first is None else first)
        kind = _held(memory.kind)

        def read(place: Value, type: str) -> Value:
            form = f"load {type}, ptr {{0.name}}, align 1"
            if memory.fixed:
                return self.exact(form, kind, type, place)
            return self._line(form.format(place), kind, type, [place])

        if place.wide:
            found = self.joined([read(self.lane(place, k), kind) for k in range(self.width)])
        else:
            found = read(place, self.vector(kind) if memory.wide or first is not None else kind)
        return found if kind == memory.kind else self.cast("trunc", found, TRUTH)

    def store(self, memory: Memory, index: Index, x: Value) -> None:
        if self.scope.mask not in (None, memory.mask):
            x = self.select(self.scope.mask, x, self.load(memory, index))  # type: ignore[arg-type]
        if x.kind == TRUTH:
            x = self.cast("zext", x, _held(TRUTH))
        first = getattr(index, "first", None)
        place = self.address(memory, index if first is None else first)
        pairs = [(self.widened(x) if memory.wide or first is not None else x, place)]
        if place.wide:
            pairs = [(self.lane(x, k), self.lane(place, k)) for k in range(self.width)]
        for x, place in pairs:
            line = self._line(
                f"store {x.type} {x.name}, ptr {place.name}, align 1", "", "", [x, place]
            )
            (memory.pointer.needs if memory.size else self.effects).append(line)

    def call(
        self, name: str, arguments: Sequence[Value], writes: Iterable[Memory], cost: int
    ) -> None:
        """A routine that takes pointers, and gives its results in memory."""
        self.declarations.add(f"declare void @{name}({', '.join(['ptr'] * len(arguments))})")
        operands = ", ".join(f"ptr {x.name}" for x in arguments)
        line = self._line(f"call void @{name}({operands})", "", "", arguments)
        self.scope.cost += cost
        self.work += self._repeats * cost
        for memory in writes:
            memory.pointer.needs.append(line)

    def any_lane(self, x: Value) -> Value:
        if not x.wide:
            return x
        bits = f"i{self.width}"
        packed = self.exact("bitcast {0.type} {0.name} to {to}", bits, bits, x)
        return self.exact("icmp ne {0.type} {0.name}, 0", TRUTH, TRUTH, packed)

    def _label(self) -> str:
        self._count += 1
        return f"b{self._count}"

    def _control(self, text: str, inner: Scope, *needs: Value) -> None:
        """A line that stands or falls with a loop or a branch."""
        self.scope.lines.append(text)
        inner.control.needs += needs

    def _close(self, inner: Scope, outer: Scope, end: str, repeats: int) -> None:
        inner.open = False
        outer.lines.append((inner, end))
        outer.block = end
        outer.cost += repeats * inner.cost
        self.scope = outer

    def loop(
        self,
        first: Sequence[Value],
        body: Callable[[Value, list[Value]], Sequence[Value]],
        until: Index | Callable[[list[Value]], Value],
        start: Index = 0,
        step: int = 1,
    ) -> list[Value]:
        """The carried values after `body(count, carried)`, up to a count or while a test holds."""
        outer = self.scope
        head, inside, end = self._label(), self._label(), self._label()
        first = [self.value(start), *map(self._carried, first)]
        inner = self.scope = Scope(head, outer, outer.mask, False)
        phis = [self._line("", x.kind, x.type, [x]) for x in first]
        count, *carried = phis
        going = until(carried) if callable(until) else self.infix("icmp slt", count, until)
        if going.wide:
            inner.mask = going = self.infix("and", going, outer.mask) if outer.mask else going
        test = self.any_lane(going)
        self._control(f"br i1 {test.name}, label %{inside}, label %{end}\n{inside}:", inner, test)
        inner.block = inside
        known = isinstance(until, KNOWN) and isinstance(start, KNOWN)
        repeats = max((until - start) // step, 1) if known else 1  # type: ignore[operator]
        self._repeats *= repeats
        new = [self.infix("add", count, step), *map(self._carried, body(count, carried))]
        self._repeats //= repeats
        if going.wide:
            new[1:] = [self.select(going, a, b) for a, b in zip(new[1:], carried, strict=True)]
        self.endless |= callable(until)
        if not known or repeats * inner.cost > (_BRIEF if inner.cost > _TIGHT else _LONG):
            self._poll(inner)
            repeats = 1
        self._control(f"br label %{head}", inner)
        for phi, a, b in zip(phis, first, new, strict=True):
            sources = f"[{a.name}, %{outer.block}], [{b.name}, %{inner.block}]"
            phi.text = f"{phi.name} = phi {phi.type} {sources}"
            phi.needs += [b, inner.control]
            phi.scope = outer
        self._close(inner, outer, end, repeats)
        return carried

    def _poll(self, scope: Scope) -> None:
        """Count the work, and let Python look up whenever the budget is spent."""
        spent, on = self._label(), self._label()
        self._control(
            f"%{on}a = load i64, ptr %budget\n%{on}b = sub i64 %{on}a, {scope.cost}\n"
            f"store i64 %{on}b, ptr %budget\n%{on}c = icmp sgt i64 %{on}b, 0\n"
            f"br i1 %{on}c, label %{on}, label %{spent}, !prof !0\n"
            f"{spent}: %{on}d = call i1 @poll(ptr %budget, ptr %thread, ptr %look)\n"
            f"br i1 %{on}d, label %{on}, label %end\n{on}:",
            scope,
        )
        scope.block = on

    def when(
        self, test: Value, body: Callable[[], Sequence[Value]], otherwise: Sequence[Value] | None
    ) -> list[Value]:
        """The results of `body()` where `test` holds; elsewhere `otherwise`, or any values."""
        outer = self.scope
        begin, inside, end = self._label(), self._label(), self._label()
        others = otherwise and [self._carried(x) for x in otherwise]
        mask = outer.mask
        if test.wide:
            mask = test = self.infix("and", test, mask) if mask else test
        taken = self.any_lane(test)
        inner = self.scope = Scope(begin, outer, mask, True)
        self._control(f"br i1 {taken.name}, label %{inside}, label %{end}\n{inside}:", inner, taken)
        inner.block = inside
        results = [self._carried(x) for x in body()]
        if others and test.wide:
            results = [self.select(test, a, b) for a, b in zip(results, others, strict=True)]
        self._control(f"br label %{end}", inner)
        self._close(inner, outer, end, 1)
        merged = []
        for k, x in enumerate(results):
            other = others[k] if others else self.given("zeroinitializer", x.kind)
            text = f"phi {x.type} [{x.name}, %{inner.block}], [{other.name}, %{begin}]"
            merged.append(self._line(text, x.kind, x.type, [x, other, inner.control]))
        return merged

    def finish(self) -> tuple[str, int]:
        """The lines that matter, and the bytes of scratch memory that they use."""
        waiting = list(self.effects)
        while waiting:
            if not (value := waiting.pop()).live:
                value.live = True
                waiting += value.needs
                if not value.scope.control.live:
                    waiting.append(value.scope.control)
        size = 0
        for memory in self.scratch:
            if (pointer := memory.pointer).live:
                pointer.text = f"{pointer.name} = getelementptr i8, ptr %scratch, i64 {size}"
                size += -(-memory.size * BYTES[memory.kind] * self.lanes // 32) * 32
        return "\n".join(_lines(self.root)), size


def _lines(scope: Scope) -> Iterator[str]:
    yield f"br label %{scope.label}\n{scope.label}:"
    for line in scope.lines:
        if isinstance(line, Value):
            if line.live:
                yield line.text
        elif isinstance(line, str):
            yield line
        else:
            inner, end = line
            yield from _lines(inner) if inner.control.live else [f"br label %{end}"]
            yield f"{end}:"


def _held(kind: str) -> str:
    """The type in memory."""
    return "i8" if kind == TRUTH else kind

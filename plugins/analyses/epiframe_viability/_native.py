"""A JAX function of a vector as a C function over many points, which Numba's loops can call.

XLA spends a second compiling a Runge–Kutta step of a small model and vectorises it poorly. Here
the function is unrolled into scalar formulas and handed to LLVM as straight-line vector code.
What cannot be unrolled goes through JAX behind the same pointer: as right, and slower.
"""

import ctypes
import struct
from collections.abc import Callable, Sequence
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epiframe.numerics import Expression, unroll
from epiframe_viability._grid import Array
from epiframe_viability._jit import loop

# Points in a block. Unrolled code keeps a block in the first cache; JAX needs many to a call.
NATIVE_WIDTH = 64
JAX_WIDTH = 2048
_PACK = 4
_VECTOR = f"<{_PACK} x double>"
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class Native:
    """`function` for blocks of points, with a second entry that gives its last result alone.

    An entry takes (inputs, outputs, count). Both arrays have one row for each element and `width`
    columns, of which it need fill only the first `count`.
    """

    def __init__(self, function: Callable[[Any], Any], inputs: int) -> None:
        self.failure: BaseException | None = None
        self._code: Any  # Whatever owns the entries must live as long as they do.
        if (formulas := unroll(function, inputs)) is None:
            self.width = JAX_WIDTH
            self.outputs = jax.eval_shape(function, np.zeros(inputs)).size
            parts = (function, lambda x: function(x)[-1:])
            self._code = [self._through_jax(part, inputs) for part in parts]
            self.entries = tuple(ctypes.cast(entry, ctypes.c_void_p).value for entry in self._code)
        else:
            self.width = NATIVE_WIDTH
            self.outputs = len(formulas)
            self._code = _compile({"every": formulas, "last": formulas[-1:]})
            self.entries = tuple(map(self._code.get_function_address, ("every", "last")))

    def __call__(self, points: Array) -> Array:
        """The results, (outputs, n), at `points`, (inputs, n)."""
        results = np.empty((self.outputs, points.shape[1]))
        _in_blocks(self.entries[0], self.width, np.ascontiguousarray(points, float), results)
        self.raise_failure()
        return results

    def raise_failure(self) -> None:
        """Raise what JAX raised inside an entry, where an exception cannot pass."""
        if self.failure is not None:
            raise self.failure

    def _through_jax(self, function: Callable[[Any], Any], inputs: int) -> object:
        batched = jax.jit(jax.vmap(function, in_axes=1, out_axes=1))
        outputs = jax.eval_shape(function, np.zeros(inputs)).size

        def block(address: int, rows: int) -> Array:
            pointer = ctypes.cast(address, ctypes.POINTER(ctypes.c_double))
            return np.ctypeslib.as_array(pointer, (rows, JAX_WIDTH))

        def entry(source: int, target: int, count: int) -> None:
            try:
                block(target, outputs)[:] = (
                    np.nan if self.failure else batched(block(source, inputs))
                )
            except BaseException as error:
                self.failure = error

        return _SIGNATURE(entry)


def _call(
    context: object, entry: types.Type, inputs: types.Type, outputs: types.Type, count: types.Type
) -> tuple[object, Callable[..., ir.Value]]:
    """Call an entry by its address, so that one cached Numba loop serves every model."""

    def generate(
        context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        arrays = [
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (1, 2)
        ]
        kind = ir.FunctionType(ir.VoidType(), [*(a.type for a in arrays), ir.IntType(64)])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [*arrays, arguments[3]])
        return context.get_dummy_value()

    return types.none(types.int64, inputs, outputs, types.int64), generate


call: Any = intrinsic(_call)


@loop
def _in_blocks(entry: int, width: int, points: Array, results: Array) -> None:
    inputs = np.zeros((len(points), width))
    outputs = np.zeros((len(results), width))
    for first in range(0, points.shape[1], width):
        count = min(width, points.shape[1] - first)
        for row in range(len(points)):
            for lane in range(count):
                inputs[row, lane] = points[row, first + lane]
        call(entry, inputs, outputs, count)
        for row in range(len(results)):
            for lane in range(count):
                results[row, first + lane] = outputs[row, lane]


def _compile(functions: dict[str, Sequence[Expression]]) -> llvm.ExecutionEngine:
    declarations: set[str] = set()
    bodies = [_Writer(declarations).function(*item) for item in functions.items()]
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), jit=True
    )
    module = llvm.parse_assembly("\n".join([*declarations, *bodies]), llvm.create_context())
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def _constant(number: float) -> str:
    return "<" + ", ".join([f"double 0x{struct.pack('>d', number).hex()}"] * _PACK) + ">"


class _Writer:
    """Writes one entry in LLVM's assembly: a loop over packs of points, without branches."""

    def __init__(self, declarations: set[str]) -> None:
        self.declarations = declarations
        self.lines: list[str] = []
        self.names: dict[Expression, str] = {}

    def function(self, name: str, formulas: Sequence[Expression]) -> str:
        for row, formula in enumerate(formulas):
            value = self.value(formula)
            place = self.place("%outputs", row)
            self.lines.append(f"store {_VECTOR} {value}, ptr {place}, align 8")
        return "\n".join(
            [
                f"define void @{name}(ptr noalias %inputs, ptr noalias %outputs, i64 %count) {{",
                "start: br label %loop",
                "loop: %lane = phi i64 [0, %start], [%next, %loop]",
                *self.lines,
                f"%next = add i64 %lane, {_PACK}",
                "%more = icmp slt i64 %next, %count",
                "br i1 %more, label %loop, label %end",
                "end: ret void }",
            ]
        )

    def let(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def place(self, array: str, row: int) -> str:
        start = self.let(f"getelementptr double, ptr {array}, i64 {row * NATIVE_WIDTH}")
        return self.let(f"getelementptr double, ptr {start}, i64 %lane")

    def value(self, formula: Expression) -> str:
        # A stack of our own, since a long sum is deeper than Python's.
        waiting = [formula]
        while waiting:
            top = waiting[-1]
            unnamed = [x for x in top.operands if x not in self.names]
            waiting.extend(unnamed)
            if not unnamed and waiting.pop() not in self.names:
                self.names[top] = self.operation(top)
        return self.names[formula]

    def select(self, condition: str, yes: str, no: str) -> str:
        return self.let(f"select <{_PACK} x i1> {condition}, {_VECTOR} {yes}, {_VECTOR} {no}")

    def operation(self, formula: Expression) -> str:
        name = formula.operation
        let = self.let
        if name == "number":
            return _constant(formula.options["value"])
        if name == "input":
            place = self.place("%inputs", formula.options["index"])
            return let(f"load {_VECTOR}, ptr {place}, align 8")
        x = [self.value(operand) for operand in formula.operands]
        if name in _ARITHMETIC:
            return let(f"{_ARITHMETIC[name]} {_VECTOR} {x[0]}, {x[1]}")
        if name in _COMPARISONS:
            holds = let(f"fcmp {_COMPARISONS[name]} {_VECTOR} {x[0]}, {x[1]}")
            return self.select(holds, _constant(1.0), _constant(0.0))
        if name == "select":
            return self.select(let(f"fcmp une {_VECTOR} {x[0]}, {_constant(0.0)}"), x[2], x[1])
        if name in ("max", "min"):
            wins = let(f"fcmp {'ogt' if name == 'max' else 'olt'} {_VECTOR} {x[0]}, {x[1]}")
            is_nan = let(f"fcmp uno {_VECTOR} {x[0]}, {x[0]}")
            return self.select(is_nan, x[0], self.select(wins, x[0], x[1]))
        if name in _INTRINSICS:
            function = f"{_VECTOR} @llvm.{_INTRINSICS[name]}.v{_PACK}f64"
            self.declarations.add(f"declare {function}({_VECTOR})")
            return let(f"call {function}({_VECTOR} {x[0]})")
        # The rest are the C library's, one point at a time.
        function = f"double @{'fmod' if name == 'rem' else name}"
        self.declarations.add(f"declare {function}({', '.join(['double'] * len(x))})")
        result = "undef"
        for i in range(_PACK):
            scalars = ["double " + let(f"extractelement {_VECTOR} {v}, i32 {i}") for v in x]
            one = let(f"call {function}({', '.join(scalars)})")
            result = let(f"insertelement {_VECTOR} {result}, double {one}, i32 {i}")
        return result

"""A whole kernel in LLVM's assembly: a loop over rows round a program, which Python can call.

It takes a tuple of NumPy arrays, and reads their addresses itself, since ctypes would take longer
to pass them than a small kernel takes to run. While it runs, other threads may. Every so often it
calls back into Python, and an exception there, such as Ctrl-C, ends it.
"""

import math
import platform
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epiframe._numerics._kernels._arrays import Array, Arrays
from epiframe._numerics._kernels._code import INDEX, Code, Index, Memory, Unsupported, Value
from epiframe._numerics._kernels._lower import lower
from epiframe._numerics._kernels._scalars import kind_of

# Instructions between two calls back: a few hundredths of a second.
_BUDGET = 100_000_000
_MOST_SCRATCH = 2**29

# Numbers below 2e-308 count as 0, as they do in XLA: they would take a hundred times as long.
_X86 = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define private i64 @swap_mode(i64 %keep, i64 %set) {
  %place = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %place)
  %short = load i32, ptr %place
  %old = zext i32 %short to i64
  %kept = and i64 %old, %keep
  %new = or i64 %kept, %set
  %again = trunc i64 %new to i32
  store i32 %again, ptr %place
  call void @llvm.x86.sse.ldmxcsr(ptr %place)
  ret i64 %old }"""
_ARM = """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
define private i64 @swap_mode(i64 %keep, i64 %set) {
  %old = call i64 @llvm.aarch64.get.fpcr()
  %kept = and i64 %old, %keep
  %new = or i64 %kept, %set
  call void @llvm.aarch64.set.fpcr(i64 %new)
  ret i64 %old }"""
_MODES = {
    **dict.fromkeys(["x86_64", "amd64"], (_X86, 0x8040)),
    **dict.fromkeys(["aarch64", "arm64"], (_ARM, 1 << 24)),
}
# `%thread` holds Python's state of the thread, and then the caller's mode of arithmetic.
_FRAME = """
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
declare ptr @PyObject_CallNoArgs(ptr)
declare void @Py_DecRef(ptr)
!0 = !{{!"branch_weights", i32 100000, i32 1}}
define private void @leave_python(ptr %thread) {{
  %state = call ptr @PyEval_SaveThread()
  store ptr %state, ptr %thread
  %mode = call i64 @swap_mode(i64 -1, i64 {flush})
  %place = getelementptr i64, ptr %thread, i64 1
  store i64 %mode, ptr %place
  ret void }}
define private void @enter_python(ptr %thread) {{
  %place = getelementptr i64, ptr %thread, i64 1
  %mode = load i64, ptr %place
  call i64 @swap_mode(i64 0, i64 %mode)
  %state = load ptr, ptr %thread
  call void @PyEval_RestoreThread(ptr %state)
  ret void }}
define private i1 @poll(ptr %budget, ptr %thread, ptr %look) cold noinline {{
  store i64 {budget}, ptr %budget
  call void @enter_python(ptr %thread)
  %result = call ptr @PyObject_CallNoArgs(ptr %look)
  call void @Py_DecRef(ptr %result)
  call void @leave_python(ptr %thread)
  %fine = icmp ne ptr %result, null
  ret i1 %fine }}
define void @kernel(ptr %arrays, ptr %look, i64 %first, i64 %stop) {{
  %budget = alloca i64
  %thread = alloca i64, i32 2
  store i64 {budget}, ptr %budget
  {addresses}
  call void @leave_python(ptr %thread)
  {body}
  br label %end
end:
  call void @enter_python(ptr %thread)
  ret void }}"""


class Written(NamedTuple):
    """The kernel takes the arguments, the results, the `constants` and then the scratch memory."""

    assembly: str
    constants: list[np.ndarray]
    scratch: int
    """In bytes."""
    cost: float
    """Instructions for each row; infinite if a loop's length is not known."""


def write(program: Any, shared: int, lanes: int = 1) -> Written:
    """A program for each row of its results and of its arguments, but for the first `shared`."""
    if (mode := _MODES.get(platform.machine().lower())) is None:
        raise Unsupported("this processor")
    code = Code(lanes)
    avals = [*program.in_avals, *program.out_avals]
    memories = [
        Memory(code.given(f"%a{k}", "ptr"), kind_of(aval.dtype), fixed=k < len(program.in_avals))
        for k, aval in enumerate(avals)
    ]
    constants: dict[int, tuple[np.ndarray, Memory]] = {}

    def constant(numbers: np.ndarray) -> Memory:
        if id(numbers) not in constants:
            pointer = code.given(f"%a{len(avals) + len(constants)}", "ptr")
            memory = Memory(pointer, kind_of(numbers.dtype), fixed=True, numbers=numbers.ravel())
            constants[id(numbers)] = numbers, memory
        return constants[id(numbers)][1]

    arrays = Arrays(code, constant)
    stop = code.given("%stop", INDEX)

    def run(row: Value, _: Sequence[Value]) -> list[Value]:
        if lanes > 1:  # The lanes past the end do the last row again.
            last = code.infix("sub", stop, 1)
            row = code.intrinsic("smin", code.infix("add", row, code.lane_numbers()), last)
        arguments = [
            _row(arrays, memories[k], aval, 0 if k < shared else row)
            for k, aval in enumerate(program.in_avals)
        ]
        results = lower(arrays, program, arguments)
        for memory, result in zip(memories[len(program.in_avals) :], results, strict=True):
            target = arrays.over(memory, (1, *result.shape), result.dtype)
            arrays.write(target, result, lambda place: [row, *place])
        return []

    code.loop([], run, stop, code.given("%first", INDEX), lanes)
    body, scratch = code.finish()
    if scratch > _MOST_SCRATCH:
        raise Unsupported("large arrays")
    names = [*(f"a{k}" for k in range(len(avals) + len(constants))), "scratch"]
    addresses = "\n".join(_address(name, k) for k, name in enumerate(names))
    frame = _FRAME.format(flush=mode[1], budget=_BUDGET, addresses=addresses, body=body)
    return Written(
        "\n".join([*sorted(code.declarations), mode[0], frame]),
        [memory.numbers for _, memory in constants.values()],
        scratch,
        math.inf if code.endless else code.work / lanes,
    )


def _row(arrays: Arrays, memory: Memory, aval: Any, row: Index) -> Array:
    code = arrays.code
    first = code.times(row, math.prod(aval.shape))
    if isinstance(first, Value) and first.wide:
        rows = arrays.over(memory, (1, *aval.shape), aval.dtype)
        return arrays.cheap(arrays.make(aval, lambda at: arrays.at(rows, [row, *at]), costly=True))
    own = Memory(code.address(memory, first), memory.kind, fixed=True)
    return arrays.settled(arrays.over(own, aval.shape, aval.dtype))


def _address(name: str, position: int) -> str:
    """A tuple's items follow its fixed part, and an array's address is its first field."""
    return (
        f"%{name}.0 = getelementptr i8, ptr %arrays, i64 {tuple.__basicsize__ + 8 * position}\n"
        f"%{name}.1 = load ptr, ptr %{name}.0\n"
        f"%{name}.2 = getelementptr i8, ptr %{name}.1, i64 {object.__basicsize__}\n"
        f"%{name} = load ptr, ptr %{name}.2"
    )

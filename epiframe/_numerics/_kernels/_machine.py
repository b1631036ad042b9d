"""LLVM: assembly to machine code, and machine code to a function."""

import ctypes
import threading
from functools import cache
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm

_SIGNATURE = ctypes.PYFUNCTYPE(
    None, ctypes.py_object, ctypes.py_object, ctypes.c_int64, ctypes.c_int64
)
_PYTHON = ("PyEval_SaveThread", "PyEval_RestoreThread", "PyObject_CallNoArgs", "Py_DecRef")
# Where in `scipy.linalg` each routine is.
_ROUTINES = {"dgemm": "cython_blas", "dtrsm": "cython_blas", "dgetrf": "cython_lapack"}
# Level 0 compiles three times as fast, to far slower code; level 2 gains nothing.
_EFFORT = 1
_lock = threading.RLock()


@cache
def processor() -> tuple[str, str, str]:
    """What machine code is made for."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in _PYTHON:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target(effort: int) -> llvm.TargetMachine:
    triple, name, features = processor()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, effort, jit=True)


_shared_target = cache(_target)


def assemble(assembly: str) -> tuple[bytes, tuple[str, ...]]:
    """The machine code, and the routines that it calls."""
    with _lock:
        module = llvm.parse_assembly(assembly, llvm.create_context())
        module.triple = processor()[0]
        module.verify()
        code = _shared_target(_EFFORT).emit_object(module)
    return code, tuple(name for name in _ROUTINES if f"@epiframe_{name}(" in assembly)


def load(code: bytes, routines: tuple[str, ...]) -> Any:
    """The kernel as a function, which owns its code."""
    for name in routines:
        _link(name)
    with _lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(0))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function = _SIGNATURE(engine.get_function_address("kernel"))
    vars(function)["engine"] = engine
    return function


@cache
def _link(name: str) -> None:
    capsule = import_module(f"scipy.linalg.{_ROUTINES[name]}").__pyx_capi__[name]
    api = ctypes.pythonapi
    title = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = pointer(("PyCapsule_GetPointer", api))(capsule, title(capsule))
    llvm.add_symbol(f"epiframe_{name}", address)

"""A sweep's options as JSON that is equal for equal options, in any process and any release.

Nothing is pickled: a description is only ever compared, never turned back into an object.
"""

import dataclasses
import datetime
import dis
import enum
import functools
import hashlib
import numbers
import os
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiframe._model._formula import Formula
from epiframe._model._model import Model

# Arrays are hashed this many elements at a time, so that a lazy one is never loaded whole.
_SLAB = 1 << 20
_SHORT_LIST = 8
# Objects are followed no deeper, or one logger that a function mentions would bring in the world.
_DEEPEST_OBJECT = 2
_PYTHON = f"{sys.implementation.name}-{sys.version_info.major}.{sys.version_info.minor}"


def describe(value: object, within: tuple[Any, ...] = ()) -> Any:
    """`value` as JSON. `within` holds the objects being described, to stop at a cycle."""
    if any(value is outer for outer in within):
        return {"cycle": True}
    inner = functools.partial(describe, within=(*within, value))
    if value is None or isinstance(value, (str, bool, np.bool_)):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, (datetime.date, np.datetime64)):
        return {"date": str(np.array(value, "M8[us]"))}
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        return {"duration": str(np.timedelta64(value, "us"))}
    if isinstance(value, numbers.Real):
        number = float(value)
        if isinstance(value, numbers.Integral):
            return int(value)
        return number if np.isfinite(number) else {"number": str(number)}
    if isinstance(value, (xr.Dataset, xr.DataArray)):
        ds = value if isinstance(value, xr.Dataset) else value.to_dataset(name="")
        return {"dataset": {str(k): [list(v.dims), digest(v)] for k, v in ds.variables.items()}}
    if isinstance(value, Formula):
        return str(value)
    if isinstance(value, Model):
        return {"model": inner([value.name, value.params, value.initial])}
    if isinstance(value, Mapping):
        # The order of keys can matter: that of `grid` is the order of the result's dims.
        return {"mapping": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, (set, frozenset)):
        return {"set": sorted((inner(item) for item in value), key=repr)}
    if isinstance(value, (list, tuple, range)) or _is_array(value):
        return _describe_sequence(value, inner)
    if isinstance(value, os.PathLike):
        path = Path(value)
        return {"file": hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None}
    if isinstance(value, functools.partial):
        return {"partial": inner([value.func, value.args, value.keywords])}
    if isinstance(value, types.MethodType):
        return {"method": inner([value.__func__, value.__self__])}
    if isinstance(value, types.FunctionType) and not _is_installed(value):
        return _describe_function(value, inner)
    if isinstance(value, types.ModuleType):
        return {"name": value.__name__}
    if isinstance(value, enum.Enum):
        return {"name": f"{type(value).__name__}.{value.name}"}
    if hasattr(value, "__wrapped__") and callable(value):
        return inner(value.__wrapped__)
    if isinstance(value, types.FunctionType) and (value.__closure__ or "<" in value.__qualname__):
        return _describe_function(value, inner)  # made on the spot: its name does not say which
    if callable(value) and hasattr(value, "__name__"):
        return {"name": value.__name__}
    if sum(map(_is_object, within)) >= _DEEPEST_OBJECT:
        return {"type": type(value).__name__}
    return _describe_object(value, inner)


def describe_code(function: object) -> object:
    """A function as JSON, or None if a library supplies it."""
    described = describe(function)
    return None if described.keys() == {"name"} else described


def same(stored: object, current: object) -> bool:
    """Whether two descriptions agree. Bytecode counts only between equal versions of Python."""
    if isinstance(stored, dict) and isinstance(current, dict):
        skipped = ("python", "bytecode") if stored.get("python") != current.get("python") else ()
        return stored.keys() == current.keys() and all(
            same(stored[key], current[key]) for key in stored if key not in skipped
        )
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(same, stored, current))
    return bool(stored == current)


def digest(array: np.ndarray | xr.Variable) -> str:
    """A hash of an array's shape and values, the same for 1 and 1.0 and for any chunking."""
    total = hashlib.sha256(str(list(array.shape)).encode())
    for slab in _slabs(array):
        if slab.dtype.kind in "biuf":
            numeric = slab.astype("<f8") + 0.0  # which also turns -0.0 into 0.0
            total.update(np.where(np.isnan(numeric), np.nan, numeric).tobytes())
        elif slab.dtype.kind in "Mm":
            total.update(slab.astype(f"<{slab.dtype.kind}8[us]").tobytes())
        else:
            total.update("".join(f"{item}\0" for item in slab.flat).encode())
    return total.hexdigest()


def _slabs(array: np.ndarray | xr.Variable) -> Iterator[np.ndarray]:
    """The array in row-major order, a piece at a time."""
    if array.size <= _SLAB:
        yield np.asarray(array)
    elif (rows := _SLAB // (array.size // array.shape[0])) == 0:
        for row in range(array.shape[0]):
            yield from _slabs(array[row])
    else:
        for start in range(0, array.shape[0], rows):
            yield np.asarray(array[start : start + rows])


def _is_object(value: object) -> bool:
    return hasattr(value, "__dict__") and not isinstance(value, types.FunctionType)


def _is_array(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, type)


def _describe_sequence(value: Any, inner: Callable[[object], object]) -> object:
    """A list, a tuple, a range and an array of the same numbers are the same option."""
    if hasattr(value, "to_xarray"):  # a table, whose column names count
        return inner(value.to_xarray())
    if _is_array(value) or all(isinstance(item, numbers.Real) for item in value):
        value = np.asarray(value)
        if value.ndim == 0:
            return inner(value[()])
        if value.size > _SHORT_LIST and value.dtype.kind != "O":
            return {"array": digest(value)}
    return [inner(item) for item in value]


def _is_installed(function: types.FunctionType) -> bool:
    """Whether a library supplies the function, so that an upgrade may rewrite it harmlessly."""
    return _in_library(function.__code__.co_filename, function.__module__ or "")


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module == "__main__" or (file is not None and not _in_library(file, module))


def _in_library(file: str, module: str) -> bool:
    paths = sysconfig.get_paths()
    homes = tuple(paths[key] + os.sep for key in ("stdlib", "purelib", "platlib"))
    return file.startswith(homes) or module.partition(".")[0] in _own_packages()


@functools.cache
def _own_packages() -> frozenset[str]:
    """epiframe and the plugins that come with it, which an editable install leaves elsewhere."""
    from importlib.metadata import entry_points

    points = entry_points(group="epiframe")
    own = (point.module for point in points if point.dist and point.dist.name == "epiframe")
    return frozenset({"epiframe", *own})


def _describe_function(
    function: types.FunctionType, inner: Callable[[object], object]
) -> dict[str, Any]:
    """A user's function: its code, and the present values of all that it reads from outside."""
    steps = list(_instructions(function.__code__))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    outside = {name: function.__globals__[name] for name in read if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outside[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    for name, item in list(outside.items()):
        outside |= {f"{name}.{key}": part for key, part in _settings(item, names).items()}
    constants = _atoms(
        [s.argval for s in steps if s.opcode in dis.hasconst or s.opname == "LOAD_SMALL_INT"]
    )
    code = [
        (step.opname, inner(step.argval) if step.opcode in dis.hasconst else step.arg)
        if step.opcode not in dis.hasname
        else (step.opname, step.argval)
        for step in steps
        if not isinstance(step.argval, types.CodeType)
    ]
    return {
        "names": names,
        "constants": sorted({repr(constant) for constant in constants}),
        "outside": {name: inner(item) for name, item in outside.items()},
        "defaults": inner([function.__defaults__, function.__kwdefaults__]),
        "python": _PYTHON,
        "bytecode": hashlib.sha256(repr(code).encode()).hexdigest(),
    }


def _settings(item: object, names: list[str]) -> dict[str, Any]:
    """Those of `names` that a user's module or class holds, as `Config.day` does."""
    if isinstance(item, types.ModuleType):
        holders: list[Any] = [item] if _is_users(item.__name__) else []
    else:
        classes = (item if isinstance(item, type) else type(item)).__mro__[::-1]
        holders = [cls for cls in classes if _is_users(cls.__module__)]
    found = {n: vars(holder)[n] for holder in holders for n in names if n in vars(holder)}
    return {n: getattr(part, "fget", None) or part for n, part in found.items()}


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        if step.opcode in dis.hasconst and step.arg is not None:
            # Python 3.11 does not look up the names of keyword arguments.
            step = step._replace(argval=code.co_consts[step.arg])
        yield step
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)


def _atoms(constant: object) -> Iterator[Any]:
    """The numbers and strings in a constant. Versions of Python differ in how they group them."""
    if isinstance(constant, slice):
        constant = constant.start, constant.stop, constant.step
    if isinstance(constant, (list, tuple, frozenset)):
        for part in constant:
            yield from _atoms(part)
    elif isinstance(constant, (numbers.Real, str)) and not isinstance(constant, bool):
        yield constant


def _describe_object(value: object, inner: Callable[[object], object]) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "__dict__"):
        fields = dict(vars(value))
    else:  # the default repr holds an address, which differs in every process
        fields = {"repr": repr(value).partition(" at 0x")[0]}
    if callable(value):
        fields["__call__"] = type(value).__call__
    return {"type": type(value).__name__, "fields": {k: inner(v) for k, v in fields.items()}}

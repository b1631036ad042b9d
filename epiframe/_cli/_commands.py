"""What each command of the command line does. Each returns the text to print."""

import ast
import contextlib
import inspect
import json
import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiframe._analysis._analysis import analyse
from epiframe._analysis._plot import plot
from epiframe._errors import InputError
from epiframe._formats._files import formats, read_model, write_model
from epiframe._model import _families
from epiframe._model._model import Model
from epiframe._numerics._memory import require_memory
from epiframe._plugins import _registry
from epiframe._results._storage import require_netcdf_name, save
from epiframe._solver._simulate import simulate
from epiframe._sweep._load import load

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DATE = r"\d{4}-\d\d-\d\d"
_MOST_ROWS = 24
_LEVELS_SHOWN = [0.05, 0.25, 0.5, 0.75, 0.95]
# What --set may give to the model of a file, beside its parameters.
_KEYWORDS = ("infected", "new_infections", "time_unit")


def _value(text: str) -> object:
    """Read a literal, a range or a list. Nothing is evaluated."""
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError):
            return _ranges(parse(text))
    if text.startswith(("{", "[")) or re.fullmatch(r"\([^()]*,[^()]*\)", text):
        raise InputError(f"Cannot read {text!r}. Quote the words in it, as in '{{\"I\": [0, 1]}}'.")
    # A comma between brackets belongs to a formula.
    return (
        [_value(part) for part in text.split(",")]
        if "," in text and "(" not in text
        else _ranges(text)
    )


def _ranges(value: object) -> object:
    if isinstance(value, dict):
        return {key: _ranges(part) for key, part in value.items()}
    if isinstance(value, str) and (span := re.fullmatch(rf"({_NUMBER}):({_NUMBER}):(\d+)", value)):
        require_memory(8.0 * int(span[3]), f"The range {value}", "Ask for fewer values.")
        return np.linspace(float(span[1]), float(span[2]), int(span[3]))
    if isinstance(value, str) and re.fullmatch(f"{_NUMBER}:{_NUMBER}", value):
        raise InputError(f"The range {value} needs a count: FIRST:LAST:COUNT, as in {value}:101.")
    if isinstance(value, str) and (span := re.fullmatch(f"({_DATE}):({_DATE})", value)):
        with contextlib.suppress(ValueError):
            return np.arange(np.datetime64(span[1]), np.datetime64(span[2]) + 1)
    return value


def _pairs(words: list[str]) -> dict[str, Any]:
    for word in words:
        if "=" not in word:
            raise InputError(f"Expected NAME=VALUE, but got {word!r}.")
    return {name: _value(text) for name, _, text in (word.partition("=") for word in words)}


def _is_file(name: str) -> bool:
    """Whether MODEL is a file. A model's name wins over a file or folder that has it too."""
    suffixes = tuple(suffix for own in formats().values() for suffix in own.suffixes)
    named = name in _registry.catalogue("model")
    return not named and (name.lower().endswith(suffixes) or os.path.exists(name))


def _model(arguments: Namespace) -> Model:
    values = _pairs(arguments.set)
    if _is_file(arguments.model):
        keywords = {k: values.pop(k) for k in _KEYWORDS if k in values}
        model = read_model(arguments.model, **keywords).with_params(**values)
    else:
        model = _families.model(arguments.model, **values)
    start = _pairs(getattr(arguments, "initial", []))
    return model.with_initial(**start) if start else model


def _over(arguments: Namespace) -> dict[str, Any] | None:
    return {key: np.atleast_1d(values) for key, values in _pairs(arguments.over).items()} or None


def _output(arguments: Namespace, analysis: str) -> Path:
    """Where the result goes, checked before the work starts."""
    name = (
        Path(arguments.model).name.partition(".")[0]
        if _is_file(arguments.model)
        else arguments.model
    )
    path = Path(arguments.output or re.sub(r"[^\w.-]", "_", f"{name}_{analysis}") + ".nc")
    require_netcdf_name(path)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write a file at {str(path)!r}. Choose another with --output.")
    return path


def _report(ds: xr.Dataset, path: Path) -> str:
    save(ds, path)
    lines = [f"{name} = {array.values}" for name, array in ds.data_vars.items() if not array.ndim]
    for dim in ds.sizes:
        along = [name for name in ds.variables if ds[name].dims == (dim,) and name != dim]
        figures = [name for name in along if ds[name].dtype.kind == "f"]
        if names := [name for name in along if name in ds.data_vars] or figures:
            frame = ds.reset_coords()[names].to_dataframe()
            lines += ["", frame.to_string(max_rows=_MOST_ROWS, min_rows=10, max_cols=12)]
    for array in ds.data_vars.values() if "quantile" in ds.dims else ():
        if array.dims[1:] == ("quantile",):
            levels = np.unique(ds["quantile"].sel(quantile=_LEVELS_SHOWN, method="nearest"))
            frame = array.sel(quantile=levels).to_pandas()
            lines += ["", str(array.name), frame.to_string(max_rows=_MOST_ROWS, min_rows=10)]
    sizes = ", ".join(f"{dim}: {size}" for dim, size in ds.sizes.items())
    return "\n".join([*lines, "", f"Saved {path}" + f" ({sizes})" * bool(sizes)]).lstrip()


def _list(_: Namespace) -> str:
    lines = []
    for kind, title in (("model", "Models"), ("solver", "Solvers"), ("analysis", "Analyses")):
        known = _registry.catalogue(kind)
        lines += ["", title]
        for name, claims in sorted(known.items()):
            about = _summary(next(iter(claims.values()))) if len(claims) == 1 else "(in conflict)"
            lines.append(f"  {name:<{max(map(len, known))}}  {about} [{', '.join(claims)}]")
    return "\n".join(lines[1:])


def _summary(thing: object) -> str:
    text = thing.description if isinstance(thing, Model) else inspect.cleandoc(thing.__doc__ or "")
    return text.partition("\n")[0]


def _describe(arguments: Namespace) -> str:
    known = {kind: _registry.catalogue(kind) for kind in ("model", "analysis", "solver")}
    name = arguments.model
    if name not in known["model"] and name in known["analysis"]:
        function = _registry.find("analysis", name)
        options = list(inspect.signature(function).parameters.values())[1:]
        bare = ", ".join(str(option.replace(annotation=option.empty)) for option in options)
        return f"{name}(model, {bare})\n\n{inspect.getdoc(function) or ''}"
    if _is_file(name):
        return str(_model(arguments))
    defaults = _families.family_options(_registry.find("model", name))
    lines = [f"  {option}  default {default!r}" for option, default in defaults.items()]
    return "\n".join([str(_model(arguments)), *(["", "Options", *lines] if lines else [])])


def _simulate(arguments: Namespace) -> str:
    path = _output(arguments, "simulate")
    options = {
        name: getattr(arguments, name) for name in ("solver", "rtol", "atol", "runs", "seed")
    }
    ds = simulate(_model(arguments), _value(arguments.time), over=_over(arguments), **options)
    return _report(ds, path)


def _analyse(arguments: Namespace) -> str:
    path = _output(arguments, arguments.name)
    options = _pairs(arguments.options)
    options.setdefault("over", _over(arguments))
    return _report(analyse(arguments.name, _model(arguments), **options), path)


def _plot(arguments: Namespace) -> str:
    name = arguments.file
    suffixes = tuple(s for key, own in formats().items() if key != "result" for s in own.suffixes)
    if name.lower().endswith(suffixes):
        drawn: Any = read_model(name)
    else:
        drawn = (
            _families.model(name)
            if name in _registry.catalogue("model") and not os.path.exists(name)
            else load(name)
        )
    page = Path(name).with_suffix(".html")
    plot(drawn, page)
    return f"Saved {page}"


def _write(arguments: Namespace) -> str:
    write_model(_model(arguments), arguments.file)
    return f"Saved {arguments.file}"


COMMANDS = {
    "list": _list,
    "describe": _describe,
    "simulate": _simulate,
    "analyse": _analyse,
    "plot": _plot,
    "write": _write,
}

"""Read and write models, in the format that a file's name says."""

import gzip
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from epiframe._errors import InputError
from epiframe._formats._built_in import FORMATS, of_result
from epiframe._model._declare import Param
from epiframe._model._model import Model, require_model
from epiframe._plugins import _registry
from epiframe._plugins._format import Format
from epiframe._process import computing
from epiframe._progress import progress
from epiframe._results._storage import StorageError, replacing


@computing()
@progress("read_model")
def read_model(path: str | os.PathLike[str] | xr.Dataset, **arguments: Any) -> Model:
    """Read a model from TOML, SBML, a saved result, or any format that a plugin offers.

    No code in the file is run.

    Args:
        path: The file, a sweep's store, or a result itself.
        **arguments: Those of `Model`, in place of the file's, such as `infected=`. `params` and
            `outputs` add to the file's.
    """
    if not isinstance(path, str | os.PathLike | xr.Dataset):
        raise InputError(f"read_model takes the path of a file, but got {path!r:.80}.")
    where = "the result" if isinstance(path, xr.Dataset) else repr(os.fspath(path))
    known = [name for name in Model.__init__.__annotations__ if name != "return"]
    for key in arguments.keys() - known:
        error = InputError.unknown("argument of Model", key, known)
        raise InputError(f"{error} Set a parameter with params={{{key!r}: ...}}.")
    try:
        given = dict(of_result(path) if isinstance(path, xr.Dataset) else _read(Path(path)))
        varying = dict(given.pop("varying", {}))
        _merge(given, varying, arguments)
        if "states" not in given:
            raise InputError("It has no `states`.")
        return Model(**given).with_params(**varying)
    except InputError as error:
        raise InputError(f"Cannot read a model from {where}. {error}") from None


def _read(path: Path) -> Mapping[str, Any]:
    path = path.expanduser()
    if not (path.is_file() or path.is_dir()):
        raise StorageError(f"There is no file {str(path)!r}.")
    try:
        return (FORMATS["result"] if path.is_dir() else format_of(path)).read(path)
    except OSError as error:
        raise StorageError(f"Cannot read {str(path)!r}: {error}") from None


def _merge(given: dict[str, Any], varying: dict[str, Any], arguments: Mapping[str, Any]) -> None:
    for key, value in arguments.items():
        own = given.get(key)
        if key not in ("params", "outputs") or not (isinstance(value, Mapping) and own):
            given[key] = value
            continue
        given[key] = {**own, **value}
        for name in value.keys() & own.keys() if key == "params" else ():
            varying.pop(name, None)
            if isinstance(own[name], Param) and not isinstance(value[name], Param):
                given[key][name] = replace(own[name], value=value[name])


@computing()
def write_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as TOML or SBML, by the name of the file. Python functions become text."""
    require_model(model)
    if (write := format_of(Path(path)).write) is None:
        raise InputError(
            f"A model cannot be written as {os.fspath(path)!r}. End the name in .toml."
        )
    text = write(model)
    with replacing(path) as temporary:
        packed = os.fspath(path).lower().endswith(".gz")
        temporary.write_bytes(gzip.compress(text.encode()) if packed else text.encode())


def formats() -> dict[str, Format]:
    return FORMATS | _registry.everything("format")


def format_of(path: Path) -> Format:
    """That with the longest suffix which the name ends in."""
    known = {suffix: own for own in formats().values() for suffix in own.suffixes}
    if fitting := [suffix for suffix in known if path.name.lower().endswith(suffix)]:
        return known[max(fitting, key=len)]
    raise InputError(
        f"The name of a model file ends in one of {', '.join(known)}; not {path.name!r}."
    )

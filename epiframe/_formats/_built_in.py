"""The formats of the core: TOML, and saved results."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epiframe._errors import InputError, warn
from epiframe._formats._tables import arguments
from epiframe._model._document import document
from epiframe._model._model import Model
from epiframe._plugins._format import Format
from epiframe._sweep._load import load

_LARGEST_FILE = 64 * 2**20
# A start that text gives may differ from the stored one in its last bits.
_SAME_START = 1e-12


def _read_toml(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"A model file may have {_LARGEST_FILE >> 20} MB.")
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        found = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        raise InputError(f"It is not UTF-8, at byte {error.start}. Save it as that.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'It is not TOML: {error}. Text goes between quotes, and so does a key such as "β".'
        ) from None
    return arguments({"name": path.stem} | found)


def _write_toml(model: Model) -> str:
    import tomli_w

    return tomli_w.dumps(document(model))


def of_result(ds: xr.Dataset) -> dict[str, Any]:
    """The model of a result, with the values of the one run that it may have been cut to."""
    if "equations" not in ds.attrs:
        raise InputError("It holds no equations: it is not a result, or an older epiframe made it.")
    try:
        found, numbers, start = (
            json.loads(ds.attrs[k]) for k in ("equations", "parameters", "initial")
        )
        if reason := found.get("unwritten"):
            raise InputError(f"It does not hold its model's equations. {reason}")
        found["params"] = {n: {"value": numbers.get(n)} | p for n, p in found["params"].items()}
        constants = found.pop("constants", {})
        for name, value in constants.items():
            found["params"][name]["value"] = value
        given = arguments({"initial": start} | found)
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise InputError(f"Its attribute `equations` is damaged ({error!r}).") from None
    varying = given.pop("varying", {})
    model = Model(**given).with_params(**varying)
    if not all(np.allclose(x, start[n], _SAME_START, 0) for n, x in model.initial.items()):
        model = Model(**given | {"initial": start}).with_params(**varying)
    varied = json.loads(ds.attrs.get("over", "[]"))
    ds = ds.squeeze([dim for dim in varied if ds.sizes.get(dim) == 1])
    if dropped := [dim for dim in varied if dim not in ds.dims and dim not in ds.coords]:
        warn(
            f"This result was varied over {', '.join(dropped)}, and no longer says which value it "
            "has. The model has the one from before `over=`. Select without drop=True."
        )
    chosen = {
        str(name): ds.coords.get(f"{name}_values", ds[name]).values
        for name in ds.coords
        if not ds[name].ndim and model.system._names_input(name)
    }
    model = model.with_params(**{n: x for n, x in chosen.items() if n in model.system.params})
    if starts := {
        n.removeprefix("initial_"): x for n, x in chosen.items() if n not in model.system.params
    }:
        model = model.with_initial(**dict(model.initial) | starts)
    return model.arguments | {"varying": dict(model.varying)}


FORMATS = {
    "toml": Format((".toml",), _read_toml, _write_toml),
    "result": Format((".nc", ".nc4", ".cdf"), lambda path: of_result(load(path))),
}

"""What a store was made for, and whether another call asks for the same."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from epiframe._errors import InputError, warn
from epiframe._model._declare import Schedule
from epiframe._model._model import Model
from epiframe._results._storage import StorageError
from epiframe._sweep import _probes
from epiframe._sweep._grid import Grid
from epiframe._sweep._job import Job
from epiframe._sweep._options import describe, describe_code, same
from epiframe._sweep._store import MANIFEST, Store
from epiframe._version import __version__

# A number that the model computes, such as its start, may differ in its last bits.
_SAME_NUMBER = 1e-13
_MOST_DIFFERENCES = 4


def identify(job: Job, grid: Grid) -> dict[str, Any]:
    """The identity of a sweep, as JSON."""
    model = job.model
    system = job.model.system
    switches, constants = _probes.constants(model)
    # What a rule has replaced is no longer a value of the model's.
    ruled = {int(place) for name in model.varying for place in system.params.index(name).flat}
    ruled |= set(np.flatnonzero(system.derived).tolist())
    values = zip(system.params.names, model.theta.tolist(), strict=False)
    return {
        "analysis": job.name,
        "code": describe_code(job.analysis) if job.unregistered else None,
        "keep": None if job.keep is None else sorted(job.keep),
        "options": {key: describe(_as_file(value)) for key, value in job.options.items()},
        "defaults": {key: describe(value) for key, value in job.defaults().items()},
        "over": grid.identity(),
        "parameters": {name: value for k, (name, value) in enumerate(values) if k not in ruled},
        "initial": dict(zip(system.states.names, model.start().tolist(), strict=True)),
        "declarations": _declarations(model),
        "switches": switches,
        "equations": _probes.values(model, switches),
        "constants": constants,
        "versions": {"epiframe": __version__, "jax": jax.__version__},
    }


def _as_file(value: Any) -> object:
    """A string that names a file, such as the `data` of a fit, stands for what the file holds."""
    named = isinstance(value, str) and ("." in value or os.sep in value)
    return (
        Path(value).expanduser() if named and os.path.isfile(os.path.expanduser(value)) else value
    )


def _declarations(model: Model) -> dict[str, Any]:
    """What shapes a result without showing in the values of the equations."""
    system = model.system
    states = model.system.states
    bounds = zip(states.names, states.lower, states.upper, strict=True)
    found = {
        "time_unit": model.time_unit,
        "infected": sorted(np.array(states.names)[system.infected].tolist()),
        "jumps": describe(model._definition.jumps),
        **{f"bounds of {name}": describe([low, high]) for name, low, high in bounds},
        **{f"labels of {dim}": describe(labels) for dim, labels in model.coords.items()},
        **{f"stages of {d.name}": k for d, k in zip(system.delays, system.stages, strict=True)},
    }
    for k, event in enumerate(model._definition.events):
        given = [event.name, event.at, event.every, event.at_start, list(event.changes)]
        found[f"events[{k}]"] = describe(given)
    for name, rule in model.varying.items():
        if isinstance(rule, Schedule):
            found[f"schedule of {name}"] = describe([rule.values, rule.linear])
    found |= {name: str(value) for name, value in model._setting.items()}
    if not _probes.start_is_traceable(model):
        found["initial"] = describe(model._initial)
    return found


def require_same(store: Store, job: Job, grid: Grid) -> None:
    """Refuse a store that was made for another sweep."""
    stored = store.identity
    current = identify(job, grid)
    try:
        differences = list(_differences(stored, current))
        if not differences and (store.blocks.dims, store.blocks.shape) != (grid.dims, grid.shape):
            differences = [f"`over` had the dims {store.blocks.dims}, in that order"]
        # The points at which equations are compared follow the parameters and the start.
        differences = differences or list(_other_equations(stored, current, job.model))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StorageError(
            f"The {MANIFEST} of store={str(store.folder)!r} is damaged ({error!r}). "
            "Restore that file, or name another folder."
        ) from None
    if differences:
        more = "; and more" if len(differences) > _MOST_DIFFERENCES else ""
        raise InputError(
            f"store={str(store.folder)!r} was made for another sweep, and was left alone: "
            f"{'; '.join(differences[:_MOST_DIFFERENCES])}{more}. Name another folder, or delete "
            "this one to start afresh. ef.load(folder) opens a finished store as it is."
        )


def _differences(stored: dict[str, Any], current: dict[str, Any]) -> Iterator[str]:
    for key, what in (("analysis", "the analysis"), ("keep", "`keep`")):
        if stored[key] != current[key]:
            yield _changed(what, stored, current, key)
    if stored["analysis"] == current["analysis"] and not same(stored["code"], current["code"]):
        yield "the code of the analysis, or a variable that it reads, differs"
    # An option that neither call gives may gain a new default, or be new, in an upgrade.
    old, new = (side["defaults"] | side["options"] for side in (stored, current))
    for key in stored["options"] | current["options"]:
        if key not in old or key not in new or not same(old[key], new[key]):
            yield _changed(f"the option {key}", old, new, key)
    for key in stored["over"] | current["over"]:
        if stored["over"].get(key) != current["over"].get(key):
            yield f"the values of {key} in `over` differ"
    for part, what in (("parameters", "the parameter"), ("initial", "the start of")):
        old = stored[part]
        new = current[part]
        for key in old | new:
            if not np.isclose(old.get(key, np.nan), new.get(key, np.nan), _SAME_NUMBER, 0):
                yield _changed(f"{what} {key}", old, new, key)
    old = stored["declarations"]
    new = current["declarations"]
    for key in old | new:
        if key not in old or key not in new or not same(old[key], new[key]):
            yield _changed(f"the model's {key}", old, new, key)


def _other_equations(
    stored: dict[str, Any], current: dict[str, Any], model: Model
) -> Iterator[str]:
    old = stored["equations"]
    new = current["equations"]
    if stored["switches"] != current["switches"]:
        new = _probes.values(model, stored["switches"])
    if changed := [k for k in old | new if not _probes.agree(old.get(k, []), new.get(k, []))]:
        yield f"the equations differ, in the {changed[0]}"
    elif stored["constants"] != current["constants"]:
        # Points can miss a narrow change. Constants cannot, but an upgrade may add its own.
        if stored["versions"] == current["versions"]:
            yield "the equations hold other constants"
        else:
            warn(
                "The store was begun with other versions of epiframe or JAX. The equations agree "
                "wherever they were compared, so the sweep goes on; but their constants differ, "
                "so use a new store if you have edited them."
            )


def _changed(what: str, old: Mapping[str, Any], new: Mapping[str, Any], key: str) -> str:
    was, now = (repr(side[key]) if key in side else "absent" for side in (old, new))
    if "{" in was + now:  # a hash or a function says nothing to a reader
        return f"{what} differs"
    return f"{what} was {was} and is now {now}"

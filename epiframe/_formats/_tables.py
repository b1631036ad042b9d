"""From a model as plain data, as TOML and results hold it, to the arguments of `Model`."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from epiframe._errors import InputError
from epiframe._model._declare import Delay, Event, Flow, Output, Param, Schedule, State
from epiframe._model._document import FORMAT
from epiframe._model._model import Model


def arguments(found: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `Model`, and any `varying`."""
    found = dict(found)
    if (version := found.pop("epiframe_format", FORMAT)) != FORMAT:
        raise InputError(
            f"It has format {version!r}, and this epiframe reads {FORMAT}. Upgrade it."
        )
    known = [*inspect.signature(Model).parameters, "varying"]
    for key in found.keys() - known:
        raise InputError.unknown("key", key, known)
    for table in ("params", "outputs", "initial", "rhs"):
        for key in ("infected", "new_infections", "states"):
            names = found[table].get(key) if isinstance(found.get(table), dict) else None
            if isinstance(names, list) and all(isinstance(name, str) for name in names):
                raise InputError(f"`{key}` is under [{table}]. Move it above the first table.")
    for key, kind in (("states", State), ("delays", Delay), ("outputs", Output)):
        if isinstance(found.get(key), dict):
            found[key] = {n: _declared(kind, x, f"{key}.{n}") for n, x in found[key].items()}
    for key, other in (("flows", Flow), ("events", Event)):
        if isinstance(found.get(key), dict):
            raise InputError(f"`{key}` is a list of tables: write [[{key}]], or {key} = [{{...}}].")
        if isinstance(found.get(key), list):
            found[key] = [_declared(other, x, f"{key}[{k}]") for k, x in enumerate(found[key])]
    for key in ("params", "varying"):
        if isinstance(found.get(key), dict):
            found[key] = {
                n: _param(x, f"{key}.{n}", "coords" in found) for n, x in found[key].items()
            }
    return found


def _declared(kind: Any, table: Any, where: str) -> Any:
    """A key that is left out has its default, or else is None."""
    if not isinstance(table, dict):
        return table
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for key in table.keys() - fields.keys():
        raise InputError.unknown(f"key in {where}", key, fields)
    needed = [name for name, field in fields.items() if field.default is dataclasses.MISSING]
    if missing := [n for n in needed if n not in table and not (kind is Flow and n != "rate")]:
        raise InputError(f"{where} has no `{missing[0]}`.")
    _flag(table, "at_start", where)
    try:
        return kind(**dict.fromkeys(needed) | table)
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None


def _flag(table: Mapping[str, Any], key: str, where: str) -> bool:
    if (value := table.get(key, False)) not in (True, False):
        raise InputError(f"`{key}` of {where} is true or false, with no quotes; got {value!r:.80}.")
    return bool(value)


def _param(given: Any, where: str, may_have_labels: bool) -> Any:
    if not isinstance(given, dict):
        return given
    given = dict(given)
    if "schedule" in given:
        steps = given.pop("schedule")
        pairs = isinstance(steps, list) and all(isinstance(s, list) and len(s) == 2 for s in steps)
        if not pairs or any(isinstance(key, list | dict) for key, _ in steps):
            raise InputError(
                f"The schedule of {where} is a list of [time, value], but is {steps!r:.80}."
            )
        if len(dict(steps)) < len(steps):
            raise InputError(f"The schedule of {where} gives one time twice.")
        schedule = Schedule(dict(steps), _flag(given, "linear", where))
        given.pop("linear", None)
        if not given:
            return schedule
        given["value"] = schedule
    elif may_have_labels and not given.keys() & {field.name for field in dataclasses.fields(Param)}:
        return given
    elif isinstance(given.get("value"), dict):
        given["value"] = _param(given["value"], where, may_have_labels)
    return _declared(Param, given, where)

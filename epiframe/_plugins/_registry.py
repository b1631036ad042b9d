"""Find the installed plugins through pluggy, and look things up in them by name."""

import threading
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from importlib import metadata
from typing import Any

import pluggy

from epiframe._errors import EpiframeWarning, InputError, PluginError
from epiframe._plugins import _hooks

_HOOKS = {
    "model": "epiframe_models",
    "solver": "epiframe_solvers",
    "analysis": "epiframe_analyses",
    "format": "epiframe_formats",
}
_VALID: dict[str, tuple[Callable[[Any], bool], str]] = {
    "model": (lambda x: _kind(x) == "model" or callable(x), "a Model or a function"),
    "solver": (lambda x: _kind(x) == "solver", "an instance of ef.Solver"),
    "analysis": (callable, "a function"),
    "format": (lambda x: _kind(x) == "format", "an ef.Format"),
}
_lock = threading.RLock()


def catalogue(kind: str) -> dict[str, dict[str, Any]]:
    """For each name of a kind, the working plugins that offer it, and what they offer."""
    with _lock:
        return _discover()(kind)


@cache
def _discover() -> Callable[[str], dict[str, dict[str, Any]]]:
    entries = sorted(metadata.entry_points(group="epiframe"), key=lambda entry: entry.value)
    loaded = cache(lambda k: _load(entries[k]))

    @cache
    def of_kind(kind: str) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        for k, entry in enumerate(entries):
            # An entry named as "solver.mine" is imported only when a solver is looked for.
            only, dot, _ = entry.name.partition(".")
            if only == kind or not (dot and only in _HOOKS):
                for name, thing in ((n, x) for own, n, x in loaded(k) if own == kind):
                    found.setdefault(name, {})[entry.value] = thing
        return found

    return of_kind


def _load(entry: metadata.EntryPoint) -> list[tuple[str, str, Any]]:
    try:
        return _offers(entry.load())
    except (Exception, SystemExit) as error:
        warnings.warn(
            f"The plugin {entry.name!r} ({entry.value}) is skipped: "
            f"{type(error).__name__}: {error}",
            EpiframeWarning,
            stacklevel=2,
        )
        return []


def _offers(plugin: Any) -> list[tuple[str, str, Any]]:
    # A manager for each plugin, so that a fault is traced to it and spares the others.
    manager = pluggy.PluginManager("epiframe")
    manager.add_hookspecs(_hooks)
    manager.register(plugin)
    manager.check_pending()
    if not manager.get_hookcallers(plugin):
        raise PluginError("it has no function marked with @ef.hookimpl.")
    offers = []
    for kind, hook in _HOOKS.items():
        valid, wanted = _VALID[kind]
        for mapping in getattr(manager.hook, hook)():
            if not isinstance(mapping, Mapping):
                raise PluginError(f"{hook} must return a mapping, not {type(mapping).__name__}.")
            for name, thing in mapping.items():
                if isinstance(thing, type) and _kind(thing) == "solver":
                    thing = thing()
                if not isinstance(name, str) or not valid(thing):
                    raise PluginError(f"{hook} must map each name to {wanted}; {name!r} does not.")
                offers.append((kind, name, thing))
    return offers


def _kind(thing: object) -> str | None:
    return getattr(thing, "_offered_as", None)


def find(kind: str, name: str) -> Any:
    """The model, solver or analysis registered as `name`."""
    known = catalogue(kind)
    if not isinstance(name, str) or name not in known:
        raise InputError.unknown(kind, name, sorted(known))
    if len(known[name]) > 1:
        raise PluginError(
            f"The plugins {' and '.join(known[name])} both claim the {kind} {name!r}. "
            "Uninstall one, or rename what it offers."
        )
    return next(iter(known[name].values()))


def everything(kind: str) -> dict[str, Any]:
    """Each thing of a kind whose name only one plugin claims."""
    return {n: find(kind, n) for n, claims in catalogue(kind).items() if len(claims) == 1}

"""Build the models that plugins offer."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from epiframe._errors import InputError, PluginError
from epiframe._model._model import Model
from epiframe._plugins._registry import find


def family_options(family: Any) -> dict[str, Any]:
    """The options of a registered model, with their defaults."""
    parameters = [] if isinstance(family, Model) else inspect.signature(family).parameters.values()
    return {
        p.name: p.default for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }


def model(name: str, /, **keywords: Any) -> Model:
    """Build a plugin's model. A keyword is an option of the family, a parameter or `time_unit`."""
    built = find("model", name)
    defaults = family_options(built)
    options = {key: keywords.pop(key) for key in defaults if key in keywords}
    for key, default in defaults.items():
        if default is inspect.Parameter.empty and key not in options:
            raise InputError(f"The model {name!r} needs the option {key}=.")
    if not isinstance(built, Model):
        plain = all(isinstance(value, str | int | float | None) for value in options.values())
        built = _build(built, **options) if plain else built(**options)
    if not isinstance(built, Model):
        raise PluginError(f"The model {name!r} must build an ef.Model, not {type(built).__name__}.")
    if (unit := keywords.pop("time_unit", built.time_unit)) != built.time_unit:
        built = Model(**built.arguments | {"time_unit": unit}).with_params(**built.varying)
    for key in keywords:
        if key not in built.system.params:
            known = [*built.params, *defaults, "time_unit", *built.system.params.names]
            raise InputError.unknown(f"parameter or option of {name}", key, known)
    return built.with_params(**keywords) if keywords else built


@lru_cache(maxsize=128, typed=True)
def _build(family: Callable[..., Model], /, **options: Any) -> Model:
    """Tracing takes milliseconds and models are immutable, so each variant is built once."""
    return family(**options)

"""Check the options of a function that takes a model, and record their values."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import xarray as xr

from epiframe._errors import InputError
from epiframe._model._model import Model, require_model
from epiframe._numerics._arguments import require_few

_Function = TypeVar("_Function", bound=Callable[..., xr.Dataset])


def checking_options(function: _Function) -> _Function:
    """Have a function of a model refuse unknown keywords as an analysis does."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(model: Model, *arguments: Any, **options: Any) -> xr.Dataset:
        require_model(model)
        _refuse_unknown(signature, function.__name__, model, options)
        return function(model, *arguments, **options)

    return cast(_Function, checked)


def _refuse_unknown(
    signature: inspect.Signature, name: str, model: Model, options: dict[str, Any]
) -> None:
    for option, value in options.items():
        require_few(option, value)
    parameters = list(signature.parameters.values())[1:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    for option in options.keys() - signature.parameters.keys():
        known = [*(parameter.name for parameter in parameters), "over"]
        error = InputError.unknown(f"option of {name}", option, known)
        if option in model.system.params:
            raise InputError(f"{error} Set a parameter with model.with_params({option}=...).")
        raise error


def bind_options(
    signature: inspect.Signature,
    name: str,
    model: Model,
    arguments: tuple[Any, ...],
    options: dict[str, Any],
) -> dict[str, Any]:
    """The value of each option, defaults included."""
    _refuse_unknown(signature, name, model, options)
    try:
        bound = signature.bind(model, *arguments, **options)
    except TypeError as error:
        raise InputError(f"The analysis {name!r} cannot start: {error}.") from None
    for option, value in bound.arguments.items():
        require_few(option, value)
    bound.apply_defaults()
    return {key: value for key, value in list(bound.arguments.items())[1:] if key != "over"}

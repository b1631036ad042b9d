"""A fit, put back into its model."""

import json

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting

# What the variables that hold the start of a fit begin with.
INITIAL = "initial_"
# A start that the model computes may differ from the stored one in its last bits.
_SAME_START = 1e-12


def fitted(model: ef.Model, fit: xr.Dataset) -> ef.Model:
    """The model with the estimates of a fit, and with the whole initial state that it used.

    Args:
        model: The model that was fitted.
        fit: The result of `fit`. Select one run of a batch first.
    """
    if not isinstance(model, ef.Model):
        raise ef.InputError(f"`model` must be an ef.Model, but is {model!r:.80}.")
    if not isinstance(fit, xr.Dataset) or fit.attrs.get("analysis") != "fit":
        raise ef.InputError("`fit` must be the Dataset that the analysis 'fit' returned.")
    over = [dim for dim in json.loads(fit.attrs.get("over", "[]")) if dim in fit.dims]
    if over:
        raise ef.InputError(
            f"`fit` holds a batch of fits. Choose one, as in fit.isel({over[0]}=0)."
        )
    params = model.system.params
    if "estimate" not in fit or (estimates := plotting.named(fit, "estimate")).isnull().any():
        raise ef.InputError("This fit failed, so it has no estimates.")
    pairs = zip(estimates[estimates.dims[0]].values.tolist(), estimates.values, strict=True)
    values = {name: x for name, x in pairs if name in params or not name.startswith(INITIAL)}
    model = model.with_params(**_varied(model, fit)).with_params(**values)
    _warn_of_other_values(model, fit, [*_varied(model, fit), *values])
    start = {name: _start(fit, name) for name in model.states}
    if all(np.allclose(start[n], value, _SAME_START, atol=0) for n, value in model.initial.items()):
        return model  # a start that follows the parameters goes on doing so
    return model.with_initial(**start)


def _varied(model: ef.Model, fit: xr.Dataset) -> dict[str, np.ndarray]:
    """The parameters that `over` set for this run."""
    names = [str(name) for name in fit.coords if name in model.system.params]
    return {name: fit.coords.get(f"{name}_values", fit[name]).values for name in names}


def _start(fit: xr.Dataset, state: str) -> np.ndarray:
    if INITIAL + state not in fit.variables:
        raise ef.InputError(
            f"The fit is of the model {fit.attrs.get('model')!r}, which has no state {state!r}."
        )
    return plotting.named(fit, INITIAL + state).values


def _warn_of_other_values(model: ef.Model, fit: xr.Dataset, applied: list[str]) -> None:
    params = model.system.params
    theta = np.array(model.theta)
    for name, value in json.loads(fit.attrs["parameters"]).items():
        if name in params and np.asarray(value).dtype.kind in "if" and name not in model.varying:
            theta[params.index(name)] = value
    for name in applied:
        theta[params.index(name)] = model.theta[params.index(name)]
    differs = (theta != model.theta)[: params.size] & ~model.system.derived  # Schedules follow.
    if changed := [params.names[k] for k in np.flatnonzero(differs)]:
        ef.warn(
            f"The fit was made with other values of {', '.join(changed)} than this model has. "
            "Pass the model that was fitted, and change the result with with_params."
        )

"""A fit, put back into its model."""

import json
from typing import Any

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting

# What the variables that hold the start of a fit begin with.
INITIAL = "initial_"
# A start that the model computes may differ from the stored one in its last bits.
_SAME_START = 1e-12


def fitted(model: ef.Model, fit: xr.Dataset) -> ef.Model:
    """The model with the estimates of a fit, and with the whole start that it used, at its time.

    Args:
        model: The model that was fitted.
        fit: The result of `fit`; or of `posterior`, for its medians. Select one run of a batch.
    """
    if not isinstance(model, ef.Model):
        raise ef.InputError(f"`model` must be an ef.Model, but is {model!r:.80}.")
    fit = one_result(fit, "fit")
    model = with_estimates(model, fit)
    start = {name: _start(fit, name) for name in model.states}
    # A start that follows the parameters goes on doing so.
    if not all(np.allclose(start[n], x, _SAME_START, atol=0) for n, x in model.initial.items()):
        model = model.with_initial(**start)
    clock: dict[str, Any] = {"initial_time": plotting.named(fit, "start").values[()]}
    if is_plain(history := json.loads(fit.attrs["options"]).get("history")):
        clock["initial_history"] = history
    elif history is not None:
        ef.warn("The fitted model cannot hold the fit's `history`. Give it to each simulation.")
    return ef.Model(**model.arguments | clock).with_params(**model.varying)


def is_plain(history: Any) -> bool:
    """Whether what a result says of its `history` is all of it."""
    return isinstance(history, dict) and not any(
        isinstance(x, str) and x.startswith(("function ", "array of ")) for x in history.values()
    )


def one_result(ds: object, argument: str) -> xr.Dataset:
    """Refuse all but one run of `fit` or `posterior`."""
    if not isinstance(ds, xr.Dataset) or ds.attrs.get("analysis") not in ("fit", "posterior"):
        raise ef.InputError(
            f"`{argument}` must be the Dataset that the analysis 'fit' or 'posterior' returned."
        )
    if over := [dim for dim in json.loads(ds.attrs.get("over", "[]")) if dim in ds.dims]:
        raise ef.InputError(
            f"`{argument}` holds a batch of fits. Choose one, as in {argument}.isel({over[0]}=0)."
        )
    if "estimate" not in ds.variables or plotting.named(ds, "estimate").isnull().all():
        raise ef.InputError("This fit failed, so it has no estimates.")
    return ds


def estimates(fit: xr.Dataset) -> dict[str, float]:
    found = plotting.named(fit, "estimate")
    return dict(zip(found[found.dims[0]].values.tolist(), found.values.tolist(), strict=True))


def with_estimates(model: ef.Model, fit: xr.Dataset, same_start: bool = False) -> ef.Model:
    """The model with the estimated parameters. It warns of others that differ from the fit's."""
    params = model.system.params
    for name in json.loads(fit.attrs["initial"]).keys() ^ model.states.keys():
        raise ef.InputError(
            f"The fit is of the model {fit.attrs.get('model')!r}, which "
            f"{'has no' if name in model.states else 'also has the'} state {name!r}."
        )
    for key in json.loads(fit.attrs["options"])["estimate"]:
        if not any(
            key in (name, params.owner(name)) or (key in params and params.owner(key) == name)
            for name in model.varying
        ):
            model.system.locate(key, "estimate")
        elif same_start:
            raise ef.InputError(
                f"{key!r} was estimated, so this model cannot give it a rule. For a scenario, add "
                f"an event that changes it, as Event({{{key!r}: '0.5*{key}'}}, at=...) does."
            )
        else:
            ef.warn(f"The estimate of {key!r} replaces its rule. Give that to the fitted model.")
    values = {name: x for name, x in estimates(fit).items() if name in params}
    if same_start:
        _warn_of_other_start(model, fit)
    model = model.with_params(**_varied(model, fit)).with_params(**values)
    _warn_of_other_values(model, fit, [*_varied(model, fit), *values])
    return model


def _warn_of_other_start(model: ef.Model, fit: xr.Dataset) -> None:
    if json.loads(fit.attrs["options"])["initial"] is not None:
        return
    for start in (json.loads(fit.attrs["initial"]), {n: _start(fit, n) for n in model.states}):
        if all(np.allclose(start[n], x, _SAME_START, atol=0) for n, x in model.initial.items()):
            return
    ef.warn(
        "The fit was made with another start than this model has. Pass the one that was fitted."
    )


def _varied(model: ef.Model, fit: xr.Dataset) -> dict[str, np.ndarray]:
    """The parameters that `over` set for this run."""
    names = [str(name) for name in fit.coords if name in model.system.params]
    return {name: fit.coords.get(f"{name}_values", fit[name]).values for name in names}


def _start(fit: xr.Dataset, state: str) -> np.ndarray:
    if "median_initial" in fit.attrs:
        return np.array(json.loads(fit.attrs["median_initial"])[state])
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

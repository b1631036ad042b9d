"""The `sensitivity` analysis: check the arguments, run a method, and account for failed runs."""

import inspect
import numbers
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

import epiframe as ef
from epiframe_inference._sensitivity import _methods
from epiframe_inference._sensitivity._plot import tornado
from epiframe_inference._sensitivity._runs import Quantity, Runs

if TYPE_CHECKING:
    from distributed import Client

_SAMPLED = {"prcc": _methods.prcc, "sobol": _methods.sobol}


@ef.Analysis(plot=tornado, features=("lags", "chains", "varying", "events"))
def sensitivity(
    model: ef.Model,
    of: str | Callable[..., xr.Dataset],
    quantity: Quantity,
    ranges: Mapping[Any, Any] | Iterable[str] | None = None,
    method: str | None = None,
    *,
    n: int = 4096,
    seed: int = 0,
    confidence: float = 0.95,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    progress: bool = True,
    options: Mapping[str, Any] | None = None,
    **more_options: object,
) -> xr.Dataset:
    """Rank the parameters by their effect on one number from a simulation or an analysis.

    Args:
        model: The model.
        of: `"simulate"`, or an analysis.
        quantity: A variable of its result, or a function from the result of one run to a number.
        ranges: As in `ef.sample`. `"local"` reads only the names, and by default takes all.
        method: `"local"` for elasticities at the model's values, `"prcc"` for partial rank
            correlation, or `"sobol"` for shares of variance. By default `"sobol"` if ranges are
            given, and `"local"` if not.
        n: The draws: `"prcc"` makes `n` runs, and `"sobol"` `n * (len(ranges) + 2)`.
        seed: The seed of the sample.
        confidence: The level of the sampled methods' intervals.
        store, client, progress: As in `ef.sweep`.
        options: Options for `of`. Other keywords, such as `time`, are passed to it as well.

    Returns:
        Along `parameter`: `elasticity`, `prcc`, or `first_order` and `total_order`, each with
        `_lower` and `_upper`. `failed` counts the `runs` that gave no number.
    """
    if method is None:
        method = "sobol" if isinstance(ranges, Mapping) else "local"
    if method not in ("local", *_SAMPLED):
        raise ef.InputError.unknown("method", method, ["local", *_SAMPLED])
    if not (isinstance(quantity, str) or callable(quantity)):
        raise ef.InputError(
            f"`quantity` is a variable's name or a function of the result, not {quantity!r:.80}."
        )
    if not (isinstance(confidence, numbers.Real) and 0 < confidence < 1):
        raise ef.InputError(f"`confidence` must lie between 0 and 1, but is {confidence!r}.")
    passed = _options(of, options, more_options)
    names = _names(model, ranges)
    result = ef.Result(model)
    with tempfile.TemporaryDirectory(prefix="epiframe-sensitivity-") as scratch:
        if method == "local":
            if store is not None:
                raise ef.InputError("method='local' makes few runs and keeps no `store`. Omit it.")
            runs = Runs(model, of, quantity, passed, {"client": client, "progress": False})
            _methods.local(result, runs, ef.Batch(model, None, passed.get("initial")).model, names)
        elif isinstance(ranges, Mapping):
            sweeping = {"client": client, "progress": progress, "store": store or scratch}
            runs = Runs(model, of, quantity, passed, sweeping)
            _SAMPLED[method](result, runs, ranges, n, seed, float(confidence))
        else:
            raise ef.InputError(
                f"method={method!r} needs a range for each parameter, as in "
                f"ranges={{{names[0]!r}: (low, high)}}."
            )
    if runs.failures:
        bias = "" if method == "local" else ", and are biased if failure depends on the parameters"
        reason = f" The first: {runs.reason}" if runs.reason else ""
        ef.warn(f"{runs.account()} The indices rest on the others{bias}.{reason}")
    result.add("runs", [], runs.count, "runs")
    result.add("failed", [], runs.failures.total(), "runs that gave no result")
    return result.finish().assign_attrs(method=method, quantity=runs.labels["long_name"])


def _options(of: object, options: object, more: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise ef.InputError(f"`options` takes a mapping, but is {options!r:.80}.")
    passed = {**(options or {}), **more}
    if "over" in passed:
        raise ef.InputError("`options` cannot hold `over`. Pass it to sensitivity itself.")
    if of == "simulate":
        known = list(inspect.signature(ef.simulate).parameters)[1:]
        for option in passed.keys() - known:
            raise ef.InputError.unknown("option of simulate", option, known)
        if "time" not in passed:
            raise ef.InputError("of='simulate' needs the output times, as in time=range(100).")
    return passed


def _names(model: ef.Model, ranges: Any) -> list[str]:
    """The inputs to vary, checked against the model."""
    params = model.system.params
    ruled = {params.names[k] for name in model.varying for k in params.index(name).flat}
    ruled |= {n for n, derived in zip(params.names, model.system.derived, strict=True) if derived}
    if ranges is None:
        ranges = [name for name in params.names if name not in ruled]
    if isinstance(ranges, str) or not isinstance(ranges, Iterable):
        ranges = [ranges]
    names = [name for key in ranges for name in _methods.names_of(key)]
    if not names:
        raise ef.InputError(
            "There is no parameter to vary. Name one, or initial_<state>, in ranges."
        )
    for name in names:
        _methods.locate(model, name)
    return names

"""Analyses: plain functions, to which the core adds checks, `over=`, provenance and a plot."""

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import xarray as xr

from epiframe._analysis._loop import loop
from epiframe._errors import PluginError, recording
from epiframe._model._batch import Batch
from epiframe._model._features import handled
from epiframe._model._model import Model, require_model
from epiframe._model._options import bind_options
from epiframe._plugins import _registry
from epiframe._process import computing
from epiframe._progress import progress
from epiframe._results._schema import stamp

_Function = TypeVar("_Function", bound=Callable[..., xr.Dataset])


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """A decorator for a function `(model, **options) -> Dataset`; the result is a plain function.

    The core checks the options' names, fills in the attributes, and records what `ef.warn` was
    told. A function with an argument `over` vectorises itself; any other is run in a loop.

    Args:
        plot: Draws the Dataset of one run as a HoloViews object. Under `over=` it gets sliders.
        plot_over: Draws a whole batch, in place of the sliders.
        rows: A dim whose length differs from run to run. It is padded, and `found` marks the
            real rows.
        features: Which of `System.features` it handles; the core refuses a model with another.
            With None, it gets no model with events or chance.
    """

    plot: Callable[[xr.Dataset], Any] | None = None
    plot_over: Callable[[xr.Dataset], Any] | None = None
    rows: str | None = None
    features: Collection[str] | None = None

    def __post_init__(self) -> None:
        handled(self.features)

    def __call__(self, function: _Function) -> _Function:
        @functools.wraps(function)
        def analysis(model: Model, *arguments: Any, **options: Any) -> xr.Dataset:
            return self._run(function, function.__name__, model, arguments, options)

        vars(analysis)["_epiframe"] = self, function
        return cast(_Function, analysis)

    @computing()
    def _run(
        self,
        function: Callable[..., xr.Dataset],
        name: str,
        model: Model,
        arguments: tuple[Any, ...],
        options: dict[str, Any],
    ) -> xr.Dataset:
        require_model(model)
        model.system._require_only(name, handled(self.features))
        over = options.pop("over", None)
        signature = inspect.signature(function)
        recorded = bind_options(signature, name, model, arguments, options)

        def once(model: Model, **more: Any) -> xr.Dataset:
            ds = function(model, *arguments, **options, **more)
            if not isinstance(ds, xr.Dataset):
                raise PluginError(
                    f"The analysis {name!r} must return an xarray Dataset, not {type(ds).__name__}."
                )
            return ds

        with recording() as warnings, progress(name):
            if over is None:
                ds = once(model)
            elif "over" in signature.parameters:
                ds = once(model, over=over)
            else:
                # `over` changes single states of the start, so it must come after `initial`.
                batch = Batch(model, over, options.get("initial"))
                if "initial" in options:
                    options["initial"] = None
                ds = loop(once, batch, self.rows) if batch.sizes else once(batch.run(0))
        return stamp(ds, model, name, recorded, warnings)


def unwrap(analysis: Callable[..., xr.Dataset]) -> tuple[Analysis, Callable[..., xr.Dataset]]:
    """The declaration of a registered analysis, and its bare function."""
    return getattr(analysis, "_epiframe", (Analysis(), analysis))


def analyse(name: str, model: Model, *, over: Any = None, **options: Any) -> xr.Dataset:
    """Run the registered analysis `name` on a model; `over` is as in `simulate`."""
    declared, function = unwrap(_registry.find("analysis", name))
    return declared._run(function, name, model, (), options | {"over": over})

"""The work of one chunk: run the batch, drop what is not wanted, and encode the rest."""

import functools
import inspect
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epiframe._analysis._analysis import unwrap
from epiframe._analysis._loop import _word
from epiframe._errors import ComputeError, EpiframeError, FailedRuns, InputError, recording
from epiframe._model._chance import PlacedSeed
from epiframe._model._features import handled
from epiframe._model._model import Model
from epiframe._model._options import bind_options
from epiframe._model._time import read_output_times
from epiframe._plugins import _registry
from epiframe._process import computing
from epiframe._solver._simulate import simulate
from epiframe._sweep import _chunk
from epiframe._sweep._grid import Values

# A chunk is small enough to leave memory alone and cost little when lost, and large enough to
# repay the making of a file. A vectorised analysis also has a cost for each call, and may spend
# more on each run of a small batch, so its chunks are small only to give every worker some.
_CHUNK_BYTES = 32 << 20
_VECTORISED_RUNS = (8192, 16_384)
_LOOPED_RUNS = (1, 512)
_FEWEST_CHUNKS = 16


@dataclass(frozen=True)
class Outcome:
    """A computed chunk. `refusal` is the first error if no run of it so much as started."""

    number: int
    body: bytes | memoryview
    refusal: Exception | None


@dataclass(frozen=True)
class Job:
    """What every chunk of a sweep has in common. It is pickled to reach a cluster."""

    name: str
    analysis: Callable[..., xr.Dataset]
    model: Model
    options: dict[str, Any]
    keep: tuple[str, ...] | None
    numbered: tuple[str, ...]
    unregistered: bool
    """Whether the analysis was given as a function, so that its name does not identify it."""
    run_dim: str | None = None

    @staticmethod
    def has_chance(analysis: Callable[..., xr.Dataset]) -> bool:
        """Whether its `runs` and `seed` are those of `simulate`."""
        return analysis is simulate or "chance" in handled(unwrap(analysis)[0].features)

    @staticmethod
    def find(name: str | Callable[..., xr.Dataset]) -> tuple[str, Callable[..., xr.Dataset]]:
        """The name and function of an analysis that is given as either."""
        if callable(name):
            return getattr(name, "__name__", type(name).__name__), name
        known = ["simulate", *sorted(_registry.catalogue("analysis"))]
        if name not in known:
            raise InputError.unknown("analysis", name, known)
        return name, simulate if name == "simulate" else _registry.find("analysis", name)

    @property
    def _signature(self) -> inspect.Signature:
        return inspect.signature(unwrap(self.analysis)[1])

    @property
    def looped(self) -> bool:
        return "over" not in self._signature.parameters

    def defaults(self) -> dict[str, Any]:
        """The options that were left out, with their values. Unknown options are refused."""
        bound = bind_options(self._signature, self.name, self.model, (), self.options)
        declared = self._signature.parameters
        return {
            key: value
            for key, value in bound.items()
            if key not in self.options and declared[key].default is not declared[key].empty
        }

    def chunk_size(self, runs: int, at_once: int) -> int:
        """The default number of runs in a chunk, if `at_once` chunks can be out at a time."""
        system = self.model.system
        if self.analysis is simulate:
            width = system.states.size + system.flows.size + system.outputs.size
            numbers = width * len(read_output_times(self.options["time"]))
        else:  # an analysis seldom holds more than a few Jacobians
            numbers = 4 * system.states.size**2
        fewest, most = _LOOPED_RUNS if self.looped else _VECTORISED_RUNS
        fitting = max(_CHUNK_BYTES // (8 * (numbers + system.params.size)), 1)
        wanted = max(math.ceil(runs / _FEWEST_CHUNKS), fewest)
        return min(wanted, most, fitting, math.ceil(runs / at_once))

    @computing()
    def run(self, number: int, region: Mapping[str, slice], over: Values) -> Outcome:
        with recording(quiet=True) as warnings:
            ds, refusals = self._batch(over, self._options_for(region))
        status = _marker(ds, "status", tuple(region))
        words = ds[status].values if status else np.array(["ok"])
        failed = words[words != "ok"].tolist()
        # A sweep gives one warning for the failures of all its chunks.
        reasons = [text.reason for text in warnings if isinstance(text, FailedRuns)]
        notes = {
            "looped": self.looped,
            # An analysis that returns `status` as a variable of its own reports failures itself.
            "status": status if status in ds.coords else None,
            "found": _marker(ds, "found", tuple(region)),
            "failures": {word: failed.count(word) for word in dict.fromkeys(failed)},
            "reason": next(iter(reasons), ""),
            "warnings": [
                text for text in warnings if not (failed and isinstance(text, FailedRuns))
            ],
        }
        if self.run_dim is not None:  # The result is that of the whole call.
            whole = json.loads(ds.attrs["options"]) | {"runs": int(self.options["runs"])}
            ds.attrs["options"] = json.dumps(whole, ensure_ascii=False)
        if self.keep is not None:
            ds = self._kept(ds, tuple(region), notes["found"], len(failed) < words.size)
        for dim in set(self.numbered) & set(ds.coords):
            ds = ds.assign_coords({dim: ds[dim].variable.copy(data=ds[dim] + region[dim].start)})
        refusal = refusals[0] if len(refusals) == words.size else None
        return Outcome(number, _chunk.encode(ds, tuple(region), notes), refusal)

    def _options_for(self, region: Mapping[str, slice]) -> dict[str, Any]:
        if self.run_dim is None:
            return self.options
        offsets = {dim: part.start for dim, part in region.items()}
        seed = PlacedSeed.of(self.options.get("seed", 0), offsets)
        return self.options | {
            "runs": region[self.run_dim].stop - offsets[self.run_dim],
            "seed": seed,
        }

    def _batch(self, over: Values, options: dict[str, Any]) -> tuple[xr.Dataset, list[Exception]]:
        if self.analysis is simulate:
            return simulate(self.model, over=over, **options), []
        declared, function = unwrap(self.analysis)
        refusals: list[Exception] = []

        # A loop raises when all its runs are refused. Here that may be one corner of the grid,
        # so each refusal becomes a failed run, and the sweep as a whole decides.
        @functools.wraps(function)
        def lenient(*arguments: object, **options: object) -> xr.Dataset:
            try:
                return function(*arguments, **options)
            except ComputeError:
                raise
            except (EpiframeError, ArithmeticError, np.linalg.LinAlgError) as error:
                refusals.append(error)
                raise ComputeError(str(error), _word(error)) from error

        options = options | {"over": over}
        chosen = lenient if self.looped else function
        return declared._run(chosen, self.name, self.model, (), options), refusals

    def _kept(self, ds: xr.Dataset, dims: tuple[str, ...], found: Any, ran: bool) -> xr.Dataset:
        keep = list(self.keep or ())
        for name in keep:
            # Where every run of a loop failed, there is no variable to find.
            if name not in ds.variables and (ran or not self.looped):
                raise InputError.unknown("variable in `keep`", name, map(str, ds.data_vars))
        used = {*dims, *(dim for name in keep if name in ds.variables for dim in ds[name].dims)}
        # Padding cannot be told from results without `found`, nor rows without their labels.
        needed = {found, *(f"{dim}_values" for dim in used)}
        return ds.drop_vars(
            name
            for name, variable in ds.variables.items()
            if not set(variable.dims) <= used
            or not (name in keep or name in needed or name in ds.coords)
        )


def _marker(ds: xr.Dataset, name: str, dims: tuple[str, ...]) -> str | None:
    """The name of `status` or `found` in `ds`; the model may have taken the plain one."""
    kinds = "UO" if name == "status" else "b"
    for candidate, variable in ds.variables.items():
        named = str(candidate).rstrip("_") == name and variable.dtype.kind in kinds
        if named and set(dims) <= set(variable.dims):
            return str(candidate)
    return None

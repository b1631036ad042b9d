"""The way in: a model and `over=` become arrays with one row for each run."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from epiframe._errors import InputError
from epiframe._model import _chance
from epiframe._model._layout import Layout
from epiframe._model._model import Model, check_times, require_model
from epiframe._model._over import read_over
from epiframe._numerics._memory import require_memory

SWEEP_INSTEAD = "Ask for less, or use ef.sweep, which works in chunks and stores them on disk."


class Batch:
    """The runs that `over` asks of a model: one, if it is None. `initial` replaces the start.

    Attributes:
        model: The model, with its start.
        size: The number of runs.
        sizes: The length of each dim that `over` or `runs` adds; runs are in C order along them.
    """

    def __init__(
        self,
        model: Model,
        over: Any = None,
        initial: Mapping[str, Any] | None = None,
        *,
        runs: int | None = None,
        seed: int = 0,
    ) -> None:
        require_model(model)
        if initial is not None:
            start = model.system.states._by_name(initial, "initial")
            model = model._carried(initial).with_initial(**start)
        # A row of a simulation holds what the events at its time have done.
        self._row: Any = initial if "time" in getattr(initial, "coords", ()) else None
        self.model = model
        self._over = read_over(model, over)
        self.sizes = self._over.sizes
        self._seed = _chance.read_seed(seed)
        if runs is None and self._seed:
            raise InputError("`seed` is for runs with chance. Give runs= too, or leave it out.")
        self._run_dim = None if runs is None else _chance.run_dim(model, self._over.coords)
        if self._run_dim is not None:
            self.sizes[self._run_dim] = _chance.read_runs(runs)
        self.size = math.prod(self.sizes.values())
        width = model.theta.size + model.system.states.size
        require_memory(16.0 * self.size * width, f"A batch of {self.size:,} runs", SWEEP_INSTEAD)
        if (dim := self._run_dim) is not None:
            self._over.coords[dim] = xr.Variable(
                dim, np.arange(self.sizes[dim]), {"long_name": "run"}, fastpath=True
            )

    @cached_property
    def seeds(self) -> np.ndarray | None:
        """That of each run, if they have chance."""
        return None if self._run_dim is None else _chance.seeds(self._seed, self.sizes)

    @cached_property
    def theta(self) -> np.ndarray:
        """The parameter vector of each run."""
        theta = self._fill(self.model.system.params, self.model.theta)
        if self.sizes:
            self._check_derived(theta)
            check_times(self.model.system, theta)
        return theta

    def _check_derived(self, theta: np.ndarray) -> None:
        params = self.model.system.params
        rules = self.model._rules
        bounded = np.isfinite(params.lower) | np.isfinite(params.upper)
        if names := [name for name in rules.derived if bounded[params.index(name)].any()]:
            values = jax.vmap(partial(rules.constants, first=True))(theta)
            for name in names:
                params.check(name, np.asarray(values[name]), (self.size,))

    @cached_property
    def y0(self) -> np.ndarray:
        """The start of each run. One that is a function of the parameters follows them."""
        model = self.model
        states = self.model.system.states
        if not callable(model._initial) or (self.theta == model.theta).all():
            return self._fill(states, model.start())
        starts = self._fill(states, model.start(self.theta))
        for name in model.states:
            states.check(name, starts[:, states.index(name)], (self.size,))
        return starts

    def _fill(self, layout: Layout, base: np.ndarray) -> np.ndarray:
        rows = np.array(np.broadcast_to(base, (self.size, base.shape[-1])))
        grid = rows.reshape(*self.sizes.values(), base.shape[-1])
        dims = list(self.sizes)
        for varied in self._over.varied.values():
            if varied.layout is layout:
                axes = [dims.index(dim) for dim in varied.dims]
                values = varied.values.reshape(*varied.values.shape[: len(axes)], -1)
                values = values.reshape(*values.shape[:-1], *[1] * (len(dims) - len(axes)), -1)
                values = np.moveaxis(values, range(len(axes)), axes)
                grid[..., layout.index(varied.name).ravel()] = values
        return rows

    def _with_params(self, row: int) -> Model:
        params = self.model.system.params
        names = [v.name for v in self._over.varied.values() if v.layout is params]
        return self.model.with_params(**{n: self.theta[row, params.index(n)] for n in names})

    def run(self, row: int) -> Model:
        """The model of one run."""
        model = self._with_params(row)
        states = self.model.system.states
        if all(varied.layout is not states for varied in self._over.varied.values()):
            return model
        return model.with_initial(**states.unpack(self.y0[row]))

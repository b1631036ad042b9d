"""The check of a model."""

from typing import Any

import cloudpickle
import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiframe._errors import recording
from epiframe._model import _families
from epiframe._model._model import Model, require_model
from epiframe._model._steady import Steady
from epiframe._numerics._round_off import term_sizes
from epiframe._numerics._scatter import scatter
from epiframe._solver._simulate import simulate
from epiframe.testing._result import check_over, check_result, nudged, require

_STATES_TRIED = 8
# The default run lasts this many of the model's fastest time scales.
_SPAN = 5
# Of the size of a rate's terms. A fall smaller than this is what rounding left as they cancelled.
_ROUNDING = 1e-12


def check_model(model: Model | str, time: ArrayLike | None = None) -> None:
    """Check a model, or the one registered under a name, for the usual slips.

    Its rates and their derivatives are finite at the start, no state at a lower bound is drained
    further, and new infections are not negative. It describes itself, can be sent to a cluster,
    and simulates without a warning, alone and under `over=`, into results that save and plot.

    Args:
        model: The model, or its name.
        time: Output times for the simulation. By default a short run, set by the rates.
    """
    model = _families.model(model) if isinstance(model, str) else model
    require_model(model)
    system = model.system
    steady = Steady(model.system)
    theta = model.theta
    y0 = model.start()
    names = np.array(system.states.names)

    def refuse(faulty: ArrayLike, fault: str) -> None:
        require(not np.any(faulty), fault.format(", ".join(names[np.asarray(faulty)])))

    rates, jacobian = jax.jit(lambda f: (f(y0, theta), jax.jacfwd(f)(y0, theta)), static_argnums=0)(
        steady.rates
    )
    refuse(~np.isfinite(rates), "The rate of {} is not finite at the start.")
    refuse(
        ~np.isfinite(jacobian).all(axis=1),
        "The rate of {} has no finite derivative at the start. Look for a root or a power of 0.",
    )
    lower = system.states.lower
    upper = system.states.upper
    shares = scatter(_STATES_TRIED, len(y0))
    scale = system.structure.scales(theta[None], y0[None])[0]
    states = np.clip(y0 + scale * 0.1 * shares, lower, upper)
    drained, negative = jax.jit(jax.vmap(lambda y: _slips(steady, y, theta)))(states)
    refuse(
        drained.any(axis=0),
        "The state {} falls even at its lower bound. Does each flow out of it vanish there?",
    )
    refuse(negative.all(axis=0), "The new infections of {} are negative.")

    require(all(name in str(model) for name in model.states), "The model cannot describe itself.")
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    require(copy.system == system, "The model's equations change when it is sent to a cluster.")
    if time is None:
        fastest = np.abs(np.linalg.eigvals(jacobian)).max()
        time = np.linspace(0, _SPAN / (fastest or 1), 11)

    def run(model: Model, over: object = None) -> xr.Dataset:
        with recording(quiet=True) as warnings:
            ds = simulate(model, time, over=over)
        require(not warnings, f"The simulation warns: {' '.join(warnings)}")
        return ds

    if over := nudged(model):
        check_over(run, model, over)
    else:
        check_result(run(model))


def _slips(steady: Steady, y: jax.Array, theta: np.ndarray) -> tuple[Any, Any]:
    """Which states fall when each is at its lower bound, and which have negative incidence."""
    lower = steady.system.states.lower
    emptied = jax.numpy.where(np.diag(np.isfinite(lower)), lower, y)
    rates = jax.vmap(lambda y: steady.rates(y, theta))(emptied).diagonal()
    terms = term_sizes(lambda y: steady.rates(y, theta), y)
    incidence = steady.system.new_infections(0.0, y, theta, steady.delayed(y, theta))
    return np.isfinite(lower) & (rates < -_ROUNDING * terms), incidence < 0

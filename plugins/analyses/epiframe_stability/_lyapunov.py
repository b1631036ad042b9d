"""The analysis `lyapunov`: does a candidate function fall, or keep its value, along the flow?"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import compile_loop, term_sizes
from epiframe_stability._options import read_grid
from epiframe_stability._section import nodes, section

# A derivative this small beside its terms is 0; it allows for an equilibrium found numerically.
_ZERO = 1e-11


@ef.Analysis(features=())
def lyapunov(
    model: ef.Model, function: Callable[[Any, Any, Any], Any] | str, grid: Mapping[str, Any]
) -> xr.Dataset:
    """Check a candidate Lyapunov function or first integral at the nodes of a grid.

    Args:
        model: A model with constant parameters and no delays.
        function: The candidate: text, or a function of `(t, y, p)` that gives one number.
        grid: Values for any of the states. The others follow from conserved totals where those
            fix them all, and otherwise stay at the start.

    Returns:
        `value` and `derivative` along the flow on the grid, and the verdicts `nonincreasing` and
        `conserved`, which pass over nodes where either is not finite.
    """
    system = model.system
    axes = read_grid(system, grid)
    candidate = system.function(function, "`function`")
    if shape := jax.eval_shape(candidate, 0.0, model.start(), model.theta).shape:
        raise ef.InputError(f"`function` must give one number, but gives shape {shape}. Sum it.")
    states = section(model, axes).states(nodes(axes, system.states.size))
    flat = _along_flow(system, candidate, states.reshape(-1, system.states.size), model.theta)
    value, derivative, terms = (np.array(x).reshape(states.shape[:-1]) for x in flat)
    finite = np.isfinite(value) & np.isfinite(derivative)
    if not finite.any():
        raise ef.InputError("`function`, or its derivative, is not finite at any node of the grid.")
    zero = np.abs(derivative) <= _ZERO * terms

    result = ef.Result(model)
    dims = [result.grid(name, values) for name, values in axes.items()]
    result.add("value", dims, value, "candidate function")
    result.add("derivative", dims, derivative, "derivative along the flow")
    result.add("nonincreasing", [], (zero | (derivative < 0))[finite].all(), "never increases")
    result.add("conserved", [], zero[finite].all(), "is constant along paths")
    return result.finish()


@partial(compile_loop, statics=2)
def _along_flow(system: ef.System, candidate: Any, states: Any, theta: jax.Array) -> Any:
    def derivative(y: jax.Array) -> Any:
        slopes = jnp.ones(()), system.rhs(0.0, y, theta)
        return jax.jvp(lambda t, y: candidate(t, y, theta), (jnp.zeros(()), y), slopes)[1]

    return jax.vmap(lambda y: (candidate(0.0, y, theta), derivative(y), term_sizes(derivative, y)))(
        states
    )

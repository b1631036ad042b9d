"""Check states in the model's own equations, whatever found them: do their rates vanish?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs, term_sizes
from epiframe_stability._invariants import counters

# A rate is 0 if it is this small beside its terms, or if it is no more than an error of this share
# of each state's scale would make it.
_BESIDE_TERMS = 1e-7
_STATE_ERROR = 1e-11


class Rest(NamedTuple):
    y: np.ndarray
    """With NaN for each counter that goes on counting."""
    at_rest: np.ndarray
    """Whether the rates of all the other states vanish."""
    residual: np.ndarray
    """The largest of those rates."""


def check_rest(steady: Steady, y: np.ndarray, theta: np.ndarray, scale: np.ndarray) -> Rest:
    """The verdict on each row of states."""
    rates, noise = map_runs(_rates_and_noise, [steady], [], [y, theta, scale])
    moving = ~(np.abs(rates) <= noise)
    aside = counters(steady)
    endless = moving & aside
    if endless.any():
        reads = steady.system.structure.reads
        while (more := (reads @ endless.T).T & ~endless).any():
            endless |= more
    residual = np.abs(rates[:, ~aside]).max(axis=1)
    return Rest(np.where(endless, np.nan, y), ~(moving & ~aside).any(axis=1), residual)


def _rates_and_noise(
    steady: Steady, y: jax.Array, theta: jax.Array, scale: jax.Array
) -> tuple[jax.Array, jax.Array]:
    rates = jax.jit(lambda y: steady.rates(y, theta))
    slopes = jnp.nan_to_num(abs(jax.jacfwd(rates)(y)), posinf=0)
    # Where the slopes vanish too, as at a cusp, such an error shows in the second order.
    far = jnp.nan_to_num(abs(rates(y + scale)), posinf=0)
    error = _STATE_ERROR * (slopes @ scale + _STATE_ERROR * far)
    return rates(y), _BESIDE_TERMS * term_sizes(rates, y) + error


def read_state(model: ef.Model, given: Any, argument: str) -> np.ndarray:
    """A user's state as a flat vector. A counter that is NaN in a result gets its start."""
    states = model.system.states
    if hasattr(given, "data_vars"):
        aside = model.system.structure.counters
        names = [f.name for f in states if f.name in given and aside[states.index(f.name)].any()]
        given = given.assign({n: given[n].fillna(np.mean(model.initial[n])) for n in names})
    return states.pack(given, argument)
